import numpy as np
import pytest
import torch

from xspde.prior.passes import covariance, has_passes, mixing
from xspde.prior.triangles import unpacked
from xspde.problem import Geometry, Points

WIDTHS = np.array([0.01, 2.0, 1.5])


def grid(periodic=False):
    cell = np.full((20, 40), 1e4)
    return Geometry(86400.0, cell, cell, cell > 0, periodic=periodic)


def shared(geometry, position):
    matrix, _ = mixing(geometry, position, WIDTHS)
    return (matrix @ matrix.T).toarray()


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_that_is_solved_has_the_covariance_that_is_fitted(seed):
    position = np.random.default_rng(seed).uniform(-3, 3, (80, 3)) * WIDTHS
    fitted = unpacked(covariance(torch.from_numpy(position / WIDTHS)[None], torch.ones(1, 80)))[0].numpy()
    np.testing.assert_allclose(shared(grid(), position), fitted, atol=0.12)
    assert shared(grid(), position).sum() == pytest.approx(fitted.sum(), rel=0.05)


def test_the_noise_is_shared_across_the_seam_of_a_periodic_grid():
    position = np.array([(0, 5, 39.8), (0, 5, 0.1), (0, 5, -0.2)])
    assert shared(grid(periodic=True), position)[0] == pytest.approx([1, 0.98, 1], abs=0.01)
    assert shared(grid(), position)[0, 1] == 0


def test_a_point_meets_the_same_knots_in_every_patch():
    position = np.random.default_rng(0).uniform(0, 10, (30, 3))
    (whole, labels), (part, fewer) = (mixing(grid(), p, WIDTHS) for p in (position, position[20:]))
    np.testing.assert_allclose((whole @ (labels % 1000))[20:], part @ (fewer % 1000))


def test_only_tracks_with_times_of_day_have_passes():
    position, value = np.random.default_rng(0).uniform(0, 10, (200, 3)), np.zeros(200)
    assert has_passes(Points.of(position, value, "track-2"))
    assert not has_passes(Points.of(position, value, "stations"))
    assert not has_passes(Points.of(np.c_[position[:, 0].round(), position[:, 1:]], value, "track"))
