import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from data.made_up import POLAR, assert_same_points, curvilinear, points, projected, regular, table

from xspde.data import read_target, to_array

DEGREE = 111195


def global_field():
    return regular(lat=np.linspace(-90, 90, 13), lon=np.arange(0, 360, 15.0))


def ring():
    """A global curvilinear grid whose longitudes jump inside it."""
    field = regular(lat=np.linspace(-60, 60, 9), lon=np.arange(73, 433, 15.0))
    lat, lon = xr.broadcast(field.lat, field.lon)
    coords = {"nav_lat": (("j", "i"), lat.values), "nav_lon": (("j", "i"), (lon + 0.1 * lat + 180).values % 360 - 180)}
    return xr.DataArray(field.values, coords | {"time": field.time}, ("time", "j", "i"), name="ssh")


@pytest.mark.parametrize("make", [regular, global_field, curvilinear, ring, lambda: projected().ssh])
@pytest.mark.parametrize("lazy", [False, True])
def test_any_order_and_direction_gives_one_canonical_array_and_comes_back(make, lazy):
    field = make()
    time, y, x = field.dims
    for order in ((x, time, y), (y, x, time)):
        for flipped in ((), (y,), (x,), (time, y, x)):
            spelled = field.transpose(*order).isel(dict.fromkeys(flipped, slice(None, None, -1)))
            target = read_target(spelled.chunk(5) if lazy else spelled)
            np.testing.assert_array_equal(target.values, read_target(field).values)
            xr.testing.assert_equal(to_array(target, {"mean": target.values}, {}), spelled)


@pytest.mark.parametrize("field", [regular(), regular(lon=np.arange(176, 184, 0.5)), global_field()])
@pytest.mark.parametrize("west", [0, -180])
def test_either_longitude_convention_sorted_or_not(field, west):
    wrapped = field.assign_coords(lon=(field.lon - west) % 360 + west)
    for spelled in (wrapped, wrapped.sortby("lon")):
        target = read_target(spelled)
        assert target.grid.periodic == (field.sizes["lon"] == 24)
        np.testing.assert_array_equal(target.values, field.values)
        xr.testing.assert_equal(to_array(target, {"mean": target.values}, {}), spelled)
        assert_same_points(points(spelled, table(field)), points(field, table(field)))


@pytest.mark.parametrize(("field", "columns"), [(global_field(), [*range(24), 0]), (ring(), [23, *range(24), 0])])
def test_columns_that_close_the_globe_are_solved_once(field, columns):
    closed = field.isel({field.dims[2]: columns})
    target = read_target(closed)
    assert target.grid.periodic
    assert target.grid.shape[2] == 24
    np.testing.assert_array_equal(to_array(target, {"mean": target.values}, {}), closed)


def test_cells_have_their_true_sizes():
    stretched = read_target(regular(lat=np.array([0.0, 1, 3, 7, 15, 60]))).grid.plane.sizes
    np.testing.assert_allclose(stretched[0][:3, 0], DEGREE * np.array([1, 1.5, 3]), rtol=1e-4)
    np.testing.assert_allclose(stretched[1][-1], DEGREE * 0.25, rtol=1e-4)
    assert read_target(global_field()).grid.plane.sizes[1].min() > 0
    np.testing.assert_allclose(read_target(curvilinear()).grid.plane.sizes, 0.1 * DEGREE, rtol=1e-3)
    np.testing.assert_allclose(read_target(projected()).grid.cell, 25e3, rtol=0.01)
    np.testing.assert_allclose(read_target(projected().ssh).grid.cell, 25e3)


@pytest.mark.parametrize("field", [curvilinear(), curvilinear(angle=-20, centre=(90, 0), cell=1), ring()])
def test_points_find_their_cells_on_curvilinear_grids(field):
    assert_same_points(points(field, table(field, field.size)), points(field), cells=1e-3)


def test_points_between_and_beyond_curvilinear_cells():
    fine = curvilinear(cell=0.13)
    found = points(curvilinear(), fine.isel(time=[0])).position
    np.testing.assert_allclose(found[:, 1].reshape(16, 12)[0], 6 + 1.3 * (np.arange(12) - 6), atol=0.02)
    antipode = pd.DataFrame({"time": ["2020-01-02"], "lat": [-60.0], "lon": [-1.0], "ssh": [1.0]})
    assert len(points(curvilinear(), antipode)) == 0


def test_a_projected_grid_takes_degrees_metres_and_its_own_units():
    dataset = projected()
    rows, crs = table(dataset.ssh), pyproj.CRS.from_cf(POLAR)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(rows.x * 1e3, rows.y * 1e3)
    in_degrees = rows.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)
    in_metres = rows.assign(x=rows.x * 1e3, y=rows.y * 1e3).rename(columns={"x": "x (m)", "y": "y (m)"})
    for obs in (in_degrees, in_metres):
        assert_same_points(points(dataset, obs), points(dataset, rows), cells=1e-3)
    with pytest.raises(ValueError, match="grid_mapping"):
        points(dataset.ssh, in_degrees)


def test_a_point_in_the_seam_of_a_global_grid_lies_between_its_last_and_first_columns():
    obs = pd.DataFrame({"time": "2020-01-01", "lat": 0.0, "lon": [-3.0, 348.0], "ssh": 1.0})
    np.testing.assert_allclose(points(global_field(), obs).position[:, 2], [-0.2, 23.2])


