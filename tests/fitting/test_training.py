"""The learning rate's cooling, and solves that are long enough to learn from and to judge by."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import MAIN, patch, solver_of

from xspde.fitting import training
from xspde.fitting.episode import Episode, Task
from xspde.fitting.learner import Learner
from xspde.fitting.weights import pretrained
from xspde.solvers import exact
from xspde.solvers.device import computing
from xspde.solvers.neural import Trust


def test_the_rate_cools_while_validation_stalls_and_stays_down():
    scores = [0.9, 0.8, 0.85, 0.81, 0.82, 0.83, 0.7, 0.75]
    assert training.staleness(scores) == [0, 0, 1, 2, 3, 4, 0, 1]
    powers = [np.log(training.cooling(scores[:count])) / np.log(training.COOLING) for count in range(9)]
    assert powers == pytest.approx([0, 0, 0, 0, 0, 1, 2, 2, 2])


def test_a_dense_steered_episode_teaches_every_round(monkeypatch):
    solve, iterations = exact.conjugate_gradients, []

    def counted(multiply, *others):
        calls = []
        found = solve(lambda weights: calls.append(1) or multiply(weights), *others)
        iterations.append(len(calls))
        return found

    monkeypatch.setattr(exact, "conjugate_gradients", counted)
    geometry, window, points = patch((10, 26, 26), 5000, land=False)
    solver = replace(solver_of(replace(MAIN, rate=0.1, colour=2.0, order=2), error=0.04), noise={"points": 0.01})
    truth = solver.condition(geometry, window, points[:0], 0.0).members(range(1), conditional=False)[0]
    cells = np.rint(points.position)
    points = replace(points, position=cells, value=truth[tuple(cells.astype(int).T)])
    learner = Learner(pretrained(), np.random.default_rng(0))
    with computing():
        episode = Episode(solver, Task(geometry, window, points[200:], points[:200], True), torch.zeros(()))
        learner.learn(episode, Trust(swirl=1.8), spread=False, eager=True)
    assert max(iterations[1:]) > 40
    assert learner.steps == 3
