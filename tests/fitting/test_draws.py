"""Draws from the prior alone, after a fit on a gap-free field."""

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
from xspde.fitting.moments import Moments
from xspde.fitting.options import Report
from xspde.patches.archive import Contents
from xspde.patches.ledger import Ledger, open_store
from xspde.prior.stationary import Component, Kernel, Stationary
from xspde.problem import Points, Sample
from xspde.solvers.neural import Trust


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
    draws = truth.spde.simulate(32, model=truth.spde.fit(method="exact"), conditional=False)
    assert float((draws == 0).mean()) == pytest.approx(float((truth == 0).mean()), abs=0.1)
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
        assert draws[basin].mean() == pytest.approx(mapped[basin].mean(), abs=0.1)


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
