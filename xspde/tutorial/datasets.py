"""Gap-free made-up fields as xarray objects, on a daily grid of 10 km cells in the North Atlantic."""

from functools import lru_cache

import numpy as np
import xarray as xr

from xspde.problem import Floats
from xspde.tutorial import fields, ocean

CELL = ocean.Ocean.cell
METRES_PER_DEGREE = 111_195.0
CENTRE = (38.0, -60.0)
SMALLEST_OCEAN = 48  # a narrower basin holds no meander, so smaller grids are cut from the middle of this one
EDDIES = ocean.Ocean(jet=0.0, shear=0.12, drag_days=4.0, deformation_radius=18e3)


def _labelled(values: Floats, name: str, **attrs: str) -> xr.DataArray:
    days, height, width = values.shape
    step = CELL / METRES_PER_DEGREE
    lat = CENTRE[0] + step * (np.arange(height) - (height - 1) / 2)
    lon = CENTRE[1] + step / np.cos(np.radians(CENTRE[0])) * (np.arange(width) - (width - 1) / 2)
    coords = {
        "time": ("time", xr.date_range("2020-01-01", periods=days, unit="ns"), {"standard_name": "time"}),
        "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    return xr.DataArray(values.astype(np.float32), coords, ("time", "lat", "lon"), name, attrs)


def _shape(days: int, size: int) -> fields.Shape:
    if days < 1 or size < 2:
        raise ValueError(f"days must be at least 1 and size at least 2, not {days} and {size}.")
    return days, size, size


@lru_cache(maxsize=2)
def _flow(setup: ocean.Ocean, shape: fields.Shape, seed: int) -> ocean.Flow:
    days, size, _ = shape
    side = max(size, SMALLEST_OCEAN)
    flow = ocean.run(setup, (days, side, side), np.random.default_rng(seed), relaxation_days=[20.0])
    middle = slice((side - size) // 2, (side + size) // 2)
    return ocean.Flow(flow.sea_level[:, middle, middle], (flow.tracers[0][:, middle, middle],))


def _sea_level(values: Floats) -> xr.DataArray:
    return _labelled(
        values, "ssh", units="m", standard_name="sea_surface_height_above_geoid", long_name="sea surface height"
    )


def jet(days: int = 40, size: int = 64, seed: int = 0) -> xr.DataArray:
    """Sea level `ssh` (m) of a meandering jet that sheds eddies, from a two-layer quasi-geostrophic model.

    >>> dict(jet(days=3, size=32).sizes)
    {'time': 3, 'lat': 32, 'lon': 32}
    """
    return _sea_level(_flow(ocean.Ocean(), _shape(days, size), seed).sea_level)


def eddies(days: int = 40, size: int = 64, seed: int = 0) -> xr.DataArray:
    """Sea level `ssh` (m) of a sea full of eddies, with no jet."""
    return _sea_level(_flow(EDDIES, _shape(days, size), seed).sea_level)


def tracer(days: int = 40, size: int = 64, seed: int = 0) -> xr.DataArray:
    """Sea surface temperature `sst` (°C), stirred into fronts by the `jet` of the same arguments, under weather."""
    shape = _shape(days, size)
    weather = fields.gaussian(shape, np.random.default_rng([seed, 1]), length=50.0, duration=6.0)
    values = 18 + 6 * _flow(ocean.Ocean(), shape, seed).tracers[0] + 0.3 * weather
    return _labelled(
        values, "sst", units="degree_C", standard_name="sea_surface_temperature", long_name="sea surface temperature"
    )


def drifting(
    days: int = 40, size: int = 64, seed: int = 0, velocity: tuple[float, float] = (0.1, 0.0), smoothness: float = 2.0
) -> xr.DataArray:
    """A Gaussian `anomaly` of unit variance that drifts at the (eastward, northward) `velocity` in m s-1.

    `smoothness` is the Matérn ν: 0.5 is rough and 3 is smooth.
    """
    east, north = (speed * ocean.DAY / CELL for speed in velocity)
    values = fields.gaussian(_shape(days, size), np.random.default_rng(seed), 6.0, 20.0, smoothness, (north, east))
    return _labelled(values, "anomaly", units="1", long_name="drifting anomaly")


def rain(days: int = 40, size: int = 64, seed: int = 0) -> xr.DataArray:
    """Showers of `rain` (mm day-1), with most cells dry."""
    values = 8 * fields.rain(_shape(days, size), np.random.default_rng(seed))
    return _labelled(values, "rain", units="mm day-1", standard_name="lwe_precipitation_rate", long_name="rain")
