"""The slope of a basin, carried on into its arms that hold no observation.

No flux passes a coast, so the prior gives such an arm the value at its mouth, however far it runs towards the pole.
"""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.ndimage import label, value_indices
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from xspde.problem import Floats
from xspde.solvers.levels import FEW_CELLS, LENDERS, Labels, Plane

# A lag of up to this many cells is left alone. Most coasts have one, and their maps gain nothing from the slope.
SLIGHT = 1.0
WAYS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])


def lags(water: NDArray[np.bool_], pinned: NDArray[np.bool_]) -> Floats:
    """How far (y, x, 2) each cell lies from the place that it takes its value from, when a plane is known at the
    `pinned` cells and on the rim, and spreads through the `water`. Each body of water must hold such a cell.

    A free rim serves arms that touch it too, but made the maps of two coasts in eleven 8 and 20 % worse.
    """
    free, lag = np.pad((water & ~pinned)[1:-1, 1:-1], 1), np.zeros((*water.shape, 2))
    beside = tuple(np.moveaxis(np.argwhere(free)[:, None] + WAYS, -1, 0))
    # A plane is harmonic in open water, so only the coasts force its lag.
    forcing = (~water[beside]) @ WAYS
    if forcing.any():
        number, linked = free.cumsum().reshape(free.shape) - 1, free[beside]
        ends = np.nonzero(linked)[0], number[beside][linked]
        links = scipy.sparse.csc_array((np.ones(len(ends[0])), ends), (len(linked),) * 2)
        laplacian = scipy.sparse.diags_array(water[beside].sum(1, dtype=float), format="csc") - links
        lag[free] = splu(laplacian, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(forcing.astype(float))
    return lag


def _rise(cells: Labels, lag: Floats, place: Floats, value: Floats) -> Floats:
    """How far the plane through these values rises over each cell's `lag`, shrunk by their scatter about it. Without
    the shrinking, the maps of six other coasts were 1 % worse."""
    plane = Plane.through(place, value)
    rise, scatter = plane(cells) - plane(cells - lag), np.mean(np.square(value - plane(place)))
    return np.asarray(np.divide(rise**2 - scatter, rise, out=np.zeros_like(rise), where=rise**2 > scatter))


def arm_levels(basin: Labels, sea: NDArray[np.bool_], cell: Labels, place: Floats, value: Floats) -> Floats:
    """What to add to the image of `levels`, whose arguments these are. It is zero in each cell that holds a value, and
    a basin's arms borrow from that basin alone."""
    added = np.zeros(basin.shape)
    if basin.all():
        return added
    counts = np.bincount(cell, minlength=basin.size)
    seen = np.flatnonzero(counts)
    means = np.column_stack([np.bincount(cell, v)[seen] / counts[seen] for v in (*place.T, value)])
    home, size = basin.ravel()[seen], basin.max() + 1
    lends = (np.bincount(home, counts[seen], size) >= LENDERS[0]) & (np.bincount(home, minlength=size) >= FEW_CELLS)
    lag = lags(lends[basin], counts.reshape(basin.shape) > 0)
    length = np.linalg.norm(lag, axis=-1)
    lag *= (1 - SLIGHT / length.clip(SLIGHT))[..., None]
    for number in np.unique(basin[sea & (length > SLIGHT)]):
        own, repeats = means[home == number], counts[seen[home == number]]
        tree, arms = KDTree(own[:, :2]), label(sea & (length > SLIGHT) & (basin == number))[0]
        for index in value_indices(arms, ignore_value=0).values():
            cells = np.column_stack(index)
            near = np.asarray(tree.query(cells.mean(0), min(LENDERS[1], len(own)))[1])
            near = near[: max(FEW_CELLS, np.searchsorted(repeats[near].cumsum(), LENDERS[1]) + 1)]
            lent = own[near].repeat(repeats[near], 0)
            added[index] = _rise(cells, lag[index], lent[:, :2], lent[:, 2])
    return added
