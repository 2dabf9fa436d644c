"""Small fields and observations with the quirks of real files."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xspde.data import read_sources, read_target
from xspde.problem import Points

POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
    "earth_radius": 6371000.0,
}


def pattern(steps, rows, columns):
    t, y, x = np.ogrid[:steps, :rows, :columns]
    return np.sin((x - 0.4 * t) / 3.5) * np.cos(y / 4 + 0.1 * t) + 0.5 * np.sin((x + y + 0.3 * t) / 6)


def regular(steps=6, lat=None, lon=None):
    lat, lon = np.arange(40, 46, 0.5) if lat is None else lat, np.arange(-4, 4, 0.5) if lon is None else lon
    coords = {"time": pd.date_range("2020-01-01", periods=steps), "lat": lat, "lon": lon}
    return xr.DataArray(pattern(steps, len(lat), len(lon)), coords, name="ssh", attrs={"units": "m"})


def curvilinear(angle=30, centre=(60, 179), cell=0.1):
    """Square cells, `cell` degrees of latitude wide, whose x direction is `angle` degrees north of east."""
    field = regular()
    y, x = np.meshgrid(*(cell * 111195 * (np.arange(n) - n / 2) for n in field.shape[1:]), indexing="ij")
    c, s = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    plane = pyproj.Proj(proj="aeqd", lat_0=centre[0], lon_0=centre[1], R=6371000)
    lon, lat = plane(c * x - s * y, s * x + c * y, inverse=True)
    coords = {"time": field.time, "lon_rho": (("eta", "xi"), lon), "lat_rho": (("eta", "xi"), lat)}
    return xr.DataArray(field.values, coords, ("time", "eta", "xi"), name="ssh", attrs=field.attrs)


def projected():
    """A Dataset in kilometres with y descending, and no longitudes."""
    field = regular().rename(lat="y", lon="x").assign_attrs(grid_mapping="crs")
    y, x = -2050 - 25.0 * np.arange(field.sizes["y"]), -200 + 25.0 * np.arange(field.sizes["x"])
    field = field.assign_coords(y=("y", y, {"units": "km"}), x=("x", x, {"units": "km"}))
    return xr.Dataset({"ssh": field, "crs": ((), 0, POLAR)})


def table(field, count=300, seed=0):
    """Some of the field's cells, as rows."""
    rows = field.to_dataframe().reset_index().dropna()
    return rows.sample(count, random_state=seed).reset_index(drop=True)


def points(grid, obs=None, index=(), noise=None, **options):
    """The observations as the solvers get them, in a fixed order."""
    sources = read_sources(obs, read_target(grid, obs, **options), noise=noise)
    joined = Points.join(dask.compute(*(block.points for source in sources for block in source.blocks(index))))
    return joined[np.lexsort(joined.position.round(2).T)]


def assert_same_points(found, expected, cells=1e-6):
    np.testing.assert_allclose(found.position, expected.position, atol=cells)
    np.testing.assert_allclose(found.value, expected.value, atol=1e-9)


def rescaled(model, grid, obs=None, var=None):
    """The model with its scales counted in this grid's cells and steps, which saves a fit for every test."""
    target = read_target(grid, obs, var=var, mask=True)
    cell, step = target.grid.cell, target.grid.step
    solver = replace(model.solver, unit=float(np.sqrt(np.prod(cell))), step=step)
    return replace(model, solver=solver, name=target.name, units=target.units, step=step, cell=cell)


def never_computes():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)
