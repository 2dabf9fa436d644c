import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data.made_up import curvilinear, never_computes, regular

from xspde.data import read_background, read_target, regrid


def linear(like):
    lat, lon = (like[next(name for name in like.coords if name.startswith(axis))] for axis in ("lat", "lon"))
    return (xr.zeros_like(like) + 2 * lat + lon + like.time.dt.day).rename("ssh").assign_attrs(units="m")


SOURCE = linear(regular())
HALVED = SOURCE.coarsen(lat=2, lon=2).mean()
INNER = regular(lat=np.linspace(42.7, 43.2, 4), lon=np.linspace(-0.4, 0.3, 5))
TURNED = curvilinear(centre=(43, 0), cell=0.2)


@pytest.mark.parametrize(("source", "to"), [(SOURCE, INNER), (SOURCE, TURNED), (linear(TURNED), INNER)])
def test_bilinear_is_exact_for_a_plane_and_lazy(source, to):
    spelled = source.transpose(*source.dims[::-1]).isel({source.dims[1]: slice(None, None, -1)})
    with never_computes():
        result = regrid(spelled.copy(data=spelled.chunk(4).data), to)
    xr.testing.assert_allclose(result, linear(to), atol=2e-3)
    assert result.attrs["units"] == "m"


def test_points_in_the_seam_and_at_the_pole_of_a_global_grid():
    source = regular(lat=np.arange(-85, 90, 10.0), lon=np.arange(5, 360, 10.0))
    result = regrid(source, pd.DataFrame({"lat": [5.0, 90.0], "lon": [0.0, -175.0]}))
    np.testing.assert_allclose(result[:, 0], source.sel(lat=5, lon=[5, 355]).mean("lon"))
    np.testing.assert_allclose(result[:, 1], source.sel(lat=85, lon=185))


def test_unmapped_cells_are_nan_and_land_does_not_bleed():
    sea = (SOURCE.lon < 0) & (SOURCE.lat > 0)
    source = xr.Dataset({"ssh": xr.ones_like(SOURCE).where(sea, 1e6), "mask_rho": sea})
    to = xr.Dataset(
        {"mask": (("lat", "lon"), [[1, 1, 1, 1], [1, 0, 1, 1]])}, {"lat": [42, 43], "lon": [-9, -2, -0.2, 2]}
    )
    np.testing.assert_allclose(regrid(source, to).ssh[0], [[np.nan, 1, 1, np.nan], [np.nan, np.nan, 1, np.nan]])


def halving():
    """Weights that average blocks of two by two cells, counted from 0, with the first cell left unmapped."""
    y, x = np.indices(SOURCE.shape[1:]).reshape(2, -1)
    rows = y // 2 * 8 + x // 2
    return np.where(rows == 0, np.nan, 0.25), rows, np.arange(len(rows))


def regridder(*args, **kwargs):
    """The parts of an xesmf.Regridder that are read: its sparse.COO weights and the output's coordinates."""
    values, rows, columns = halving()
    matrix = SimpleNamespace(data=values, coords=np.stack([rows, columns]), shape=(48, 192))
    return SimpleNamespace(weights=SimpleNamespace(data=matrix), out_coords=HALVED.coords.to_dataset())


def assert_halved(result):
    xr.testing.assert_allclose(result, HALVED.where((HALVED.lat > 40.5) | (HALVED.lon > -3.5)))


def test_a_weight_file_and_a_regridder(tmp_path):
    values, rows, columns = halving()
    path = tmp_path / "weights.nc"
    xr.Dataset({"S": ("n_s", values), "row": ("n_s", rows + 1), "col": ("n_s", columns + 1)}).to_netcdf(path)
    assert_halved(regrid(SOURCE.chunk(time=2), HALVED, weights=path))
    assert_halved(regrid(SOURCE, weights=regridder()))
    for source in (SOURCE[:, 1:], SOURCE.sortby("lon", ascending=False)):
        with pytest.raises(ValueError, match="made for"):
            regrid(source, HALVED, weights=path)


def test_conservative_weights_come_from_xesmf(monkeypatch):
    def checked(ds_in, ds_out, method, **options):
        assert method == "conservative"
        np.testing.assert_allclose(ds_in.lat_b[:, 0], np.arange(39.75, 46, 0.5))
        np.testing.assert_allclose(ds_out.lon_b[0] - 360, np.arange(-4.25, 4))
        return regridder()

    monkeypatch.setitem(sys.modules, "xesmf", SimpleNamespace(Regridder=checked))
    assert_halved(regrid(SOURCE.sortby("lat", ascending=False), HALVED, "conservative"))
    monkeypatch.setitem(sys.modules, "xesmf", None)
    with pytest.raises(ImportError, match="conda install"):
        regrid(SOURCE, HALVED, "conservative")


def test_a_background_comes_to_the_targets_cells_times_and_units():
    target = read_target(INNER[1:].sortby("lat", ascending=False).expand_dims(depth=[0, 5]))
    background = (100 * SOURCE[[0, 3, 5]]).assign_attrs(units="cm")
    with never_computes():
        lazy = read_background(background.chunk(2), target)
    np.testing.assert_allclose(lazy[0], linear(INNER)[1:])
    assert read_background(SOURCE[0], target).shape == (1, 1, 4, 5)
    layered = xr.concat([SOURCE + 9, SOURCE], xr.DataArray([5, 0], dims="depth", name="depth"))
    np.testing.assert_allclose(np.diff(read_background(layered, target), axis=0), 9)


def test_a_background_is_continued_over_its_gaps_but_must_cover_the_period():
    target = read_target(SOURCE)
    assert np.isfinite(read_background(SOURCE.where(SOURCE.lon < 0)[:, 3:], target)).all()
    with pytest.raises(ValueError, match="covers the period"):
        read_background(SOURCE[:2], target)
    with pytest.raises(ValueError, match="does not overlap"):
        read_background(SOURCE.assign_coords(lat=-SOURCE.lat), target)
