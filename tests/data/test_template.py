import numpy as np
import pandas as pd
import pytest
import xarray as xr
from data.made_up import never_computes, points, projected, regular, table

from xspde.data import make_grid, read_target

ROWS = table(regular())


@pytest.mark.parametrize("shift", [0, 180, 360])
@pytest.mark.parametrize("freq", ["6h", "2D", "W", "MS"])
def test_the_grid_just_covers_the_observations(shift, freq):
    obs = ROWS.assign(lon=(ROWS.lon + 0.1 + shift) % 360, time=ROWS.time + pd.Timedelta("40D 7h"))
    grid = make_grid(pd.concat([obs, obs[:1].assign(lat=999.0, lon=90.0)]), 0.25, freq)
    assert grid.name == "ssh"
    assert grid.shape[1:] == (23, 32)
    position = points(grid, obs).position
    assert (position >= 0).all()
    assert (position <= np.array(grid.shape) - 1).all()
    assert position[:, 0].min() < 1


def test_observations_all_round_the_globe_get_a_periodic_grid():
    assert read_target(make_grid(ROWS.assign(lon=np.linspace(0, 355, len(ROWS))), 2)).grid.periodic


def test_bounds_as_a_box_or_by_name():
    box = make_grid(ROWS, 1, bounds=(170, -5, -170, 5))
    assert (box.lon[0], box.lon[-1], box.lat[0], box.lat[-1]) == (170, 190, -5, 5)
    named = make_grid(ROWS, 1, "1D", {"time": ("2020-01-03", "2020-01-09"), "lat": (41, 43)})
    assert named.shape == (7, 3, 9)


def test_other_calendars_plain_numbers_and_projected_positions():
    field = regular().assign_coords(time=xr.date_range("2001-02-28", periods=6, calendar="360_day"))
    xr.testing.assert_equal(make_grid(field, 1, "1D").time, field.time)
    assert list(make_grid(ROWS.assign(time=ROWS.time.dt.day), 1, 2).time) == [0, 2, 4, 6]
    assert read_target(make_grid(projected(), 50)).grid.plane.on_globe


def test_a_grid_of_several_variables_takes_its_name_from_the_call():
    obs = ROWS.assign(**{"wind (m/s)": 1.0})
    target = read_target(make_grid(obs, 1), obs, var="wind")
    assert (target.name, target.units) == ("wind", "m/s")


def test_a_giant_is_refused_unless_chunked():
    with pytest.raises(ValueError, match="chunks="):
        make_grid(ROWS, 1e-3, "1min")
    grid = make_grid(ROWS, 1e-3, "1min", chunks={"time": 1000, "lat": 2000, "lon": 2000})
    with never_computes():
        assert read_target(grid).lazy


@pytest.mark.parametrize(
    "options", [{"resolution": 0}, {"freq": "often"}, {"freq": "0D"}, {"bounds": (0, 50, 1, 40)}, {"var": "sst"}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_grid(ROWS, **{"resolution": 1} | options)
