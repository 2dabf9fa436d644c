from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from solvers.problems import sample_of, solver_of

from xspde.fitting import FitOptions, sampling
from xspde.fitting.budget import Budget
from xspde.fitting.gaps import PER_THINNING, TARGETS, draw_problems
from xspde.fitting.motion import fast_drift
from xspde.fitting.procedure import stationary_solver
from xspde.problem import Window
from xspde.tutorial import patterns

SHAPE = 8, 40, 40


def carried(move, seed=0, shape=SHAPE):
    """A frozen pattern that moves by whole cells, and a sample of it under clouds."""
    rng = np.random.default_rng(seed)
    pattern = gaussian_filter(rng.standard_normal((256, 256)), 2.0, mode="wrap")
    field = np.stack([np.roll(pattern, np.multiply(move, step), (0, 1)) for step in range(shape[0])])
    field = field[:, : shape[1], : shape[2]] / pattern.std()
    position = patterns.clouds(shape, rng, 0.6, 3)
    return field, sample_of(position, shape, sampling.read(field, position) + 0.05 * rng.standard_normal(len(position)))


@pytest.mark.parametrize("seed", range(5))
def test_a_long_move_is_found_in_any_direction(seed):
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    move = np.rint(10 * np.array([np.sin(angle), np.cos(angle)])).astype(int)
    assert fast_drift([carried(move, seed)[1]], 1e4) == pytest.approx(move, abs=1)


def test_the_move_counts_in_reference_cells():
    sample = carried((-7, 9))[1]
    narrow = replace(sample, geometry=replace(sample.geometry, dx=sample.geometry.dx / 2))
    assert fast_drift([narrow], 1e4) == pytest.approx((-7, 4.5))


@pytest.mark.parametrize("move", [(0, 0), (1, -3)])
def test_a_slow_move_is_left_to_the_likelihood(move):
    assert fast_drift([carried(move)[1]], 1e4) is None


def test_a_single_step_and_a_constant_field_have_no_move():
    assert fast_drift([carried((0, 9), shape=(1, 40, 40))[1]], 1e4) is None
    assert fast_drift([sample_of(carried((0, 9))[1].points.position, SHAPE)], 1e4) is None


def test_neighbours_lie_upstream_and_downstream_of_the_same_targets():
    sample = carried((0, 9))[1]
    still, moving = (draw_problems(sample, 1e4, (4, 4), 100, np.random.default_rng(0), d) for d in ((0, 0), (0, 9)))
    np.testing.assert_array_equal(still.index[:, -TARGETS:], moving.index[:, -TARGETS:])
    for problems, speed in ((still, 0), (moving, 9)):
        near = np.s_[:, : sum(PER_THINNING)]
        lag, _, east = problems.offset[near][problems.index[near] >= 0].T
        assert lag @ east / (lag @ lag) == pytest.approx(speed, abs=2)  # the window's edge holds some back


@pytest.mark.parametrize(("drift", "cycles"), [((0, 9), False), ((0, 0), True)], ids=["drift", "cycles"])
def test_a_drift_or_cycles_add_neighbours_from_the_targets_own_place_at_distant_times(drift, cycles):
    sample = carried((0, 9), shape=(40, 20, 60))[1]

    def own_record(*options):
        problems = draw_problems(sample, 1e4, (1, 4), 100, np.random.default_rng(0), *options)
        lag, north, east = problems.offset[problems.index >= 0].T
        return np.sum((abs(lag) > 5) & (np.hypot(north, east) < 4)) / 100

    assert own_record() < 1
    assert own_record(drift, cycles) > 5


def test_the_fit_finds_a_drift_far_longer_than_the_features():
    rng, options = np.random.default_rng(0), FitOptions(order=1)
    solver = stationary_solver([carried((-4, 12))[1]], options, rng, torch.zeros(()), Budget(), effort=0.4)
    assert solver.prior.drift == pytest.approx((-4, 12), abs=0.3)


def test_the_halo_holds_what_drifts_into_a_patch():
    field, sample = carried((0, 5), shape=(8, 16, 90))
    solver = solver_of(replace(solver_of().prior.main, rate=0.03, colour=2.0), drift=(0.0, 5.0), error=0.1)
    core = Window((0, 0, 40), (8, 16, 50))
    near = sample.points[sample.points.inside(core.grow(solver.halo(sample.geometry)))]
    whole, part = (solver.condition(sample.geometry, core, points, 0.0).mean() for points in (sample.points, near))
    assert np.std(part - whole) < 0.2 * np.std(whole - field[..., 40:50])
