import numpy as np
import pytest

from xspde.prior.noise import label_of, normal_for, white_noise


def box(start, stop):
    return tuple(np.arange(a, b) for a, b in zip(start, stop, strict=True))


def test_overlapping_boxes_draw_the_same_noise():
    large, small = (
        white_noise(3, (1,), box((-9, -40, 0), (12, 50, 70))),
        white_noise(3, (1,), box((-2, -5, 31), (9, 33, 65))),
    )
    np.testing.assert_array_equal(large[7:18, 35:73, 31:65], small)


def test_noise_is_white_within_and_between_tiles_seeds_and_keys():
    first, second, third = (
        white_noise(*key, box((-8, -32, 0), (8, 32, 64))) for key in [(0, (0,)), (1, (0,)), (0, (1,))]
    )
    assert first.std() == pytest.approx(1, abs=0.02)
    for other in (second, third, np.roll(first, 8, 0), np.roll(first, 32, 1), np.roll(first, 1, 2)):
        assert abs(np.mean(first * other)) < 0.025


def test_observation_errors_are_independent_normals():
    labels = label_of(np.indices((20, 50, 50)).reshape(3, -1).T - 10)
    first, second = normal_for(labels, 0, (0, 1)), normal_for(labels, 0, (0, 2))
    assert (first.mean(), first.std(), np.mean(first**4) / 3) == pytest.approx((0, 1, 1), abs=0.04)
    assert max(abs(np.mean(first * other)) for other in (second, np.roll(first, 1), np.roll(first, 50))) < 0.02
