"""Observations at a few fixed places.

A station's errors are much the same at all times, and a few stations hold most of them. So many stations, each
withheld for a short period, tell more than a few withheld for a long one, at about the same cost.
"""

import math
from dataclasses import replace

import numpy as np

from xspde.fitting.episode import Task, make_task, random_window
from xspde.fitting.gaps import WITHHELD, elsewhere
from xspde.problem import Sample, Window

FEW_PLACES = 500
# A station has over this many values, or in a short record over half of the times. On 105 sets of one to eight steps,
# that took 1.3 % off the error, and the count of those a tenth worse than a tuned OI from 31 to 21.
RETURNS = 10
# The fewest steps of a turn, and the turns in which every station could be withheld once.
SHORTEST, TURNS = 12, math.ceil(1 / WITHHELD)


def few_stations(samples: list[Sample]) -> int:
    """The number of places, if the observations keep to a few that hold a small share of the grid's cells, or 0."""
    position = np.concatenate([sample.points.position for sample in samples if sample.points is not None])
    count, times = len(np.unique(position[:, 1:], axis=0)), len(np.unique(position[:, 0]))
    returning = len(position) > count * min(RETURNS, times / 2)
    return count if returning and count < min(FEW_PLACES, math.prod(samples[0].window.shape[1:]) / 4) else 0


def whole(task: Task) -> Task | None:
    """The task with only those stations as targets that are withheld throughout, if there are any."""
    # A gap is wider on one step, and takes single values of stations that are otherwise kept.
    targets = task.targets[elsewhere(task.targets, task.points.position[:, 1:])]
    return replace(task, targets=targets, stations=True) if len(targets) else None


def in_turn(
    sample: Sample, period: Window, shape: tuple[int, int, int], folds: int, unit: float, rng: np.random.Generator
) -> list[Task]:
    """Tasks spread over the `period`, each with other stations as its targets. Together they have at most the cells of
    `folds` windows of that `shape`."""
    steps = folds * shape[0]
    count = max(min(steps // SHORTEST, TURNS), folds)
    length, tasks = steps // count, []
    judged = np.empty((0, 2))
    for first in np.linspace(period.start[0], period.stop[0] - length, count).round().astype(int).tolist():
        region = random_window(sample, period, shape, rng)
        window = Window((first, *region.start[1:]), (first + length, *region.stop[1:]))
        task = make_task(sample, window, {}, unit, rng, judged)
        if task := task and whole(task):
            tasks.append(task)
            judged = np.concatenate([judged, task.targets.position[:, 1:]])
    return tasks
