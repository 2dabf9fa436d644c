"""Patches under the real solver."""

import numpy as np
import pytest
import xarray as xr
from doubles import eddies, gappy, scattered

FIELD = eddies(24, 24, 24)
PATCH = {"time": 12, "lat": 12, "lon": 12}


def rms(values):
    return float(np.sqrt((np.asarray(values) ** 2).mean()))


@pytest.fixture(scope="module")
def obs():
    return scattered(FIELD, 1500, seed=1)


def test_a_map_in_patches_is_the_map_in_one_piece(real_model, obs):
    whole, patched = (FIELD.spde.interpolate(obs, model=real_model, patch=patch) for patch in (None, PATCH))
    assert rms(patched - whole) < 0.2 * rms(whole - FIELD)
    assert rms(whole - FIELD) < 0.6 * rms(FIELD)


def test_members_show_no_step_and_no_loss_of_spread_at_the_borders(real_model, obs):
    whole, patched = (FIELD.spde.simulate(16, obs, model=real_model, patch=patch) for patch in (None, PATCH))
    whole, patched = (members - members.mean("realization") for members in (whole, patched))
    for dim in PATCH:
        others = [other for other in whole.dims if other != dim]
        np.testing.assert_allclose(patched.diff(dim).std(others), whole.diff(dim).std(others), rtol=0.15)
        np.testing.assert_allclose(patched.std(others), whole.std(others), rtol=0.15)


def test_the_first_members_stay_when_more_are_drawn_however_the_input_is_chunked(real_model, obs):
    few = FIELD[:6].spde.simulate(3, obs, model=real_model, seed=4)
    more = FIELD[:6].chunk(time=3).spde.simulate(7, obs.chunk(100), model=real_model, seed=4).compute()
    xr.testing.assert_allclose(more[:3], few, atol=1e-3 * float(more.std("realization").mean()))


def test_batches_drawn_side_by_side_are_those_drawn_in_turn(real_model, monkeypatch):
    data, drawn = gappy(eddies(4, 8, 8), 0.9), []
    for count in (1, 2):
        monkeypatch.setattr("xspde.patches.graph.cores", lambda count=count: count)
        drawn.append(data.spde.simulate(20, model=real_model))
    xr.testing.assert_allclose(*drawn, atol=1e-4)


def test_members_are_continuous_around_the_globe(real_model):
    # Near the pole, a ring of few cells is as fine as the grid that the model was fitted on.
    ring = eddies(4, 4, 48).assign_coords(lat=87.75 + 0.25 * np.arange(4), lon=np.arange(48) * 7.5)
    members = ring.spde.simulate(16, gappy(ring, 0.01), model=real_model)
    noise = (members - members.mean("realization")).values
    beside = (noise * np.roll(noise, 1, axis=-1)).mean((0, 1, 2)) / noise.var()
    assert beside[0] > 0.6 * np.median(beside) > 0.3
