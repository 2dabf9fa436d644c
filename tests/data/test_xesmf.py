"""Regridding with the real ESMF library, where conda has installed it."""

import numpy as np
import pytest
import xarray as xr
from data.made_up import curvilinear, regular

from xspde.data import regrid

xesmf = pytest.importorskip("xesmf", reason="needs `conda install -c conda-forge xesmf`")


def noise(like):
    return like.copy(data=np.random.default_rng(0).uniform(1, 2, like.shape))


def area_mean(field):
    return field.weighted(np.cos(np.deg2rad(field.lat))).mean(["lat", "lon"])


def test_conservative_regridding_keeps_the_global_mean():
    source = noise(regular(lat=np.arange(88.5, -90, -3), lon=np.arange(1.5, 360, 3)))
    to = regular(lat=np.arange(-87.5, 90, 5), lon=np.arange(-180.0, 180, 5))
    result = regrid(source, to, "conservative")
    assert result.notnull().all()
    np.testing.assert_allclose(area_mean(result), area_mean(source), rtol=2e-5)


def test_conservative_regridding_averages_whole_blocks_across_the_meridian():
    source = noise(regular())
    expected = source.coarsen(lat=2, lon=2).mean()
    xr.testing.assert_allclose(regrid(source.T.chunk(), expected, "conservative"), expected, atol=5e-3)


def test_conservative_regridding_from_a_curvilinear_grid_leaves_the_outside_missing():
    turned = curvilinear(centre=(43, 0), cell=0.2)
    to = regular(lat=np.linspace(42.7, 43.2, 4), lon=np.arange(-0.2, 5, 0.2))
    result = regrid((xr.zeros_like(turned) + turned.lat_rho).rename("ssh"), to, "conservative")
    # First-order weights take each cell as flat. Misplaced corners would be off by half a cell, or 0.1.
    xr.testing.assert_allclose(result[..., :3], (xr.zeros_like(to) + to.lat)[..., :3], atol=0.05, rtol=0)
    assert result[..., -3:].isnull().all()


@pytest.mark.parametrize("method", ["bilinear", "nearest_s2d", "patch"])
def test_a_regridder_and_its_file_give_what_xesmf_gives(method, tmp_path):
    source = noise(regular()).sortby("lat", ascending=False)
    to = regular(lat=np.linspace(41, 47, 7), lon=np.linspace(-2.2, 2.3, 9))
    regridder = xesmf.Regridder(source, to, method, unmapped_to_nan=True)
    expected = regridder(source)
    np.testing.assert_allclose(regrid(source, weights=regridder), expected, rtol=1e-6)
    np.testing.assert_allclose(regrid(source, to, weights=regridder.to_netcdf(tmp_path / "w.nc")), expected, rtol=1e-6)
