"""How well a stationary prior predicts the targets of small problems, and explains their neighbours."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.gaps import TARGETS, draw_problems
from xspde.fitting.unknowns import Limits, Unknowns
from xspde.prior import passes, sites
from xspde.prior.continents import covariates_at
from xspde.prior.stationary import Kernel
from xspde.prior.triangles import ends, unpacked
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

    def __getitem__(self, rows: Tensor | slice) -> "Batch":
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
        drawn = draw_problems(sample, unit, metric, share, rng, limits.drift)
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


def predict(kernel: Kernel, unknowns: Unknowns, batch: Batch, joint: bool = True) -> Prediction:
    """Krige each problem's targets from its neighbours. Without `joint`, their own likelihood is given as 0."""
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
    covariance = unpacked(covariance * torch.mul(*ends(batch.used.to(covariance)))).contiguous()
    covariance = covariance + torch.diag_embed(
        torch.where(batch.used, variance + 3e-6 * covariance[:, -TARGETS, -TARGETS, None], 1)
    )
    known = covariance.shape[1] - TARGETS
    root, failed = torch.linalg.cholesky_ex(covariance[:, :known, :known].detach())
    root = torch.where(failed[:, None, None] > 0, torch.eye(known, device=root.device), root)

    cross, values = covariance[:, :known, known:], batch.value[:, :known, None]
    solved = torch.cholesky_solve(torch.cat([cross.detach(), values], 2), root)
    weights, dual = solved[..., :-1], solved[..., -1:]
    # Both lines are stationary in the solved parts, so they have the right gradient without one through the factor.
    mismatch = cross - covariance[:, :known, :known] @ weights
    error = batch.value[:, known:] - (weights * values + mismatch * dual).sum(1)
    spread = covariance.diagonal(dim1=1, dim2=2)[:, known:] - (weights * (cross + mismatch)).sum(1)
    spread = torch.maximum(spread, variance[:, known:] / 2)

    share = batch.used[:, known:] * (failed[:, None] == 0) / batch.used[:, known:].sum(1, keepdim=True)
    share = share / share.sum().clamp(min=1e-6)
    likelihood = (share * (error**2 / spread + spread.log())).sum() / 2
    neighbours = likelihood.new_zeros(())
    if joint:
        jointly = _jointly(covariance[:, :known, :known], root, values, dual) * (failed == 0)
        neighbours = jointly.sum() / batch.used[:, :known].sum().clamp(min=1)
    return Prediction(likelihood, neighbours, (share * error**2).sum(), (share * spread).sum())


def _jointly(covariance: Tensor, root: Tensor, values: Tensor, dual: Tensor) -> Tensor:
    """Each problem's negative log-likelihood of `values`, given the detached factor and its solve for them."""
    value = root.diagonal(dim1=1, dim2=2).log().sum(1) + (dual * values).sum((1, 2)) / 2
    if not covariance.requires_grad:
        return value
    slope = (torch.cholesky_inverse(root) - dual * dual.mT) / 2
    return value + (slope * (covariance - covariance.detach())).sum((1, 2))
