import numpy as np
import pytest
import xarray as xr

from xspde import tutorial, validation
from xspde.data import read_sources, read_target
from xspde.metrics.pairing import gather


@pytest.fixture(scope="module")
def truth():
    return tutorial.drifting(days=16, size=24)


@pytest.fixture(scope="module")
def tracks(truth):
    return tutorial.tracks(truth, satellites=6, noise=0.05)


@pytest.fixture(scope="module")
def model(truth, tracks):
    return xr.zeros_like(truth).spde.fit(tracks, method="exact", order=2)


def folds_of(truth, obs):
    target = read_target(truth)
    (source,) = read_sources(obs, target)
    points = gather([source], ())
    fold = validation.assign_folds(points, source.label, target.grid, 3, 0.1, np.random.default_rng(0))
    assert set(fold) == {-1, 0, 1, 2}
    assert 0.25 < (fold >= 0).mean() < 0.45
    return points.position, fold


def test_passes_are_withheld_whole(truth, tracks):
    position, fold = folds_of(truth, tracks)
    same_pass = abs(position[:, None, 0] - position[:, 0]) < 60 / 86400
    assert (fold[:, None] == fold)[same_pass].all()


def test_stations_are_withheld_whole(truth):
    position, fold = folds_of(truth, tutorial.stations(truth, 40))
    assert len(np.unique(np.c_[position[:, 1:], fold], axis=0)) == 40


@pytest.mark.parametrize("steps", [16, 1])
def test_gridded_values_are_withheld_in_solid_areas(truth, steps):
    position, fold = folds_of(truth[:steps], tutorial.clouds(truth[:steps], cover=0.4, size=5))
    beside = (np.diff(position, axis=0) == [0, 0, 1]).all(axis=1) & (fold[:-1] >= 0)
    assert (np.diff(fold)[beside] == 0).mean() > 0.6


def test_the_scores_are_those_of_a_map_that_never_saw_the_points(truth, tracks, model):
    grid = xr.zeros_like(truth)
    scores = grid.spde.cross_validate(tracks, model=model, folds=1, fraction=0.2)
    withheld = tracks.isin(scores.observed.values)
    by_hand = grid.spde.interpolate(tracks[~withheld], model=model)
    expected = by_hand.interp(tracks[withheld].coords) - tracks[withheld]
    assert scores["count"] == withheld.sum()
    assert float(scores.rmse) == pytest.approx(float((expected**2).mean() ** 0.5), rel=0.01)
    assert 2 * 0.05 < scores.rmse < truth.std()


def test_fill_values_do_not_enter_the_scores(truth, tracks, model):
    dirty = tracks.where(np.arange(tracks.size) % 150 > 0, 9999.0)
    with pytest.warns(UserWarning, match="outliers"):
        scores = xr.zeros_like(truth).spde.cross_validate(dirty.chunk(obs=300), model=model, folds=1)
    assert scores.rmse < truth.std()


def test_with_no_model_it_fits_one_and_leaves_none_behind(hasty, truth):
    cloudy = tutorial.clouds(truth[:8], cover=0.4, size=5, noise=0.05).to_dataset()
    scores = cloudy.spde.cross_validate(method="exact", order=2, folds=2, mask=True)
    assert scores.rmse < 0.5 * truth.std()
    assert 0.7 < scores.coverage <= 1
    assert not cloudy.anomaly.encoding


def test_mistakes_name_their_cause(truth, tracks, model):
    with pytest.raises(ValueError, match="Too few observations"):
        truth.spde.cross_validate(tracks[:1], model=model)
    with pytest.raises(ValueError, match="share withheld"):
        truth.spde.cross_validate(tracks, folds=10)
    with pytest.raises(ValueError, match="not both"):
        truth.spde.cross_validate(tracks, model=model, method="exact")
