"""Tracks that were filtered: their noise is not gone, but shared between neighbours, and so looks like signal.

A map that follows such tracks closely is worse away from them. Only whole solves show that, so they set the remedy.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode, make_task, random_window
from xspde.problem import Points, Sample
from xspde.solvers.solver import Solver

# Tracks whose white noise is below this share of the map's error are suspect.
QUIET = 0.25
# The noise to add, in map errors. Each is tried while the one before it helped.
EXCESSES = (0.4, 0.8, 1.3)
# Any noise is added only if it cuts the squared error by this share.
MARGIN = 0.01
FOLDS, WINDOW = 3, (24, 160, 160)


def with_shared_noise(
    solver: Solver, samples: list[Sample], rng: np.random.Generator, like: Tensor, budget: Budget
) -> Solver:
    """The solver with as much more noise on its tracks as predicts withheld observations best."""
    labels = [
        label for label, level in solver.noise.items() if label.startswith("track") and level < QUIET * solver.error
    ]
    points = Points.join([sample.points for sample in samples if sample.points is not None])
    share = np.mean(np.isin(points.sources, labels)[points.source] & np.isnan(points.error))
    if not share:
        return solver
    chosen = [samples[fold % len(samples)] for fold in range(FOLDS)]
    drawn = [make_task(s, random_window(s, s.window, WINDOW, rng), {}, solver.unit, rng) for s in chosen]
    tasks = [task for task in drawn if task is not None]
    best, least = solver, np.inf
    for excess in solver.error * np.array([0.0, *EXCESSES]):
        if not (tasks and budget.tick()):
            break
        noise = {**solver.noise, **{label: math.hypot(solver.noise[label], excess) for label in labels}}
        trial = replace(solver, noise=noise, pooled_noise=math.hypot(solver.pooled_noise, excess * math.sqrt(share)))
        error = float(torch.cat([Episode(trial, task, like).baseline for task in tasks]).square().mean())
        if error >= least:
            break
        best, least = trial, error * (1 if excess else 1 - MARGIN)
    return best
