"""Training the network on the user's data: validation, early stopping, the time limit and checkpoints."""

import copy
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from xspde.fitting import assessment, stations
from xspde.fitting.budget import Budget
from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.episode import Episode, Task, make_task, random_window, training_shape
from xspde.fitting.learner import Learner, schedule
from xspde.fitting.options import Report
from xspde.problem import Points, Sample, Window
from xspde.solvers.network import Network
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver

# Episodes of a fit with no time limit, on observations and on a gap-free field.
DEFAULT_EPISODES = {False: 2, True: 10}
# Learning rates, as a share of those that trained the shipped weights. Observations teach less, and more noisily.
PACE = {False: 0.15, True: 0.4}
# The end of a gap-free period is kept for validation.
HELD_OUT = 0.12
# Validation covers at most this many lattice cells, and about this many observations, which cost more.
VALIDATION_CELLS, VALIDATION_POINTS = 180_000, 45_000
# With fewer observations than this, further folds tell little.
FOLDED, MOST_FOLDS = 1000, 3
VALIDATE_EVERY, PATIENCE = 25, 8


@dataclass(frozen=True)
class Data:
    """Samples to learn from, each within a window, and tasks to be judged on."""

    training: list[tuple[Sample, Window]]
    validation: list[Task]
    noise: dict[str, float]

    @classmethod
    def split(
        cls, samples: list[Sample], noise: dict[str, float], solver: Solver, rng: np.random.Generator, brief: bool
    ) -> "Data":
        """A `brief` training cannot overfit, so it may see the further folds of small data, and stations in turn."""
        training, validation, factor = [], [], solver.prior.main.factor
        for number, sample in enumerate(samples):
            learned = judged = sample.window
            cells = VALIDATION_CELLS * factor**2 / max(sample.geometry.sea.mean(), 0.4)
            if sample.truth is None and sample.points is not None:
                learned = judged = _period_of(sample.points, sample.window)
                density = max(sample.points.inside(judged).sum(), 1) / math.prod(judged.shape)
                cells = min(cells, VALIDATION_POINTS * factor / density)
            elif (steps := judged.shape[0]) >= 20:
                cut = judged.stop[0] - max(round(HELD_OUT * steps), min(steps // 3, 20))
                learned, judged = (
                    replace(learned, stop=(cut, *learned.stop[1:])),
                    replace(judged, start=(cut, *judged.start[1:])),
                )
            cells /= min(len(samples), 3)
            if number < 3:
                tasks, sample = _set_aside(sample, judged, cells, noise, solver.unit, rng, brief)
                validation += tasks
            training.append((sample, learned))
        return cls(training, validation, noise)

    def draw(self, shape: tuple[int, int, int], unit: float, rng: np.random.Generator) -> Task | None:
        sample, within = self.training[rng.integers(len(self.training))]
        return make_task(sample, random_window(sample, within, shape, rng), self.noise, unit, rng)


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
        return int(np.clip(cells / math.prod(shape), 1, MOST_FOLDS)) if brief and len(points) >= FOLDED else 1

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


def train(
    solver: Solver,
    report: Report,
    network: Network,
    data: Data,
    episodes: list[Episode],
    seed: int,
    budget: Budget,
    saving: Checkpoint,
) -> tuple[Solver, Report]:
    """The solver with the trained network, kept as far as the validation `episodes` bear it out."""
    like = episodes[0].baseline
    supervised, network = report.supervised, network.to(like)
    learner = Learner(network, np.random.default_rng(seed))
    state = saving.read() or {}
    if "learner" in state:
        learner.restore(state["learner"])
    else:
        state |= {"swirl": assessment.choose_swirl(network, episodes), "episode": 0, "history": [], "best": None}
    trust, history, losses = Trust(swirl=state["swirl"]), state["history"], [math.nan]

    def validate(done: int) -> None:
        score = assessment.gain(network, episodes, trust)
        if not history or score < min(row[2] for row in history):
            state["best"] = copy.deepcopy(network.state_dict())
        history.append((learner.steps, float(np.mean(losses)), score))
        losses.clear()
        budget.note(f"error {score:.3f} of the exact solver's")
        saving.write(state | {"episode": done, "learner": learner.state()})

    # A few small steps on observations cannot overfit, and the assessment below still has its say.
    validates = supervised or budget.limited
    if validates and not history:
        validate(0)
    losses.clear()
    planned = DEFAULT_EPISODES[supervised]
    # The time that setting up took is about what the assessment will take.
    budget.stage("network", 1.0, None if budget.limited else planned, reserve=1.2 * budget.spent())
    for number in itertools.count(state["episode"]) if budget.limited else range(state["episode"], planned):
        stale = len(history) - 1 - int(np.argmin([row[2] for row in history] or [0]))
        if not budget.tick() or stale >= PATIENCE:
            break
        task = data.draw(training_shape(solver), solver.unit, np.random.default_rng([seed, number]))
        if task is not None:
            learner.pace(PACE[supervised] * schedule(budget.used() if budget.limited else (number + 0.5) / planned))
            losses.append(learner.learn(Episode(solver, task, like), trust, spread=supervised and number % 2 == 0) ** 2)
        state["episode"] = number + 1
        if validates and losses and state["episode"] % VALIDATE_EVERY == 0:
            validate(state["episode"])
    if validates and losses:
        validate(state["episode"])
    if state["best"] is not None:
        network.load_state_dict(state["best"])

    verdict = assessment.assess(network, episodes, trust.swirl, solver.spread)
    if not validates:
        history.append((learner.steps, float(np.mean(losses or [math.nan])), verdict.gain))
    weights = {name: value.detach().cpu() for name, value in network.state_dict().items()}
    return (
        replace(solver, weights=weights, trust=verdict.trust, spread=verdict.spread, activity=verdict.activity),
        replace(
            report,
            held_out_error=report.held_out_error * verdict.gain,
            gain=verdict.gain,
            steps=learner.steps,
            history=tuple(history),
        ),
    )
