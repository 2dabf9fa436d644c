"""The last step of a fit on a gap-free field: draw from the prior, and make the draws as varied as that field.

The stationary fit matches the field's moments in open water, and weighs them against the map's error. Coasts, lattices
and a warp's long tail then move the draws further than its formulas foresee. Nothing here changes a map or a
conditional member.
"""

import math
from dataclasses import astuple, replace
from functools import partial

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from torch import Tensor

from xspde.fitting.moments import measured
from xspde.prior.compiled import GROUP
from xspde.problem import Floats, Points, Sample
from xspde.solvers.free import Likeness
from xspde.solvers.solver import Solver

# The draws together have at most this many cells. A field of more is left as it is, since this takes a map of it.
CELLS = 3_000_000
# They are at most this many, and twice as many of an amount, whose few largest showers hold most of its variance.
DRAWS = 2 * GROUP
# What they keep of the field is mapped from at most this many values, with this share of the map's error as noise.
POINTS, NOISE = 60_000, 0.2
# The weights of the `measured` moments. The slopes of the mean map are not the fresh part's to make up for.
MOMENTS = np.array([0.7, 1, 0, 1, 1, 1, 0])
# Those of the share of values at the floor, of an amount's total, and of leaving things as they are.
FLOOR, TOTAL, UNCHANGED = 3.0, 1.0, 0.15
# The step of the finite differences. A share of values at the floor does not change with a tiny one.
STEP = 0.015
# The bounds of the fields of `Likeness`.
LEAST, MOST = Likeness(0.4, 0.4, -1.0, 0.5), Likeness(2.5, 2.5, 1.0, 1.5)


def likeness(solver: Solver, samples: list[Sample], rng: np.random.Generator, like: Tensor) -> Likeness:
    """That under which the solver's free draws best have the moments of the truths, which are under its warp."""
    cells, warp = sum(math.prod(sample.window.shape) for sample in samples), solver.warp
    if cells > CELLS:
        return Likeness()
    parts = [_parts(solver, sample, min(CELLS // cells, DRAWS * (2 if warp else 1)), rng, like) for sample in samples]
    truths = [np.asarray(sample.truth)[:, None] for sample in samples]
    floor = -math.inf if solver.floor is None else solver.floor
    if warp:
        truths = [warp.inverse(truth) for truth in truths]
        floor = -math.inf if any((truth < 0).any() for truth in truths) else 0.0

    def summary(fields: list[Floats]) -> Floats:
        moments = np.mean([measured(field) for field in fields], 0)
        values = np.concatenate([field[np.isfinite(field)] for field in fields])
        logs = np.r_[MOMENTS, TOTAL * bool(warp)] * np.log(np.r_[moments, abs(values.mean())])
        return np.r_[logs, FLOOR * np.mean(values <= floor)]

    def misses(values: Floats) -> Floats:
        trial = Likeness(*values.tolist())
        fields = (base + trial.main * main + trial.others * others for base, main, others in parts)
        drawn = [warp.drawn(z, floor == 0, trial.lower, trial.tail) if warp else z.clip(floor) for z in fields]
        return np.r_[np.nan_to_num(summary(drawn) - wanted, posinf=0, neginf=0), UNCHANGED * (values - start)]

    start, least, most = (np.array(astuple(bound))[: 4 if warp else 2] for bound in (Likeness(), LEAST, MOST))
    with np.errstate(divide="ignore", invalid="ignore"):  # A constant field or a single step lacks some moments.
        wanted = summary(truths)
        found = least_squares(misses, start, partial(approx_fprime, f=misses, epsilon=STEP), (least, most), ftol=0.03)
    return Likeness(*found.x.tolist())


def _parts(solver: Solver, sample: Sample, count: int, rng: np.random.Generator, like: Tensor) -> list[Floats]:
    """What free draws keep of the sample, and the main and the other terms of `count` of them, as (time, draws, y, x).
    All are under the warp, and the first is NaN where the truth is."""
    truth, window = np.asarray(sample.truth), sample.window
    known = np.flatnonzero(np.isfinite(truth))
    chosen = np.unravel_index(rng.choice(known, min(len(known), POINTS), replace=False), truth.shape)
    points = Points.of(np.stack(chosen, 1) + np.array(window.start, float), truth[chosen])
    points = replace(points, error=np.full(len(points), NOISE * solver.error * solver.scale))
    plain = replace(solver, warp=None)
    posterior = plain.condition(sample.geometry, window, points, float(points.value.mean()), like.device)
    resting = posterior.free.in_time(like.new_tensor(posterior.resting())).cpu().numpy()
    base = np.where(np.isfinite(truth), resting, np.nan)[None]
    seed, keys = int(rng.integers(2**31)), [(0, member) for member in range(count)]
    fresh = (posterior.free.fresh(seed, keys, only, centred=True) for only in (Likeness(1, 0), Likeness(0, 1)))
    return [part.swapaxes(0, 1) for part in (base, *(solver.scale * fields.cpu().numpy() for fields in fresh))]
