import numpy as np
import pytest

from xspde.prior.continents import covariate_at
from xspde.problem import Geometry


def at(latitude, longitude, name="coast"):
    cell = np.full((2, 2), 1e4)
    degrees = [None if value is None else np.full((2, 2), value) for value in (latitude, longitude)]
    return covariate_at(name, Geometry(1.0, cell, cell, cell > 0, *degrees), np.zeros((1, 3)), 1e4)[0]


@pytest.mark.parametrize(
    ("latitude", "longitude", "expected"),
    [(23, 10, 1), (-25, 134, 1), (40, -100, 1), (40, 260, 1), (-90, 0, 1), (90, 0, -1), (0, 180, -1), (35, -40, -1)],
)
def test_continents_and_oceans_are_where_they_are_on_earth(latitude, longitude, expected):
    assert at(latitude, longitude) == pytest.approx(expected, abs=0.02)


def test_the_contrast_changes_sign_at_the_straight_coast_of_aquitaine():
    offshore, shore, inland = (at(44.2, longitude) for longitude in (-1.8, -1.3, -0.8))
    assert offshore < -0.8 and abs(shore) < 0.15 and inland > 0.8


@pytest.mark.parametrize(
    ("latitude", "longitude", "kilometres"),
    [(33, 88, 5.0), (39.74, -104.9, 1.65), (-20.2, 292.5, 3.7), (-90, 0, 2.8), (52.1, 5.1, 0), (35, -40, 0)],
    ids=["Tibet", "Denver", "Uyuni", "South Pole", "Utrecht", "Atlantic"],
)
def test_the_ground_is_as_high_as_on_earth(latitude, longitude, kilometres):
    assert at(latitude, longitude, "height") == pytest.approx(kilometres, rel=0.07, abs=0.02)


@pytest.mark.parametrize(
    ("latitude", "longitude", "metres"),
    [(55, 2.5, 30), (45, -51, 80), (-46, 297, 100), (41, 6, 2700), (43.2, 34, 2200), (30, -150, 5400), (23, 10, 0)],
    ids=["Dogger Bank", "Grand Banks", "Patagonian shelf", "Balearic basin", "Black Sea", "Pacific", "Sahara"],
)
def test_the_shelf_fades_with_the_depth_of_the_sea(latitude, longitude, metres):
    assert at(latitude, longitude, "shelf") == pytest.approx(np.exp(-metres / 1000), abs=0.04)


@pytest.mark.parametrize(
    ("latitude", "longitude", "celsius"),
    [(0, 160, 29.3), (0, -100, 24.3), (32, -64, 23), (56, 3, 10), (56, -55, 3), (-65, 100, -0.5), (-25, 13, 16)],
    ids=["warm pool", "cold tongue", "Bermuda", "North Sea", "Labrador Sea", "Antarctica", "Benguela"],
)
def test_the_sea_is_as_warm_as_on_earth(latitude, longitude, celsius):
    assert at(latitude, longitude, "climate") == pytest.approx(celsius, abs=1)


@pytest.mark.parametrize("name", ["coast", "height", "shelf", "climate"])
def test_a_grid_off_the_globe_has_no_covariates(name):
    assert at(None, None, name) == 0
