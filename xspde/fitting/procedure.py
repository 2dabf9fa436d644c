"""The course of a fit: the stationary prior first, then the network."""

import hashlib
from dataclasses import replace

import numpy as np
from torch import Tensor

from xspde.fitting import sampling, weights
from xspde.fitting.budget import Budget
from xspde.fitting.calibration import calibrate, exact_variance
from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.episode import Episode
from xspde.fitting.folds import Data
from xspde.fitting.guess import without_guess
from xspde.fitting.likelihood import fit_stationary
from xspde.fitting.likeness import likeness
from xspde.fitting.moments import Moments
from xspde.fitting.options import FitOptions, Report
from xspde.fitting.paper import train_paper
from xspde.fitting.scarcity import count_values, oversight
from xspde.fitting.tails import choose_warp, warped
from xspde.fitting.training import train
from xspde.patches.hardware import side_by_side
from xspde.prior.passes import on_passes
from xspde.prior.sites import at_sites
from xspde.prior.warp import Warp
from xspde.problem import Points, Sample, Window
from xspde.solvers.device import computing, prototype
from xspde.solvers.solver import Solver

# Pseudo-observations for the stationary fit come from this many windows, of at most this many cells.
SUPERVISED_WINDOWS, SUPERVISED_CELLS = 3, 1_000_000
# A field with this share of its values exactly at their least, as rain or sea ice has, is bounded there.
ON_FLOOR = 0.1
# Fewer observations than this settle the prior sooner.
FULL_EFFORT = 8000
# The likeness of free draws takes about as long as the prior, and is left out if that took this share of their time.
BEFORE_LIKENESS = 0.5
# Further folds may take this share of the time that is left for the network.
FURTHER_SHARE = 0.2


def stationary_solver(
    samples: list[Sample],
    options: FitOptions,
    rng: np.random.Generator,
    like: Tensor,
    budget: Budget,
    effort: float = 1.0,
    gap_free: list[Sample] | None = None,
    warp: Warp | None = None,
    guessing: bool = False,
) -> Solver:
    """The exact solver fitted to the samples' observations, and to the `gap_free` field they were drawn from. Both are
    already under the `warp`. With `guessing`, the sea's climate may give a first guess."""
    parts = [
        (sample, _in_order(sample.points)) for sample in samples if sample.points is not None and len(sample.points)
    ]
    if not parts:
        raise ValueError(
            "There are no observations to fit to. Give obs= with finite values on the grid and in its period."
        )
    geometry = samples[0].geometry
    unit = float(np.sqrt(np.median(geometry.dy) * np.median(geometry.dx)))
    floor = _floor([points for _, points in parts])
    guess, parts = without_guess(parts, unit) if guessing else (None, parts)
    joined = Points.join([points for _, points in parts])
    spread = np.sqrt(np.mean([np.var(points.value) for _, points in parts]))
    # A constant field has no scale of its own, and gets one too small to show.
    scale = float(max(spread, 1e-9 * np.abs(joined.value).max()) or 1e-9)
    effort *= float(np.clip(np.sqrt(len(joined) / FULL_EFFORT), 0.3, 1))
    joined = replace(joined, value=joined.value / scale, error=joined.error / scale)
    stops = np.cumsum([len(points) for _, points in parts])
    scaled = [
        replace(sample, points=joined[stop - len(points) : stop])
        for (sample, points), stop in zip(parts, stops, strict=True)
    ]
    moments = Moments.of(gap_free, unit, scale, warp, rng, like) if gap_free else None
    flows = options.network != "paper" and floor is None
    fit = fit_stationary(scaled, unit, options.families(), rng, like, budget.tick, effort, moments, flows)
    each = np.where(np.isnan(joined.error), np.array(fit.noise)[joined.source], joined.error)
    each, growth = each * np.hypot(1, fit.offsets * at_sites(joined)), np.ones(len(joined))
    if fit.passes:
        growth = np.concatenate([fit.passes.growth(sample.geometry, points, unit) for sample, points in parts])
        each = np.hypot(each, fit.passes.std * on_passes(joined))
    noise = {
        label: float(np.sqrt(np.mean(each[joined.source == i] ** 2)))
        for i, label in enumerate(joined.sources)
        if (joined.source == i).any()
    }
    pooled = float(np.sqrt(np.mean(each**2 * growth)))
    step = float(geometry.step)
    solver = Solver(fit.prior, unit, step, scale, noise, pooled, fit.error, fit.gap, fit.spread, floor, fit.passes)
    guess = guess and replace(guess, slope=guess.slope / scale)
    return replace(solver, lasting=fit.offsets**2 / (1 + fit.offsets**2), guess=guess)


def _floor(parts: list[Points]) -> float | None:
    values = np.concatenate([points.value for points in parts])
    varies, lowest = any(np.var(points.value) for points in parts), values.min()
    return float(lowest) if varies and len(values) > 100 and np.mean(values == lowest) > ON_FLOOR else None


