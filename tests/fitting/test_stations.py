import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import sample_of, solver_of

from xspde.fitting import FitOptions, sampling
from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode, blocks
from xspde.fitting.gaps import withhold
from xspde.fitting.likelihood import like_real_sites
from xspde.fitting.procedure import stationary_solver
from xspde.fitting.stations import few_stations, in_turn
from xspde.prior.stationary import Component
from xspde.problem import Points
from xspde.solvers.solver import Solver
from xspde.tutorial import patterns


def network(seed, count, shape):
    return sample_of(patterns.stations(shape, np.random.default_rng(seed), count=count), shape)


def places(points):
    return {tuple(place) for place in points.position[:, 1:]}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("steps", "folds", "turns"), [(140, 1, 7), (30, 3, 7), (30, 1, 2), (11, 3, 3)])
def test_each_turn_judges_other_stations_within_the_cost(seed, steps, folds, turns):
    shape = steps, 50, 50
    sample = network(seed, 100, shape)
    tasks = in_turn(sample, sample.window, shape, folds, 1e4, np.random.default_rng(seed))
    assert len(tasks) == turns
    assert sum(math.prod(task.window.shape) for task in tasks) <= folds * math.prod(shape)
    assert (tasks[0].window.start[0], tasks[-1].window.stop[0]) == (0, steps)
    judged = [places(task.targets) for task in tasks]
    assert len(set().union(*judged)) == sum(map(len, judged)) >= 6 * turns
    assert not any(places(task.points) & targets for task, targets in zip(tasks, judged, strict=True))


def test_a_station_is_one_piece_of_evidence_however_short_its_turn():
    shape = 9, 40, 40
    sample = network(0, 100, shape)
    task = in_turn(sample, sample.window, shape, 1, 1e4, np.random.default_rng(0))[0]
    with torch.no_grad():
        episode = Episode(solver_of(), task, torch.zeros(()))
    assert len(np.unique(np.c_[episode.position[:, 1:], blocks([episode])], axis=0)) == len(places(task.targets))


def test_nothing_is_withheld_once_every_station_is_judged():
    sample = network(0, 5, (40, 20, 20))
    kept, targets = withhold(sample, 1e4, np.random.default_rng(0), sample.points.position[:, 1:])
    assert (len(kept), len(targets)) == (len(sample.points), 0)


@pytest.mark.parametrize("steps", [1, 2, 3, 8, 12, 60])
def test_stations_are_known_however_short_their_record(steps):
    sample = network(0, 30, (steps, 20, 20))
    assert few_stations([sample]) == len(places(sample.points))


@pytest.mark.parametrize("steps", [1, 2, 8, 60])
def test_places_that_change_from_one_time_to_the_next_are_not_stations(steps):
    position = np.random.default_rng(0).uniform(0, (steps - 0.5, 39, 39), (120, 3))
    assert not few_stations([sample_of(position, (steps, 40, 40))])
    position[:, 0] = position[:, 0].round()
    assert bool(few_stations([sample_of(position, (steps, 40, 40))])) == (steps == 1)


def test_tracks_and_cloudy_images_are_not_stations():
    shape, rng = (60, 20, 20), np.random.default_rng(0)
    assert not few_stations([sample_of(patterns.tracks(shape, rng), shape)])
    assert not few_stations([sample_of(patterns.clouds(shape, rng), shape)])


@pytest.mark.parametrize("offset", [0, 0.5])
def test_offsets_of_stations_are_found_and_kept_out_of_the_map(offset):
    rng, shape = np.random.default_rng(0), (14, 30, 30)
    sample = network(0, 150, shape)
    geometry, window, position = sample.geometry, sample.window, sample.points.position
    truth = solver_of(Component(1.0, 0.3, 4.0, 3.0, 2), drift=(0.0, 0.0))
    field = truth.condition(geometry, window, sample.points[:0], 0.0).members(range(1))[0]
    station = np.unique(position[:, 1:], axis=0, return_inverse=True)[1]
    noise = offset * rng.standard_normal(150)[station] + 0.15 * rng.standard_normal(len(position))
    points = Points.of(position, sampling.read(field, position) + noise, "stations")
    options, like = FitOptions(method="exact", order=2), torch.empty(0)
    found = stationary_solver([replace(sample, points=points)], options, rng, like, Budget(None, False))

    assert found.pooled_noise * found.scale == pytest.approx(math.hypot(offset, 0.15), rel=0.25)
    assert found.pooled_noise * found.scale * found.lasting**0.5 == pytest.approx(offset, rel=0.25)
    assert Solver.from_settings(found.settings(), {}).lasting == found.lasting
    mapped = sampling.read(found.condition(geometry, window, points, 0.0).mean(), position)
    assert np.std(mapped - (points.value - noise)) < 0.7 * noise.std()


def test_the_neighbours_likelihood_tells_the_weather_from_a_rough_lasting_map(monkeypatch):
    rng, shape = np.random.default_rng(0), (16, 30, 30)
    sample = sample_of(patterns.stations(shape, rng, count=60), shape)
    geometry, window, position = sample.geometry, sample.window, sample.points.position
    truth = solver_of(Component(0.5, 0.5, 4.0, 4.0, 2), Component(1.0, 1.0, 1.0, 3.0, 0), drift=(0.0, 0.0))
    field = truth.condition(geometry, window, sample.points[:0], 0.0).members(range(1))[0]
    points = Points.of(position, sampling.read(field, position) + 0.05 * rng.standard_normal(len(position)), "stations")
    samples, options = [replace(sample, points=points)], FitOptions(method="exact", order=2)

    def error_of_the_changes():
        found = stationary_solver(samples, options, copy.deepcopy(rng), torch.empty(0), Budget(None, False))
        return (found.condition(geometry, window, points, 0.0).mean() - field).var(0).mean() ** 0.5

    error = error_of_the_changes()
    monkeypatch.setattr("xspde.fitting.likelihood.STATION_WEIGHT", 0.0)
    assert error < 0.95 * error_of_the_changes()


@pytest.mark.parametrize(("noise", "offsets", "kept"), [(0.3, 2.5, True), (0.3, 0.3, False), (0.12, 2.5, False)])
def test_small_offsets_and_those_of_stations_with_hardly_any_noise_are_left_out(noise, offsets, kept):
    assert like_real_sites(noise, offsets) == kept
