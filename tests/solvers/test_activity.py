"""Members that widen where the field is lively."""

import json
from dataclasses import replace

import numpy as np
import pytest
from solvers.problems import MAIN, patch, solver_of

from xspde.fitting import FitOptions, fit_solver
from xspde.problem import Points, Sample, Window
from xspde.solvers.activity import Activity
from xspde.solvers.solver import Solver

SHAPE = 16, 24, 48
WEST, EAST = np.s_[..., 4:18], np.s_[..., 30:44]
PLAIN = replace(solver_of(MAIN, drift=(0.0, 0.0)), noise={"points": 0.05})
ACTIVE = replace(PLAIN, activity=Activity((1.0, 1.0)))


def rms(values):
    return float(np.sqrt((values**2).mean()))


def observed(west, east, share=(0.15, 0.15)):
    """A draw from the prior, times a factor on each half, and observations of a `share` of each half's cells."""
    geometry, window, points = patch(SHAPE, land=False)
    eastern, rng = np.arange(SHAPE[2]) >= SHAPE[2] // 2, np.random.default_rng(0)
    draw = PLAIN.condition(geometry, window, points[:0], 0.0).members(range(1), seed=5, conditional=False)[0]
    truth = draw * np.where(eastern, east, west)
    seen = rng.random(SHAPE) < np.where(eastern, share[1], share[0])
    values = truth[seen] + 0.05 * rng.standard_normal(seen.sum())
    return truth, (geometry, window, Points.of(np.argwhere(seen) * 1.0, values))


def test_the_spread_follows_the_error_in_a_calm_half_and_a_lively_one():
    truth, problem = observed(0.5, 2)
    plain, active = (solver.condition(*problem, 0.0) for solver in (PLAIN, ACTIVE))
    np.testing.assert_array_equal(active.mean(), plain.mean())
    error, before, after = active.mean() - truth, plain.standard_error(), active.standard_error()
    for half in (WEST, EAST):
        assert abs(np.log(rms(before[half]) / rms(error[half]))) > 0.5
        assert rms(after[half]) == pytest.approx(rms(error[half]), rel=0.25)


def test_few_observations_are_not_taken_for_a_calm_field():
    _, problem = observed(1, 1, share=(0.01, 0.3))
    plain, active = (solver.condition(*problem, 0.0).standard_error() for solver in (PLAIN, ACTIVE))
    for half in (WEST, EAST):
        assert rms(active[half]) == pytest.approx(rms(plain[half]), rel=0.12)


def test_the_forcing_holds_the_factor_that_widened_the_members():
    plain, active = (solver.condition(*observed(0.5, 2)[1], 0.0) for solver in (PLAIN, ACTIVE))
    factor = active.parameters()["forcing"] / plain.parameters()["forcing"]
    before, after = (posterior.members(range(2)) - posterior.mean() for posterior in (plain, active))
    assert factor[EAST].mean() > 2 * factor[WEST].mean()
    np.testing.assert_allclose(after, factor * before, atol=1e-4)


def test_patches_agree_on_the_factor():
    geometry, window, points = observed(0.5, 2)[1]
    part = Window((4, 0, 24), (12, 24, 40))
    whole = ACTIVE.condition(geometry, window, points, 0.0).parameters()["forcing"][4:12, :, 24:40]
    near = points[points.inside(part.grow(ACTIVE.halo(geometry)))]
    assert rms(ACTIVE.condition(geometry, part, near, 0.0).parameters()["forcing"] / whole - 1) < 0.05


@pytest.mark.parametrize("count", [0, 1, 60])
def test_a_single_step_of_constant_values_keeps_a_spread(count):
    geometry, window, points = patch((1, 9, 10), count)
    error = ACTIVE.condition(geometry, window, replace(points, value=0 * points.value), 0.0).standard_error()
    assert (error[:, geometry.sea] > 0.005).all()


def test_the_activity_is_saved_with_the_solver():
    assert Solver.from_settings(json.loads(json.dumps(ACTIVE.settings())), {}).activity == ACTIVE.activity


@pytest.mark.parametrize("west", [0.2, 1])
def test_the_fit_keeps_the_activity_only_for_an_uneven_field(briefly_polished, west, monkeypatch):
    monkeypatch.setattr("xspde.fitting.assessment.LEAST_GAIN", 1)
    geometry, window, points = observed(west, 1)[1]
    solver, _ = fit_solver([Sample(geometry, window, points)], FitOptions(order=1))
    assert (solver.activity is not None) == (west < 1)
