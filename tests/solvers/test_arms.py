"""What an arm of the sea with no observation takes from the slope of its basin."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import label
from solvers.problems import MAIN, at_stations, patch, solver_of

from xspde.prior.stationary import Component
from xspde.solvers.arms import arm_levels, lags, open_rim

STEPS, ARM = 12, np.s_[..., 8:38, 13:15]


def coast():
    """An open sea, and beside it a long arm that opens at its southern end."""
    sea = np.ones((48, 24), bool)
    sea[6:, 12] = sea[38:, 12:] = sea[:, 15:] = False
    return sea


def stations(count=60, seed=0):
    return np.random.default_rng(seed).integers(0, (48, 12), (count, 2))


def added(sea, places, values):
    cell = np.ravel_multi_index(tuple(places.T), sea.shape)
    return arm_levels(label(sea)[0], sea, *(np.repeat(each, STEPS, 0) for each in (cell, 1.0 * places, values)))[0]


def error_in_the_arm():
    geometry, window, _ = patch((STEPS, 48, 24), land=False)
    points = at_stations(STEPS, stations(), lambda t, y, x: 0.5 * y)
    # A sloping field is fitted a wide background.
    solver = solver_of(MAIN, Component(20.0, 1.0, 1.0, 120.0, 0))
    mapped = solver.condition(replace(geometry, sea=coast()), window, points, points.value.mean()).mean()
    return np.abs(mapped - 0.5 * np.indices(window.shape)[1])[ARM].max()


def test_the_slope_of_the_open_sea_halves_the_error_in_an_unobserved_arm(monkeypatch):
    error = error_in_the_arm()
    monkeypatch.setattr("xspde.solvers.evidence.arm_levels", lambda basin, *_: (0, 0 * basin))
    assert error < error_in_the_arm() / 2


@pytest.mark.parametrize("seed", range(5))
def test_a_lag_is_what_a_plane_loses_by_spreading_through_the_water(seed):
    rng = np.random.default_rng(seed)
    bodies = label(rng.random((12, 14)) < 0.75)[0]
    water = bodies == np.bincount(bodies[bodies > 0]).argmax()
    pinned = water & (rng.random(water.shape) < 0.1)
    cells = np.argwhere(water)
    links = np.abs(cells[:, None] - cells).sum(-1) == 1
    known = pinned[water][:, None]
    matrix = np.where(known, np.eye(len(cells)), np.diag(links.sum(1)) - links)
    expected = cells - np.linalg.solve(matrix, known * cells)
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(lags(water, pinned)[water], expected, atol=1e-9)


def test_nothing_is_added_at_a_station_or_in_open_water():
    places = np.vstack([stations(), [(20, 13)]])
    rise = added(coast(), places, 1.0 * places[:, 0])
    assert rise[37, 13] > 10
    assert not rise[tuple(places.T)].any()
    assert not rise[:, :8].any()


@pytest.mark.parametrize("turns", range(4))
def test_an_arm_that_leaves_the_grid_rises_as_a_closed_one_does(turns):
    leaving, closed = coast()[:38], coast()[:39]
    # The stations across the wall are further from the arm's end than it is wide.
    places = np.random.default_rng(0).integers(0, (38, 9), (60, 2))

    def rise(sea):
        rows = np.full(sea.shape, np.nan)
        rows[tuple(places.T)] = places[:, 0]
        rows = np.rot90(rows, turns)
        seen = np.isfinite(rows)
        return np.rot90(added(np.rot90(sea, turns), np.argwhere(seen), rows[seen]), -turns)[ARM]

    assert rise(leaving)[-1].min() > 20
    np.testing.assert_allclose(rise(leaving), rise(closed), atol=0.5)


def test_a_wide_stretch_of_the_rim_is_open_and_a_far_channel_is_not():
    water = np.ones((20, 30), bool)
    water[5:, 24] = water[:, 28:] = False
    pinned = np.zeros_like(water)
    pinned[10, 10] = True
    rim = open_rim(water, pinned)
    assert rim[0, :28].all() and rim[-1, :24].all()
    assert not rim[1:-1, 1:].any() and not rim[-1, 24:].any()
    pinned[18, 26] = True
    assert open_rim(water, pinned)[-1, 25:28].all()


@pytest.mark.parametrize("seed", range(4))
def test_a_front_in_the_open_sea_runs_on_through_an_arm(seed, monkeypatch):
    def front(rows):
        return 0.3 * rows + 4 * np.tanh((rows - 24) / 3)

    def error():
        places, rows = stations(seed=seed), np.arange(16, 38)
        rise = added(coast(), places, front(places[:, 0]))[rows, 13]
        return np.std(rise - front(rows))

    with_profile = error()
    monkeypatch.setattr("xspde.solvers.arms.PROFILE", 1)
    assert with_profile < 0.75 * error()


def test_a_slope_that_is_lost_in_the_scatter_is_not_carried_on():
    places = stations()
    values = 0.01 * places[:, 0] + np.random.default_rng(1).normal(size=len(places))
    assert not added(coast(), places, values).any()


def test_an_arm_takes_nothing_from_another_basin():
    sea = np.hstack([coast(), coast()])
    places = np.vstack([stations(), stations(seed=1) + np.array([0, 24])])
    gentle, steep = (added(sea, places, places[:, 0] * np.repeat([1.0, slope], 60)) for slope in (1, -5))
    assert gentle[37, 13] > 20
    np.testing.assert_array_equal(gentle[:, :24], steep[:, :24])
    assert steep[37, 37] == pytest.approx(-5 * gentle[37, 37])


def test_an_arm_is_mapped_when_most_values_lie_along_the_first_row():
    geometry, window, _ = patch((24, 48, 24), land=False)
    places = [*((0, column) for column in range(12)), (20, 3), (30, 8), (45, 5)]
    points = at_stations(24, places, lambda t, y, x: 0.5 * y)
    solver = solver_of(MAIN, Component(20.0, 1.0, 1.0, 120.0, 0))
    mapped = solver.condition(replace(geometry, sea=coast()), window, points, points.value.mean()).mean()
    assert mapped[:, 36, 13].min() > mapped[:, 9, 13].max()
