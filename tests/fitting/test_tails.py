from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from solvers.problems import sample_of

import xspde
from xspde import metrics, tutorial
from xspde.fitting.tails import STRONGER, choose_warp, is_long_tailed
from xspde.tutorial import fields

SHAPE = (20, 40, 40)
LATENT = fields.gaussian(SHAPE, np.random.default_rng(0), 4.0, 3.0).astype(float)
NOISE = np.random.default_rng(1).standard_normal(SHAPE)
RAIN = (LATENT - 0.5).clip(0) ** 2


def chosen(values):
    return choose_warp([sample_of(np.argwhere(np.ones(SHAPE)).astype(float), SHAPE, values.ravel())])


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.mark.parametrize(
    "values",
    [
        LATENT,
        np.zeros(SHAPE),
        (LATENT > 1.5) * 1.0,
        (3 * LATENT).clip(0, 1),
        273 + RAIN,
        np.hypot(LATENT, NOISE),
        LATENT**3,
        -RAIN,
    ],
    ids=["anomaly", "constant", "mask", "ice cover", "far from zero", "speed", "two tails", "negative"],
)
def test_most_fields_are_not_warped(values):
    assert chosen(values) is None


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_the_power_of_rain_is_found_in_any_units(unit):
    warp, floor = chosen(unit * RAIN)
    assert (warp.knee, floor) == (0, 0)
    assert warp.power == pytest.approx(STRONGER / 2, abs=0.05)
    step = 1e-6 * warp.size
    z = warp.forward(unit * RAIN)
    assert rms((warp.inverse(z + step) - warp.inverse(z)) / step) == pytest.approx(1, rel=0.01)
    assert warp.level(unit * RAIN.mean()) == pytest.approx(z.mean())


@pytest.mark.parametrize("clipped", [False, True])
def test_noise_on_dry_places_is_not_made_into_showers(clipped):
    noisy = RAIN + 0.03 * NOISE
    warp, floor = chosen(noisy.clip(0) if clipped else noisy)
    assert floor == (0 if clipped else None)
    assert 2 * 0.03 < warp.knee < 6 * 0.03


@pytest.fixture(scope="module")
def gauges():
    truth = tutorial.rain(30, 40)
    obs = tutorial.stations(truth, count=120, noise=0)
    with mock.patch("xspde.fitting.folds.PATCHY", 1):
        model = xspde.fit(truth, obs)
    result = xspde.interpolate(truth.to_dataset(), obs, model=model)
    return truth, obs, model, result, xspde.simulate(truth, 96, obs, model=model)


def test_a_map_of_rain_keeps_its_total_and_is_the_mean_of_its_members(gauges):
    truth, _, model, result, members = gauges
    mapped, spread = result[truth.name], result[f"{truth.name}_standard_error"]
    assert result.attrs["xspde_power"] == model.solver.warp.power < 1
    assert mapped.min() >= members.min() == 0
    assert float(mapped.mean()) == pytest.approx(float(truth.mean()), rel=0.15)
    assert float(members.mean()) == pytest.approx(float(mapped.mean()), rel=0.03)
    assert rms(members.mean("realization") - mapped) < 0.2 * rms(spread)
    assert rms(members.std("realization")) == pytest.approx(rms(spread), rel=0.1)


def test_the_spread_of_rain_is_right_overall_and_narrow_where_it_is_dry(gauges):
    truth, _, _, result, _ = gauges
    assert float(metrics.score(result, truth).spread_skill) == pytest.approx(1, abs=0.25)
    spread = result[f"{truth.name}_standard_error"]
    assert float(spread.where(truth == 0).median()) < 0.1 * float(spread.where(truth > truth.std()).median())


def test_a_warp_is_saved_and_follows_a_change_of_units_but_not_of_zero(gauges, tmp_path):
    truth, obs, model, result, _ = gauges
    replace(model, units="mm").save(tmp_path / "rain.xspde")
    model = xspde.load(tmp_path / "rain.xspde")
    grid, obs = truth.assign_attrs(units="m"), (obs / 1000).assign_attrs(units="m")
    assert rms(1000 * xspde.interpolate(grid, obs, model=model) - result[truth.name]) < 0.02 * rms(truth)
    with pytest.raises(ValueError, match="zero lies elsewhere"):
        xspde.interpolate(grid.assign_attrs(units="K"), obs.assign_attrs(units="K"), model=replace(model, units="degC"))


def test_departures_from_a_background_are_not_warped(hasty, gauges):
    truth, obs, model, _, _ = gauges
    background = 0 * truth.isel(time=0, drop=True)
    with pytest.raises(ValueError, match=r"give it to fit\(\) as well"):
        xspde.interpolate(truth, obs, model=model, background=background)
    few = obs.isel(time=slice(10))
    assert is_long_tailed(few.values[few.notnull()])
    assert xspde.fit(truth[:10].copy(), few, background=background, method="exact", order=1).solver.warp is None