def _in_order(points: Points) -> Points:
    """Sorted by position, so that the order of a file's rows does not change the fit."""
    return points[np.lexsort((points.value, *points.position.round(3).T[::-1]))]


def _pseudo_observed(samples: list[Sample], noise: dict[str, float], rng: np.random.Generator) -> list[Sample]:
    observed = []
    for number in range(max(SUPERVISED_WINDOWS, len(samples))):
        sample = samples[number % len(samples)]
        (first, *corner), (steps, rows, columns) = sample.window.start, sample.window.shape
        length = min(steps, max(SUPERVISED_CELLS // (rows * columns), 10))
        start = first + int(rng.integers(steps - length + 1))
        window = Window((start, corner[0], corner[1]), (start + length, *sample.window.stop[1:]))
        observed.append(Sample(sample.geometry, window, sampling.observe(sample, window, noise, rng)))
    return observed


def _pseudo_noise(samples: list[Sample]) -> dict[str, float]:
    pattern = samples[0].points
    if pattern is not None and len(pattern):
        return sampling.noise_of(pattern)
    return {"points": sampling.MADE_UP_NOISE * float(np.nanstd(np.asarray(samples[0].truth)))}


def fit_solver(samples: list[Sample], options: FitOptions, departures: bool = False) -> tuple[Solver, Report]:
    """Fit to the samples' observations, or, where they hold the truth, to pseudo-observations of it.

    `departures` from a background are no amounts, and are never warped. Nor do they get a first guess.
    """
    chosen = None if departures or options.network == "paper" else choose_warp(samples)
    if chosen is None:
        solver, report = _fit(samples, options, None, departures)
    else:
        warp, floor = chosen
        solver, report = _fit([warped(sample, warp) for sample in samples], options, warp, departures)
        solver = replace(solver, floor=floor)
    if not report.supervised:
        solver = replace(solver, spread=solver.spread * oversight(samples, chosen is not None))
    return replace(solver, period=max(sample.window.shape[0] for sample in samples)), report


def _fit(samples: list[Sample], options: FitOptions, warp: Warp | None, departures: bool) -> tuple[Solver, Report]:
    like, rng = prototype(options.device), np.random.default_rng(options.seed)
    supervised = samples[0].truth is not None
    if options.network == "paper" and not supervised:
        raise ValueError("network='paper' trains on a gap-free field only. Fit it to a simulation, or leave it out.")
    with computing(), Budget(options.max_seconds, options.progress) as budget:
        noise = _pseudo_noise(samples) if supervised else {}
        observed = _pseudo_observed(samples, noise, rng) if supervised else samples
        usable = samples if supervised else [replace(s, points=_in_order(s.points)) for s in samples if s.points]
        saving = Checkpoint(options.checkpoint, _identity(samples, options))
        budget.stage("prior", 0.7 if options.method == "exact" else 0.4)
        if saved := saving.read():
            solver = Solver.from_settings(saved["solver"], {})
        else:
            gap_free, guessing = samples if supervised else None, not (supervised or departures or warp)
            solver = stationary_solver(observed, options, rng, like, budget, 1.0, gap_free, warp, guessing)
            solver = replace(solver, warp=warp, floor=None if warp else solver.floor)
            if supervised and options.network != "paper" and budget.used() < BEFORE_LIKENESS:
                found = likeness(solver, samples, np.random.default_rng([options.seed, 3]), like)
                solver = replace(solver, likeness=found)
            saving.write({"solver": solver.settings()})
        report = Report(options.method, supervised, count_values(observed), solver.error * solver.scale)
        budget.stage("spread", 1.0)
        data = Data.split(usable, noise, solver, np.random.default_rng([options.seed, 1]), not budget.limited)
        if options.network == "paper":
            return train_paper(solver, report, data, options.seed, like, budget, saving)
        episodes = side_by_side(lambda task: Episode(solver, task, like, judged=True), data.validation)
        if not episodes:
            return solver, report
        if options.method != "exact":
            # The network's members will take about as long as the exact solver's maps and members do.
            exact_variance(episodes)
            budget.reserve(1.2 * budget.spent())
            budget.stage("spread", FURTHER_SHARE)
        further = data.further(solver, episodes, np.random.default_rng([options.seed, 2]), budget.tick)
        if options.method == "exact":
            folds = episodes + further
            return replace(solver, spread=calibrate(folds, exact_variance(folds), solver.spread)), report
        network = weights.untrained(options.seed) if options.network else weights.pretrained()
        return train(solver, report, network, data, episodes, further, options.seed, budget, saving)


def _identity(samples: list[Sample], options: FitOptions) -> str:
    """What a checkpoint must share with the fit that resumes from it."""
    digest = hashlib.sha256(repr((options.method, options.families(), int(options.seed), options.network)).encode())
    for sample in samples if options.checkpoint is not None else ():
        for values in (sample.truth, sample.points and sample.points.value):
            if isinstance(values, np.ndarray):
                digest.update(np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()
