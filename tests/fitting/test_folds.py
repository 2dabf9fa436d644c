from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import sample_of, solver_of

from xspde.fitting import calibration, folds, sampling
from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode, Task, blocks
from xspde.fitting.folds import Data
from xspde.prior.warp import Warp
from xspde.problem import Points, Sample
from xspde.solvers.activity import Activity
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


def judge(sample, go_on=lambda: True, brief=False):
    rng = np.random.default_rng(0)
    data = Data.split([sample], {}, SOLVER, rng, brief)
    episodes = [Episode(SOLVER, task, torch.zeros(()), judged=True) for task in data.validation]
    return episodes, data.further(SOLVER, episodes, rng, go_on)


def clouds(size=1.0):
    return observed(patterns.clouds(SHAPE, np.random.default_rng(0), 0.7, 3), size)


def rainy(sample):
    sample = replace(sample, points=replace(sample.points, value=(sample.points.value - 0.5).clip(0)))
    return Data.split([sample], {}, SOLVER, np.random.default_rng(0), False).validation[0]


def test_no_observation_is_judged_twice():
    episodes, further = judge(clouds())
    targets = np.concatenate([episode.position for episode in episodes + further])
    assert len(further) == folds.FURTHER_FOLDS
    assert len(np.unique(targets, axis=0)) == len(targets) > 4 * len(episodes[0].position)


@pytest.mark.parametrize("brief", [False, True])
def test_a_further_fold_never_predicts_a_station_from_itself(brief, monkeypatch):
    monkeypatch.setattr(folds, "FURTHER_FOLDS", 2 if brief else 4)
    further = judge(observed(patterns.stations(SHAPE, np.random.default_rng(0), count=110)), brief=brief)[1]
    assert len(further) > 3
    for fold in further:
        apart = np.abs(fold.position[:, None, 1:] - fold.system.evidence.position[:, 1:]).max(2)
        assert fold.recurring
        assert apart.min() > 1e-6


def test_stations_in_turn_are_judged_further_in_turn_and_each_counts_once(monkeypatch):
    monkeypatch.setattr(folds, "FURTHER_FOLDS", 1)
    position = patterns.stations((84, 16, 16), np.random.default_rng(0), count=40)
    episodes, further = judge(sample_of(position, (84, 16, 16), np.sin(position @ [0.3, 0.4, 0.2])), brief=True)
    assert {fold.system.evidence.box.shape for fold in further} == {e.system.evidence.box.shape for e in episodes}
    targets = np.concatenate([episode.position for episode in episodes + further])
    assert len(np.unique(targets, axis=0)) == len(targets)
    _, station = np.unique(targets[:, 1:], axis=0, return_inverse=True)
    assert sum(len(np.unique(fold.position[:, 1:], axis=0)) for fold in episodes + further) > 1.5 * station.max()
    np.testing.assert_array_equal(blocks(episodes + further), station.ravel())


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


@pytest.mark.parametrize("stated", [1.0, 0.93, 1.07])
def test_noise_far_above_the_maps_error_leaves_the_spread_as_it_is(stated):
    sample = clouds()
    noise = 3 * np.random.default_rng(1).standard_normal(len(sample.points))
    points = replace(sample.points, value=sample.points.value + noise, error=np.full(len(noise), 3 * stated))
    episodes = sum(judge(replace(sample, points=points)), [])
    variance = calibration.exact_variance(episodes)
    assert variance.mean() < 0.15 * 3**2
    assert calibration.calibrate(episodes, variance, guess=1.0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("share", "tails"), [(0, calibration.LONG_TAILS), (1, 1)])
def test_what_dry_places_lose_of_the_fitted_variance_goes_to_the_wet_ones(share, tails, monkeypatch):
    monkeypatch.setattr(calibration, "DOUBT", 0)
    task = rainy(clouds())
    plain, warped = (Episode(replace(SOLVER, warp=warp), task, torch.zeros(())) for warp in (None, Warp(0.5)))
    fitted, narrowed = plain.stationary.variance.mean(), warped.stationary.variance
    factor = calibration.calibrate([warped], narrowed, 0.8, Activity((1, 1), share) if share else None)
    assert narrowed.mean() < 0.7 * fitted
    assert float(factor**2 * narrowed.mean()) == pytest.approx(float((0.8 * tails) ** 2 * fitted), rel=1e-3)


@pytest.mark.parametrize(("withheld", "judged"), [([(5, 5), (5, 22)], [5]), ([(5, 22)], [22])])
def test_a_bays_only_station_judges_nothing_that_others_can(withheld, judged):
    sample = observed(patterns.stations(SHAPE, np.random.default_rng(0), count=40))
    geometry = replace(sample.geometry, sea=sample.geometry.sea & (np.arange(24) != 20))
    position = np.array([(step, *place) for step in range(SHAPE[0]) for place in withheld], float)
    west, targets = sample.points[sample.points.position[:, 2] < 19], Points.of(position, np.zeros(len(position)))
    episode = Episode(SOLVER, Task(geometry, sample.window, west, targets, True), torch.zeros(()))
    assert np.unique(episode.position[:, 2]).tolist() == judged
    assert len(episode.baseline) == SHAPE[0]


def test_reserved_time_is_kept_from_later_stages():
    with Budget(1000) as budget:
        budget.stage("spread", 1.0)
        assert budget.tick()
        budget.reserve(1000)
        budget.stage("network", 1.0)
        assert not budget.tick()
