"""The slope of a basin, carried on into its arms that hold no observation.

No flux passes a coast, so the prior gives such an arm the value at its mouth, however far it runs towards the pole.
"""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt, label, minimum, value_indices
from scipy.sparse.linalg import splu

from xspde.nearby import Tree
from xspde.problem import Floats
from xspde.solvers.levels import FEW_CELLS, HEAVIEST, LENDERS, Labels, Plane

# A lag of up to this many cells is left alone. Most coasts have one, and their maps gain nothing from the slope.
SLIGHT = 1.0
# The profile along a slope is a running mean over this share of the values.
PROFILE = 1 / 6
WAYS = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])


def open_rim(water: NDArray[np.bool_], pinned: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The water on the rim, but for channels that are narrower than their distance from the `pinned` cells.

    A map carries a slope on towards open water, and is as flat in such a channel as in a dead end. Taking all of the
    rim for a coast made the maps of two coasts in eleven 8 and 20 % worse.
    """
    rim = water.copy()
    rim[1:-1, 1:-1] = False
    stretch, count = label(rim)
    distance = minimum(distance_transform_edt(~pinned), stretch, np.arange(count + 1))
    return np.asarray(rim & (np.bincount(stretch.ravel()) > distance)[stretch])


def losses(water: NDArray[np.bool_], known: NDArray[np.bool_], images: Floats) -> Floats:
    """What `images` (y, x, n) lose if they are `known` at some cells, and spread from there through the `water`. Each
    body of water must hold such a cell."""
    free, lost = water & ~known, np.zeros(images.shape)
    cells = np.argwhere(free)
    # A way into land or off the image leads back to its own cell, and so carries nothing.
    beside = (cells[:, None] + WAYS).clip(0, np.subtract(water.shape, 1))
    rows, columns = np.where(water[beside[..., :1], beside[..., 1:]], beside, cells[:, None]).transpose(2, 0, 1)
    forcing = (images[free][:, None] - images[rows, columns]).sum(1, float)
    if forcing.any():
        number, linked = free.cumsum().reshape(free.shape) - 1, free[rows, columns]
        pairs = np.nonzero(linked)[0], number[rows, columns][linked]
        links = scipy.sparse.csc_array((np.ones(len(pairs[0])), pairs), (len(cells),) * 2)
        laplacian = len(WAYS) * scipy.sparse.eye_array(len(cells), format="csc") - links
        lost[free] = splu(laplacian, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(forcing)
    return lost


def lags(water: NDArray[np.bool_], known: NDArray[np.bool_]) -> Floats:
    """How far (y, x, 2) each cell lies from the place that it takes its value from, when a plane spreads as in
    `losses`. A plane is harmonic in open water, so only the coasts force its lag."""
    return losses(water, known, np.moveaxis(np.indices(water.shape, float), 0, -1))


def _running_mean(values: Floats, width: int) -> Floats:
    sums = np.r_[0, values.cumsum()]
    return np.asarray((sums[width:] - sums[:-width]) / width)


def _rise(cells: Labels, lag: Floats, place: Floats, value: Floats) -> Floats:
    """How far these values rise over each cell's `lag`: their plane, and their profile along its slope, which holds
    the fronts. It is shrunk by their scatter about the plane, without which six other coasts were mapped 1 % worse."""
    plane = Plane.through(place, value)
    along, here, source = plane(place), plane(cells), plane(cells - lag)
    order, width = along.argsort(), round(max(PROFILE * len(value), 1 / HEAVIEST))
    knots, bends = (_running_mean(each[order], width) for each in (along, value - along))
    rise, scatter = here - source, np.mean(np.square(value - along))
    share = np.divide(rise**2 - scatter, rise**2, out=np.zeros_like(rise), where=rise**2 > scatter)
    return np.asarray(share * (rise + np.interp(here, knots, bends) - np.interp(source, knots, bends)))


def arm_levels(
    basin: Labels, sea: NDArray[np.bool_], cell: Labels, place: Floats, value: Floats
) -> tuple[Floats, Floats]:
    """What to add to the image of `levels`, whose arguments these are, and the length of each cell's lag. Both are zero
    in each cell that holds a value, and a basin's arms borrow from that basin alone."""
    added = np.zeros(basin.shape)
    if basin.all():
        return added, added
    counts = np.bincount(cell, minlength=basin.size)
    seen = np.flatnonzero(counts)
    means = np.column_stack([np.bincount(cell, v)[seen] / counts[seen] for v in (*place.T, value)])
    home, size = basin.ravel()[seen], basin.max() + 1
    lends = (np.bincount(home, counts[seen], size) >= LENDERS[0]) & (np.bincount(home, minlength=size) >= FEW_CELLS)
    water, pinned = lends[basin], counts.reshape(basin.shape) > 0
    lag = lags(water, pinned | open_rim(water, pinned))
    length = np.linalg.norm(lag, axis=-1)
    lag *= (1 - SLIGHT / length.clip(SLIGHT))[..., None]
    for number in np.unique(basin[sea & (length > SLIGHT)]):
        own, repeats = means[home == number], counts[seen[home == number]]
        tree, arms = Tree(own[:, :2]), label(sea & (length > SLIGHT) & (basin == number))[0]
        for index in value_indices(arms, ignore_value=0).values():
            cells = np.column_stack(index)
            near = np.asarray(tree.query(cells.mean(0), min(LENDERS[1], len(own)))[1])
            near = near[: max(FEW_CELLS, np.searchsorted(repeats[near].cumsum(), LENDERS[1]) + 1)]
            lent = own[near].repeat(repeats[near], 0)
            added[index] = _rise(cells, lag[index], lent[:, :2], lent[:, 2])
    return added, length
