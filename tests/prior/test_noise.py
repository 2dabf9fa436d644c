import numpy as np
import pytest

from xspde.prior.noise import label_of, normal_for, white_noise


def box(start, stop):
    return tuple(np.arange(a, b) for a, b in zip(start, stop, strict=True))


def test_overlapping_boxes_draw_the_same_noise_whatever_the_other_keys():
    large = white_noise(3, [(0,), (1,)], *box((-9, -40, 0), (12, 50, 70)))
    small = white_noise(3, [(1,)], *box((-2, -5, 31), (9, 33, 65)))
    np.testing.assert_array_equal(large[7:18, 35:73, 31:65, 1:], small)


def test_noise_is_normal_and_white_at_every_lag_and_between_seeds_and_keys():
    noise = np.stack([white_noise(seed, [(0, 1), (1, 0)], *box((-8, -32, 0), (8, 32, 64))) for seed in (0, 1)])
    assert (noise.mean(), noise.std(), np.mean(noise**4) / 3) == pytest.approx((0, 1, 1), abs=0.02)
    correlations = np.fft.ifftn(abs(np.fft.fftn(noise)) ** 2).real.ravel()[1:] / noise.size
    # Among so many lags, chance gives up to five standard errors.
    assert abs(correlations).max() < 6 / np.sqrt(noise.size)


def test_observation_errors_are_independent_normals():
    labels = label_of(np.indices((20, 50, 50)).reshape(3, -1).T - 10)
    first, second = normal_for(labels, 0, (0, 1)), normal_for(labels, 0, (0, 2))
    assert (first.mean(), first.std(), np.mean(first**4) / 3) == pytest.approx((0, 1, 1), abs=0.04)
    assert max(abs(np.mean(first * other)) for other in (second, np.roll(first, 1), np.roll(first, 50))) < 0.02
