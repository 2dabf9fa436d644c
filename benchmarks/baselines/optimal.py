"""Local optimal interpolation, with its covariance tuned on the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from xspde.nearby import Tree
from xspde.problem import Floats, Points

TILE = (2, 8, 8)  # cells that share one set of neighbours
NEIGHBOURS = 400
TUNING_TILES, TUNING_TRIALS = 40, 40
COVARIANCES = {
    "Gaussian": lambda distance: np.exp(-(distance**2) / 2),
    "Matérn 3/2": lambda distance: (1 + 1.7 * distance) * np.exp(-1.7 * distance),
    "exponential": lambda distance: np.exp(-0.7 * distance),
}


@dataclass(frozen=True)
class OptimalInterpolation:
    """Distances count in `duration` steps, `height` rows and `width` columns. `noise` is an error's variance over the
    field's."""

    covariance: str
    duration: float
    height: float
    width: float
    noise: float

    def at(self, points: Points, tiles: list[Floats]) -> list[Floats]:
        """The estimates at each tile's positions (n, 3)."""
        scale, covariance = np.array([self.duration, self.height, self.width]), COVARIANCES[self.covariance]
        position, level = points.position / scale, points.value.mean()
        tree, estimates = Tree(position, leaf=10), []
        for tile in tiles:
            cells = tile / scale
            near = tree.query(cells.mean(axis=0), min(NEIGHBOURS, len(points)))[1]
            among = covariance(cdist(position[near], position[near])) + self.noise * np.eye(len(near))
            weights = linalg.cho_solve(linalg.cho_factor(among), points.value[near] - level)
            estimates.append(level + covariance(cdist(cells, position[near])) @ weights)
        return estimates

    def _tiles(self, points: Points, shape: tuple[int, ...], corners: list[tuple[int, ...]]) -> Floats:
        boxes = [tuple(map(slice, corner, np.minimum(np.add(corner, TILE), shape), strict=True)) for corner in corners]
        field = np.full(shape, np.nan)
        for box, values in zip(boxes, self.at(points, [np.mgrid[box].reshape(3, -1).T for box in boxes]), strict=True):
            field[box] = values.reshape(field[box].shape)
        return field

    def map(self, points: Points, shape: tuple[int, ...]) -> Floats:
        return self._tiles(points, shape, _corners(shape))

    @classmethod
    def tuned(cls, points: Points, truth: Floats, rng: np.random.Generator) -> OptimalInterpolation:
        """The settings with the least error against the truth, on random tiles of it."""
        corners = list(map(tuple, rng.permutation(_corners(truth.shape))[:TUNING_TILES]))
        return cls.best(lambda trial: float(np.nanmean((trial._tiles(points, truth.shape, corners) - truth) ** 2)))

    @classmethod
    def best(cls, cost: Callable[[OptimalInterpolation], float], trials: int = TUNING_TRIALS) -> OptimalInterpolation:
        """The settings with the least `cost`, after that many `trials` of each covariance."""

        def error(logarithms: Floats, covariance: str) -> float:
            return cost(cls(covariance, *np.exp(logarithms)))

        start = np.log([6.0, 8.0, 8.0, 0.02])
        simplex = start + np.vstack([np.zeros(4), np.diag([0.6, 0.6, 0.6, 1])])
        options = {"maxfev": trials, "initial_simplex": simplex}
        found = {name: optimize.minimize(error, start, (name,), "Nelder-Mead", options=options) for name in COVARIANCES}
        best = min(found, key=lambda name: found[name].fun)
        return cls(best, *np.exp(found[best].x))


def points_of(sources: list[xr.DataArray], grid: xr.DataArray) -> Points:
    """The finite observations, at their positions in steps and cells of an even grid."""
    parts = []
    for source in sources:
        axes = [(source[dim] - grid[dim].values[0]) / np.diff(grid[dim])[0] for dim in grid.dims]
        *position, value = (v.values.ravel() for v in xr.broadcast(source, *axes)[::-1])
        parts.append(Points.of(np.column_stack(position[::-1]), value)[np.isfinite(value)])
    return Points.join(parts)


def in_boxes(points: Points, box: tuple[int, int, int] = (1, 2, 2)) -> Points:
    """Means over boxes, without which a swath would take all of a tile's neighbours."""
    _, which, count = np.unique(np.floor(points.position / box), axis=0, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(which, column) / count for column in (*points.position.T, points.value)])
    return Points.of(means[:, :3], means[:, 3])


def _corners(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    return list(product(*(range(0, end, size) for end, size in zip(shape, TILE, strict=True))))
