import numpy as np
import pytest
import xarray as xr
from scipy import fft

from xspde import metrics, tutorial


@pytest.fixture(scope="module")
def truth():
    return tutorial.drifting(days=32, size=48, smoothness=0.5).assign_attrs(units="m")


def noisy(field, spread, seed, members=None):
    if members:
        field = field.expand_dims(realization=members)
    return field.copy(data=field.values + np.random.default_rng(seed).normal(0, spread, field.shape))


def test_mu_is_pooled_with_no_mean_removed_and_sigma_is_its_spread_over_time(truth):
    level = xr.full_like(truth, 10.0)
    estimate = level + xr.DataArray(np.tile([1.0, 3.0], 16), dims="time")
    assert float(metrics.mu(estimate, level)) == pytest.approx(1 - np.sqrt(5) / 10)
    assert float(metrics.sigma(estimate, level)) == pytest.approx(0.1)


def test_sigma_leaves_out_steps_that_are_all_zero():
    level = xr.full_like(tutorial.rain(5, 8), 10.0) * xr.DataArray([0, 1, 1, 1, 1], dims="time")
    assert float(metrics.sigma(level + xr.DataArray([1, 1, 3, 1, 3], dims="time"), level)) == pytest.approx(0.1)


def test_resolved_scales_are_the_cut_offs_of_a_low_pass_filter(truth):
    white = noisy(0 * truth, 1, 0)
    passed = (abs(fft.fftfreq(32)) < 1 / 5)[:, None, None] & (abs(fft.fftfreq(48)) < 1 / 6.4)
    estimate = white.copy(data=fft.ifftn(fft.fftn(white.values) * passed).real)
    scales = metrics.resolved_scales(estimate.T, white)
    assert float(scales.lambda_t) == pytest.approx(5, rel=0.08)
    assert float(scales.lambda_x) == pytest.approx(6.4 * float(truth.lon.diff("lon")[0]), rel=0.08)
    assert (scales.lambda_x.units, scales.lambda_t.units) == ("degree", "day")


def test_a_perfect_map_resolves_every_scale_and_an_empty_one_none(truth):
    assert float(metrics.resolved_scales(truth, truth).lambda_t) == pytest.approx(32 / 15)
    assert metrics.resolved_scales(0 * truth, truth).lambda_x.isnull()


def test_rows_with_land_are_left_out_of_spectra(truth):
    estimate, sea = noisy(truth, 0.3, 0), (truth.lat < 38) | (truth.lon < -60)
    south = {"lat": slice(None, 38)}
    xr.testing.assert_allclose(
        metrics.spectra(estimate.where(sea), truth), metrics.spectra(estimate.sel(south), truth.sel(south))
    )
    with pytest.raises(ValueError, match="open sea"):
        metrics.spectra(estimate.where(truth.lon < -60), truth)


def test_units_order_rounding_chunks_and_a_longer_truth_do_not_change_a_score(truth):
    estimate = noisy(truth, 0.3, 0, members=4).isel(time=slice(4, 20))
    other = (100 * truth).assign_attrs(units="cm").T.isel(lat=slice(None, None, -1))
    other = other.assign_coords(lon=other.lon.astype("float32")).to_dataset(name="other")
    expected = metrics.score(estimate, truth.isel(time=slice(4, 20)))
    xr.testing.assert_allclose(metrics.score(estimate.chunk(realization=2, time=8), other), expected, atol=1e-6)
    assert expected["count"] == 16 * 48 * 48


@pytest.mark.parametrize("ratio", [0.5, 1.0])
def test_ensemble_scores_match_gaussian_theory(truth, ratio):
    members, actual = noisy(truth, ratio, 1, members=8), noisy(truth, 1, 2)
    expected = np.sqrt(2 / np.pi * (1 + ratio**2)) - ratio / np.sqrt(np.pi)
    assert float(metrics.crps(members, actual)) == pytest.approx(expected, rel=0.01)
    ranks = metrics.rank_histogram(members, actual) / truth.size
    if ratio == 1:
        assert float(metrics.spread_skill(members, actual)) == pytest.approx(1, abs=0.01)
        assert float(metrics.coverage(members, actual, level=0.8)) == pytest.approx(0.8, abs=0.01)
        np.testing.assert_allclose(ranks, 1 / 9, atol=0.005)
    else:
        assert metrics.spread_skill(members, actual) < 0.55
        assert ranks[0] > 2 * ranks[4] < ranks[-1]
        assert float(metrics.spread_skill(members, actual, noise=np.sqrt(0.75))) == pytest.approx(1, abs=0.01)


def test_a_standard_error_scores_like_the_members_it_describes(truth):
    result = xr.Dataset({"anomaly": truth, "anomaly_standard_error": xr.full_like(truth, 0.5)})
    scores = metrics.score(result, noisy(truth, 0.5, 0))
    assert float(scores.crps) == pytest.approx(0.5 / np.sqrt(np.pi), rel=0.01)
    assert float(scores.coverage) == pytest.approx(0.9, abs=0.01)
    assert float(scores.spread_skill) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lat": 20}])
def test_points_are_scored_at_their_own_positions(truth, chunks):
    tracks = tutorial.tracks(truth, noise=0.05)
    members = noisy(truth, 1e-6, 0, members=2).isel(lat=slice(None, None, -1))
    for field in (truth, members):
        scores = metrics.score(field.chunk(chunks) if chunks else field, tracks.to_dataframe())
        assert scores["count"] == tracks.size
        assert float(scores.rmse) == pytest.approx(0.05, rel=0.05)


def test_points_beyond_the_period_or_inland_are_left_out(truth):
    tracks = tutorial.tracks(truth, noise=0)
    pairs = metrics.at_points(truth.isel(time=slice(16)).where(truth.lon < -60), tracks)
    assert pairs.estimate.notnull().all()
    assert 0.15 < pairs.sizes["point"] / tracks.size < 0.35
    with pytest.raises(ValueError, match="No observation lies on the map"):
        metrics.score(truth.isel(time=slice(4)), tracks.where(tracks.time > truth.time[10].values, drop=True))


def test_mistakes_name_their_remedy(truth):
    with pytest.raises(ValueError, match="at_points"):
        metrics.rmse(truth, truth.assign_coords(lon=truth.lon + 0.05))
    with pytest.raises(ValueError, match="simulate"):
        metrics.crps(truth, truth)
    with pytest.raises(TypeError, match="select a variable"):
        metrics.mu(truth.to_dataset(), truth)
