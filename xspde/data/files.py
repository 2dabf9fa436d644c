"""Open observations from NetCDF, Zarr, CSV and Parquet files."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from xspde.data import dates
from xspde.data.delimited import read_delimited
from xspde.data.fields import as_dataset, positions_only

Path = str | os.PathLike
type Opened = xr.Dataset | pd.DataFrame

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
ZARR_MARKS = ("zarr.json", ".zgroup")


def open_observations(
    paths: Path | Iterable[Path], chunks: Mapping | str | None = None, dayfirst: bool | None = None
) -> Opened | list[Opened]:
    """Open NetCDF, Zarr, CSV or Parquet files, ready to pass on as `obs`.

    Files with the same variables that follow each other in time are joined into one source. The result is one
    Dataset or DataFrame, or a list of them if there are several sources.

    Parameters
    ----------
    paths
        Paths or glob patterns. The format is told from the content, not the name.
    chunks
        Passed to `xarray.open_dataset`; `{}` keeps the values on disk until they are needed.
    dayfirst
        Whether 01/02/2024 in a CSV file is 1 February. Needed only where the file's dates do not tell.
    """
    patterns = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not patterns:
        raise ValueError("There are no observations: no path was given.")
    opened = []
    for path in dict.fromkeys(path for pattern in patterns for path in _expand(os.fspath(pattern))):
        try:
            opened.append(_open(path, chunks, dayfirst))
        except (ValueError, OSError, csv.Error) as error:
            raise ValueError(f"Cannot read {path}: {error}") from error
    sources = [_join(run) for run in _runs(opened)]
    return sources[0] if len(sources) == 1 else sources


class MissingFileError(FileNotFoundError, ValueError):
    """No file has the given name or matches the pattern."""


def _expand(pattern: str) -> list[str]:
    system, path = fsspec.url_to_fs(pattern)
    found = [path] if system.exists(path) else sorted(system.glob(path))
    if not found:
        raise MissingFileError(f"No file matches {pattern!r}. Check the path and the working directory.")
    return found if isinstance(system, LocalFileSystem) else [system.unstrip_protocol(name) for name in found]


def _open(url: str, chunks: Mapping | str | None, dayfirst: bool | None) -> Opened:
    system, path = fsspec.url_to_fs(url)
    if system.isdir(path):
        if any(system.exists(f"{path}/{mark}") for mark in ZARR_MARKS):
            return xr.open_dataset(url, engine="zarr", chunks=chunks, consolidated=False)
        if system.glob(f"{path}/**/*.parquet"):
            return pd.read_parquet(url)
        raise ValueError("it is a folder, but no Zarr store. Name the files in it, with a pattern such as '*.nc'.")
    with system.open(path, compression="infer") as file:
        mark = file.read(4)
        if mark in NETCDF_MARKS and isinstance(system, LocalFileSystem) and not fsspec.utils.infer_compression(path):
            return xr.open_dataset(path, engine="netcdf4", chunks=chunks)
        if mark == b"PAR1":
            return pd.read_parquet(url)
        content = mark + file.read()
    if mark in NETCDF_MARKS:
        return xr.load_dataset(xr.backends.NetCDF4DataStore(netCDF4.Dataset("in memory", memory=content)))
    if mark in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"GRIB"):
        raise ValueError("it is a workbook or a GRIB file. Save it as CSV or NetCDF, or open it with pandas or xarray.")
    return read_delimited(content, dayfirst)


def _runs(opened: list[Opened]) -> Iterator[list[Opened]]:
    """Groups of files that continue one another. Files that overlap in time are different instruments."""
    if len(opened) == 1:
        yield opened
        return
    runs: dict[object, list[list]] = {}
    for (layout, start, stop), data in sorted(((_outline(data), data) for data in opened), key=lambda x: x[0][1]):
        alike = runs.setdefault(layout, [])
        run = next((run for run in alike if run[-1][0] < start), None)
        if run is None:
            alike.append(run := [])
        run.append((stop, data))
    position = {id(data): number for number, data in enumerate(opened)}
    groups = [[data for _, data in run] for alike in runs.values() for run in alike]
    yield from sorted(groups, key=lambda group: min(position[id(data)] for data in group))


def _outline(data: Opened) -> tuple[object, float, float]:
    """What must be the same in files that are joined, and the first and last time."""
    field = positions_only(as_dataset(data))
    time = field.dataset.variables.get(field.axes.time)
    if time is None or time.ndim > 1 or not time.size:
        return id(data), 0.0, 0.0
    times = dates.decode(time.values, time.attrs).ravel()
    calendar = dates.calendar_of(times)
    ticks = dates.to_seconds(times, calendar) if calendar else times.astype(float)
    horizontal = [field.dataset.variables[name] for name in field.axes.horizontal]
    fixed = [v.values.tobytes() for v in horizontal if not set(time.dims) & set(v.dims)]
    variables = sorted(
        (str(name), str(v.attrs.get("units")), [(dim, n) for dim, n in v.sizes.items() if dim not in time.dims])
        for name, v in field.dataset.variables.items()
    )
    layout = type(data), repr(variables), calendar, str(data.attrs.get("platform")), hash(tuple(fixed))
    return layout, float(np.nanmin(ticks)), float(np.nanmax(ticks))


def _join(run: list) -> Opened:
    if len(run) == 1:
        return run[0]
    if isinstance(run[0], pd.DataFrame):
        return pd.concat(run, ignore_index=isinstance(run[0].index, pd.RangeIndex))
    field = positions_only(as_dataset(run[0]))
    dims = field.dims_of(field.axes.time)
    if not dims:  # one image a file, with a scalar time
        dims, run = (field.axes.time,), [data.set_coords(field.axes.time).expand_dims(field.axes.time) for data in run]
    return xr.concat(run, dims[0], data_vars="minimal", coords="minimal", compat="override", join="override")
