"""A target grid for users who have only observations."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xspde.data import dates
from xspde.data.fields import UNNAMED, Data, Field, as_dataset, candidates, positions_only, read_field, spelled_like
from xspde.data.memory import require_memory
from xspde.data.target import BYTES_PER_CELL, Observations, as_list

Range = tuple[float, float]
Bounds = Sequence[float] | Mapping[str, Sequence]

# Observations that leave no wider gap in longitude than this, in degrees, get a global grid.
GLOBAL_GAP = 20.0
MAX_AXIS = 10**7


def make_grid(
    obs: Observations,
    resolution: float,
    freq: str | float | None = None,
    bounds: Bounds | None = None,
    var: Hashable | None = None,
    chunks: Mapping[Hashable, int] | None = None,
) -> xr.DataArray:
    """An empty grid that covers the observations, to map them on.

    Parameters
    ----------
    obs
        One source of observations or a list, in any form that `interpolate` takes.
    resolution
        The cell size in degrees, or in the units of x and y. Cells are centred on its multiples.
    freq
        The time step, as a pandas frequency such as "6h" or "MS" (default "1D"), or a number if the times are numbers.
    bounds
        (west, south, east, north), or a dict of ranges for any of "lon", "lat" (or "x", "y") and "time".
        What it leaves open comes from the observations.
    var
        The variable to be mapped, where there are several. It gives the grid its name and units.
    chunks
        Chunk sizes such as {"time": 30}, for a grid too large for memory. Maps on it are then lazy.

    Examples
    --------
    >>> obs = pd.DataFrame({"time": "2020-01-01", "lon": [179.2, -179.3], "lat": [0, 1], "sst": [20, 21]})
    >>> make_grid(obs, resolution=0.5, freq="1D").lon.values
    array([179. , 179.5, 180. , 180.5, 181. ])
    """
    if not isinstance(resolution, Real) or not 0 < resolution < np.inf:
        raise ValueError(f"resolution must be a positive number of degrees (or units of x and y), not {resolution!r}.")
    fields = [field for data in as_list(obs) if (field := _field(data, var)).variable.size]
    if not fields:
        raise ValueError("There are no observations to make a grid for. Pass at least one.")
    first = fields[0]
    if var is not None and first.key != UNNAMED and spelled_like(var, [field.key for field in fields]) is None:
        raise ValueError(f"var={var!r} is not among the observations' variables. Did you mean {first.key!r}?")
    degrees = first.axes.lon is not None
    if any((field.axes.lon is not None) != degrees for field in fields):
        raise ValueError("Some sources have longitudes and others only x and y. Make the grid from one kind.")
    y, x = ("lat", "lon") if degrees else ("y", "x")
    limits = _limits(bounds, y, x)
    found = _extent(fields, degrees)
    south, north = limits.get(y, found[0])
    west, east = limits.get(x, found[1])
    if degrees:
        east += 360 * (east < west)
    if south > north or west > east or (degrees and max(abs(south), abs(north)) > 90):
        raise ValueError(f"bounds={bounds} is not (west, south, east, north) with south below north.")
    rows, columns = _axis(south, north, resolution, y in limits), _axis(west, east, resolution, x in limits)
    if degrees:
        rows = rows[abs(rows) <= 90]
        if east - west >= 360 - resolution:
            columns = west + np.linspace(0, 360, round(360 / resolution), endpoint=False)
        about = [{"units": "degrees_north"}, {"units": "degrees_east"}]
    else:
        about = [_kept(first.dataset[name].attrs) for name in first.axes.horizontal]

    coords: dict = {y: (y, rows, about[0]), x: (x, columns, about[1])}
    placed = first.dims_of(*first.axes.horizontal, first.axes.time)
    further = {dim: size for dim, size in first.variable.sizes.items() if dim not in placed and size > 1}
    sizes = further | {y: len(rows), x: len(columns)}
    coords |= {dim: first.dataset.variables[dim] for dim in further if dim in first.dataset.variables}
    if (time := _times(fields, freq, limits.get("time"))) is not None:
        # CF orders dimensions as (others, time, depth, y, x).
        others = {dim: size for dim, size in further.items() if dim != first.axes.level}
        coords["time"], sizes = time, others | {"time": time.size} | sizes
    if not degrees and first.grid_mapping is not None:
        coords[first.grid_mapping] = first.dataset.variables[first.grid_mapping]
    shape = tuple(sizes.values())
    if chunks is None:
        remedy = "Choose a coarser resolution, freq or narrower bounds, or chunk it with chunks={'time': 30}"
        require_memory(BYTES_PER_CELL * math.prod(shape), f"A grid of {sizes}", remedy)
        empty = np.full(shape, np.nan)
    else:
        empty = dask.array.full(shape, np.nan, chunks=tuple(chunks.get(dim, "auto") for dim in sizes))
    return xr.DataArray(
        empty,
        coords,
        tuple(sizes),
        name=None if first.key == UNNAMED else first.key,
        attrs=_kept(first.variable.attrs),
    )


def _kept(attrs: Mapping) -> dict:
    return {key: attrs[key] for key in ("standard_name", "long_name", "units") if key in attrs}


def _field(data: Data, var: Hashable | None) -> Field:
    dataset = as_dataset(data)
    if (
        isinstance(data, xr.DataArray)
        or spelled_like(var, dataset.data_vars) is not None
        or len(candidates(dataset)) == 1
    ):
        return read_field(data, [var])
    if var is not None:
        raise ValueError(f"var={var!r} is not among the variables {list(dataset.data_vars)}. Choose one.")
    return positions_only(dataset)


def _limits(bounds: Bounds | None, y: str, x: str) -> dict:
    if bounds is None:
        return {}
    if isinstance(bounds, Mapping):
        limits = {{"longitude": "lon", "latitude": "lat"}.get(key, key): ends for key, ends in bounds.items()}
        if limits.keys() <= {y, x, "time"} and all(np.shape(ends) == (2,) for ends in limits.values()):
            return limits
    elif np.shape(bounds) == (4,):
        return {x: bounds[::2], y: bounds[1::2]}
    raise ValueError(f"bounds must be (west, south, east, north), or a dict of pairs for {x!r}, {y!r} or 'time'.")


def _extent(fields: list[Field], degrees: bool) -> tuple[Range, Range]:
    """The ranges of y and x; for longitude, the narrower of the two conventions."""
    ends = []
    for field in fields:
        y, x = (field.dataset.variables[name].to_base_variable().astype(float) for name in field.axes.horizontal)
        possible: tuple = (abs(y) <= 90, abs(x) <= 360) if degrees else (np.isfinite(y), np.isfinite(x))
        if y.dims == x.dims:
            possible = (possible[0] & possible[1],) * 2
        y, x = y.where(possible[0]), x.where(possible[1])
        ends.append(
            [(v.min().data, v.max().data) for v in ((y, (x + 180) % 360 - 180, x % 360) if degrees else (y, x))]
        )
    found = np.array(dask.compute(ends)[0], float)
    if np.isnan(found).all():
        raise ValueError("No observation has a usable position. Check that longitude and latitude are in degrees.")
    rows, *columns = zip(np.nanmin(found[..., 0], axis=0), np.nanmax(found[..., 1], axis=0), strict=True)
    west, east = min(columns, key=lambda ends: round(ends[1] - ends[0], 6))
    return rows, (-180.0, 180.0) if degrees and east - west > 360 - GLOBAL_GAP else (west, east)


def _axis(low: float, high: float, resolution: float, exact: bool) -> np.ndarray:
    start = low if exact else np.floor(low / resolution + 1e-9) * resolution
    cells = (high - start) / resolution
    count = max(int(np.floor(cells + 1e-9) if exact else np.ceil(cells - 1e-9)) + 1, 2)
    if count > MAX_AXIS:
        raise ValueError(f"A step of {resolution:g} gives {count:,} cells along one axis. Choose a coarser one.")
    return (start + resolution * np.arange(count)).round(10)


def _times(fields: list[Field], freq: str | float | None, limits: Sequence | None) -> xr.Variable | None:
    variables = [field.dataset.variables[field.axes.time] for field in fields if field.axes.time is not None]
    if not variables and limits is None:
        return None
    if limits is None:
        ends = [_first_and_last(variable) for variable in variables]
        first, last = min(pair[0] for pair in ends), max(pair[1] for pair in ends)
    else:
        first, last = dates.decode(np.array(limits), {})
    if isinstance(first, Real) and not isinstance(first, np.timedelta64):
        if not isinstance(freq, Real) or float(freq) <= 0:
            raise ValueError(
                f"The times are plain numbers, such as {first}, so freq must be a positive number too, not {freq!r}. "
                "If they count days or seconds, turn them into dates with pd.to_datetime(times, unit=..., origin=...)."
            )
        about = _kept(variables[0].attrs) if variables else {}
        return xr.Variable("time", _axis(float(first), float(last), float(freq), limits is not None), about)
    try:
        return xr.Variable("time", _date_range(first, last, "1D" if freq is None else freq, limits is not None))
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise ValueError(f"freq={freq!r} gives no times ({error}). Use one such as '1D', '6h' or 'MS'.") from error


def _first_and_last(variable: xr.Variable) -> tuple:
    if variable.dtype.kind == "M" and variable.chunks is not None:
        variable = xr.Variable("ends", np.array(dask.compute(variable.min().data, variable.max().data)))
    times = dates.decode(variable.values, variable.attrs).ravel()
    times = times[~pd.isna(times)]
    if not times.size:
        raise ValueError("No observation has a usable time. Check the time column.")
    return times.min(), times.max()


def _date_range(first: Any, last: Any, freq: object, exact: bool) -> pd.Index:
    offset = pd.tseries.frequencies.to_offset(freq)
    if offset.n <= 0:
        raise ValueError("it is not positive")
    if isinstance(first, np.datetime64):
        first, last = pd.Timestamp(first), pd.Timestamp(last)
    span = partial(
        xr.date_range,
        freq=offset.freqstr,
        calendar=getattr(first, "calendar", "standard"),
        use_cftime=not isinstance(first, pd.Timestamp),
    )
    if exact:
        return span(first, last)
    if isinstance(first, pd.Timestamp):
        start = first.floor(offset) if isinstance(offset, pd.offsets.Tick) else offset.rollback(first.normalize())
    else:
        start = first.replace(hour=0, minute=0, second=0, microsecond=0)
        start = start if isinstance(offset, pd.offsets.Tick | pd.offsets.Day) else start.replace(day=1)
    times = span(start, last)
    reaches = len(times) and times[-1] >= last
    return times if reaches else span(start, periods=len(times) + 1)
