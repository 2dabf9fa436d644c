import numpy as np
import pytest
import torch
from solvers.problems import sample_of, solver_of

from xspde.fitting import calibration, folds, sampling
from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode
from xspde.fitting.folds import Data
from xspde.problem import Points, Sample
from xspde.tutorial import patterns

SHAPE = 16, 24, 24
SOLVER = solver_of()


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def observed(position, size=1.0):
    """Observations of a draw from the solver's own prior, times `size`."""
    rng, empty = np.random.default_rng(0), sample_of(position, SHAPE)
    field = SOLVER.condition(empty.geometry, empty.window, empty.points[:0], 0.0).members(range(1))[0]
    value = size * sampling.read(field, position) + 0.2 * rng.standard_normal(len(position))
    return Sample(empty.geometry, empty.window, Points.of(position, value))


def judge(sample, go_on=lambda: True):
    rng = np.random.default_rng(0)
    data = Data.split([sample], {}, SOLVER, rng, brief=False)
    episodes = [Episode(SOLVER, task, torch.zeros(()), judged=True) for task in data.validation]
    return episodes, data.further(SOLVER, episodes, rng, go_on)


def clouds(size=1.0):
    return observed(patterns.clouds(SHAPE, np.random.default_rng(0), 0.7, 3), size)


def test_no_observation_is_judged_twice():
    episodes, further = judge(clouds())
    targets = np.concatenate([episode.position for episode in episodes + further])
    assert len(further) == folds.FURTHER_FOLDS
    assert len(np.unique(targets, axis=0)) == len(targets) > 4 * len(episodes[0].position)


def test_a_further_fold_never_predicts_a_station_from_itself():
    further = judge(observed(patterns.stations(SHAPE, np.random.default_rng(0), count=110)))[1]
    assert len(further) > 3
    for fold in further:
        apart = np.abs(fold.position[:, None, 1:] - fold.system.evidence.position[:, 1:]).max(2)
        assert fold.recurring
        assert apart.min() > 1e-6


def test_further_folds_keep_within_the_work_and_the_time(monkeypatch):
    episodes, further = judge(clouds(), go_on=lambda: False)
    assert not further
    monkeypatch.setattr(folds, "FOLD_WORK", 3.5 * episodes[0].stationary.work)
    assert len(judge(clouds())[1]) == 2


def test_a_field_that_is_wilder_than_its_prior_widens_the_spread_as_much():
    def spread(size):
        episodes = sum(judge(clouds(size)), [])
        return calibration.calibrate(episodes, calibration.exact_variance(episodes), guess=1.0)

    assert [spread(1.0), spread(1.8)] == pytest.approx([1.0, 1.8], rel=0.15)


def test_reserved_time_is_kept_from_later_stages():
    with Budget(1000) as budget:
        budget.stage("spread", 1.0)
        assert budget.tick()
        budget.reserve(1000)
        budget.stage("network", 1.0)
        assert not budget.tick()
