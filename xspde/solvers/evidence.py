"""A patch's observations as the solver takes them: at sea, merged where they crowd, and centred basin by basin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.ndimage import label as label_basins

from xspde.prior.continents import covariate
from xspde.prior.lattice import sea_corners
from xspde.prior.noise import label_of, normal_for
from xspde.problem import Floats, Geometry, Window
from xspde.solvers.arms import arm_levels
from xspde.solvers.climate import CELL, FirstGuess
from xspde.solvers.enclosed import cut_off
from xspde.solvers.levels import LENDERS, Labels, levels, seasons

# Observations this close in time, as a share of a step, and in one lattice cell act as one at their centre.
TIME_BIN = 0.25
# No wall of land fits between two cells of a 2 x 2 block, so merging stays within one.
WIDEST_BIN = 2


@dataclass(frozen=True)
class Shared:
    """Errors that are `matrix` (points, knots) times white noise at the knots, and whose scales are `widths`."""

    matrix: scipy.sparse.csr_array
    label: NDArray[np.uint64]
    widths: Floats

    @classmethod
    def of(cls, std: Floats, mixing: scipy.sparse.csr_array, label: NDArray[np.uint64], widths: Floats) -> Shared:
        """Errors of size `std` (points,), where `mixing` has a row for each point whose size is not zero."""
        on = np.flatnonzero(std)
        sizes = scipy.sparse.csr_array((std[on], (on, np.arange(len(on)))), (len(std), len(on)))
        return cls(sizes @ mixing, label, widths)

    @property
    def variance(self) -> Floats:
        return np.asarray(self.matrix.power(2).sum(1))


@dataclass(frozen=True)
class Guess:
    """The first guess as if it were the field: its departure from its own level as an `image`, and at the points."""

    image: Floats
    value: Floats


@dataclass(frozen=True)
class Evidence:
    """`value` is the departure from `level` (y, x), any first guess and the mean of each `basin` in `box`, which holds
    the window and all the points. `label` stands for each point's place in the whole grid. `variance` is that of the
    white errors.

    `enclosed` (y, x) labels the water that has a lent level, and that no observation reaches, and `seasons`
    (steps, labels) is how that level changes. `observed` (y, x) is true in the basins that hold a point, and `lag`
    (y, x) is how deep in an arm with no point each cell lies."""

    position: Floats
    value: Floats
    variance: Floats
    box: Window
    basin: NDArray[np.integer]
    level: Floats
    label: NDArray[np.uint64]
    shared: tuple[Shared, ...]
    enclosed: NDArray[np.integer]
    seasons: Floats
    observed: NDArray[np.bool_]
    lag: Floats
    guess: Guess | None

    def cells(self, window: Window) -> tuple[slice, ...]:
        return tuple(slice(window.start[i] - self.box.start[i], window.stop[i] - self.box.start[i]) for i in (1, 2))

    def level_on(self, window: Window) -> Floats:
        return self.level[self.cells(window)]

    def level_at(self, geometry: Geometry, position: Floats) -> Floats:
        sea = geometry.sea[geometry.cells(self.box.start[1:], self.box.stop[1:])]
        return _read(self.level, sea, position[:, 1:] - self.box.start[1:])

    def enclosed_on(self, window: Window) -> NDArray[np.integer]:
        return self.enclosed[self.cells(window)]

    def seasons_on(self, window: Window) -> Floats:
        first = window.start[0] - self.box.start[0]
        return self.seasons[first : first + window.shape[0], self.enclosed_on(window)]

    def basin_means(self, image: Floats, window: Window) -> Floats:
        """An `image` (y, x) of the window, with each basin at its mean."""
        basin = self.basin[self.cells(window)]
        return np.asarray(np.bincount(basin.ravel(), image.ravel())[basin] / np.bincount(basin.ravel())[basin])

    def errors(self, seed: int, keys: list[tuple[int, int]]) -> Floats:
        """Observation errors (points, keys), the same for a point in every patch that holds it."""

        def white(label: NDArray[np.uint64], *salt: int) -> Floats:
            return np.stack([normal_for(label, seed, (*key, *salt)) for key in keys], 1)

        errors = np.sqrt(self.variance)[:, None] * white(self.label)
        return sum((part.matrix @ white(part.label, 0) for part in self.shared), errors)


def _read(image: Floats, sea: NDArray[np.bool_], place: Floats) -> Floats:
    cells, weights = sea_corners(sea, place)
    return np.asarray((image.ravel()[cells] * weights).sum(1))


def _levelled(
    basin: Labels, sea: NDArray[np.bool_], cell: Labels, place: Floats, value: Floats
) -> tuple[Floats, Floats, Floats]:
    """The values' level as an image with its arms, the level under each of them, and the arms' lag."""
    level, under = levels(basin, cell, place, value)
    rise, lag = arm_levels(basin, sea, cell, place, value)
    return level + rise, under, lag


def gather(
    geometry: Geometry,
    window: Window,
    position: Floats,
    value: Floats,
    variance: Floats,
    factor: int,
    shared: Sequence[Shared] = (),
    first_guess: FirstGuess | None = None,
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
    cell = cells[np.arange(len(cells)), weights.argmax(1)][at_sea]
    position, value, variance = position[at_sea], value[at_sea], variance[at_sea]

    width = min(factor, WIDEST_BIN)
    place = np.floor((position + [TIME_BIN / 2, 0.5, 0.5]) / [TIME_BIN, width, width]).astype(np.int64)
    bins = np.c_[place, basin.ravel()[cell]]
    bins -= bins.min(0, initial=np.iinfo(np.int64).max)
    keys = np.ravel_multi_index(tuple(bins.T), tuple(bins.max(0, initial=0) + 1))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    precision = np.bincount(group, 1 / variance, len(first))
    *where, value = (np.bincount(group, v / variance, len(first)) / precision for v in (*position.T, value))

    centres, entries = np.stack(where, 1), (1 / variance / precision[group], (group, np.flatnonzero(at_sea)))
    merging = scipy.sparse.csr_array(entries, (len(first), len(at_sea)))
    shared = tuple(replace(part, matrix=matrix) for part in shared if (matrix := merging @ part.matrix).nnz)

    cell, place = cell[first], place[first]
    if geometry.periodic:
        place[:, 2] = place[:, 2] * width % geometry.shape[1] // width
    within = centres[:, 1:] - start[1:]
    taken, guess = np.zeros(sea.shape), None
    if first_guess:
        kelvins = covariate("climate", geometry, covered, CELL)
        taken = first_guess(kelvins, _read(kelvins, sea, within), value)
        seen = _read(taken, sea, within)
        level, under, _ = _levelled(basin, sea, cell, within, seen)
        value, guess = value - seen, Guess(taken - level, seen - under)
    level, under, lag = _levelled(basin, sea, cell, within, value)
    level += taken
    observed = np.isin(basin, basin.ravel()[cell])
    enclosed = cut_off(geometry, box, observed) if len(value) >= LENDERS[0] else np.zeros_like(basin)
    lent = seasons(enclosed, box.shape[0], cell, centres - start, value)
    value, label = value - under, label_of(place)
    parts = basin, level, label, shared, enclosed, lent, observed, lag, guess
    return Evidence(centres, value, 1 / precision, box, *parts)
