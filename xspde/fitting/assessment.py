"""How far withheld values bear out the network."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.calibration import calibrate, chance, exact_errors, exact_variance, localise, recalibrate, surprise
from xspde.fitting.episode import Ensemble, Episode, blocks
from xspde.fitting.learner import VARIANCE_POWER
from xspde.patches.hardware import side_by_side
from xspde.solvers.activity import Activity
from xspde.solvers.network import Network
from xspde.solvers.neural import Iterate, Trust

# Before any evidence, each part of the correction is believed to be worth this share, give or take as much again.
BELIEF, DOUBT = 0.7, 0.35
# At a few stations on real fields it was mostly worth less, and so few withheld places can favour it by chance.
STATION_BELIEF = 0.4
# A blend of two maps flatters any share below 1, so one above this counts as all of the change in Θ.
NEARLY_ALL = 0.7
# The network makes a map about three times as dear, and is left out if it cuts the error by less than this share.
LEAST_GAIN = 0.01
# The network's τ already follows the activity. Beside it, a smaller gain in surprise than this is seldom real.
BESIDE_FORCING = 0.08
# A swirl is kept if it beats having none by this share of the error. Few fields circle their highs the other way
# than sea level and pressure do, so that sense needs more.
SWIRL_MARGINS = {1.0: 0.01, -1.0: 0.03}
# It is also kept if the other sense is worse than none by this share.
WRONG_SENSE = 0.05
# The unusual sense must also beat the usual one by this many standard errors. On 13 fields, a true sense mostly won by
# 2.5 to 3.7, and a false one by up to 1.6.
CLEARLY = 2.0
# The bounds of its strength. Beyond the upper one the exact steps slow down more than the map gains.
WEAK_SWIRL, STRONG_SWIRL = 0.5, 1.8


@dataclass(frozen=True)
class Outcome:
    """The solver's errors at all the targets after its last exact step, what δx adds to them, and log τ there."""

    steered: Tensor
    shift: Tensor
    forcing: Tensor
    iterates: list[Iterate]

    @property
    def error(self) -> float:
        return _rms(self.steered + self.shift)


@dataclass(frozen=True)
class Verdict:
    """`gain` is the error over the exact solver's, and `spread` and `activity` calibrate the members."""

    trust: Trust
    gain: float
    spread: float
    activity: Activity | None


def _rms(values: Tensor) -> float:
    return math.sqrt(max(float(values.square().mean()), 1e-24))


def run(network: Network, episodes: list[Episode], trust: Trust) -> Outcome:
    def solve(episode: Episode) -> tuple[Tensor, Iterate]:
        stepper, targets = episode.stepper.trusting(trust), episode.targets
        last, correction = stepper.solve(network, episode.first, episode.tolerance, 2 * episode.limit)
        forcing = targets.sample(stepper.vector(stepper.log_forcing(last.theta)))
        return torch.stack([targets.errors(last.state), targets.read(correction), forcing]), last

    parts, iterates = zip(*side_by_side(solve, episodes), strict=True)
    steered, shift, forcing = torch.cat(parts, 1)
    return Outcome(steered, shift, forcing, list(iterates))


def gain(network: Network, episodes: list[Episode], trust: Trust) -> float:
    return run(network, episodes, trust).error / _rms(torch.cat([episode.baseline for episode in episodes]))


def choose_swirl(network: Network, episodes: list[Episode]) -> float:
    """Whether the field steers itself as a stream function does, in which sense, and how strongly."""

    @cache
    def squares(swirl: float) -> np.ndarray:
        errors = run(network, episodes, Trust(state=0, swirl=swirl, rounds=1)).steered
        return np.bincount(blocks(episodes), errors.double().square().cpu().numpy())

    # An amount is no stream function, and the few showers that hold its error can favour a swirl by chance.
    amount = episodes[0].warp or episodes[0].floor.isfinite().all()
    if amount or all(episode.system.evidence.box.shape[0] < 3 for episode in episodes):
        return 0.0
    side_by_side(squares, [0.0, 1.0])
    return best_swirl(squares)


def best_swirl(squares: Callable[[float], np.ndarray]) -> float:
    """The swirl that a few trials point to. `squares` gives the squared errors of independent blocks under one."""
    swirl = _likeliest_swirl(cache(lambda swirl: math.sqrt(max(squares(swirl).sum(), 1e-24))))
    return 0.0 if swirl < 0 and chance(squares(1.0) - squares(-1.0)) > CLEARLY**-2 else swirl


