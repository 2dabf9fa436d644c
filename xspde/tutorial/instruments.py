"""Noisy observations of a gap-free field with the dimensions (time, lat, lon). `noise` is in the field's units."""

import numpy as np
import xarray as xr
from scipy import ndimage

from xspde.problem import Floats
from xspde.tutorial import fields, patterns
from xspde.tutorial.datasets import METRES_PER_DEGREE

DIMS = ("time", "lat", "lon")


def _shape(field: xr.DataArray) -> fields.Shape:
    if not isinstance(field, xr.DataArray):
        raise TypeError(f"Expected a DataArray such as tutorial.jet(), not a {type(field).__name__}.")
    if field.dims != DIMS or not set(DIMS) <= set(field.coords):
        raise ValueError(f"Expected coordinates along {DIMS}, not {field.dims}: rename or transpose the field.")
    return field.shape[0], field.shape[1], field.shape[2]


def _cell_and_step(field: xr.DataArray) -> tuple[float, float]:
    """The height of a cell in metres and the length of a step in days."""
    if min(_shape(field)) < 2:
        raise ValueError(f"An orbit needs at least two steps, rows and columns, not {dict(field.sizes)}.")
    step = np.diff(field.time.values).mean() / np.timedelta64(1, "D")
    return float(np.abs(np.diff(field.lat)).mean() * METRES_PER_DEGREE), float(step)


def _coordinate(axis: xr.DataArray, index: Floats) -> np.ndarray:
    values, below = axis.values, index.astype(int)
    return values[below] + (values[(below + 1).clip(max=len(values) - 1)] - values[below]) * (index - below)


def _measure(field: xr.DataArray, position: Floats, noise: float, rng: np.random.Generator) -> Floats:
    values = ndimage.map_coordinates(field.values, position.T, order=1, mode="nearest")
    return values + rng.normal(0, noise, len(values))


def _along_track(field: xr.DataArray, position: Floats, noise: float, rng: np.random.Generator) -> xr.DataArray:
    coords = {dim: ("obs", _coordinate(field[dim], position[:, i]), field[dim].attrs) for i, dim in enumerate(DIMS)}
    return xr.DataArray(_measure(field, position, noise, rng), coords, "obs", field.name, field.attrs).dropna("obs")


def tracks(field: xr.DataArray, satellites: int = 4, noise: float = 0.02, seed: int = 0) -> xr.DataArray:
    """What 1 to 6 nadir altimeters on repeat orbits see: about one point a cell, along the dimension `obs`."""
    rng = np.random.default_rng([seed, 1])
    return _along_track(field, patterns.tracks(_shape(field), rng, satellites, *_cell_and_step(field)), noise, rng)


def swath(field: xr.DataArray, noise: float = 0.01, seed: int = 0) -> xr.DataArray:
    """What a SWOT-like altimeter sees: bands 120 km wide with a gap along the middle, along the dimension `obs`."""
    rng = np.random.default_rng([seed, 2])
    return _along_track(field, patterns.swath(_shape(field), rng, *_cell_and_step(field)), noise, rng)


def clouds(
    field: xr.DataArray, cover: float = 0.6, size: float = 10.0, noise: float = 0.0, seed: int = 0
) -> xr.DataArray:
    """The field with the share `cover` of it NaN, under clouds about `size` cells across."""
    rng = np.random.default_rng([seed, 3])
    clear = tuple(patterns.clouds(_shape(field), rng, cover, size).astype(int).T)
    values = np.full(field.shape, np.nan, np.result_type(field.dtype, np.float32))
    values[clear] = field.values[clear] + rng.normal(0, noise, len(clear[0]))
    return field.copy(data=values)


def stations(
    field: xr.DataArray, count: int = 60, dropout: float = 0.15, noise: float = 0.02, seed: int = 0
) -> xr.DataArray:
    """Series along (time, station) at `count` random places, less those on land, with NaN during outages."""
    rng = np.random.default_rng([seed, 4])
    position = patterns.stations(_shape(field), rng, count, dropout)
    places, station = np.unique(position[:, 1:], axis=0, return_inverse=True)
    values = np.full((field.shape[0], len(places)), np.nan)
    values[position[:, 0].astype(int), station] = _measure(field, position, noise, rng)
    coords = {
        dim: ("station", _coordinate(field[dim], places[:, i]), field[dim].attrs) for i, dim in enumerate(DIMS[1:])
    }
    series = xr.DataArray(values, {"time": field.time, **coords}, ("time", "station"), field.name, field.attrs)
    return series.dropna("station", how="all")


def coast(field: xr.DataArray, land: float = 0.2, seed: int = 0) -> xr.DataArray:
    """A mask on the field's grid, true at sea, with a random coast around about the share `land` of the cells."""
    if not 0 < land < 1:
        raise ValueError(f"land is a share of the cells, between 0 and 1, not {land}.")
    sea = fields.coast(_shape(field)[1:], np.random.default_rng([seed, 5]), land)
    return xr.DataArray(sea, {"lat": field.lat, "lon": field.lon}, DIMS[1:], "sea")
