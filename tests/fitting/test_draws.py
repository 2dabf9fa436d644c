"""Draws from the prior alone, after a fit on a gap-free field."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from data.made_up import rescaled
from solvers.problems import MAIN, OTHERS, patch, solver_of

import xspde
from xspde import tutorial
from xspde.api.archives import Writer
from xspde.api.reading import read_inputs
from xspde.fitting import moments
from xspde.fitting.likeness import likeness
from xspde.fitting.moments import Moments
from xspde.fitting.options import Report
from xspde.patches.archive import Contents
from xspde.patches.ledger import Ledger, open_store
from xspde.prior.stationary import Component, Kernel, Stationary
from xspde.problem import Points, Sample
from xspde.solvers.free import Likeness
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver


def assert_alike(draws, truth, apart=1.0):
    assert float(draws.var()) == pytest.approx(float(truth.var()), rel=0.3)
    assert float(draws.var("time").mean()) == pytest.approx(float(truth.var("time").mean()), rel=0.3)
    for dim in truth.dims:
        assert float((draws.diff(dim) ** 2).mean()) == pytest.approx(float((truth.diff(dim) ** 2).mean()), rel=0.3)
    assert float((draws - truth).var("time").mean()) > apart * float(truth.var("time").mean())


def test_the_moments_are_what_dense_draws_from_the_kernel_measure():
    geometry, window, _ = patch((6, 5, 5), land=False)
    geometry, like = replace(geometry, dx=geometry.dy), torch.zeros((), dtype=torch.float64)
    kernel, rng = Kernel(Stationary((MAIN, *OTHERS), 0.4, 0.1, (0.2, -0.4)), like), np.random.default_rng(0)
    cells = torch.from_numpy(np.argwhere(np.ones(window.shape)) * 1.0)
    fields = rng.multivariate_normal(np.zeros(len(cells)), kernel(cells[None])[0].numpy(), 600)
    samples = [Sample(geometry, window, None, field.reshape(window.shape)) for field in fields]
    found = Moments.of(samples, 1e4, 1.0, None, rng, like)
    expected, measured = found.expected(kernel), found.value * moments.ON_LATTICE
    np.testing.assert_allclose(expected[1:6], measured[1:6], rtol=0.05)
    # The last moment adds the variance of the broad component's mean over the record.
    broad = Kernel(Stationary(OTHERS[:1]), like)(cells[None, ::25])
    assert float(expected[6] - expected[5]) == pytest.approx(float(broad.mean()), rel=0.02)


def test_draws_of_a_drifting_pattern_have_its_variance_and_roughness(uncalibrated):
    truth = tutorial.drifting(40, 32)
    assert_alike(truth.spde.simulate(16, model=truth.spde.fit(method="exact"), conditional=False), truth)


def test_draws_of_a_current_have_them_also_where_the_network_steers_its_maps(monkeypatch):
    monkeypatch.setattr("xspde.fitting.training.DEFAULT_EPISODES", {True: 1})
    truth = tutorial.jet(20, 40, 4).differentiate("lat")
    model = truth.spde.fit(order=2)
    assert model.attributes["xspde_flow"] == "x"
    assert model.report.steps == 1
    assert np.isfinite(model.history.to_dataarray()[:, -1]).all()
    model = replace(model, solver=replace(model.solver, trust=Trust(swirl=1.5)))
    assert_alike(truth.spde.simulate(16, model=model, conditional=False), truth)


def test_draws_of_rain_have_them_and_its_dry_share(uncalibrated):
    truth = tutorial.rain(40, 48)
    model = truth.spde.fit(method="exact")
    for seed in range(3):
        draws = truth.spde.simulate(32, model=model, seed=seed, conditional=False)
        assert float((draws == 0).mean()) == pytest.approx(float((truth == 0).mean()), abs=0.05)
        assert float(draws.mean()) == pytest.approx(float(truth.mean()), rel=0.15)
        assert_alike(draws, truth)


def test_draws_keep_each_basins_mean_where_a_moving_component_holds_part_of_it():
    geometry, window, _ = patch((12, 10, 21), land=False)
    geometry = replace(geometry, sea=np.broadcast_to(np.arange(21) != 10, geometry.shape))
    # Most observations are of the first step, whose values are the only ones below zero in the west.
    position = np.argwhere(np.ones(window.shape) * geometry.sea) * 1.0
    position = position[(position[:, 0] == 0) | (np.arange(len(position)) % 7 == 0)]
    points = Points.of(position, np.where(position[:, 0] == 0, -2.0, 2.0) * np.sign(10 - position[:, 2]))
    posterior = solver_of(replace(MAIN, std=0.3)).condition(geometry, window, points, 0.0)
    draws, mapped = posterior.members(range(32), conditional=False), posterior.mean()
    for basin in (np.s_[..., :10], np.s_[..., 11:]):
        assert abs(mapped[basin].mean()) > abs(points.value[points.position[:, 2] < 10].mean()) + 0.3
        np.testing.assert_allclose(draws[basin].mean((1, 2, 3)), mapped[basin].mean(), atol=0.01)


def densely_observed(solver, truth):
    geometry, window, _ = patch(truth.shape, land=False)
    return solver.condition(geometry, window, Points.of(np.argwhere(np.ones(truth.shape)) * 1.0, truth.ravel()), 0.0)


def drawn_from(solver, shape, seed=7):
    geometry, window, none = patch(shape, count=0, land=False)
    return solver.condition(geometry, window, none, 0.0).members(range(1), seed, conditional=False)[0]


@pytest.mark.parametrize("seed", range(3))
def test_draws_keep_a_front_that_only_the_moving_components_can_hold_but_no_passing_eddies(seed):
    solver = solver_of(MAIN, Component(0.4, 1.0, 1.0, 30.0, 0), drift=(0.0, 0.0))
    eddies, front = drawn_from(solver, (20, 16, 16), seed), 3 * np.sign(np.arange(16) - 7.5)
    kept, passing = (densely_observed(solver, truth).resting()[0] for truth in (eddies + front, eddies))
    assert np.diff(kept)[:, 7].mean() == pytest.approx(6, rel=0.25)
    assert np.diff(passing).var() < 0.1 * np.diff(eddies.mean(0)).var()


@pytest.mark.parametrize(("main", "others"), [(0.6, 1.0), (1.5, 0.7), (1.0, 1.8)])
def test_the_likeness_makes_up_for_components_that_are_too_weak_or_too_strong(main, others):
    broad = Component(1.0, 1.0, 3.0, 6.0, 2)
    truth = drawn_from(solver_of(replace(MAIN, std=main), replace(broad, std=others)), (80, 16, 16))
    geometry, window, _ = patch(truth.shape, land=False)
    samples = [Sample(geometry, window, None, truth)]
    solver = solver_of(MAIN, broad)
    found = likeness(solver, samples, np.random.default_rng(0), torch.zeros(()))

    def worst_miss(solver):
        draws = densely_observed(solver, truth).members(range(16), conditional=False).swapaxes(0, 1)
        return abs(np.divide(moments.measured(draws), moments.measured(truth)) - 1).max()

    assert worst_miss(replace(solver, likeness=found)) < 0.15 < 0.3 < worst_miss(solver)


def test_a_likeness_is_saved_and_changes_free_draws_alone():
    plain, changed = solver_of(), solver_of(likeness=Likeness(2.0, 2.0))
    assert Solver.from_settings(json.loads(json.dumps(changed.settings())), {}).likeness == changed.likeness
    before, after = (solver.condition(*patch(), 0.0) for solver in (plain, changed))
    np.testing.assert_array_equal(after.members(range(2)), before.members(range(2)))
    fresh = [posterior.members(range(2), conditional=False) - posterior.resting() for posterior in (before, after)]
    np.testing.assert_allclose(fresh[1], 2 * fresh[0], atol=1e-4)


def test_a_file_with_no_likeness_gets_none_and_so_keeps_the_token_that_its_archives_know():
    settings = solver_of().settings()
    assert "likeness" not in settings
    assert Solver.from_settings(settings, {}).likeness == Likeness()


def test_a_constant_field_gives_finite_draws(hasty):
    truth = 0 * tutorial.drifting(6, 12) + 3
    np.testing.assert_allclose(
        xspde.simulate(truth, 2, model=xspde.fit(truth, method="exact"), conditional=False), 3, 1e-5
    )


def test_draws_of_a_record_in_several_patches_count_its_slow_changes_once():
    slow = Component(2.0, 0.05, 3.0, 30.0, order=2, factor=2, stride=2)
    report, grid = Report("exact", False, 0, 0.3), tutorial.drifting(480, 8)
    model = rescaled(xspde.Model(solver_of(MAIN, slow), report, "", "", 1.0, (1.0, 1.0)), grid)
    truth = grid.spde.simulate(1, model=model, conditional=False, patch={"time": 480}).isel(realization=0, drop=True)
    draws = truth.spde.simulate(16, model=model, seed=1, conditional=False, patch={"time": 40})
    assert float(draws.var("time").mean()) == pytest.approx(float(truth.var("time").mean()), rel=0.15)
    assert_alike(draws, truth, apart=0.5)


def steady_over(period, grid):
    """A model whose moving components hold all that changes within that many steps."""
    model = xspde.Model(solver_of(period=period), Report("exact", False, 0, 0.3), "", "", 1.0, (1.0, 1.0))
    return rescaled(model, grid)


def patterned_trend(steps):
    grid = tutorial.drifting(steps, 8)
    return grid.copy(data=np.multiply.outer(np.linspace(-4, 4, steps), np.linspace(-1, 1, 8) * np.ones((8, 1))))


def test_patches_add_no_trend_that_the_model_already_holds():
    truth = patterned_trend(80)
    whole, cut = (
        truth.spde.simulate(16, model=steady_over(80, truth), conditional=False, patch={"time": steps})
        for steps in (80, 20)
    )
    assert float(cut.var("time").mean()) == pytest.approx(float(whole.var("time").mean()), rel=0.05)
    assert float((cut - whole).var("time").mean()) < 0.02 * float(truth.var("time").mean())


def test_draws_follow_changes_slower_than_the_fitted_period():
    truth = patterned_trend(160)
    draws = truth.spde.simulate(16, model=steady_over(45, truth), conditional=False, patch={"time": 20})
    assert float(xr.corr(draws.mean("realization"), truth)) > 0.8


def test_an_extended_archive_of_draws_is_the_same_as_a_fresh_one(tmp_path):
    truth = patterned_trend(100).to_dataset()
    model = steady_over(60, truth)

    def written(data, name):
        inputs = read_inputs(data, None, var=None, mask=None, barrier=True, noise=None, background=None, screen=True)
        writer = Writer(data, None, inputs, Contents(False, 2, 0, False), model, {"time": 10})
        return writer.to_zarr(Ledger(open_store(tmp_path / name))).load()

    written(truth.isel(time=slice(80)), "grown")
    xr.testing.assert_allclose(written(truth, "grown"), written(truth, "fresh"), atol=0.02)


def test_a_fit_records_its_period(hasty, uncalibrated):
    assert tutorial.drifting(7, 12).spde.fit(method="exact").solver.period == 7
