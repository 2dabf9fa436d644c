"""The first guess from the sea's mean temperature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from solvers.problems import MAIN, at_stations, solver_of

import xspde
from xspde import tutorial
from xspde.fitting.guess import EVIDENCE, SHARE, evidence, without_guess
from xspde.prior.continents import covariate, covariate_at
from xspde.problem import Geometry, Points, Sample, Window
from xspde.solvers.climate import CELL, FirstGuess
from xspde.solvers.posterior import GUESS_DOUBT

STEPS, SIZE = 12, 32
WINDOW = Window((0, 0, 0), (STEPS, SIZE, SIZE))
CELLS = tuple(np.indices((SIZE, SIZE)))


def region(south=-22, west=-125):
    """By default the eastern Pacific, with its cold tongue."""
    cell = np.full((SIZE, SIZE), 1e4)
    return Geometry(86400.0, cell, cell, cell > 0, south + 1.2 * CELLS[0], west + 1.2 * CELLS[1])


PACIFIC = region()
CLIMATE = covariate("climate", PACIFIC, CELLS, CELL)


def rms(values):
    return float(np.sqrt((values**2).mean()))


def stations(image, count=60, seed=0):
    places = np.random.default_rng(seed).integers(0, SIZE, (count, 2))
    return at_stations(STEPS, places, lambda t, y, x: image[y.astype(int), x.astype(int)])


def evidence_of(points):
    return evidence(points, covariate_at("climate", PACIFIC, points.position, CELL))


def relief(seed):
    image = gaussian_filter(np.random.default_rng(seed).standard_normal((SIZE, SIZE)), 2)
    return image / image.std()


@pytest.mark.parametrize(("factor", "offset"), [(1, 273.15), (-3e-9, 0), (1.8, 1e6)])
def test_the_evidence_does_not_depend_on_units_or_sign(factor, offset):
    field = CLIMATE + 0.3 * relief(0)
    found = evidence_of(stations(field))
    assert found > EVIDENCE
    assert evidence_of(stations(factor * field + offset)) == pytest.approx(found, rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_slope_and_seasons_are_no_evidence_even_if_each_step_sees_other_places(seed):
    rng = np.random.default_rng(seed)
    position = np.c_[rng.integers(0, 200, 600), rng.integers(0, SIZE, (600, 2))]
    field = 2 * CELLS[0] - CELLS[1] + relief(seed)
    value = field[*position[:, 1:].T] + 20 * np.sin(position[:, 0] / 9)
    assert evidence_of(Points.of(position.astype(float), value)) < EVIDENCE


@pytest.mark.parametrize(
    "points",
    [
        stations(0 * CLIMATE),
        stations(CLIMATE + 0.1 * relief(0))[:150],
        Points.join([stations(CLIMATE + 0.1 * relief(0), 10)] * 3),
    ],
    ids=["constant", "few values", "few places"],
)
def test_too_little_gives_no_evidence(points):
    assert evidence_of(points) == 0


@pytest.mark.parametrize(
    ("geometry", "count", "share"),
    [(PACIFIC, 60, SHARE), (PACIFIC, 900, 0), (region(-20, -20), 60, 0)],
    ids=["sparse", "plenty", "ashore"],
)
def test_only_sparse_observations_at_sea_get_a_guess(geometry, count, share):
    points = stations(covariate("climate", geometry, CELLS, CELL) + 0.1 * relief(0), count)
    found, [(_, rest)] = without_guess([(Sample(geometry, WINDOW, points), points)], 1e5)
    assert found == (FirstGuess(share, pytest.approx(1, abs=0.05)) if share else None)
    assert rest.value.std() == pytest.approx((1 - share) * points.value.std(), rel=0.2)


@pytest.mark.parametrize("count", [199, 200, 500, 3000])
def test_no_value_weighs_more_than_a_hundredth_in_the_guess(count):
    climate = np.random.default_rng(count).standard_t(3, count)
    weights = [FirstGuess(1.0, 0.0)(np.linspace(-30, 30, 61), climate, value) for value in np.eye(count)]
    assert np.abs(weights).max() <= 0.01


@pytest.mark.parametrize(("steps", "slope"), [(STEPS, 3.0), (STEPS, 1.0), (1, 3.0)], ids=["same", "other", "one step"])
def test_a_sea_cut_off_from_all_stations_gets_the_climate_there(steps, slope):
    sea = np.ones((SIZE, SIZE), bool)
    sea[:, 24] = False
    points = stations(3 * CLIMATE, 200)
    points = points[(points.position[:, 2] < 24) & (points.position[:, 0] < steps)]
    solver = solver_of(MAIN, guess=FirstGuess(1.0, slope))
    mapped = solver.condition(replace(PACIFIC, sea=sea), WINDOW, points, points.value.mean()).mean()
    assert abs(mapped - 3 * CLIMATE)[:, sea].max() < 0.1 * CLIMATE.std()


@pytest.mark.parametrize("window", [WINDOW, Window((2, 8, 16), (6, 32, 32))])
def test_each_member_has_its_own_share_of_what_the_guess_adds(window):
    points = stations(3 * CLIMATE, 200)
    points = points[points.position[:, 1] < 16]
    solvers = (solver_of(guess=guess, error=0.01) for guess in (FirstGuess(SHARE, 3.0), None))
    guessed, plain = (solver.condition(PACIFIC, window, points, 0.0) for solver in solvers)
    added = (guessed.mean() - plain.mean()).ravel()
    extra = (guessed.members(range(96)) - plain.members(range(96))).reshape(96, -1)
    shares = extra @ added / (added @ added)
    assert rms(extra - np.outer(shares, added)) < 0.01 * rms(added)
    assert (shares.mean(), shares.std()) == pytest.approx((1, GUESS_DOUBT), abs=0.15)


def test_a_model_with_a_guess_adds_next_to_no_climate_to_anomalies():
    posterior = solver_of(guess=FirstGuess(SHARE, 1.0)).condition(PACIFIC, WINDOW, stations(0 * CLIMATE), 0.0)
    assert abs(posterior.mean()).max() < 0.02 * CLIMATE.std()


def test_a_patch_with_no_observations_has_the_fitted_slope():
    posterior = solver_of(guess=FirstGuess(0.5, 4.0)).condition(PACIFIC, WINDOW, stations(CLIMATE)[:0], 7.0)
    np.testing.assert_allclose(posterior.mean()[0], 7 + 2 * (CLIMATE - CLIMATE.mean()), atol=1e-4)
    assert np.isfinite(posterior.standard_error()).all()


@pytest.fixture(scope="module")
def fitted():
    weather = tutorial.drifting(STEPS, SIZE, velocity=(0, 0))
    truth = (0.15 * weather / weather.std() + CLIMATE).rename("sst")
    truth = truth.assign_coords(lat=PACIFIC.latitude[:, 0], lon=PACIFIC.longitude[0])
    obs = tutorial.stations(truth, count=40, dropout=0, noise=0.02)
    return truth, obs, truth.spde.fit(obs, method="exact", order=1)


def test_a_few_stations_map_the_fronts_between_them(fitted, tmp_path):
    truth, obs, model = fitted
    model.save(tmp_path / "sst.model")
    guessed = truth.spde.interpolate(obs, model=xspde.load(tmp_path / "sst.model"))
    plain = truth.spde.interpolate(obs, model=truth.spde.fit(obs, method="exact", order=1, background=0), background=0)
    assert [each.attrs["xspde_climate_kept"] for each in (guessed, plain)] == [SHARE, 0]
    assert rms(guessed - truth) < 0.6 * rms(plain - truth)
    day = truth[:1].spde.interpolate(obs.isel(time=[0]), model=xspde.load(tmp_path / "sst.model"))
    assert rms(day - truth[:1]) < 0.6 * rms(plain - truth)


@pytest.mark.parametrize("steps", [1, STEPS], ids=["few values", "enough for their own slope"])
def test_a_background_that_the_fit_lacked_does_not_count_the_climate_twice(fitted, steps):
    truth, obs, model = fitted
    climate = truth[0].drop_vars("time").copy(data=CLIMATE)
    part, seen = truth[:steps], obs.isel(time=slice(steps))
    with_it, without = (part.spde.interpolate(seen, model=model, background=given) for given in (climate, None))
    assert rms(with_it - part) < rms(without - part)
