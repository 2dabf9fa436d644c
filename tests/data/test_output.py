import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from data.made_up import curvilinear, projected, regular

from xspde.data import read_target, to_dataset
from xspde.problem import PARAMETER_FIELDS


def result(obj, members=False, **fields):
    target = read_target(obj)
    if members:
        return to_dataset(target, {"members": np.stack([target.values] * 2)}, {"conditional": True})
    values = dict.fromkeys(("mean", "standard_error", *PARAMETER_FIELDS), 1.0) | fields
    arrays = {name: np.full(target.shape, value) for name, value in values.items()}
    return to_dataset(target, arrays, {"fitted": False, "seed": np.int64(0), "device": None, "noise": {"track": 0.1}})


def sloppy():
    field = regular().assign_attrs(units="Celsius", ancillary_variables="gone", grid_mapping="gone", valid_max=0)
    field.lat.attrs, field.lon.attrs = {"units": "degrees North", "bounds": "gone"}, {"units": "degrees"}
    return field


def bounded():
    dataset = regular().assign_attrs(units="K", standard_name="sea_surface_temperature").to_dataset()
    dataset["time"] = xr.date_range("2001-01-01", periods=6, calendar="360_day")
    return dataset.cf.add_bounds(["lat", "lon"])


INPUTS = {
    "sloppy": sloppy,
    "bounds and calendar": bounded,
    "unknown units": lambda: regular().assign_attrs(units="furlongs a fortnight", standard_name="Sea Level"),
    "depth": lambda: regular().assign_attrs(units="psu").expand_dims(depth=[0.0, 5.0], axis=1),
    "one image": lambda: regular().isel(time=0),
    "projected": projected,
    "curvilinear": curvilinear,
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("members", [False, True])
def test_results_are_strictly_cf(name, members, tmp_path):
    path, report = tmp_path / "result.nc", tmp_path / "report.txt"
    result(INPUTS[name](), members).to_netcdf(path)
    CheckSuite.load_all_available_checkers()
    passed, crashed = ComplianceChecker.run_checker(str(path), ["cf:1.11"], 0, "strict", output_filename=str(report))
    assert passed, report.read_text()
    assert not crashed


@pytest.mark.parametrize("make", [bounded, projected, curvilinear])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_results_go_to_zarr_whatever_the_input_was_stored_in(make, zarr_format, tmp_path):
    packing = {"ssh": {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32767}}
    xr.merge([make()]).to_zarr(tmp_path / "in", zarr_format=2, encoding=packing, consolidated=False)
    written = result(xr.open_zarr(tmp_path / "in", consolidated=False), mean=5.0)
    written.to_zarr(tmp_path / "out", zarr_format=zarr_format, consolidated=False)
    read = xr.open_zarr(tmp_path / "out", consolidated=False, decode_coords="all")
    xr.testing.assert_equal(read.ssh, written.ssh)
    assert (read.ssh == 5).all()


@pytest.mark.parametrize("angle", [30, -40])
def test_vectors_and_tensors_on_a_turned_grid_point_east_and_north(angle):
    field = curvilinear(angle, cell=0.001).transpose("xi", "time", "eta").isel(xi=slice(None, None, -1))
    out = result(field, advection_y=0.0, diffusion_xy=0.0, diffusion_yy=0.0).mean()
    c, s = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    found = [out[f"ssh_{name}"] for name in PARAMETER_FIELDS[1:6]]
    np.testing.assert_allclose(found, [c, s, c * c, c * s, s * s], atol=1e-3)


def test_vectors_on_a_projected_grid_stay_along_x_and_y():
    out = result(projected(), advection_y=0.0)
    assert (out.ssh_advection_y == 0).all()
    assert out.ssh_advection_x.attrs["grid_mapping"] in out.coords


def test_the_input_is_not_changed():
    field = sloppy()
    result(field)
    xr.testing.assert_identical(field, sloppy())
