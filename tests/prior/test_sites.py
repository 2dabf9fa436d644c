from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import patch, solver_of

from xspde.prior.sites import covariance, mixing
from xspde.prior.triangles import unpacked
from xspde.problem import Points

PLACES = np.array([(4.2, 5.1), (4.3, 4.9), (6.0, 8.0)])


def series(places, steps=5):
    return np.c_[np.repeat(np.arange(steps), len(places)), np.tile(places, (steps, 1))]


def errors_of(points):
    geometry, window, _ = patch()
    solver = replace(solver_of(lasting=0.75), noise=dict.fromkeys(points.sources, 2.0))
    evidence = solver.system(geometry, window, points, 0.0, torch.empty(0)).evidence
    return np.diag(evidence.variance) + sum((part.matrix @ part.matrix.T).toarray() for part in evidence.shared)


def test_a_station_shares_its_offset_with_itself_alone_in_the_fit_and_in_the_solver():
    position, expected = series(PLACES), np.tile(np.eye(3), (5, 5))
    matrix, _ = mixing(position)
    np.testing.assert_array_equal((matrix @ matrix.T).toarray(), expected)
    fitted = unpacked(covariance(torch.from_numpy(position[None, :, 1:]), torch.ones(1, 15)))[0]
    np.testing.assert_array_equal(fitted, expected)


def test_a_station_has_the_same_offset_in_every_patch():
    position = series(PLACES)
    (whole, labels), (part, fewer) = mixing(position), mixing(position[-2:])
    np.testing.assert_array_equal((whole @ (labels % 1000))[-2:], part @ (fewer % 1000))


@pytest.mark.parametrize("count", [1, 2])
def test_stations_in_one_cell_average_their_offsets_out_but_time_does_not(count):
    position = series(PLACES[:count])
    found = errors_of(Points.of(position, np.zeros(len(position)), "stations-2"))
    np.testing.assert_allclose(found, (3 + np.eye(5)) / count)


@pytest.mark.parametrize(("source", "error"), [("grid", np.nan), ("stations", 2.0)])
def test_images_and_stated_errors_stay_white(source, error):
    points = Points.of(series(PLACES[:1]), np.zeros(5), source)
    np.testing.assert_allclose(errors_of(replace(points, error=np.full(5, error))), 4 * np.eye(5))