def _likeliest_swirl(error: Callable[[float], float]) -> float:
    without = error(0.0)
    for sense, margin in SWIRL_MARGINS.items():
        if error(sense) < (1 - margin) * without:
            tried = [0, 1, STRONG_SWIRL]
            bend, slope, _ = np.polyfit(tried, [error(sense * strength) for strength in tried], 2)
            best = float(np.clip(-slope / (2 * bend), WEAK_SWIRL, STRONG_SWIRL)) if bend > 0 else STRONG_SWIRL
            return sense * round(best, 2)
    # One small window may show no gain from the right sense, but it does show the harm of the wrong one.
    sense = min(1.0, -1.0, key=error)
    right, wrong = (error(swirl) / without - 1 for swirl in (sense, -sense))
    return sense * WEAK_SWIRL if wrong > max(WRONG_SENSE, 4 * right) else 0.0


def _shares(baseline: Tensor, changes: Tensor, block: np.ndarray, stations: bool = False) -> np.ndarray:
    """The shares of the changes (targets, 2) that cut the error most, drawn to the belief where evidence is thin."""
    belief = STATION_BELIEF if stations else BELIEF
    error, design = baseline.double().cpu().numpy(), changes.double().cpu().numpy()
    curvature = design.T @ design + 1e-9 * (error @ error + 1e-20) * np.eye(2)
    best = -np.linalg.solve(curvature, design.T @ error)
    scores = np.stack([np.bincount(block, column * (error + design @ best)) for column in design.T], 1)
    inverse = np.linalg.inv(curvature)
    uncertainty = inverse @ (scores.T @ scores + curvature * np.mean(error**2)) @ inverse
    return (belief + DOUBT**2 * np.linalg.solve(uncertainty + DOUBT**2 * np.eye(2), best - belief)).clip(0, 1)


def _forcing_share(errors: Tensor, variance: Tensor, noise: Tensor, forcing: Tensor) -> float:
    """The share of the changes in τ under which the errors are likeliest, whatever their overall size."""

    def cost(share: float) -> float:
        return surprise(errors, variance * (VARIANCE_POWER * share * forcing).exp() + noise) - 0.02 * share

    return min((1.0, 0.5, 0.0), key=cost)


def pays(baseline: Tensor, errors: Tensor) -> bool:
    """Whether a solver with these `errors` is worth its cost, where the exact one has the `baseline`.

    A large change to the map has a gain that is measured only to a few per cent. It was scaled to its likeliest share,
    so its size also tells the gain: it should take its own square off the squared error. Both count equally.
    """
    measured = _rms(errors) / _rms(baseline)
    expected = math.sqrt(max(1 - (_rms(errors - baseline) / _rms(baseline)) ** 2, 0))
    return measured < 1 and (measured + expected) / 2 < 1 - LEAST_GAIN


def assess(network: Network, episodes: list[Episode], further: list[Episode], trust: Trust, guess: float) -> Verdict:
    """How much of `trust` to keep. The `further` folds help to calibrate the exact solver, and `guess` is the
    stationary fit's calibration."""
    baseline, noise = exact_errors(episodes)
    variance, folds = exact_variance(episodes), episodes + further
    outcome = run(network, episodes, trust)
    changes = torch.stack([outcome.steered - baseline, outcome.shift], 1)
    steering, state = _shares(baseline, changes, blocks(episodes), episodes[0].stations)
    forcing = trust.forcing and _forcing_share(outcome.steered, variance, noise, outcome.forcing)
    share = 1.0 if steering > NEARLY_ALL else round(float(steering), 2)
    # Between fixed stations, a part of the change in Θ moves the map as far astray as all of it. A blend does not.
    dynamics, blend = (1.0, share) if episodes[0].stations else (share, 1.0)
    kept = replace(trust, state=round(float(state), 2), dynamics=dynamics, forcing=forcing, blend=blend)
    if (dynamics, forcing) == (trust.dynamics, trust.forcing):
        outcome = replace(outcome, shift=outcome.shift * kept.state)
    else:
        outcome = run(network, episodes, kept)
    outcome = replace(outcome, steered=baseline.lerp(outcome.steered, blend))
    activity, before = localise(folds, [fold.stationary for fold in folds], exact_errors(folds)[0])
    if not pays(baseline, outcome.steered + outcome.shift):
        return Verdict(Trust(0.0, 0.0, 0.0), 1.0, calibrate(folds, before, guess, activity), activity)

    def members(number: int) -> Ensemble:
        episode, last = episodes[number], outcome.iterates[number]
        return episode.ensemble(episode.system.with_main(last.system.main), last.state)

    ensembles = side_by_side(members, range(len(episodes)))
    errors = outcome.steered + outcome.shift
    steered, after = localise(episodes, ensembles, errors, BESIDE_FORCING * bool(kept.forcing))
    if steered is None:
        activity, before = None, exact_variance(folds)
    spread = recalibrate(episodes, calibrate(folds, before, guess, activity), before[: len(errors)], errors, after)
    return Verdict(kept, outcome.error / _rms(baseline), spread, steered)
