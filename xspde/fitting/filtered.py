"""Tracks that were filtered: their noise is not gone, but shared between neighbours, and so looks like signal.

A map that follows such tracks closely is worse away from them. Only whole solves show that, so they set the remedy.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode, make_task, random_window
from xspde.problem import Sample
from xspde.solvers.solver import Solver

# Tracks whose white noise is below this share of the map's error are suspect.
QUIET = 0.25
# The noise to add, in map errors. Each is tried while the one before it helped.
EXCESSES = (0.4, 0.8, 1.3)
FOLDS, WINDOW = 3, (24, 160, 160)


def excess_noise(
    solver: Solver, samples: list[Sample], rng: np.random.Generator, like: Tensor, budget: Budget
) -> float:
    """The noise to add to tracks, under which withheld observations are best predicted."""
    if not any(label.startswith("track") and level < QUIET * solver.error for label, level in solver.noise.items()):
        return 0.0
    chosen = [samples[fold % len(samples)] for fold in range(FOLDS)]
    drawn = [make_task(s, random_window(s, s.window, WINDOW, rng), {}, solver.unit, rng) for s in chosen]
    tasks = [task for task in drawn if task is not None]
    best, least = 0.0, np.inf
    for excess in (0.0, *EXCESSES):
        if not (tasks and budget.tick()):
            break
        trial = replace(solver, excess=excess * solver.error)
        error = float(torch.cat([Episode(trial, task, like).baseline for task in tasks]).square().mean())
        if error >= least:
            break
        best, least = trial.excess, error
    return best
