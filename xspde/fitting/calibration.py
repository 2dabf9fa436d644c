"""How much wider or narrower the members must be than the prior makes them."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.episode import Ensemble, Episode, blocks
from xspde.patches.hardware import side_by_side
from xspde.solvers.activity import Activity

# How far the stationary fit's own calibration may be out, as a share.
DOUBT = 0.2
# Withheld observations were part of the stationary fit, and lie where others do. On 48 cases with a known truth, of
# tracks, clouds, stations and rain, the map's errors called for this much more spread than theirs did.
UNSEEN = 1.05
# Neighbouring blocks of errors are not independent: between withholdings, the measure varied this many times more.
DEPENDENCE = 1.5
# Fewer blocks than this cannot tell how far two solvers' misses go together.
FEW_BLOCKS = 10
NORMAL_QUANTILES = 24
# A warped field's errors still have long tails, so its amounts scatter more than those of a Gaussian with their
# variance. On radar rain and made-up rain, the spread had to be wider by this factor, unless it followed the activity.
LONG_TAILS = 1.15
# How far the fitted noise's variance may be out, as a share. Where noise is most of the withheld values' errors, that
# leaves little known of the map's own.
NOISE_DOUBT = 0.3
# How far each share of the activity must lower the surprise. Any share costs a group of members. The whole of it
# narrows calm places too far, and the withheld values' noise hides that.
TOLLS = {0.0: 0.0, 0.4: 0.005, 0.75: 0.01, 1.0: 0.08}


def exact_errors(episodes: list[Episode]) -> tuple[Tensor, Tensor]:
    """The exact solver's errors at all the targets, and the variance of those targets' noise."""
    return torch.cat([e.baseline for e in episodes]), torch.cat([e.targets.noise for e in episodes])


def exact_variance(episodes: list[Episode]) -> Tensor:
    """The exact solver's posterior variance at all the targets."""
    return torch.cat(side_by_side(lambda episode: episode.stationary.variance, episodes))


def surprise(errors: Tensor, variance: Tensor) -> float:
    """Twice the errors' mean negative log-likelihood under these variances, whatever their overall size."""
    predicted = variance + 0.05 * errors.square().mean()
    return float((errors**2 / predicted).mean().log() + predicted.log().mean())


def localise(
    episodes: list[Episode], ensembles: list[Ensemble], errors: Tensor, toll: float = 0.0
) -> tuple[Activity | None, Tensor]:
    """The activity as far as the `errors` bear it out, and the posterior variance at the targets under it.
    To be kept at all, it must lower the surprise by a further `toll`."""
    noise, plain = exact_errors(episodes)[1], torch.cat([ensemble.variance for ensemble in ensembles])
    size = without_noise(errors, noise, plain) / max(float(plain.mean()), 1e-24)
    whole = Activity.of([ensemble.energies for ensemble in ensembles])
    local = torch.cat([whole.variance(s.energies, e.at_targets) for e, s in zip(episodes, ensembles, strict=True)])
    variances = {share: plain * (1 + share * (local - 1)) for share in TOLLS}
    share = min(TOLLS, key=lambda s: surprise(errors, size * variances[s] + noise) + TOLLS[s] + toll * bool(s))
    return replace(whole, share=share) if share else None, variances[share]


def calibrate(episodes: list[Episode], variance: Tensor, guess: float, activity: Activity | None = None) -> float:
    """The factor for the exact solver, which with this `activity` predicts this `variance` at the targets: the
    stationary fit's `guess` and the withheld values, each as sure as it is."""
    errors, noise = exact_errors(episodes)
    unseen = UNSEEN if episodes[0].withheld else 1.0
    signal = without_noise(errors, noise, guess**2 * variance)
    measured, misses = _measure(episodes, errors, variance, signal)
    if episodes[0].warp:
        guess *= for_dry_places(episodes, variance) * LONG_TAILS ** (1 - activity.share if activity else 1)
        return _between(unseen * measured, misses, guess)
    factor = _between(unseen * measured, misses, guess, float(noise.mean()) / signal)
    return factor * for_floor(episodes, errors, variance)


def _measure(episodes: list[Episode], errors: Tensor, variance: Tensor, signal: float) -> tuple[float, np.ndarray]:
    """The factor on the spread that brings the mean `variance` to the `signal`, or that suits a warped field's
    amounts, and its misses, as in `_between`."""
    block, noise = blocks(episodes), exact_errors(episodes)[1]
    if episodes[0].warp:
        factor, shares = for_amounts(episodes, errors, variance)
        return factor, np.bincount(block, shares)
    ratio = signal / max(float(variance.mean()), 1e-24)
    misses = np.bincount(block, (errors**2 - noise - ratio * variance).double().cpu().numpy())
    return math.sqrt(ratio), misses / (signal * len(errors))


