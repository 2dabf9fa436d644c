import numpy as np
import pytest
from scipy.ndimage import distance_transform_cdt, gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from xspde.shore import WIDTH, with_shore


def bodies(water, periodic):
    cell = np.arange(water.size).reshape(water.shape)
    pairs = [(cell[:-1], cell[1:]), (cell, np.roll(cell, 1, 1)) if periodic else (cell[:, :-1], cell[:, 1:])]
    a, b = (np.concatenate([ends.ravel() for ends in side]) for side in zip(*pairs, strict=True))
    wet = water.ravel()[a] & water.ravel()[b]
    return connected_components(coo_array((wet[wet], (a[wet], b[wet])), (water.size,) * 2))[1].reshape(water.shape)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_shore_joins_no_bodies_of_water_and_makes_no_new_one(periodic):
    rng = np.random.default_rng(0)
    for _ in range(150):
        height = gaussian_filter(rng.standard_normal(rng.integers(2, 30, 2)), rng.uniform(0, 2), mode="wrap")
        sea = height > np.quantile(height, rng.uniform(0.1, 0.9))
        domain = with_shore(sea, periodic)
        before, after = bodies(sea, periodic), bodies(domain, periodic)
        assert domain[sea].all()
        assert len(set(before[sea])) == len(set(after[sea])) == len(set(after[domain]))


def test_a_continent_gives_way_by_the_width_and_a_small_island_altogether():
    sea = np.ones((30, 40), bool)
    sea[:, 20:] = False
    expected = distance_transform_cdt(~sea) <= WIDTH
    sea[10:15, 5:10] = False
    np.testing.assert_array_equal(with_shore(sea, False), expected)


@pytest.mark.parametrize("across", [1, 2])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_thin_wall_with_open_ends_keeps_its_length(across, slope):
    rows, columns = np.indices((20, 24))
    wall = (abs(rows - 10) < 6) & np.isin(columns - slope * rows, range(3, 3 + across))
    np.testing.assert_array_equal(with_shore(~wall, False), ~wall)


def test_the_shore_runs_on_across_a_periodic_seam():
    sea = np.zeros((4, 30), bool)
    sea[:, :5] = True
    assert with_shore(sea, True)[:, -WIDTH:].all()
    assert not with_shore(sea, False)[:, -WIDTH:].any()


def test_land_alone_stays_land():
    assert not with_shore(np.zeros((5, 5), bool), False).any()
