import numpy as np
import pytest

from xspde.nearby import Tree
from xspde.solvers.device import computing


@pytest.mark.parametrize("zeros", [0.3, 0.6, 0.9, 1.0])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_nearest_of_many_points_at_zero_are_found_while_the_solver_runs(axes, zeros):
    rng = np.random.default_rng(axes)
    points = rng.integers(0, 9, (400, axes)) * (rng.random((400, axes)) > zeros)
    places = rng.uniform(-1, 9, (20, axes))
    with computing():
        found = Tree(points).query(places, 5)[0]
    np.testing.assert_allclose(found, np.sort(np.linalg.norm(places[:, None] - points, axis=2))[:, :5])
