import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from xspde import tutorial
from xspde.tutorial import corpus, fields, ocean


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_a_small_barotropic_wave_turns_at_the_rossby_frequency():
    setup = ocean.Ocean(jet=0.0, shear=0.0, drag_days=1e9)
    equations = ocean._Equations(setup, (16, 32), ())
    k, x = 2 * np.pi / (32 * setup.cell), np.arange(32) * setup.cell
    state = equations.vorticity(np.broadcast_to(np.cos(k * x), (2, 16, 32)))
    seconds = 20 * ocean.DAY
    later = np.fft.irfft2(equations.streamfunction(equations.advance(state, seconds))[0])
    np.testing.assert_allclose(later[0], np.cos(k * x + setup.beta / k * seconds), atol=2e-3)


def test_the_jet_flows_east_at_ocean_speeds_and_changes_within_ten_days():
    ssh = tutorial.jet(days=30, size=48).values
    north, east = np.gradient(ssh / ocean.SEA_LEVEL_PER_STREAMFUNCTION, 10e3, axis=(1, 2))
    assert -north.mean() > 0.05
    assert 0.15 < np.hypot(north, east).mean() < 1
    anomaly = ssh - ssh.mean(axis=(0, 2), keepdims=True)
    assert correlation(anomaly[1:], anomaly[:-1]) > 0.9
    assert correlation(anomaly[10:], anomaly[:-10]) < 0.8


def test_the_tracer_is_carried_by_the_jet():
    ssh, sst = tutorial.jet(days=30, size=48).values, tutorial.tracer(days=30, size=48).values
    (ssh_y, ssh_x), (sst_t, sst_y, sst_x) = np.gradient(ssh, axis=(1, 2)), np.gradient(sst)
    assert correlation(sst_t, ssh_y * sst_x - ssh_x * sst_y) > 0.3


@pytest.mark.parametrize("make", [tutorial.jet, tutorial.eddies, tutorial.drifting, tutorial.rain])
def test_a_seed_fixes_the_field_whatever_was_done_to_an_earlier_copy(make):
    first = make(days=3, size=17)
    kept = first.copy()
    first[:] = 0
    xr.testing.assert_identical(make(days=3, size=17), kept)
    assert kept.shape == (3, 17, 17)
    assert not kept.equals(make(days=3, size=17, seed=1))


@pytest.mark.parametrize("order", [1, 2])
def test_gaussian_fields_have_unit_variance_from_the_first_step(order):
    field = fields.gaussian((20, 128, 128), np.random.default_rng(0), length=2, order=order)
    np.testing.assert_allclose(field.std(axis=(1, 2)), 1, atol=0.08)


def test_a_pattern_drifts_the_way_it_is_told():
    cell_a_day = 10e3 / 86400
    field = tutorial.drifting(velocity=(2 * cell_a_day, -cell_a_day)).values
    shifts = [(north, east) for north in range(-3, 4) for east in range(-3, 4)]
    assert max(shifts, key=lambda shift: correlation(np.roll(field[:-1], shift, (1, 2)), field[1:])) == (-1, 2)


def test_a_coast_leaves_one_sea():
    sea = tutorial.coast(tutorial.drifting(days=1), land=0.3)
    assert ndimage.label(sea)[1] == 1
    assert 0.55 < sea.mean() <= 0.71


def test_scenes_of_every_kind_are_finite_and_vary(monkeypatch):
    flow = ocean.run(ocean.Ocean(), (2, 128, 128), np.random.default_rng(0), [10.0, 20.0], spin_up_days=0)
    longer = [np.resize(field, corpus.SIMULATION) for field in (flow.sea_level, *flow.tracers)]
    monkeypatch.setattr(ocean, "run", lambda *args, **kwargs: ocean.Flow(longer[0], tuple(longer[1:])))
    scenes = list(corpus.scenes(27))
    assert {scene.kind for scene in scenes} == {"sea level", "tracer", "current", "smooth", "rough", "rain", "weather"}
    for scene in scenes:
        assert scene.field.shape[1:] == scene.sea.shape == (96, 96)
        assert scene.field.std(axis=0).mean() > 0
    assert 0 < sum(not scene.sea.all() for scene in scenes) < 27
    np.testing.assert_array_equal(corpus.scene(0).field, scenes[0].field)
