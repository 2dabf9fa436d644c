from dataclasses import replace

import numpy as np
import pytest
from solvers.problems import MAIN, OTHERS, solver_of

from xspde import tutorial
from xspde.prior.continents import covariate
from xspde.problem import Geometry
from xspde.solvers.solver import Solver

SIZE = 32
GRAND_BANKS = (39, 46.75), (-54, -43.4)


def rms(values):
    return float(np.sqrt((values**2).mean()))


def placed(name, latitudes, longitudes, steps=8):
    """Weather of unit spread over that part of the Earth, and a covariate there."""
    field = tutorial.drifting(steps, SIZE, velocity=(0, 0))
    field = field.assign_coords(lat=np.linspace(*latitudes, SIZE), lon=np.linspace(*longitudes, SIZE))
    latitude, longitude = np.meshgrid(field.lat, field.lon, indexing="ij")
    geometry = Geometry(1.0, *[latitude] * 4, longitude=longitude)
    return field / field.std(), covariate(name, geometry, tuple(np.indices((SIZE, SIZE))), 26e3)


@pytest.mark.parametrize("warmer", [3.0, 0.0])
def test_stations_show_whether_land_differs_from_sea(uncalibrated, warmer):
    weather, italy = placed("coast", (37, 44.75), (8, 17.3))
    truth = weather + warmer * italy * np.random.default_rng(0).normal(1, 0.5, (8, 1, 1))
    obs = tutorial.stations(truth, count=70, dropout=0, noise=0.05)
    model = truth.spde.fit(obs, method="exact", order=1)
    assert ("land-sea" in model.parameters.component) == bool(warmer)
    if warmer:
        assert rms(truth.spde.interpolate(obs, model=model) - truth) < 0.7
    else:
        assert "lapse" not in model.parameters.component


def test_mountains_with_no_station_are_mapped_as_cold_as_their_height_makes_them(uncalibrated):
    weather, rockies = placed("height", (35, 42.75), (-111, -101.7))
    truth = weather - 6.5 * rockies
    obs = tutorial.stations(truth, count=70, dropout=0, noise=0.05)
    model = truth.spde.fit(obs, method="exact", order=1)
    assert model.parameters.component.values[4:].tolist() == ["lapse", "lasting lapse"]
    error = (truth.spde.interpolate(obs, model=model) - truth).values
    assert rms(error) < 0.7
    assert abs(error[:, rockies > 3].mean()) < 0.3


@pytest.mark.parametrize(
    ("place", "component"), [(("height", (35, 42.75), (-111, -101.7)), "lapse"), (("shelf", *GRAND_BANKS), "shelf")]
)
def test_free_draws_over_relief_change_as_the_field_does(uncalibrated, place, component):
    weather, relief = placed(*place, steps=20)
    truth = 4 * weather - relief * np.random.default_rng(0).normal(6.5, 1.5, (20, 1, 1))
    model = truth.spde.fit(method="exact", order=1)
    assert component in model.parameters.component
    draws = truth.spde.simulate(16, model=model, conditional=False)
    for dim in truth.dims:
        assert rms(draws.diff(dim)) ** 2 == pytest.approx(rms(truth.diff(dim)) ** 2, rel=0.3)


@pytest.mark.parametrize("surge", [2.0, 0.0])
def test_tracks_show_whether_the_sea_rises_over_the_shelf(uncalibrated, surge):
    eddies, banks = placed("shelf", *GRAND_BANKS, steps=12)
    truth = eddies + surge * banks * (1 + np.sin(np.arange(12) / 2))[:, None, None]
    obs = tutorial.tracks(truth, satellites=4, noise=0.05)
    model = truth.spde.fit(obs, method="exact", order=1)
    assert model.parameters.component.values[4:].tolist() == ["shelf", "lasting shelf"] * bool(surge)
    if surge:
        prior = model.solver.prior
        plain = replace(model, solver=replace(model.solver, prior=replace(prior, components=prior.components[:4])))
        with_it, without = (rms(truth.spde.interpolate(obs, model=m) - truth) for m in (model, plain))
        assert with_it < 0.9 * without


def test_a_file_may_flag_a_component_as_coastal():
    settings = solver_of(MAIN, *OTHERS).settings()
    for number, component in enumerate(settings["prior"]["components"]):
        del component["covariate"], component["smoothings"]
        component["coastal"] = number == 2
    assert [c.covariate for c in Solver.from_settings(settings, {}).prior.components] == [None, None, "coast"]
