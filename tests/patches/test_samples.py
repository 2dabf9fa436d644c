import math

import dask.array as da
import numpy as np
import pytest
from doubles import gappy, scattered, wave

from xspde.api.reading import read_inputs
from xspde.data import read_sources
from xspde.patches import samples
from xspde.patches.samples import observed_samples, truth_samples


@pytest.fixture
def small_budget(monkeypatch):
    for name, value in {"CELLS": 16_000, "POINTS": 4000, "TRUTH_CELLS": 16_000, "WINDOW_STEPS": 8}.items():
        monkeypatch.setattr(samples, name, value)


def test_small_data_are_fitted_whole_with_the_observations_around_them():
    obs = scattered(wave(30))
    (sample,) = observed_samples(read_inputs(wave(30)[5:25], obs))
    assert sample.window.shape == (20, 20, 28) and len(sample.points) == len(obs)


def test_an_archive_is_sampled_without_being_read(small_budget):
    data, read = gappy(wave(400)).where(wave().lon > -38.6), set()

    def reading(block, block_id=None):
        read.add(block_id)
        return block

    lazy = data.copy(data=da.map_blocks(reading, data.chunk(time=4).data, meta=np.empty((0, 0, 0))))
    chosen = observed_samples(read_inputs(lazy))
    assert len(read) < 25
    assert np.ptp([sample.window.start[0] for sample in chosen]) > 250
    assert 2000 < sum(len(sample.points) for sample in chosen) <= 4000
    for sample, loaded in zip(chosen, observed_samples(read_inputs(data)), strict=True):
        np.testing.assert_array_equal(sample.points.value, loaded.points.value)
        assert not sample.geometry.sea[:, :6].any()


def test_observations_in_one_corner_of_an_archive_are_found(small_budget):
    obs = scattered(wave(5, 6, 6), 200)
    assert max(len(sample.points) for sample in observed_samples(read_inputs(wave(400), obs))) == 200


def test_a_fit_sees_no_outliers_and_no_background():
    obs = scattered(wave()) + 10
    obs[7] = 9999
    (sample,) = observed_samples(read_inputs(wave(), obs, background=10.0))
    assert len(sample.points) == len(obs) - 1 and abs(sample.points.value).max() < 1


def test_only_gap_free_values_are_a_truth():
    field = wave().where(wave().lon > -38.6)
    (sample,) = truth_samples(read_inputs(field), None)
    np.testing.assert_array_equal(sample.truth, field)
    field[9, 5, 20] = np.nan
    assert truth_samples(read_inputs(field), None) is None


def test_a_long_simulation_is_sampled_with_the_pattern_from_another_period(small_budget):
    inputs = read_inputs(wave(100).chunk(time=10))
    tracks = scattered(wave())
    pattern = read_sources(
        tracks.assign_coords(time=tracks.time + np.timedelta64(900, "D")), inputs.target, pattern=True
    )
    chosen = truth_samples(inputs, pattern)
    assert len(chosen) == 4 and sum(math.prod(sample.window.shape) for sample in chosen) <= 16_000
    for sample in chosen:
        np.testing.assert_array_equal(
            sample.truth, wave(100)[*map(slice, sample.window.start, sample.window.stop, strict=True)]
        )
        assert len(sample.points) and sample.points.position[:, 0].min() >= 900
