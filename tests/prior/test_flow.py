from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import patch, solver_of

from xspde.fitting.weights import pretrained
from xspde.prior.flow import flow_matrix
from xspde.prior.lattice import Lattice
from xspde.prior.stationary import Component, Kernel
from xspde.solvers.neural import Trust

DOUBLE = torch.empty(0, dtype=torch.float64)
STREAM = Component(1.0, 0.2, 2.5, 1.0, 2, flow="x")


def flow_of(stream, along, sea=None, factor=1):
    """The flow of an image, on a lattice over cells 10 km high and 5 km wide."""
    geometry, window, _ = patch((1, *(factor * n for n in stream.shape)), 0, land=False)
    geometry = replace(geometry, dx=geometry.dy / 2, sea=geometry.sea if sea is None else sea)
    lattice = Lattice(geometry, window, factor, 1e4, DOUBLE)
    return lattice.image(lattice.tensor(flow_matrix(lattice, along) @ lattice.vector(lattice.tensor(stream)).numpy()))


@pytest.mark.parametrize("factor", [1, 2])
def test_a_sloping_stream_function_has_an_even_flow_with_the_high_on_its_right(factor):
    rows, columns = np.indices((6, 8)) * float(factor)
    stream = 3 * rows + 2 * columns / 2
    np.testing.assert_allclose(flow_of(stream, "x", factor=factor), -3)
    np.testing.assert_allclose(flow_of(stream, "y", factor=factor), 2)


def test_the_two_flows_have_no_divergence():
    y, x = np.indices((24, 48)) * np.array([1, 0.5])[:, None, None]
    stream = np.sin(0.3 * y + 1) * np.cos(0.4 * x)
    stretching = np.gradient(flow_of(stream, "x"), 0.5, axis=1)[2:-2, 2:-2]
    squeezing = np.gradient(flow_of(stream, "y"), axis=0)[2:-2, 2:-2]
    assert abs(stretching + squeezing).max() < 0.02 * abs(stretching).max()


@pytest.mark.parametrize("along", "xy")
def test_a_step_across_a_wall_makes_no_flow(along):
    rows, columns = np.indices((14, 14))
    sea = (rows != 7) & (columns != 7)
    np.testing.assert_allclose(flow_of((rows > 7) + 2.0 * (columns > 7), along, sea), 0, atol=1e-12)


def test_a_flow_is_opposed_on_the_far_side_of_an_eddy_and_only_there():
    prior = replace(solver_of(STREAM, drift=(0.0, 0.0)).prior, stretch=0.0, skew=0.0)
    covariance = Kernel(prior, DOUBLE)(torch.tensor([[[0.0, 0, 0], [0, 9, 0], [0, 0, 9]]]).double())[0, 0]
    assert covariance[0] == pytest.approx(1)
    assert covariance[1] < -0.1 < 0.1 < covariance[2]


def test_a_static_flow_is_opposed_across_an_eddy_however_long_after():
    static = Component(1.0, 1.0, 1.5, 1.5, 0, flow="x", smoothings=2)
    prior = replace(solver_of(replace(STREAM, std=1e-3), static).prior, stretch=0.0, skew=0.0)
    covariance = Kernel(prior, DOUBLE)(torch.tensor([[[0.0, 0, 0], [90, 0, 0], [90, 7, 0], [90, 0, 7]]]).double())[0, 0]
    np.testing.assert_allclose(covariance[:2], 1, atol=1e-3)
    assert covariance[2] < -0.1 < 0.1 < covariance[3]


@pytest.mark.parametrize("along", "xy")
def test_a_flow_has_level_variance_at_edges_coasts_and_the_first_step(along):
    geometry, window, points = patch((10, 24, 24), count=0)
    geometry.sea[:8, :8] = False
    term = solver_of(replace(STREAM, flow=along)).system(geometry, window, points, 0.0, DOUBLE).main
    probes = np.array([(9, 14, 14), (0, 14, 14), (4, 23, 14), (4, 14, 23), (0, 23, 23), (4, 8, 4), (4, 4, 8)], float)
    white = term.spde.draw_transposed(term.reader(probes).transposed(torch.eye(len(probes)).double()))
    np.testing.assert_allclose(white.square().sum((0, 1)).sqrt(), 1, atol=0.2)


def test_a_flow_steers_itself_alike_in_both_hemispheres():
    geometry, window, points = patch((8, 16, 16), 250)
    solver = solver_of(STREAM, weights=pretrained().state_dict(), trust=Trust(swirl=1.0), error=0.1)
    north, south = (
        solver.condition(replace(geometry, latitude=np.full(geometry.shape, latitude)), window, points, 0.0)
        for latitude in (40.0, -40.0)
    )
    np.testing.assert_array_equal(north.mean(), south.mean())
    assert np.corrcoef(north.parameters()["advection_x"].ravel(), north.mean().ravel())[0, 1] > 0.3
