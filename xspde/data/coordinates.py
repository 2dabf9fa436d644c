"""The input's coordinates, with the attributes and encoding that CF-1.11 asks for and nothing stale."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xspde.data import dates, units
from xspde.data.fields import Field

KEPT = ("standard_name", "long_name", "units", "calendar", "positive", "comment", "flag_values", "flag_meanings")
DEGREES = {"lat": ("latitude", "degrees_north", "Y"), "lon": ("longitude", "degrees_east", "X")}


def plain_attributes(attrs: Mapping) -> dict[str, object]:
    """Attributes that NetCDF and Zarr can both store: text, numbers and lists of numbers."""
    plain: dict[str, object] = {}
    for key, value in attrs.items():
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if isinstance(value, bool):
            value = str(value).lower()
        elif isinstance(value, list | tuple):
            numeric = all(isinstance(entry, int | float) and not isinstance(entry, bool) for entry in value)
            value = list(value) if numeric else " ".join(map(str, value))
        if value is not None and value != "" and value != [] and not str(key).startswith("_"):
            plain[re.sub(r"\W", "_", str(key))] = value if isinstance(value, int | float | list) else str(value)
    return plain


def cf_coordinates(field: Field) -> dict[Hashable, xr.Variable]:
    """The field's coordinates and axes, their cell bounds, and its grid mapping."""
    dataset, dims = field.dataset, set(field.variable.dims)
    coords = {}
    for name, variable in dataset.variables.items():
        placing = name in dataset.coords or name in field.axes.names - {field.axes.level}
        if not placing or not set(variable.dims) <= dims or variable.attrs.get("counted") or name == field.grid_mapping:
            continue
        coords[name] = coordinate = _copy(variable, _attributes(field, name))
        bounds = variable.attrs.get("bounds") or variable.encoding.get("bounds")
        # The corners of curvilinear cells are left out: they break CF's rules at a pole and at the date line.
        if variable.ndim < 2 and bounds in dataset.variables and dataset.variables[bounds].dims[:-1] == variable.dims:
            # xarray keeps the name of bounds that are coordinates in the encoding, and writes it as an attribute.
            coordinate.encoding["bounds"] = bounds
            coords[bounds] = _copy(dataset.variables[bounds], {})
            if dates.holds_dates(variable):
                coords[bounds].encoding |= {k: v for k, v in coordinate.encoding.items() if k != "bounds"}
    if field.grid_mapping is not None:
        mapping = plain_attributes(dataset.variables[field.grid_mapping].attrs)
        coords[field.grid_mapping] = xr.Variable((), np.int32(0), {"long_name": "grid mapping"} | mapping)
    return coords


def _copy(variable: xr.Variable, attrs: dict) -> xr.Variable:
    copy = variable.copy(deep=False)
    copy.attrs, copy.encoding = attrs, {"_FillValue": None}
    if variable.dtype.kind in "MO" and dates.holds_dates(variable) and variable.chunks is None:
        times = dates.decode(variable.values, {})
        copy = xr.Variable(variable.dims, times, attrs, {"_FillValue": None} | _time_encoding(times))
    return copy


def _time_encoding(times: np.ndarray) -> dict[str, object]:
    """Seconds from the first day, in double precision: exact for any times that may be appended later."""
    known = times[times == times]  # noqa: PLR0124  (NaT differs from itself)
    if not known.size:
        return {}
    first = known.min()
    day = str(first.astype("datetime64[D]")) if times.dtype.kind == "M" else first.strftime("%Y-%m-%d")
    calendar = "proleptic_gregorian" if times.dtype.kind == "M" else first.calendar
    return {"units": f"seconds since {day}", "calendar": calendar, "dtype": np.dtype(float)}


def _attributes(field: Field, name: Hashable) -> dict[str, object]:
    variable, axes = field.dataset.variables[name], field.axes
    attrs = plain_attributes({key: variable.attrs[key] for key in KEPT if key in variable.attrs})
    is_axis = variable.dims == (name,)
    if "flag_values" in attrs:
        del attrs["flag_values"]
        attrs.pop("flag_meanings", None)
    if "formula_terms" in variable.attrs or "formula_terms" in variable.encoding:
        attrs.pop("standard_name", None)  # such a name demands the formula's variables, which the result lacks
        attrs.pop("positive", None)
    if "units" in attrs and " since " not in str(attrs["units"]):
        attrs |= units.cf_attributes(str(attrs.pop("units")))
    for role, (standard_name, unit, axis) in DEGREES.items():
        if name == getattr(axes, role):
            attrs.pop("original_units", None)
            attrs |= {"standard_name": standard_name, "units": unit} | ({"axis": axis} if is_axis else {})
    if name in (axes.x, axes.y) and is_axis and units.convertible(attrs.get("units"), "m"):
        letter = "x" if name == axes.x else "y"
        attrs |= {"standard_name": f"projection_{letter}_coordinate", "axis": letter.upper()}
    elif name in (axes.x, axes.y) and is_axis and "standard_name" in attrs:
        attrs["axis"] = "X" if name == axes.x else "Y"
    if dates.holds_dates(variable):
        if name == axes.time:
            attrs |= {"standard_name": "time"} | ({"axis": "T"} if is_axis else {})
        if variable.chunks is not None or dates.calendar_of(dates.decode(variable.values, variable.attrs)) in (
            "proleptic_gregorian",
            "julian",
        ):
            attrs["units_metadata"] = "leap_seconds: none"
    if name == axes.level and is_axis:
        attrs = _vertical(str(name), attrs)
    return {"long_name": str(name)} | attrs


def _vertical(name: str, attrs: dict[str, object]) -> dict[str, object]:
    if units.convertible(attrs.get("units"), "Pa"):
        return {"positive": "down", "axis": "Z"} | attrs
    if name.lower().startswith("depth") and units.convertible(attrs.get("units", "m"), "m"):
        return {"standard_name": "depth", "positive": "down", "units": "m", "axis": "Z"} | attrs
    return attrs | ({"axis": "Z"} if "positive" in attrs else {})
