"""Whether a field is a long-tailed amount, and the warp that tames it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import skew

from xspde.nearby import Tree
from xspde.prior.warp import Warp
from xspde.problem import Floats, Points, Sample

# Fewer values above zero than this do not show a tail. More than the second number show it no better.
FEWEST, MOST = 200, 200_000
# An amount is skewed at least this much, as an exponential distribution is. Showers are; widespread rain may not be.
SKEWED = 2.0
# Its median lies below this share of its 99th percentile. Otherwise zero is not where it starts from.
NEAR_ZERO = 0.3
# Negative values are noise on an amount if the 1st percentile is within this share of the 99th.
NOISY = 0.2
# The noise is measured at this share of that many values, whose nearest neighbours are least.
CALMEST, PROBES, NEIGHBOURS = 0.1, 20_000, 6
# The warp is nearly straight up to this many times that noise, or it would make showers of it.
KNEE = 3.0
# Values that lie straightest at the last power are not worth the cost of a warp.
POWERS = np.arange(0.25, 0.955, 0.01)
# Errors have longer tails than the values. On radar rain, this share of their power gave like maps and better members.
STRONGER = 0.85


def choose_warp(samples: list[Sample]) -> tuple[Warp, float | None] | None:
    """The warp for the samples' gap-free values, or else their observations, and the floor. Most fields need none."""
    parts = [sample.points.value if sample.truth is None and sample.points else sample.truth for sample in samples]
    values = np.concatenate([np.empty(0), *(np.ravel(part) for part in parts if part is not None)])
    values = np.sort(values[np.isfinite(values)])
    step = len(values) // MOST + 1
    ordered = values[step // 2 :: step].astype(float)
    if not is_long_tailed(ordered):
        return None
    warp = warp_for(ordered, max((calm_noise(sample.points) for sample in samples if sample.points), default=0.0))
    return (warp, 0.0 if values[0] >= 0 else None) if warp else None


def is_long_tailed(values: Floats) -> bool:
    """Whether the values start from zero, give or take some noise, and have a long tail above it."""
    if len(values) < FEWEST or not np.ptp(values):
        return False
    below, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(max(middle, 0) < NEAR_ZERO * high and -below < NOISY * high and skew(values) > SKEWED)


def calm_noise(points: Points) -> float:
    """How far values rise above their neighbours where those are least. It is 0 where dry places read exactly 0."""
    points = points[np.lexsort((points.value, *points.position.round(3).T))]
    chosen = points[:: len(points) // PROBES + 1]
    near = Tree(points.position).query(chosen.position, NEIGHBOURS + 1)[1]
    around = points.value[near[:, 1:].clip(max=len(points) - 1)]
    calm = around.mean(1) <= np.quantile(around.mean(1), CALMEST)
    return max(float(np.quantile((chosen.value - np.median(around, 1))[calm], ndtr(1))), 0.0)


def warp_for(ordered: Floats, noise: float) -> Warp | None:
    """The power is that under which the values clear of the `noise` lie straightest against a Gaussian's quantiles."""
    wet = ordered > 2 * noise
    if wet.sum() < FEWEST or not np.ptp(ordered[wet]):
        return None
    normal, knee = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), KNEE * noise
    best = int(np.argmax([np.corrcoef((ordered[wet] + knee) ** power, normal[wet])[0, 1] for power in POWERS]))
    if best == len(POWERS) - 1:
        return None
    power = round(float(max(STRONGER * POWERS[best], POWERS[0])), 2)
    slopes = (abs(ordered) + knee) ** (1 - power) / power
    warp = Warp(power, knee, float(np.sqrt(np.mean(slopes**2))))
    z = warp.forward(ordered)
    size, typical = float(np.sqrt(np.mean(z**2))), float(z.mean()) / warp.level(float(ordered.mean()))
    warp = replace(warp, size=size, typical=typical)
    dry = float(np.mean(ordered == 0))
    if not dry or ordered[0] < 0:
        return warp
    hidden = normal - ndtri(dry)
    std = brentq(
        lambda s: warp.inverse(s * hidden, bounded=True).var() - ordered.var(), 0, 100 * size, xtol=1e-4 * size
    )
    stretch = float(std / z.std())
    return replace(warp, stretch=stretch, drop=float(stretch * z.mean() + std * ndtri(dry)))


def warped(sample: Sample, warp: Warp) -> Sample:
    truth = None if sample.truth is None else warp.forward(np.asarray(sample.truth))
    return replace(sample, points=sample.points and warp.points(sample.points), truth=truth)
