"""Real files with awkward grids, names and calendars: each is mapped with some values withheld.

To keep the tests quick the files are cropped, and one model, fitted on the storm, serves them all.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data.made_up import rescaled
from doubles import in_haste, without_folds

import xspde

FILES = Path(__file__).parents[2] / "shared" / "files"

pytestmark = [
    pytest.mark.skipif(not FILES.is_dir(), reason="the real files in ../shared/files are not here"),
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
    pytest.mark.filterwarnings("error::xspde.solvers.conjugate.ConvergenceWarning"),
]


@pytest.fixture(scope="module")
def model():
    storm = xr.open_dataset(FILES / "storm_temperature_empty_step.cdf").t[:8]
    gappy = storm.where(np.random.default_rng(0).random(storm.shape) < 0.8)
    with in_haste(), without_folds():
        return gappy.spde.fit(method="exact", alpha=2, order=1)


def rms(difference):
    return float(np.sqrt(np.nanmean(np.asarray(difference, float) ** 2)))


def check_filling(model, dataset, name, limit, mask=None):
    """Hide 15 % of the values. The error there must be under `limit` times the field's spread in space."""
    truth = dataset[name]
    hidden = truth.copy(data=np.random.default_rng(0).random(truth.shape) < 0.15)
    gappy = dataset.assign({name: truth.where(~hidden)})
    # A Dataset's result has a standard error, which costs several maps; only ROMS needs its Dataset.
    caller = gappy if "mask_rho" in gappy else gappy[name]
    mapped = xr.merge([caller.spde.interpolate(var=name, mask=mask, model=rescaled(model, caller, var=name))])[name]
    assert mapped.dims == truth.dims
    spread = float(truth.where(mapped.notnull()).std(truth.dims[-2:]).mean())
    assert rms((mapped - truth).where(hidden)) < limit * spread
    return mapped


def check_mapping(model, kept, withheld, name, limit, **grid):
    """Map `kept`. `withheld` has columns time, lat, lon and value, whose spread `limit` is a share of."""
    target = xspde.grid(kept, var=name, **grid)
    mapped = target.spde.interpolate(kept, model=rescaled(model, target))
    assert mapped.notnull().all()
    withheld = withheld.assign(lon=(withheld.lon - mapped.lon[0].item()) % 360 + mapped.lon[0].item()).dropna()
    found = mapped.interp({axis: ("point", withheld[axis].to_numpy()) for axis in mapped.dims})
    assert found.notnull().mean() > 0.9
    assert rms(found.values - withheld.value) < limit * withheld.value.std()


def as_rows(value, time, lat, lon):
    columns = xr.broadcast(value, time, lat, lon)
    return pd.DataFrame(
        {key: c.values.ravel() for key, c in zip(("value", "time", "lat", "lon"), columns, strict=True)}
    )


def test_roms_land_comes_from_its_mask(model):
    dataset = xr.open_dataset(FILES / "roms_nordic_curvilinear.nc").isel(s_rho=[0, -1])
    mapped = check_filling(model, dataset, "temp", 0.3)
    assert (mapped.isnull() == (dataset.mask_rho < 0.5)).all()


def test_nemo_months_across_the_date_line(model):
    dataset = xspde.open_observations(FILES / "nemo_tos_*.nc").isel(y=slice(230, 270), x=slice(85, 130))
    sea = dataset.tos.notnull().any("time_counter")
    assert dataset.nav_lon.min() < -179 < 179 < dataset.nav_lon.max()
    assert (check_filling(model, dataset, "tos", 0.1, mask=sea).notnull() == sea).all()


def test_yearly_air_temperature_in_a_360_day_calendar(model):
    dataset = xr.open_dataset(FILES / "um_air_temperature_360day.nc").isel(time=slice(6))
    assert check_filling(model, dataset, "air_temperature", 0.1).notnull().all()


def test_one_stereographic_image(model):
    dataset = xr.open_dataset(FILES / "toa_brightness_stereographic.nc").isel(y=slice(60), x=slice(60))
    with pytest.warns(UserWarning, match="mask="):
        assert check_filling(model, dataset, "data", 0.6).notnull().all()


def test_packed_levels_round_the_pole(model):
    dataset = xr.open_dataset(FILES / "ecmwf_packed_int16_global.nc").isel(
        latitude=slice(0, 60, 3), longitude=slice(0, None, 3)
    )
    assert check_filling(model, dataset, "z", 0.1, mask=True).notnull().all()


def test_a_storm_with_an_empty_step(model):
    dataset = xr.open_dataset(FILES / "storm_temperature_empty_step.cdf").isel(timestep=slice(12, 22))
    mapped = check_filling(model, dataset, "t", 0.15)
    assert (mapped.isnull().sum(["lat", "lon"]) == 224).all()
    assert rms(mapped[5] - dataset.t[[4, 6]].mean("timestep")) < rms(dataset.t[4] - dataset.t[6].values)


