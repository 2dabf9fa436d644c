"""A patch's observations as the solver takes them: at sea, merged where they crowd, and centred basin by basin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.ndimage import center_of_mass
from scipy.ndimage import label as label_basins
from scipy.spatial import cKDTree

from xspde.prior.lattice import sea_corners
from xspde.prior.noise import label_of, normal_for
from xspde.problem import Floats, Geometry, Window
from xspde.solvers.enclosed import cut_off

# Observations this close in time, as a share of a step, and in one lattice cell act as one at their centre.
TIME_BIN = 0.25
# No wall of land fits between two cells of a 2 x 2 block, so merging stays within one.
WIDEST_BIN = 2
# A basin with no observations takes its level from a plane through the nearest ones: up to the second number, if there
# are at least the first. None has more than this weight, so no single one reaches across land. On bays cut from a
# global SST, the plane had two thirds of the error of a mean.
LENDERS, HEAVIEST = (200, 800), 0.01


@dataclass(frozen=True)
class Shared:
    """Errors that are `matrix` (points, knots) times white noise at the knots, and whose scales are `widths`."""

    matrix: scipy.sparse.csr_array
    label: NDArray[np.uint64]
    widths: Floats

    @classmethod
    def of(cls, std: Floats, mixing: scipy.sparse.csr_array, label: NDArray[np.uint64], widths: Floats) -> "Shared":
        """Errors of size `std` (points,), where `mixing` has a row for each point whose size is not zero."""
        on = np.flatnonzero(std)
        sizes = scipy.sparse.csr_array((std[on], (on, np.arange(len(on)))), (len(std), len(on)))
        return cls(sizes @ mixing, label, widths)

    @property
    def variance(self) -> Floats:
        return np.asarray(self.matrix.power(2).sum(1))


@dataclass(frozen=True)
class Evidence:
    """`value` is the departure from `level` (y, x), the mean of each `basin` in `box`, which holds the window and all
    the points. `label` stands for each point's place in the whole grid. `variance` is that of the white errors.
    `enclosed` (y, x) labels the water that has a lent level, and that no observation reaches."""

    position: Floats
    value: Floats
    variance: Floats
    box: Window
    basin: NDArray[np.integer]
    level: Floats
    label: NDArray[np.uint64]
    shared: tuple[Shared, ...]
    enclosed: NDArray[np.integer]

    def _cells(self, window: Window) -> tuple[slice, ...]:
        return tuple(slice(window.start[i] - self.box.start[i], window.stop[i] - self.box.start[i]) for i in (1, 2))

    def level_on(self, window: Window) -> Floats:
        return self.level[self._cells(window)]

    def enclosed_on(self, window: Window) -> NDArray[np.integer]:
        return self.enclosed[self._cells(window)]

    def basin_means(self, image: Floats, window: Window) -> Floats:
        """An `image` (y, x) of the window, with each basin at its mean."""
        basin = self.basin[self._cells(window)]
        return np.asarray(np.bincount(basin.ravel(), image.ravel())[basin] / np.bincount(basin.ravel())[basin])

    def errors(self, seed: int, keys: list[tuple[int, int]]) -> Floats:
        """Observation errors (points, keys), the same for a point in every patch that holds it."""

        def white(label: NDArray[np.uint64], *salt: int) -> Floats:
            return np.stack([normal_for(label, seed, (*key, *salt)) for key in keys], 1)

        errors = np.sqrt(self.variance)[:, None] * white(self.label)
        return sum((part.matrix @ white(part.label, 0) for part in self.shared), errors)


def gather(
    geometry: Geometry,
    window: Window,
    position: Floats,
    value: Floats,
    variance: Floats,
    factor: int,
    shared: Sequence[Shared] = (),
) -> Evidence:
    """`value` counts from the level of a patch without observations. `variance` is that of the white errors."""
    start = np.floor(np.vstack([position, [window.start]]).min(0)).astype(int)
    stop = np.ceil(np.vstack([position + 1, [window.stop]]).max(0)).astype(int)
    stop[1:] = np.maximum(stop[1:], start[1:] + 2)
    box = Window(tuple(start.tolist()), tuple(stop.tolist()))
    covered = geometry.cells(start[1:], stop[1:])
    sea, basin = geometry.sea[covered], label_basins(geometry.domain[covered])[0]

    cells, weights = sea_corners(sea, position[:, 1:] - start[1:])
    at_sea = weights.sum(1) > 0.5
    home = basin.ravel()[cells[np.arange(len(cells)), weights.argmax(1)]][at_sea]
    position, value, variance = position[at_sea], value[at_sea], variance[at_sea]

    width = min(factor, WIDEST_BIN)
    place = np.floor((position + [TIME_BIN / 2, 0.5, 0.5]) / [TIME_BIN, width, width]).astype(np.int64)
    bins = np.c_[place, home]
    bins -= bins.min(0, initial=np.iinfo(np.int64).max)
    keys = np.ravel_multi_index(tuple(bins.T), tuple(bins.max(0, initial=0) + 1))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    precision = np.bincount(group, 1 / variance, len(first))
    *where, value = (np.bincount(group, v / variance, len(first)) / precision for v in (*position.T, value))

    centres, entries = np.stack(where, 1), (1 / variance / precision[group], (group, np.flatnonzero(at_sea)))
    merging = scipy.sparse.csr_array(entries, (len(first), len(at_sea)))
    shared = tuple(replace(part, matrix=matrix) for part in shared if (matrix := merging @ part.matrix).nnz)

    home, place = home[first], place[first]
    if geometry.periodic:
        place[:, 2] = place[:, 2] * width % geometry.shape[1] // width
    level = _levels(basin, home, centres[:, 1:] - start[1:], value)
    enclosed = cut_off(geometry, box, np.isin(basin, home)) if len(home) >= LENDERS[0] else np.zeros_like(basin)
    value = value - level[home]
    return Evidence(centres, value, 1 / precision, box, basin, level[basin], label_of(place), shared, enclosed)


def _levels(basin: NDArray[np.integer], home: NDArray[np.integer], place: Floats, value: Floats) -> Floats:
    """The mean value of each label in `basin` (y, x), where 0 is land. `home` is the label at each value's `place`."""
    count = np.bincount(home, minlength=basin.max() + 1)
    level = np.bincount(home, value, len(count)) / count.clip(1)
    empty = 1 + np.flatnonzero(count[1:] == 0)
    if len(empty) and len(value) >= LENDERS[0]:
        level[empty] = _lent(np.array(center_of_mass(basin > 0, basin, empty)), place, value)
    return level


def _lent(centres: Floats, place: Floats, value: Floats) -> Floats:
    """At each centre, the least-squares plane through the nearest values, tilted only as far as HEAVIEST allows."""
    count = min(LENDERS[1], len(value))
    near = cKDTree(place, balanced_tree=False).query(centres, count)[1]
    middle = place[near].mean(1, keepdims=True)
    offset = place[near] - middle
    # The ridge keeps values along one line from tilting the plane across it.
    tilt = (offset @ np.linalg.solve(offset.mT @ offset + count * np.eye(2), (centres[:, None] - middle).mT))[..., 0]
    room = HEAVIEST - 1 / count
    tilt *= room / np.abs(tilt).max(1, keepdims=True).clip(room)
    return np.asarray(((1 / count + tilt) * value[near]).sum(1))
