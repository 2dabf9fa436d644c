import numpy as np
import pytest
from data.made_up import pattern

from xspde.data import on_land, screen
from xspde.problem import Geometry, Points

SHAPE = (8, 40, 40)
T, Y, X = np.indices(SHAPE)
RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal(SHAPE)
SMOOTH = pattern(*SHAPE) + 0.05 * NOISE
CELL = np.exp(-((Y - 20) ** 2 + (X - 9) ** 2) / 2) * (T == 3)
BURSTS = (NOISE.ravel()[::-1].reshape(SHAPE) - 0.8).clip(0) ** 3

REAL = {
    "smooth": SMOOTH,
    "near a million": 1e6 + SMOOTH,
    "tiny": 1e-9 * SMOOTH,
    "constant": np.full(SHAPE, 3.0),
    "pressure that passes through 999": np.round(1005 + 8 * SMOOTH),
    "front": 10.0 * (X > 38) + 0.05 * NOISE,
    "rain cell on nothing": np.where(CELL > 0.01, 80 * CELL, 0),
    "rain cell on noise": 80 * CELL + 0.05 * NOISE,
    "flat-topped cell": np.where(CELL > 0.3, 30, SMOOTH),
    "showers": np.where(NOISE > 1, RANDOM.exponential(3, SHAPE), 0),
    "cloudbursts": BURSTS,
    "cloudbursts on noise": BURSTS + 0.05 * NOISE,
}


def as_points(values):
    return Points.of(np.stack([T, Y, X], axis=-1).reshape(-1, 3).astype(float), values.ravel())


@pytest.mark.parametrize("name", REAL)
def test_real_values_all_stay(name):
    assert screen(as_points(REAL[name])).all()


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("fill", [9999, -999, 1e20])
def test_undeclared_fill_values_go(name, fill):
    bad = np.random.default_rng(1).random(SHAPE) < 0.005
    np.testing.assert_array_equal(screen(as_points(np.where(bad, fill, REAL[name]))), ~bad.ravel())


@pytest.mark.parametrize("fill", [-999.0, 10272.15])
def test_fill_values_go_also_as_solid_clouds_and_after_a_change_of_units(fill):
    cloud = X > 12
    np.testing.assert_array_equal(screen(as_points(np.where(cloud, fill, 290 + SMOOTH))), ~cloud.ravel())


def test_spikes_go_whatever_the_order():
    random = np.random.default_rng(2)
    bad = random.random(SHAPE) < 0.01
    points = as_points(SMOOTH + bad * random.choice([-1, 1], SHAPE) * random.uniform(8, 100, SHAPE))
    keep, order = screen(points), random.permutation(len(points))
    np.testing.assert_array_equal(keep, ~bad.ravel())
    np.testing.assert_array_equal(screen(points[order]), keep[order])


def test_a_spike_beyond_a_long_tail_goes():
    bad = (T == 2) & (Y == 5) & (X % 10 == 0)
    np.testing.assert_array_equal(screen(as_points(np.where(bad, 400 + X, BURSTS))), ~bad.ravel())


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_few_points_stay(count):
    assert screen(as_points(100 * NOISE)[:count]).sum() == count


def test_points_are_on_land_only_with_no_sea_beside_them():
    sea = X[0] < 10
    points = Points.of(np.array([[0, 5, x] for x in (-3, 9.9, 10, 20.5, 39.4)]), np.ones(5))
    cells = np.ones(sea.shape)
    assert list(on_land(points, Geometry(1.0, cells, cells, sea))) == [False, False, True, True, True]
    assert not on_land(points, Geometry(1.0, cells, cells, sea, periodic=True))[-1]