def test_monthly_global_sea_temperature(model):
    dataset = xr.open_dataset(FILES / "ipsl_tos_global_monthly.nc").isel(time=slice(8), lat=slice(34, 50))
    assert (check_filling(model, dataset, "tos", 0.1).isnull() == dataset.tos.isnull()).all()


@pytest.mark.parametrize("name", ["source_sst_1deg", "result_sst_2deg", "result_sst_stereographic"])
def test_single_sea_temperature_maps(model, name):
    dataset = xr.open_dataset(FILES / f"esmf_{name}.nc")
    dataset = dataset.isel(lat=slice(30, 50), lon=slice(100), missing_dims="ignore")
    check_filling(model, dataset, "SST", 0.1, mask=True)


def test_scattered_points_onto_a_grid_with_no_field(model):
    points = xr.open_dataset(FILES / "esmf_result_sst_points.nc")
    grid = xr.open_dataset(FILES / "esmf_weights_target_grid_96x144.nc").isel(lat=slice(14, 30), lon=slice(60, 110))
    withheld = np.arange(points.sizes["n_points"]) % 10 == 0
    kept, withheld = points.isel(n_points=~withheld), points.isel(n_points=withheld)
    mapped = grid.spde.interpolate(kept, model=rescaled(model, grid, kept))
    found = xspde.regrid(mapped.SST, withheld)
    assert found.count() > 20
    assert rms(found - withheld.SST) < 0.2 * found.std()


def test_a_csv_file_of_tracks(model):
    rows, name = pd.read_csv(FILES / "altimetry_north_sea.csv"), "significant_wave_height"
    out = rows.index // 5 % 6 == 3
    withheld = rows[out].assign(time=pd.to_datetime(rows.date), value=rows[name])
    check_mapping(model, rows[~out], withheld, name, 0.4, resolution=0.25, freq="6h")


def test_a_day_of_global_altimetry(model):
    track = xr.open_dataset(FILES / "cmems_l3_jason1_global.nc")
    track = track.isel(time=((abs(track.latitude + 40) < 8) & (abs(track.longitude - 30) < 20)).values)
    out = np.arange(track.sizes["time"]) % 8 == 4
    withheld = as_rows(track.sla_filtered, track.time, track.latitude, track.longitude)[out]
    check_mapping(model, track.isel(time=~out), withheld, "sla_filtered", 0.4, resolution=0.25, freq="1D")


def test_a_swath_with_its_time_among_the_data_variables(model):
    swath = xr.open_dataset(FILES / "swot_swath_simulated.nc").isel(num_lines=slice(2000, 2150))
    out = xr.DataArray(np.arange(150) // 5 % 5 == 2, dims="num_lines")
    withheld = as_rows(swath.ssh_karin_filt.where(out), swath.time, swath.latitude, swath.longitude)
    kept = swath.assign(ssh_karin_filt=swath.ssh_karin_filt.where(~out))
    check_mapping(model, kept, withheld, "ssh_karin_filt", 0.3, resolution=0.05, freq="1D")


def test_argo_profiles(model):
    profiles = xr.open_dataset(FILES / "argo_5900446_prof.nc")
    with pytest.raises(ValueError, match=r"isel\(N_LEVELS=0\)"):
        xspde.grid(profiles, 1, "30D").spde.interpolate(profiles, var="TEMP")
    surface, out = profiles.isel(N_LEVELS=0), np.arange(215) % 7 == 3
    withheld = as_rows(surface.TEMP, surface.JULD, surface.LATITUDE, surface.LONGITUDE)[out]
    check_mapping(model, surface.isel(N_PROF=~out), withheld, "TEMP", 0.4, resolution=1, freq="20D")


@pytest.mark.parametrize("name", ["2deg", "points", "stereographic"])
def test_bilinear_regridding_matches_esmf(name):
    expected = xr.open_dataset(FILES / f"esmf_result_sst_{name}.nc")
    found = xspde.regrid(xr.open_dataset(FILES / "esmf_source_sst_1deg.nc", chunks={}), expected)
    np.testing.assert_allclose(found.SST, expected.SST, atol=0.01)


def test_a_weight_file_written_by_xesmf():
    def field(grid):
        return np.cos(np.deg2rad(grid.lat)) * np.sin(np.deg2rad(grid.lon)) + grid.lat / 90

    source = xr.Dataset(coords={"lat": np.linspace(-90, 90, 192), "lon": 1.25 * np.arange(288)})
    target = xr.open_dataset(FILES / "esmf_weights_target_grid_96x144.nc")
    found = xspde.regrid(field(source).T.chunk(), target, weights=FILES / "esmf_weights_bilinear_192x288_to_96x144.nc")
    np.testing.assert_allclose(found, field(target), atol=1e-3)
