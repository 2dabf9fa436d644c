"""Local optimal interpolation with a Gaussian space-time covariance, as in operational altimetry maps."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xspde.problem import Floats, Points

TILE = (2, 8, 8)  # cells that share one set of neighbours
NEIGHBOURS = 500
BOX = (1, 2, 2)  # observations are averaged in boxes, or a swath would take all the neighbours
TUNING_TILES, TUNING_TRIALS = 40, 60


@dataclass(frozen=True)
class OptimalInterpolation:
    """The covariance is exp(−r²/2), with r in units of `duration` steps and `length` cells.

    `noise` is the variance of a box's error over the field's.
    """

    duration: float = 5.0
    length: float = 6.0
    noise: float = 0.02

    def _tiles(self, points: Points, shape: tuple[int, ...], corners: list[tuple[int, ...]]) -> Floats:
        scale = np.array([self.duration, self.length, self.length])
        position, level = points.position / scale, points.value.mean()
        tree, field = KDTree(position), np.full(shape, np.nan)
        for corner in corners:
            tile = tuple(slice(at, min(at + size, end)) for at, size, end in zip(corner, TILE, shape, strict=True))
            cells = np.mgrid[tile].reshape(3, -1).T / scale
            near = tree.query(cells.mean(axis=0), min(NEIGHBOURS, len(points)))[1]
            among = np.exp(-cdist(position[near], position[near], "sqeuclidean") / 2) + self.noise * np.eye(len(near))
            weights = linalg.cho_solve(linalg.cho_factor(among), points.value[near] - level)
            values = level + np.exp(-cdist(cells, position[near], "sqeuclidean") / 2) @ weights
            field[tile] = values.reshape(field[tile].shape)
        return field

    def map(self, points: Points, shape: tuple[int, ...]) -> Floats:
        return self._tiles(_in_boxes(points), shape, _corners(shape))

    @classmethod
    def tuned(cls, points: Points, truth: Floats, rng: np.random.Generator) -> "OptimalInterpolation":
        """The settings with the least error against the truth, on random tiles of it."""
        boxes, corners = _in_boxes(points), list(map(tuple, rng.permutation(_corners(truth.shape))[:TUNING_TILES]))

        def error(logarithms: Floats) -> float:
            return float(np.nanmean((cls(*np.exp(logarithms))._tiles(boxes, truth.shape, corners) - truth) ** 2))

        start = np.log([cls.duration, cls.length, cls.noise])
        options = {"maxfev": TUNING_TRIALS, "initial_simplex": start + np.vstack([np.zeros(3), np.diag([0.4, 0.4, 1])])}
        return cls(*np.exp(optimize.minimize(error, start, method="Nelder-Mead", options=options).x))


def _corners(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    return list(product(*(range(0, end, size) for end, size in zip(shape, TILE, strict=True))))


def _in_boxes(points: Points) -> Points:
    _, box, count = np.unique(np.floor(points.position / BOX), axis=0, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(box, column) / count for column in (*points.position.T, points.value)])
    return Points.of(means[:, :3], means[:, 3])
