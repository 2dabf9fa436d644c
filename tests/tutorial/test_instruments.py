import numpy as np
import pytest

from xspde import tutorial
from xspde.tutorial import patterns


@pytest.fixture(scope="module")
def field():
    return tutorial.drifting(days=25, size=48)


@pytest.mark.parametrize("instrument", [tutorial.tracks, tutorial.swath, tutorial.stations, tutorial.clouds])
def test_observations_are_the_field_at_their_coordinates_plus_noise(field, instrument):
    obs = instrument(field, noise=0.1)
    error = obs - field.interp(time=obs.time, lat=obs.lat, lon=obs.lon)
    assert error.count() == obs.count() > 500
    assert float(error.std()) == pytest.approx(0.1, rel=0.1)


def test_an_orbit_repeats_its_ground_track():
    position = patterns._passes(
        (40, 64, 64), np.random.default_rng(0), patterns.NADIR_ORBITS[0], np.zeros(1), 10e3, 1.0
    )
    first, third = (position[(position[:, 0] // 10) == cycle, 1:] for cycle in (0, 2))
    assert np.linalg.norm(first[:, None] - third, axis=-1).min(axis=1).max() < 1


def test_more_satellites_see_more(field):
    assert 3 < tutorial.tracks(field, 6).size / tutorial.tracks(field, 1).size < 10


def test_clouds_and_outages_hide_the_share_asked(field):
    assert float(tutorial.clouds(field, cover=0.8).isnull().mean()) == pytest.approx(0.8, abs=0.01)
    assert float(tutorial.stations(field, 300, dropout=0.3).isnull().mean()) == pytest.approx(0.3, abs=0.05)


def test_nothing_is_observed_on_land(field):
    sea = tutorial.coast(field, land=0.4)
    obs = tutorial.tracks(field.where(sea))
    assert sea.sel(lat=obs.lat, lon=obs.lon, method="nearest").all()


@pytest.mark.parametrize("shape", [(1, 2, 2), (3, 8, 40), (20, 32, 32)])
def test_mixed_patterns_lie_inside_the_grid_and_are_never_empty(shape):
    for seed in range(20):
        position = patterns.mixed(shape, np.random.default_rng(seed))
        assert len(position) and (position >= 0).all() and (position <= np.array(shape) - 1).all()


def test_mistakes_name_their_cause(field):
    with pytest.raises(ValueError, match="satellites must be from 1 to 6"):
        tutorial.tracks(field, satellites=9)
    with pytest.raises(ValueError, match="transpose"):
        tutorial.clouds(field.T)
    with pytest.raises(TypeError, match="DataArray"):
        tutorial.swath(field.to_dataset())
