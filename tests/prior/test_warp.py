from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from xspde.prior.warp import Warp
from xspde.problem import Points


@pytest.mark.parametrize("seed", range(20))
def test_the_inverse_undoes_the_warp_and_keeps_the_order(seed):
    rng = np.random.default_rng(seed)
    warp = Warp(rng.uniform(0.25, 0.8), rng.choice([0, rng.exponential()]), rng.lognormal())
    amount = np.sort(np.r_[0, rng.standard_normal(50) ** 3])
    z = warp.forward(amount)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(warp.inverse(z), amount, atol=1e-10)
    np.testing.assert_allclose(warp.inverse(z, bounded=True), amount.clip(0), atol=1e-10)
    assert not warp.inverse(z, bounded=True)[amount <= 0].any()


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("warp", [Warp(0.25), Warp(0.55, gain=2.0), Warp(0.35, knee=0.5)])
def test_the_moments_are_those_of_a_warped_gaussian(warp, bounded):
    z, std = np.array([0.1, 0.6, 3.0]), np.array([0.4, 0.7, 0.5])
    outcomes = warp.inverse(z + std * stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)[:, None], bounded)
    np.testing.assert_allclose(warp.mean(z, std, bounded), outcomes.mean(0), rtol=0.03)
    np.testing.assert_allclose(warp.variance(z, std, bounded), outcomes.var(0), rtol=0.03)


def test_a_stated_error_follows_the_slope_and_an_unknown_one_stays_unknown():
    points = Points.of(np.zeros((3, 3)), np.array([4.0, 0.0, 9.0]))
    warped = Warp(0.5).points(replace(points, error=np.array([0.01, 0.04, np.nan])))
    np.testing.assert_allclose(warped.value, [2, 0, 3])
    np.testing.assert_allclose(warped.error, [0.01 / 4, 0.2, np.nan], rtol=1e-4)
