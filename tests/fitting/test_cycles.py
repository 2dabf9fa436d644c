from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from doubles import eddies, without_folds
from solvers.problems import MAIN, patch, solver_of

import xspde
from xspde import tutorial
from xspde.prior.cycles import cycles_within
from xspde.prior.stationary import Component
from xspde.solvers.solver import Solver

HOUR, DAY = 3600, 86400
SEASONS = Component(1.0, 1.0, 1.0, 2.0, 0, cycle=12.0)


def rms(values):
    return float(np.sqrt((values**2).mean()))


def repeating(period, frequency, steps=48, size=1.0, calendar="standard"):
    """Fleeting weather, and a cycle of that `size` whose amplitude and phase differ from place to place."""
    weather = eddies(steps + 20, 20, 20) / 0.2
    phase = 2 * np.pi * np.arange(steps)[:, None, None] / period
    cycle = weather.values[-15] * np.cos(phase) + weather.values[-5] * np.sin(phase)
    times = xr.date_range("2001-01-01", periods=steps, freq=frequency, calendar=calendar)
    return (0.4 * weather[:steps] + size * cycle).assign_coords(time=times)


def cloudy(truth, seed=0):
    return tutorial.clouds(truth, cover=0.7, size=6, noise=0.05, seed=seed)


def fitted(obs):
    with without_folds():
        return xspde.fit(obs, method="exact", order=2, mask=xr.ones_like(obs[0], bool))


def cycles_of(model):
    return model.parameters.standard_deviation[4:].to_series()


@pytest.fixture(scope="module")
def seasons():
    """Five years of months, clouds over the first four, and the model of those."""
    truth = repeating(12, "MS", 60)
    obs = cloudy(truth[:48])
    return truth, obs, fitted(obs)


@pytest.mark.parametrize(
    ("steps", "step", "expected"),
    [
        (23, 30.39 * DAY, [12, 6]),
        (200, 30 * DAY, [12, 6]),
        (11, 30.4 * DAY, []),
        (20, 91.3 * DAY, [4]),
        (104, 7 * DAY, [52.18, 26.09]),
        (1000, DAY, []),
        (100, 365.25 * DAY, []),
        (40, 6 * HOUR, [4]),
        (48, HOUR, [24, 12, 12.42]),
        (23, HOUR, [12.42]),
        (1000, 300, []),
        (0, HOUR, []),
    ],
)
def test_only_cycles_that_the_record_resolves_and_repeats_are_tried(steps, step, expected):
    assert list(cycles_within(steps, step)) == pytest.approx(expected, abs=0.01)


def test_other_years_fill_the_gaps_in_a_month(seasons):
    truth, obs, model = seasons
    assert cycles_of(model).idxmax() == "annual cycle"
    assert cycles_of(model).max() == pytest.approx(1, rel=0.35)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("xspde.prior.cycles.FORCINGS", ())
        plain = fitted(obs)
    with_it, without = (rms(truth[:48].spde.interpolate(obs, model=m) - truth) for m in (model, plain))
    assert with_it < 0.7 * without


def test_a_forecast_goes_on_with_the_seasons_and_its_members_hold_the_truth(seasons):
    truth, obs, model = seasons
    members = truth.spde.simulate(32, obs, model=model)[:, 50:]
    error = rms(members.mean("realization") - truth)
    assert error < 0.6 * rms(truth[50:] - truth[:48].mean("time"))
    assert rms(members.std("realization")) == pytest.approx(error, rel=0.3)


def test_patches_agree_on_the_phase(seasons):
    truth, obs, model = seasons
    whole, cut = (truth[:48].spde.interpolate(obs, model=model, patch=size) for size in (None, {"time": 29, "lon": 10}))
    assert rms(cut - truth) < 1.25 * rms(whole - truth)


@pytest.mark.parametrize("size", [None, {"time": 24, "lon": 10}])
def test_free_draws_keep_the_seasons_in_phase_and_draw_the_weather_afresh(seasons, size):
    truth, obs, model = seasons
    truth = truth[:48]
    draws = truth.spde.simulate(16, obs, model=model, conditional=False, patch=size)
    climates = [field.groupby("time.month").mean() for field in (draws, truth)]
    assert rms(climates[0] - climates[1]) < 0.6 * rms(climates[1] - truth.mean("time"))
    weathers = [field.groupby("time.month") - mean for field, mean in zip((draws, truth), climates, strict=True)]
    assert abs(float(xr.corr(*weathers))) < 0.1
    assert float(draws.var("time").mean()) == pytest.approx(float(truth.var("time").mean()), rel=0.3)


def test_a_fit_on_a_gap_free_field_finds_its_cycle(briefly_polished):
    found = cycles_of(fitted(repeating(12, "MS")[:, :14, :14]))
    assert found.idxmax() == "annual cycle"


def test_a_saved_model_keeps_its_cycle_and_names_it(seasons):
    model = seasons[2]
    loaded = xspde.Model.from_bytes(model.to_bytes())
    assert loaded.solver.prior == model.solver.prior
    assert "annual cycle" in repr(loaded)


@pytest.mark.parametrize(
    ("period", "frequency", "calendar", "name"),
    [(12, "MS", "360_day", "annual cycle"), (8, "3h", "standard", "daily cycle"), (6.21, "2h", "noleap", "lunar tide")],
)
def test_the_fit_finds_which_cycle_it_is(period, frequency, calendar, name, briefly_polished):
    found = cycles_of(fitted(cloudy(repeating(period, frequency, 72, calendar=calendar)[:, :14, :14])))
    assert found.idxmax() == name
    assert (found.drop(name) < 0.5 * found[name]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_field_with_no_cycle_gets_none(seed, briefly_polished):
    assert cycles_of(fitted(cloudy(repeating(12, "MS", size=0), seed))).empty


@pytest.mark.parametrize("finer", [1, 3])
def test_a_cycle_keeps_its_period_and_its_variance_in_draws_on_any_step(finer):
    geometry, window, points = patch((12 * finer + 1, 12, 12), count=0, land=False)
    solver = solver_of(replace(MAIN, std=1e-3), SEASONS, drift=(0.0, 0.0))
    posterior = solver.condition(replace(geometry, step=DAY / finer), window, points, 0.0)
    draws = posterior.members(range(128), conditional=False)
    np.testing.assert_allclose(draws[:, 12 * finer], draws[:, 0], atol=0.01)
    np.testing.assert_allclose(draws[:, 6 * finer], -draws[:, 0], atol=0.01)
    np.testing.assert_allclose(draws.std((0, 2, 3)), 1, atol=0.12)


def test_a_file_need_not_say_that_a_component_has_no_cycle():
    settings = solver_of().settings()
    for component in settings["prior"]["components"]:
        del component["cycle"]
    assert Solver.from_settings(settings, {}).prior == solver_of().prior
