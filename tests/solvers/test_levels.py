"""What a bay with few or no observations borrows from the water nearby."""

from dataclasses import replace

import numpy as np
import pytest
from solvers.problems import at_stations, patch, solver_of

from xspde.problem import Window
from xspde.solvers.levels import Plane, levels, seasons

STEPS, BAY = 12, np.s_[..., 8:32, 13:]


def bay_beside_a_sea(field, own=(), window=None):
    """The map of a walled bay and its truth, where the sea has 60 stations and the bay has its `own`."""
    geometry, whole, _ = patch((STEPS, 40, 16), land=False)
    sea = geometry.sea.copy()
    sea[:, 12] = sea[:8, 12:] = sea[32:, 12:] = False
    places = np.array([*np.random.default_rng(0).uniform(0, (39, 11), (60, 2)), *own])
    points, window = at_stations(STEPS, places, field), window or whole
    mapped = solver_of().condition(replace(geometry, sea=sea), window, points, points.value.mean()).mean()
    return mapped[BAY], field(*np.indices(whole.shape))[window.start[0] : window.stop[0]][BAY]


def test_an_unobserved_bay_has_the_level_and_the_slope_of_the_nearest_water():
    np.testing.assert_allclose(*bay_beside_a_sea(lambda t, y, x: 0.5 * y), atol=0.3)


def test_an_unobserved_corner_follows_the_nearest_of_many_scattered_values():
    geometry, window, points = patch((3, 40, 12), 1500, land=False)
    sea = geometry.sea.copy()
    sea[34:, 8] = sea[34, 8:] = False
    points = points[(points.position[:, 1] < 33) | (points.position[:, 2] < 7)]
    warming = replace(points, value=points.position[:, 1])
    mapped = solver_of().condition(replace(geometry, sea=sea), window, warming, warming.value.mean()).mean()
    np.testing.assert_allclose(mapped[:, 35:, 9:], np.indices(window.shape)[1][:, 35:, 9:], atol=1)


def test_a_bay_with_one_station_keeps_its_own_level_and_borrows_the_slope():
    np.testing.assert_allclose(*bay_beside_a_sea(lambda t, y, x: 0.5 * y + 7 * (x > 12), [(10, 14)]), atol=0.3)


@pytest.mark.parametrize("window", [None, Window((5, 0, 0), (9, 40, 16))])
def test_an_unobserved_bay_has_the_seasons(window):
    mapped, truth = bay_beside_a_sea(lambda t, y, x: 3 * np.cos(t * np.pi / 11) + 0 * y, window=window)
    np.testing.assert_allclose(mapped, truth, atol=0.3)


def test_eddies_nearby_lend_no_seasons():
    mapped, truth = bay_beside_a_sea(lambda t, y, x: np.sin(y / 2 + t))
    assert mapped.std(0).max() < 0.02 * truth.std()


def test_a_well_observed_basin_borrows_nothing():
    basin = np.repeat([[1, 0, 2]], 20, 0)
    cell = np.tile(np.flatnonzero(basin), 20)
    place = np.c_[np.unravel_index(cell, basin.shape)] * 1.0
    image, under = levels(basin, cell, place, place.sum(1))
    np.testing.assert_allclose(image, np.repeat([[9.5, 0, 11.5]], 20, 0))
    np.testing.assert_allclose(under, image.ravel()[cell])


@pytest.mark.parametrize("count", [200, 800])
@pytest.mark.parametrize("width", [0, 10], ids=["on one line", "spread out"])
def test_no_single_observation_sets_the_level_of_a_far_bay(count, width):
    place = np.random.default_rng(0).uniform(0, (30, width), (count, 2))
    weights = np.array([Plane.through(place, one)(np.array([[90.0, 25.0]]))[0] for one in np.eye(count)])
    assert weights.sum() == pytest.approx(1)
    assert abs(weights).max() < 0.0101
    assert weights @ place[:, 0] > place[:, 0].mean()


def test_a_step_with_one_observation_takes_the_season_from_those_around_it():
    position = np.argwhere(np.ones((5, 15, 15)))
    position = position[(position[:, 0] != 2) | (position[:, 1:] == 0).all(1)]
    enclosed, cell = np.pad([[1]], (15, 0)), position[:, 1:] @ [16, 1]
    usual, odd = (
        seasons(enclosed, 5, cell, position, position[:, 0] ** 2 + jump * (position[:, 0] == 2)) for jump in (0, 10)
    )
    np.testing.assert_allclose(usual[:, 1], np.array([0, 1, 5, 9, 16]) - 6.5, atol=0.05)
    assert abs(odd - usual).max() < 0.01 * 10
    assert not usual[:, 0].any()
