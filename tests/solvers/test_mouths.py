"""The wide components behind a strait, and behind a wall that starts at the grid's rim."""

from dataclasses import replace

import numpy as np
import pytest
from solvers.problems import MAIN, at_stations, patch, solver_of

from xspde.prior.stationary import Component
from xspde.problem import Points, Window

STEPS, ARM = 8, np.s_[..., 26:, 9:15]
SMOOTH = Component(10.0, 1.0, 7.0, 12.0, 0, smoothings=2)


def conditioned(sea, places, field, wide=SMOOTH, window=None):
    geometry, whole, _ = patch((STEPS, *sea.shape), land=False)
    points = at_stations(STEPS, places, field)
    solver = solver_of(replace(MAIN, std=0.3), wide, drift=(0.0, 0.0), error=0.05)
    return solver.condition(replace(geometry, sea=sea), window or whole, points, points.value.mean())


def gulfs(**options):
    """A sea at 0, and two gulfs that open into it side by side. Only the one at -10 has stations."""
    sea = np.ones((44, 24), bool)
    sea[20:, [8, 15, 22]] = sea[20:, :8] = sea[20:, 22:] = sea[-1] = sea[20, 18:] = False
    places = [*np.random.default_rng(0).integers(0, (19, 24), (40, 2)), (19, 12), (19, 16), (22, 18), (27, 19)]
    return conditioned(sea, places, lambda t, y, x: -10.0 * (y > 20), **options)


def unheld(posterior):
    return posterior._in_units(posterior.system.on_window(posterior.states, posterior.window)[0])


def test_a_front_in_a_strait_does_not_swing_into_the_next_gulf():
    posterior = gulfs()
    assert abs(posterior.mean()[ARM]).max() < abs(unheld(posterior)[ARM]).max() / 5


def test_the_open_sea_and_the_stations_keep_their_map():
    posterior = gulfs()
    held, plain = posterior.mean(), unheld(posterior)
    np.testing.assert_array_equal(held[:, :19], plain[:, :19])
    np.testing.assert_array_equal(held[:, [22, 27], [18, 19]], plain[:, [22, 27], [18, 19]])


def test_a_gulf_is_held_to_a_mouth_outside_the_window():
    part = gulfs(window=Window((2, 30, 0), (6, 44, 24))).mean()
    np.testing.assert_allclose(part[..., :-1, 9:15], gulfs().mean()[2:6, 30:-1, 9:15], atol=0.05)


@pytest.mark.parametrize("conditional", [True, False])
def test_the_members_vary_about_the_held_map(conditional):
    posterior = gulfs()
    held, members = posterior.mean()[ARM].mean(), posterior.members(range(256), conditional=conditional)[ARM].mean()
    assert abs(members - held) < abs(unheld(posterior)[ARM].mean() - held) / 4


@pytest.mark.parametrize("narrow", [Component(3.0, 1.0, 1.0, 1.0, 0), replace(SMOOTH, flow="x")], ids=["eddy", "flow"])
def test_eddies_and_currents_are_not_held(narrow):
    posterior = gulfs(wide=narrow)
    np.testing.assert_array_equal(posterior.mean(), unheld(posterior))


@pytest.mark.parametrize("length", [8, 20])
def test_no_wide_component_passes_round_a_wall_beyond_the_rim(length):
    geometry, window, _ = patch((5, 40, 40), land=False)
    wide = Component(1.0, 0.2, 8.0, 12.0, 2, factor=4), Component(1.0, 1.0, 1.0, 20.0, 0, factor=4)
    solver, walled = solver_of(MAIN, *wide, drift=(0.0, 0.0)), geometry.sea.copy()
    walled[:length, 20] = False
    position = np.vstack([(2, 0, 19), np.random.default_rng(0).uniform(0, (4, 39, 12), (400, 3))])

    def effect(sea):
        points = Points.of(position, np.r_[1.0, np.zeros(400)])
        return abs(solver.condition(replace(geometry, sea=sea), window, points, 0.0).mean()[2, 0, 21])

    assert effect(walled) < 0.05 * effect(geometry.sea)