def test_placeholder_positions_on_land_do_not_spoil_the_cell_sizes():
    field = curvilinear().copy(deep=True)
    field.lon_rho[:3, :4] = field.lat_rho[:3, :4] = 0.0
    np.testing.assert_allclose(read_target(field).grid.plane.sizes, 0.1 * DEGREE, rtol=1e-2)


@pytest.mark.parametrize(
    ("times", "steps", "days"),
    [
        (pd.date_range("2020-01-01", periods=6, freq="MS"), range(6), 30.4),
        (pd.date_range("2020-01-01", periods=20, freq="MS")[[0, 1, 2, 3, 18, 19]], [0, 1, 2, 3, 18, 19], 30.5),
        (pd.date_range("2020-01-01", periods=6, freq="100ms"), range(6), 0.1 / 86400),
        (pd.Timestamp("2020") + pd.to_timedelta([0, 1, 3, 5, 7, 8], "D"), [0, 1, 3, 5, 7, 8], 1),
        (pd.Timestamp("2020") + pd.to_timedelta([0, 24, 60, 84, 87, 111], "h"), [0, 1, 2.5, 3.5, 3.625, 4.625], 1),
        (xr.date_range("0001-01-01", periods=6, freq="YS", calendar="360_day"), range(6), 360),
        (xr.Variable("time", 6 * np.arange(6), {"units": "hours"}), range(6), 0.25),
        (xr.Variable("time", np.arange(6), {"units": "months since 1960-01-01"}), range(6), 30.4),
        (xr.Variable("time", np.arange(6), {"units": "days since 2000-01-01", "calendar": "noleap"}), range(6), 1),
        (np.array([20200130, 20200131, 20200201, 20200202, 20200203, 20200204]), range(6), 1),
        (0.5 * np.arange(6), range(6), 1),
    ],
)
def test_time_axes_become_steps(times, steps, days):
    grid = read_target(regular().assign_coords(time=times)).grid
    np.testing.assert_allclose(grid.steps, steps)
    assert grid.step == pytest.approx(days * 86400, rel=0.01)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian", "standard"])
def test_observations_keep_their_date_in_the_grids_calendar(calendar):
    field = regular().assign_coords(time=xr.date_range("2020-03-01", periods=6, calendar=calendar, use_cftime=True))
    obs = pd.DataFrame({"time": ["2020-03-02 12:00", "2020-03-09"], "lat": 42.0, "lon": 0.0, "ssh": 1.0})
    np.testing.assert_allclose(points(field, obs).position[:, 0], [1.5, 8])


def test_the_date_may_stand_beside_a_meaningless_time_counter():
    field = regular().rename(time="time_counter")
    field = field.assign_coords(time_centered=field.time_counter.variable.to_base_variable())
    target = read_target(field.assign_coords(time_counter=("time_counter", np.zeros(6), {"axis": "T"})))
    assert (target.dims[0], target.grid.shape[0]) == ("time_counter", 6)


def test_forecasts_are_mapped_along_their_start_one_lead_time_at_a_time():
    field = regular().expand_dims(step=pd.to_timedelta([0, 3], "D"))
    field = field.assign_coords(valid_time=(field.time + field.step).assign_attrs(standard_name="time"))
    assert_same_points(points(field, index=(1,)), points(regular()))


def test_positions_that_joining_files_repeats_in_time():
    field = curvilinear()
    joined = xr.concat([field[:3], field[3:]], "time", coords="all")
    assert joined.lon_rho.ndim == 3
    assert_same_points(points(joined), points(field))


def test_a_rotated_pole_grid_is_placed_by_its_grid_mapping():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    field = regular(lat=np.arange(-3, 3, 0.5)).rename(lat="rlat", lon="rlon")
    dataset = xr.Dataset({"ssh": field, "pole": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})})
    origin = pd.DataFrame({"time": ["2020-01-01"], "lat": 50.0, "lon": 10.0, "ssh": 1.0})
    np.testing.assert_allclose(points(dataset, origin).position, [[0, 6, 8]], atol=1e-3)


def test_a_grid_may_have_a_time_zone():
    field = regular()
    zoned = field.assign_coords(time=field.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))
    assert_same_points(points(zoned, table(field)), points(field, table(field)))


def test_one_step_and_no_time():
    rows = table(regular())
    assert set(points(regular().isel(time=2), rows).position[:, 0]) == {-2, -1, 0, 1, 2, 3}
    assert set(points(regular().isel(time=2, drop=True), rows).position[:, 0]) == {0}


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (xr.DataArray(np.zeros((3, 4, 5)), dims=("a", "b", "c")), "Rename the coordinates to 'lon'"),
        (regular().stack(cell=("lat", "lon")), "xspde.grid"),
        (regular().sel(lat=slice(50, 40)), "must also descend"),
        (regular().isel(lat=[0, 1, 1, 2]), "drop_duplicates"),
        (regular().assign_coords(lat=np.arange(12) * 1e4), "not degrees"),
        (xr.Dataset({"u": regular(), "v": regular()}), "var='u'"),
    ],
)
def test_what_is_no_grid_is_refused_with_the_remedy(field, message):
    with pytest.raises(ValueError, match=message):
        read_target(field)


def test_an_unchunked_giant_is_refused_at_once():
    coords = {"time": np.arange(10**5), "lat": np.linspace(-80, 80, 2000), "lon": np.linspace(0, 359, 4000)}
    with pytest.raises(ValueError, match="chunk"):
        read_target(xr.DataArray(np.broadcast_to(0.0, (10**5, 2000, 4000)), coords))
