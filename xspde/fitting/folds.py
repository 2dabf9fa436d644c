"""Which of a fit's data are learned from, and which judge the network and the spread."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numpy as np

from xspde.fitting import stations
from xspde.fitting.calibration import exact_variance
from xspde.fitting.episode import Episode, Task, make_task, random_window
from xspde.fitting.gaps import elsewhere
from xspde.patches.hardware import side_by_side
from xspde.problem import Points, Sample, Window
from xspde.solvers.solver import Solver

# The end of a gap-free period is kept for validation.
HELD_OUT = 0.12
# Validation covers at most this many lattice cells, and about this many observations, which cost more.
VALIDATION_CELLS, VALIDATION_POINTS = 180_000, 45_000
# With fewer observations than this, further folds tell little.
FOLDED, MOST_FOLDS = 300, 3
# One fold leaves the spread in doubt by a tenth. Up to this many more judge it, while the work of all the folds stays
# below the second number, in the units of `System.work`. That is some fifteen seconds of one core.
FURTHER_FOLDS, FOLD_WORK = 7, 4.4e7
# This many are solved side by side. It does not follow the cores, so that they do not change the model.
AT_ONCE = 2
# A few showers hold most of rain's error, so a field with a floor or a warp is worth this many times the work.
PATCHY = 3


@dataclass(frozen=True)
class Data:
    """Samples to learn from, each within a window, and tasks to be judged on. `foldable` has the samples of
    observations that those came from, with the period and the number of cells that a fold may take."""

    training: list[tuple[Sample, Window]]
    validation: list[Task]
    noise: dict[str, float]
    foldable: list[tuple[Sample, Window, float]]

    @classmethod
    def split(
        cls, samples: list[Sample], noise: dict[str, float], solver: Solver, rng: np.random.Generator, brief: bool
    ) -> Data:
        """A `brief` training cannot overfit, so it may see the further folds of small data, and stations in turn."""
        validation: list[Task] = []
        training, foldable, factor = [], [], solver.prior.main.factor
        for number, sample in enumerate(samples):
            learned = judged = sample.window
            cells = VALIDATION_CELLS * factor**2 / max(sample.geometry.domain.mean(), 0.4)
            if sample.truth is None and sample.points is not None:
                learned = judged = _period_of(sample.points, sample.window)
                density = max(int(sample.points.inside(judged).sum()), 1) / math.prod(judged.shape)
                cells = min(cells, VALIDATION_POINTS * factor / density)
            elif (steps := judged.shape[0]) >= 20:
                cut = judged.stop[0] - max(round(HELD_OUT * steps), min(steps // 3, 20))
                learned, judged = (
                    replace(learned, stop=(cut, *learned.stop[1:])),
                    replace(judged, start=(cut, *judged.start[1:])),
                )
            cells /= min(len(samples), 3)
            if number < 3:
                tasks, left = _set_aside(sample, judged, cells, noise, solver.unit, rng, brief)
                if tasks and sample.truth is None and len(sample.points or ()) >= FOLDED:
                    foldable.append((sample, judged, cells))
                validation, sample = validation + tasks, left
            training.append((sample, learned))
        return cls(training, validation, noise, foldable)

    def draw(self, shape: tuple[int, int, int], unit: float, rng: np.random.Generator) -> Task | None:
        sample, within = self.training[rng.integers(len(self.training))]
        return make_task(sample, random_window(sample, within, shape, rng), self.noise, unit, rng)

    def further(
        self, solver: Solver, episodes: list[Episode], rng: np.random.Generator, go_on: Callable[[], bool]
    ) -> list[Episode]:
        """Folds whose targets are none of the validation's, whose `episodes` tell what a fold costs.

        The network may have learned from them, so they judge the exact solver alone.
        """
        work = sum(episode.stationary.work for episode in episodes)
        most = FOLD_WORK * (PATCHY if solver.warp or solver.floor is not None else 1)
        cost, tasks = work / len(episodes), self._further_tasks(solver.unit, rng)

        def solved(task: Task) -> Episode:
            fold = Episode(solver, task, episodes[0].baseline, judged=True)
            exact_variance([fold])
            return fold

        folds: list[Episode] = []
        while go_on() and (chosen := list(islice(tasks, int(np.clip((most - work) / max(cost, 1), 0, AT_ONCE))))):
            for fold in side_by_side(solved, chosen):
                folds.append(fold)
                cost = fold.stationary.work
                work += cost
        return folds

    def _further_tasks(self, unit: float, rng: np.random.Generator) -> Iterator[Task]:
        """Tasks of the validation's own size, so that its cost foretells theirs and no few stations outweigh it."""
        judged = np.concatenate([task.targets.position for task in self.validation])
        for sample, period, cells in islice(cycle(self.foldable), FURTHER_FOLDS):
            shape, few = _fitting_in(period.shape, cells), stations.few_stations([sample])
            if few and self.validation[0].stations:
                turns = stations.in_turn(sample, period, shape, _folds_in(shape, cells), unit, rng)
                tasks = [replace(turn, targets=turn.targets[elsewhere(turn.targets, judged)]) for turn in turns]
            else:
                task = make_task(sample, random_window(sample, period, shape, rng), {}, unit, rng, judged)
                task = stations.whole(task) if task and few else task
                tasks = [task] if task else []
            for task in tasks:
                if len(task.targets):
                    judged = np.concatenate([judged, task.targets.position])
                    yield task


def _folds_in(shape: tuple[int, int, int], cells: float) -> int:
    return int(np.clip(cells / math.prod(shape), 1, MOST_FOLDS))


def _set_aside(
    sample: Sample,
    period: Window,
    cells: float,
    noise: dict[str, float],
    unit: float,
    rng: np.random.Generator,
    brief: bool,
) -> tuple[list[Task], Sample]:
    """Tasks to be judged on, of about that many `cells` within the `period`, and the sample that is left to learn."""
    shape = _fitting_in(period.shape, cells)
    observed = sample.points if sample.truth is None else None

    def folds(points: Points) -> int:
        return _folds_in(shape, cells) if brief and len(points) >= FOLDED else 1

    if brief and observed and stations.few_stations([sample]):
        turns = stations.in_turn(sample, period, shape, folds(observed), unit, rng)
        if turns:
            return turns, sample
    task = make_task(sample, random_window(sample, period, shape, rng), noise, unit, rng)
    if task is None:
        return [], sample
    if observed is None:
        return [task], sample
    further = (make_task(sample, task.window, noise, unit, rng) for _ in range(folds(task.points) - 1))
    left = Points.join([task.points, observed[~observed.inside(task.window)]])
    return [task, *filter(None, further)], replace(sample, points=left)


def _period_of(points: Points, window: Window) -> Window:
    first, last = (math.floor(time + 0.5) for time in (points.position[:, 0].min(), points.position[:, 0].max()))
    return Window((first, *window.start[1:]), (last + 1, *window.stop[1:]))


def _fitting_in(shape: tuple[int, int, int], cells: float) -> tuple[int, int, int]:
    """The largest part of `shape` with that many cells: shorter first, down to 24 steps, and then narrower."""
    steps = min(shape[0], max(int(cells / (shape[1] * shape[2])), 24))
    rows = min(shape[1], int(max(math.sqrt(cells / steps), cells / steps / shape[2])))
    return steps, rows, min(shape[2], int(cells / steps / rows))
