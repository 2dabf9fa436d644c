"""What a gap-free field says of the prior directly: its variance, and how it differs between neighbours.

Predicting across gaps leaves these loose, and draws from the prior need them. A draw keeps the static components as the
observations have them, so the moving ones must answer alone for the departures from each cell's mean.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from xspde.prior.continents import COVARIATES, covariate
from xspde.prior.stationary import LAGS, Kernel
from xspde.prior.warp import Warp
from xspde.problem import Floats, Sample

# The record is stood for by at most this many times.
TIMES = 32
GOLDEN = (1 + 5**0.5) / 2
# A Gaussian is stood for by this many values.
QUANTILES = 200
# A variance that is 30 % off then weighs as much as 2 % of the map's error.
WEIGHT = 0.3
# The overall variance is mostly the background's, which a draw takes from the observations. It counts this much less.
OVERALL = 0.3
# On 20 fields, draws on a lattice, with its edges and its interpolation, had about this share of the kernel's moments.
ON_LATTICE = 0.93
# The groups of positions. All but the first pair each time with a neighbour, or with a time long after.
ANYWHERE, STEP, ROW, COLUMN, LONG_AFTER = range(5)
# The moments that are differences between neighbours, and how many of those each sums.
DIFFERENCES, AXES = slice(1, 5), np.array([1, 2, 1, 1])


@dataclass(frozen=True)
class Moments:
    """Groups of positions (groups, n, 3), and their `covariates`. Each moment has `terms` (groups, n, n) that sum
    their covariances to it, a `value` in the field, and a `weight`."""

    position: Tensor
    covariates: Tensor
    terms: Tensor
    value: Tensor
    weight: Tensor

    @classmethod
    def of(
        cls, samples: list[Sample], unit: float, scale: float, warp: Warp | None, rng: np.random.Generator, like: Tensor
    ) -> Self:
        """The moments of the samples' truths, which are already under the `warp`."""
        window = samples[0].window
        size = samples[0].geometry.cell_sizes(np.add([window.start], window.stop) / 2, unit)
        count = min(window.shape[0], TIMES)
        anywhere = np.stack([rng.permutation(np.linspace(0, n - 1, 2 * count)) for n in window.shape], 1)
        spacing, number = window.shape[0] / count, np.arange(count)
        # Even times could all fall on one phase of a cycle.
        times = np.outer(number * spacing + (number * GOLDEN % 1) * (spacing - 1), [1, 0, 0])
        pairs = (np.vstack([times, times + offset]) for offset in (*np.eye(3), [LAGS.last + window.shape[0], 0, 0]))
        # Times far apart stand for different draws.
        position = np.stack([anywhere * [LAGS.last, 1, 1], *pairs]) * size

        truths = [np.asarray(sample.truth) for sample in samples]
        value = np.mean([measured(truth) for truth in truths], 0, float)
        if warp:
            amounts = np.mean([measured(warp.inverse(truth)) for truth in truths], 0, float)
            level = float(np.mean([np.nanmean(truth) for truth in truths]))
            value[DIFFERENCES] *= _smoothing(warp, level, value, amounts)
        value /= ON_LATTICE * scale**2
        weight = WEIGHT * np.r_[OVERALL, np.ones(len(value) - 1)]
        known = value > 1e-6
        parts = position, _covariates(samples[0], unit, count), _terms(count)[known], value[known], weight[known]
        return cls(*(torch.from_numpy(part).to(like) for part in parts))

    def expected(self, kernel: Kernel) -> Tensor:
        """The moments of records like the field's, under the `kernel`."""
        main = torch.ones_like(self.position[..., 0])
        main[LONG_AFTER] = 0
        return self.terms.flatten(1) @ kernel(self.position, scale=main, covariates=self.covariates).flatten()

    def penalty(self, kernel: Kernel) -> Tensor:
        return self.weight @ (self.expected(kernel).clamp(min=1e-7) / self.value).log().square()


def _covariates(sample: Sample, unit: float, count: int) -> Floats:
    """For groups of `count` pairs, those of a typical place: away from the coast, and with typical relief."""
    cells = sample.geometry.cells(sample.window.start[1:], sample.window.stop[1:])

    def typical(name: str) -> Floats:
        values = np.ones((LONG_AFTER + 1, 2 * count))
        if name != "coast":
            ground = np.where(sample.geometry.sea[cells], covariate(name, sample.geometry, cells, unit), np.nan)
            parts = (part[np.isfinite(part)] for part in (ground, np.diff(ground, axis=0), np.diff(ground, axis=1)))
            level, north, east = (np.sqrt(part @ part / max(len(part), 1)) for part in parts)
            values *= level
            values[[ROW, COLUMN], count:] += [[north], [east]]
        return values

    return np.stack([typical(name) for name in COVARIATES], -1)


def measured(field: Floats) -> list[float]:
    """The variance overall, the mean square of a step's change and that of the slopes, and then the variance in time of
    each slope and of the field. The last comes twice, as `_terms` explains."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Land and single steps give NaN.
        step, north, east = (np.diff(field, axis=axis) for axis in (0, -2, -1))
        squares = np.nanvar(field), np.nanmean(step**2), np.nanmean(north**2) + np.nanmean(east**2)
        in_time = [np.nanmean(np.nanvar(part, 0)) for part in (north, east, field)]
        return [float(value) for value in (*squares, *in_time, in_time[-1])]


def _smoothing(warp: Warp, level: float, warped: Floats, amounts: Floats) -> Floats:
    """The factors on the differences of a `warped` field with this mean `level`, under which Gaussian draws turn into
    fields as rough as its `amounts`. Rain is no warped Gaussian, and its own differences can be well off that."""
    normal = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
    apart = np.geomspace(1e-4, 1, 40)[:, None, None]

    def drawn(z: Floats) -> Floats:
        return warp.drawn(level + np.sqrt(warped[0]) * z, bounded=bool(warp.drop))

    # For neighbours whose correlation is 1 - apart, the same measure of their amounts.
    common, own = np.sqrt(1 - apart / 2) * normal[:, None], np.sqrt(apart / 2) * normal
    one, other = drawn(common + own), drawn(common - own)
    becomes = ((one - other) ** 2).mean((1, 2)) / (2 * one.var((1, 2)))
    have, want = (moments[DIFFERENCES] / (2 * AXES * moments[0]) for moments in (warped, amounts))
    return np.asarray(np.interp(want, becomes, apart.ravel()) / have.clip(1e-12))


def _terms(count: int) -> Floats:
    """For each of the `measured` moments, the factors on the covariances of groups of `count` pairs."""
    first, difference = np.diag([1, 0]), np.array([[1, -1], [-1, 1]])
    square, squared_mean = np.eye(count) / count, np.full((count, count), 1 / count**2)
    variance = square - squared_mean
    terms = np.zeros((7, LONG_AFTER + 1, 2 * count, 2 * count))
    terms[0, ANYWHERE] = (np.eye(2 * count) - 1 / (2 * count)) / (2 * count)
    terms[1, STEP] = terms[2, ROW] = terms[2, COLUMN] = np.kron(difference, square)
    terms[3, ROW] = terms[4, COLUMN] = np.kron(difference, variance)
    terms[5, STEP] = terms[6, STEP] = np.kron(first, variance)
    # A broad component slower than the record would pass for the mean map, and each draw would then have its own. So
    # the variance in time must also hold with what that component adds to the record's mean.
    terms[6, LONG_AFTER] = np.kron(difference / 2, squared_mean)
    return terms
