"""Patches under the real solver."""

import numpy as np
import pytest
import xarray as xr
from doubles import scattered, wave

PATCH = {"time": 12, "lat": 10, "lon": 14}


def rms(values):
    return float(np.sqrt((np.asarray(values) ** 2).mean()))


@pytest.fixture(scope="module")
def obs():
    return scattered(wave(), 500, seed=1)


def test_a_map_in_patches_is_the_map_in_one_piece(wave_model, obs):
    whole, patched = (wave().spde.interpolate(obs, model=wave_model, patch=patch) for patch in (None, PATCH))
    assert rms(patched - whole) < 0.2 * rms(whole - wave())
    assert rms(whole - wave()) < 0.3 * rms(wave())


def test_members_show_no_step_and_no_loss_of_spread_at_the_borders(wave_model, obs):
    whole, patched = (wave().spde.simulate(16, obs, model=wave_model, patch=patch) for patch in (None, PATCH))
    whole, patched = (members - members.mean("realization") for members in (whole, patched))
    for dim in PATCH:
        others = [other for other in whole.dims if other != dim]
        np.testing.assert_allclose(patched.diff(dim).std(others), whole.diff(dim).std(others), rtol=0.15)
        np.testing.assert_allclose(patched.std(others), whole.std(others), rtol=0.15)


def test_the_first_members_stay_when_more_are_drawn_however_the_input_is_chunked(wave_model, obs):
    few = wave(10).spde.simulate(3, obs, model=wave_model, seed=4)
    more = wave(10).chunk(time=3).spde.simulate(7, obs.chunk(100), model=wave_model, seed=4).compute()
    xr.testing.assert_allclose(more[:3], few, atol=1e-3 * float(more.std("realization").mean()))


def test_members_are_continuous_around_the_globe():
    field = wave(6, 12, 44).assign_coords(lat=np.linspace(-45, 45, 12), lon=np.arange(44) * 360 / 44)
    field = (0.2 * np.sin(np.deg2rad(3 * field.lon) + 1) * np.cos(field.lat / 30) + 0 * field).transpose(*field.dims)
    obs = scattered(field.rename("ssh"), 400)
    members = field.spde.simulate(16, obs, model=field.spde.fit(obs, method="exact", alpha=2, order=1))
    noise = members - members.mean("realization")
    steps = (noise - noise.roll(lon=1)).std(["realization", "time", "lat"])
    assert steps[0] < 1.3 * steps[1:].max()
