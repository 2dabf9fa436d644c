"""One window to learn from or to be judged on: observations, values to predict, and the exact solver's first guess."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xspde.fitting import sampling
from xspde.fitting.gaps import withhold
from xspde.once import once
from xspde.prior.compiled import GROUP
from xspde.problem import Floats, Geometry, Points, Sample, Window
from xspde.solvers.activity import Energies
from xspde.solvers.exact import System
from xspde.solvers.neural import ROUGH, Stepper
from xspde.solvers.posterior import MEMBER_TOLERANCE
from xspde.solvers.solver import TOLERANCE, Solver
from xspde.solvers.term import Reader

MOST_TARGETS = 20_000
# The most iterations of a solve to learn from. A steered one on a swath takes 40 to 90.
LIMIT = 100
# A rough solve moves the error by more than the network's gain may be, and overstates the spread. So judging solves to
# twice the map's tolerance, with this many times the iterations.
JUDGED, PATIENCE = 2 * TOLERANCE, 3
# Errors within a block of this many steps and lattice cells count as one piece of evidence.
BLOCK = (3, 12, 12)
# With more targets than this at each place, even a large network counts as stations.
RECURRING = 10


@dataclass(frozen=True)
class Task:
    """`targets` are withheld observations, or with `noisy=False` the truth. `stations` marks those of few stations."""

    geometry: Geometry
    window: Window
    points: Points
    targets: Points
    noisy: bool
    stations: bool = False


def training_shape(solver: Solver, steps: int = 18, side: int = 37) -> tuple[int, int, int]:
    """A window with about `side` lattice cells each way. Padded, the default fills 48, which suits the U-Net."""
    return steps, side * solver.prior.main.factor, side * solver.prior.main.factor


def random_window(sample: Sample, within: Window, shape: tuple[int, int, int], rng: np.random.Generator) -> Window:
    """A window of at most `shape` around a random observation, or a random sea cell of a gap-free sample."""
    if sample.truth is None and sample.points is not None:
        centre = sample.points.position[rng.integers(len(sample.points))]
    else:
        centre = rng.integers(within.start, within.stop, (50, 3))
        centre = centre[sample.geometry.sea[sample.geometry.index(centre[:, 1], centre[:, 2])].argmax()]
    size = np.minimum(shape, within.shape)
    start = np.clip(np.rint(centre).astype(int) - size // 2, within.start, np.subtract(within.stop, size))
    return Window(tuple(start.tolist()), tuple((start + size).tolist()))


def make_task(
    sample: Sample,
    window: Window,
    noise: dict[str, float],
    unit: float,
    rng: np.random.Generator,
    judged: Floats | None = None,
) -> Task | None:
    """The window's task, or None where it has too little to learn from. Places already `judged` are no targets."""
    if sample.truth is None:
        assert sample.points is not None
        points = sample.points[sample.points.inside(window)]
        if len(points) < 50:
            return None
        points, targets = withhold(Sample(sample.geometry, window, points), unit, rng, judged)
    else:
        points, truth = sampling.observe(sample, window, noise, rng), sampling.crop(sample, window)
        known = np.argwhere(np.isfinite(truth))
        known = known[rng.permutation(len(known))[:MOST_TARGETS]]
        targets = Points.of(known + np.array(window.start, float), truth[tuple(known.T)].astype(float))
    if min(len(points), len(targets)) < 10:
        return None
    return Task(
        sample.geometry, window, points, targets[rng.permutation(len(targets))[:MOST_TARGETS]], sample.truth is None
    )


class _Read(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Tensor, reader: Reader) -> Tensor:
        ctx.reader = reader
        return reader(state)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return ctx.reader.transposed(gradient), None


class Targets:
    """The errors that a state of the main term makes at a task's targets, with the other terms held."""

    def __init__(self, reader: Reader, goal: Tensor, noise: Tensor) -> None:
        self.reader, self._goal, self.noise = reader, goal, noise

    def read(self, state: Tensor) -> Tensor:
        return _Read.apply(state, self.reader)[:, 0]

    def sample(self, state: Tensor) -> Tensor:
        """Like `read`, for values such as τ that only share the term's lattice."""
        return _Read.apply(state, self.reader.plain)[:, 0]

    def errors(self, state: Tensor) -> Tensor:
        return self.read(state) - self._goal


@dataclass(frozen=True)
class Ensemble:
    """What one group of members shows: the posterior variance at the targets, and the energies of the activity.
    `work` is what they and their map cost."""

    variance: Tensor
    energies: Energies
    work: int


