"""How well a stationary prior predicts the targets of small problems, and explains their neighbours."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from xspde.fitting.gaps import TARGETS, draw_problems
from xspde.fitting.limits import Limits
from xspde.fitting.unknowns import Unknowns
from xspde.prior import passes, sites
from xspde.prior.continents import covariates_at
from xspde.prior.elimination import eliminated
from xspde.prior.stationary import Kernel
from xspde.prior.triangles import on_diagonal, with_nugget
from xspde.problem import Sample


@dataclass(frozen=True)
class Batch:
    """Prediction problems as tensors (problems, neighbours + TARGETS). `error` is NaN where the noise is unknown.
    `covariates` has a further axis, `land` is its share around a point on a pass, and `lag` is the time in the pass
    noise's memories, NaN off the tracks. `fixed` points are of stations."""

    offset: Tensor
    value: Tensor
    error: Tensor
    source: Tensor
    covariates: Tensor
    land: Tensor
    fixed: Tensor
    lag: Tensor
    used: Tensor

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: Tensor | slice) -> Batch:
        return Batch(*(part[rows] for part in vars(self).values()))


class Prediction(NamedTuple):
    """Means over a batch: the negative log-likelihood of a target given the neighbours, that of the neighbours
    together, for each of them, the targets' squared error, and its expected value."""

    targets: Tensor
    neighbours: Tensor
    squared: Tensor
    expected: Tensor


def draw_batch(
    samples: list[Sample],
    unit: float,
    metric: tuple[float, float],
    count: int,
    rng: np.random.Generator,
    like: Tensor,
    limits: Limits,
) -> tuple[Batch, float]:
    """About `count` problems in random order, and the width of a typical large gap."""
    columns, gaps = [], []
    for sample in samples:
        points = sample.points
        assert points is not None
        share = min(math.ceil(count / len(samples)), 8 * len(points))
        drawn = draw_problems(sample, unit, metric, share, rng, limits.drift, bool(limits.cycles))
        used, value = drawn.index >= 0, points.value - points.value.mean()
        covariates = covariates_at(limits.covariates, sample.geometry, points.position, unit)
        land = passes.land_in_view(sample.geometry, points, unit)
        source, fixed = points.source.astype(np.int64), sites.at_sites(points)
        taken = (v[drawn.index] for v in (points.error, source, covariates, land, fixed))
        offset = drawn.offset * used[..., None]
        lag = np.where(passes.on_passes(points)[drawn.index], offset[..., 0], np.nan) * sample.geometry.step
        columns.append((offset, value[drawn.index] * used, *taken, lag / passes.MEMORY, used))
        gaps.append(drawn.gap)
    order = rng.permutation(sum(len(column[0]) for column in columns))
    tensors = (torch.from_numpy(np.concatenate(parts)[order]) for parts in zip(*columns, strict=True))
    return Batch(*(t.to(like) if t.is_floating_point() else t.to(like.device) for t in tensors)), float(np.mean(gaps))


def predict(kernel: Kernel, unknowns: Unknowns, batch: Batch) -> Prediction:
    """Krige each problem's targets from its neighbours."""
    unknown, noise = batch.error.isnan(), unknowns.noise().to(batch.value)
    variance = torch.where(unknown, noise[batch.source], batch.error.nan_to_num().clamp(min=1e-3)) ** 2
    covariance = kernel.pairs(batch.offset, covariates=batch.covariates)
    if unknowns.limits.passes:
        std, length, inshore = unknowns.pass_noise().to(noise)
        growth = 1 + inshore * batch.land
        variance, std = variance * growth, std * growth.sqrt()
        scaled = torch.cat([batch.lag.nan_to_num()[..., None], batch.offset[..., 1:] / length], 2)
        covariance = covariance + passes.covariance(scaled, std * batch.lag.isfinite())
    if unknowns.limits.sites:
        std = unknowns.offsets().to(noise) * noise[batch.source] * batch.fixed
        covariance = covariance + sites.covariance(batch.offset[..., 1:], std)
    count = batch.value.shape[1]
    known, diagonal = count - TARGETS, on_diagonal(count, covariance.device)
    nugget = torch.where(batch.used, variance + 3e-6 * covariance[diagonal[known, None]].T, 1)
    covariance = with_nugget(covariance, nugget, batch.used)
    # With the values as a last row, the elimination also leaves the errors, and the neighbours' misfit.
    rest, logdet, sound = eliminated(torch.cat([covariance, pad(batch.value, (0, 1)).T]), known)
    error, misfit = rest[:, -1, :-1], -rest[:, -1, -1]
    spread = torch.maximum(rest.diagonal(dim1=1, dim2=2)[:, :-1], variance[:, known:] / 2)

    share = batch.used[:, known:] * sound[:, None] / batch.used[:, known:].sum(1, keepdim=True)
    share = share / share.sum().clamp(min=1e-6)
    likelihood = (share * (error**2 / spread + spread.log())).sum() / 2
    neighbours = ((logdet + misfit) * sound).sum() / (2 * batch.used[:, :known].sum().clamp(min=1))
    return Prediction(likelihood, neighbours, (share * error**2).sum(), (share * spread).sum())