def _between(measured: float, misses: np.ndarray, guess: float, noisiness: float = 0.0) -> float:
    """Between a `measured` factor and the `guess`. `misses` are the blocks' squared errors less what that factor
    predicts, as shares of the total, and `noisiness` is the variance of their noise over that of the rest."""
    # Blocks that happen to miss the rare large errors also agree well, so their scatter alone would overrate them.
    unsure = DEPENDENCE**2 * (misses @ misses) / 4 + 1 / (2 * len(misses)) + (NOISE_DOUBT * noisiness / 2) ** 2
    weight = DOUBT**2 / (DOUBT**2 + unsure)
    return float(np.clip(measured**weight * guess ** (1 - weight), 0.5, 2.5))


def for_dry_places(episodes: list[Episode], variance: Tensor) -> float:
    """The stationary fit matches the errors of wet and dry places together. This factor gives the wet ones what the
    narrower members of the dry ones take from that total."""
    alike = torch.cat([episode.stationary.variance / episode.width(episode.baseline) ** 2 for episode in episodes])
    return math.sqrt(max(float(alike.mean()), 1e-24) / max(float(variance.mean()), 1e-24))


def for_amounts(episodes: list[Episode], errors: Tensor, variance: Tensor) -> tuple[float, np.ndarray]:
    """The factor on a warped field's spread that makes it right for the amounts themselves, and each target's squared
    error less its variance then, as a share of the total."""
    warp, scale, noise = episodes[0].warp, episodes[0].scale, exact_errors(episodes)[1]
    assert warp is not None
    values = torch.cat([episode.values for episode in episodes]).double()
    mapped, factor = values + scale * errors, 1.0
    for _ in range(8):
        std = scale * (factor**2 * variance + noise).sqrt()
        squared = (warp.mean(mapped, std, False) - warp.inverse(values)) ** 2
        expected = warp.variance(mapped, std, False)
        # The amounts' variance grows faster than the warped one, so a root would overshoot.
        factor = float((factor * (squared.sum() / expected.sum()) ** 0.35).nan_to_num(1).clamp(0.3, 4))
    return factor, ((squared - expected) / squared.sum().clamp(min=1e-300)).cpu().numpy()


def recalibrate(episodes: list[Episode], exact: float, stationary: Tensor, errors: Tensor, variance: Tensor) -> float:
    """The factor for a solver with these errors and variances, where the exact one has the variances `stationary`,
    and needs the factor `exact` by all the evidence.

    The exact solver thus shows how unusual these targets are, which corrects the other's own measure as far as their
    misses go together. They hardly do where τ follows a jet: only the exact solver minds how many targets lie on it.
    """
    baseline, noise = exact_errors(episodes)

    def needed(errors: Tensor, variance: Tensor) -> tuple[float, np.ndarray, float]:
        signal = without_noise(errors, noise, variance)
        factor, misses = _measure(episodes, errors, variance, signal)
        return factor * for_floor(episodes, errors, variance), misses, signal

    (own, misses, after), (plain, shared, before) = needed(errors, variance), needed(baseline, stationary)
    together = np.clip(misses @ shared / (shared @ shared), 0, 1) if len(shared) >= FEW_BLOCKS and shared.any() else 1
    # The solver was chosen on these targets, so the part of its gain that chance could give narrows no member.
    gain = math.sqrt(after / before)
    luck = chance(np.bincount(blocks(episodes), (baseline**2 - errors**2).double().cpu().numpy()))
    return float(np.clip(own * (exact / plain) ** together / gain**luck, exact / 2, 2 * exact))


def chance(gains: np.ndarray) -> float:
    """The share of the sum of independent `gains` that their scatter explains, as in James and Stein's estimate."""
    return float(min(len(gains) * gains.var() / max(gains.sum() ** 2, 1e-300), 1))


def for_floor(episodes: list[Episode], errors: Tensor, variance: Tensor) -> float:
    """Cutting off at a floor narrows the members more than it shrinks the errors. This factor makes up for that."""
    depth = torch.cat([episode.floor for episode in episodes])
    if not depth.isfinite().all():
        return 1.0
    levels = (torch.arange(NORMAL_QUANTILES).to(errors) + 0.5) / NORMAL_QUANTILES
    departures = variance.sqrt()[:, None] * torch.special.ndtri(levels)
    departures *= (errors.square().mean() / departures.square().mean()).sqrt()
    goal, factor = errors.maximum(depth).square().mean(), 1.0
    for _ in range(4):
        spread = (errors[:, None] + factor * departures).maximum(depth[:, None]).var(1, correction=0).mean()
        factor = float((factor * (goal / spread).sqrt()).nan_to_num(1).clamp(1, 2))
    return factor


def without_noise(errors: Tensor, noise: Tensor, predicted: Tensor) -> float:
    """The mean square of the errors that is not the targets' own noise. A fitted noise may hold some of the field, so
    this is at least 0.3 of the whole, or the `predicted` variance if that is less."""
    squared = max(float(errors.square().mean()), 1e-24)
    return max(squared - float(noise.mean()), min(0.3 * squared, float(predicted.mean())), 1e-24)