class Episode:
    """A task made ready for the network. `baseline` is the exact solver's errors at the targets, and `floor` is the
    error that a map on the field's floor would make. A `judged` one is solved nearly as a map is."""

    def __init__(self, solver: Solver, task: Task, like: Tensor, judged: bool = False) -> None:
        tolerances = (JUDGED, MEMBER_TOLERANCE * TOLERANCE) if judged else (ROUGH, 2 * ROUGH)
        self.tolerance, self._member_tolerance = (share * solver.error for share in tolerances)
        level, self.limit = float(task.points.value.mean()), LIMIT * (PATIENCE if judged else 1)
        self.system = system = solver.system(task.geometry, task.window, task.points, level, like)
        weights, states = system.solution(system.values, self.tolerance, 2 * self.limit)
        self.stepper = Stepper(system, states, solver.prior_for(task.geometry), solver.error)
        self.first = self.stepper.start(system, weights, states)

        evidence = system.evidence
        cells = (
            np.rint(task.targets.position[:, 1:])
            .astype(int)
            .clip(evidence.box.start[1:], np.subtract(evidence.box.stop[1:], 1))
        )
        at_sea, cells = task.geometry.sea[task.geometry.index(*cells.T)], cells - evidence.box.start[1:]
        # A bay that is left with no observations has the whole prior as its error, which would outweigh all the rest.
        reached = at_sea & evidence.observed[tuple(cells.T)]
        kept = reached if reached.any() else at_sea
        targets = task.targets[kept]
        self.position, self.withheld, self.stations = targets.position, task.noisy, task.stations
        self.recurring = task.stations or len(targets) > RECURRING * len(np.unique(self.position[:, 1:], axis=0))
        self._readers = [term.reader(targets.position) for term in system.terms]
        under = evidence.level_at(task.geometry, targets.position)
        goal = system.main.lattice.tensor((targets.value - level) / solver.scale - under)
        for read, state in zip(self._readers[1:], states[1:], strict=True):
            goal -= read(state)[:, 0]
        noise = system.main.lattice.tensor(solver.variance(task.geometry, targets) * task.noisy)
        self.targets = Targets(self._readers[0], goal, noise)
        floor = -np.inf if solver.floor is None else solver.floor
        self.floor = system.main.lattice.tensor((floor - targets.value) / solver.scale)
        self.baseline = self.targets.errors(states[0])
        self.warp, self.scale, self.values = solver.warp, solver.scale, system.main.lattice.tensor(targets.value)

    @once
    def stationary(self) -> Ensemble:
        return self.ensemble(self.system, self.first.state)

    def ensemble(self, system: System, state: Tensor) -> Ensemble:
        """The members of `system`, whose map has this `state` of the main term."""
        randomness = system.randomness(0, [(0, member) for member in range(GROUP)])
        draws, maps = system.mapped_draws(*randomness, self._member_tolerance, self.limit)
        departures = [read(draw - mapped) for read, draw, mapped in zip(self._readers, draws, maps, strict=True)]
        variance = torch.stack(departures).sum(0).square().mean(1) * self.width(self.targets.errors(state)) ** 2
        return Ensemble(variance, Energies.of(system.main, state, maps[0], draws[0]), system.work)

    def width(self, errors: Tensor) -> Tensor | float:
        """The warp's factor on the members' departures at the targets, for a map with these `errors`."""
        return self.warp.width(self.values + self.scale * errors) if self.warp else 1.0

    def at_targets(self, values: Tensor) -> Tensor:
        """Values (steps, slots, 1) on the main term's lattice, read at the targets."""
        main = self.system.main
        return self.targets.sample(values * (main.lattice.is_node / main.amplitude)[:, None])


def blocks(episodes: list[Episode]) -> np.ndarray:
    """A number for each target, which it shares with those near it, or with those of its station if they are few."""
    places = []
    for number, episode in enumerate(episodes):
        position, factor = episode.position, episode.system.main.lattice.factor
        # A station's errors are much the same at all times, and so in all folds.
        if episode.stations:
            places.append(np.c_[np.zeros(len(position)), position[:, 1:], np.full(len(position), -1)])
            continue
        time = np.zeros(len(position)) if episode.recurring else position[:, 0] // BLOCK[0]
        places.append(np.c_[time, position[:, 1:] // np.multiply(BLOCK[1:], factor), np.full(len(position), number)])
    return np.unique(np.concatenate(places), axis=0, return_inverse=True)[1].ravel()
