"""What a gap-free field says of the prior directly: its variance, and how it differs between neighbours.

Predicting across gaps leaves these loose, and draws from the prior need them.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xspde.prior.stationary import LATEST, Kernel
from xspde.problem import Floats, Sample

POINTS = 32
# A variance that is 30 % off then weighs as much as 2 % of the map's error.
WEIGHT = 0.3


@dataclass(frozen=True)
class Moments:
    """Groups of positions (groups, POINTS, 3), and the field's variance within such a group."""

    position: Tensor
    variance: Tensor

    @classmethod
    def of(cls, samples: list[Sample], unit: float, scale: float, rng: np.random.Generator, like: Tensor) -> Self:
        window = samples[0].window
        size = samples[0].geometry.cell_sizes(np.add([window.start], window.stop) / 2, unit)
        anywhere = np.stack([rng.permutation(np.linspace(0, n - 1, POINTS)) for n in window.shape], 1)
        pairs = np.vstack([[LATEST, 0, 0], np.eye(3)])[:, None] * (np.arange(POINTS) % 2)[:, None]
        # Times far apart stand for different draws.
        position = np.stack([anywhere * [LATEST, 1, 1], anywhere * [1, 0, 0], *pairs]) * size

        variance = np.mean([_variances(np.asarray(sample.truth)) for sample in samples], 0, float) / scale**2
        known = variance > 1e-6
        return cls(*(torch.from_numpy(v[known]).to(like) for v in (position, variance)))

    def penalty(self, kernel: Kernel) -> Tensor:
        if not len(self.variance):
            return self.variance.sum()
        covariance = kernel(self.position)
        expected = covariance[:, 0, 0] - covariance.mean((1, 2))
        return WEIGHT * (expected.clamp(min=1e-7) / self.variance).log().square().sum()


def _variances(field: Floats) -> list[float]:
    """Overall, in time, within a pair of times far apart, and within a pair of neighbours along each axis."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Land and single steps give NaN.
        in_time = float(np.nanmean(np.nanvar(field, 0)))
        neighbours = (float(np.nanmean(np.diff(field, axis=axis) ** 2)) / 4 for axis in range(3))
        return [float(np.nanvar(field)), in_time, in_time / 2, *neighbours]
