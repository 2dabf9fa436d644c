"""The command that trains the shipped weights."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest
from solvers.problems import MAIN, sample_of, solver_of

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return lambda name: runpy.run_path(str(BENCHMARKS / name))


def test_a_learner_can_be_sent_to_a_worker(script):
    assert cloudpickle.loads(cloudpickle.dumps(script("pretrain.py")["Pupil"])).__name__ == "Pupil"


@pytest.mark.parametrize(("flow", "drift"), [("x", (0.0, 1.0)), ("y", (1.0, 0.0))])
def test_a_mirrored_current_still_carries_the_water_its_own_way(script, flow, drift):
    mirrored = script("curriculum.py")["mirrored"]
    sample = replace(sample_of(np.zeros((1, 3)), (2, 4, 4)), truth=np.ones((2, 4, 4)))
    for seed in range(40):
        seen, solver, sense = mirrored(
            sample, solver_of(replace(MAIN, flow=flow), drift=drift), np.random.default_rng(seed)
        )
        assert sense * seen.truth.mean() == solver.prior.drift["yx".index(solver.prior.main.flow)]


def test_a_relief_changes_what_the_network_sees_of_a_tracer_and_none_of_its_errors(script):
    curriculum, shape = script("curriculum.py")["Curriculum"](0, seed=0), (4, 12, 12)
    rng = np.random.default_rng(0)
    sample = replace(sample_of(rng.uniform(0, np.subtract(shape, 1), (200, 3)), shape), truth=rng.normal(size=shape))
    curriculum.settled[0] = solver_of(MAIN).settings(), 0.0

    def taught(kind):
        episodes = []
        learner = SimpleNamespace(learn=lambda episode, *_, **__: episodes.append(episode) or 1.0)
        curriculum.scenes = [(kind, sample, {"points": 0.2})]
        for number in range(8):
            curriculum.teach(learner, number)
        return episodes

    level, tracer = taught("sea level"), taught("tracer")
    assert not any(episode.stepper.others.any() for episode in level)
    assert {bool(episode.stepper.others.any()) for episode in tracer} == {True, False}
    for plain, steep in zip(level, tracer, strict=True):
        np.testing.assert_array_equal(steep.targets.errors(steep.first.state), plain.baseline)
