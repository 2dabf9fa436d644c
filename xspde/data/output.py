"""Canonical arrays as CF-1.11 results, in the user's own order and orientation."""

import json
import re
from collections.abc import Mapping
from importlib.metadata import version

import dask
import numpy as np
import xarray as xr

from xspde.data import units
from xspde.data.coordinates import cf_coordinates, plain_attributes
from xspde.data.layout import Array
from xspde.data.target import Target

# The long name and units of each parameter field; {x} and {y} are the directions. The forcing has the variable's units.
PARAMETERS = {
    "damping": ("damping rate", "s-1"),
    "advection_x": ("{x} advection velocity", "m s-1"),
    "advection_y": ("{y} advection velocity", "m s-1"),
    "diffusion_xx": ("{x} diffusivity", "m2 s-1"),
    "diffusion_xy": ("cross diffusivity", "m2 s-1"),
    "diffusion_yy": ("{y} diffusivity", "m2 s-1"),
}


def to_dataset(target: Target, fields: Mapping[str, Array], attrs: Mapping[str, object]) -> xr.Dataset:
    """The result from "mean" or "members", and any of "standard_error" and the parameter fields."""
    coords = cf_coordinates(target.field)
    provenance = plain_attributes({key: _as_attribute(value) for key, value in attrs.items()})
    if not dask.is_dask_collection(target.sea):
        provenance["land_cells"] = int((~target.sea).sum())
    variables = {}
    for kind, array in _eastward(fields, target.grid.plane.angle).items():
        main = kind in ("mean", "members")
        variable = _restored(target, array, members=kind == "members")
        variable.attrs = _describe(target, kind) | (provenance if main else {})
        if main and "standard_error" in fields:
            variable.attrs["ancillary_variables"] = f"{target.name}_standard_error"
        if target.field.grid_mapping is not None:
            variable.attrs["grid_mapping"] = str(target.field.grid_mapping)
        variables[target.name if main else f"{target.name}_{kind}"] = variable
    if "members" in fields:
        numbers = np.arange(len(fields["members"]), dtype=np.int32)
        about = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
        coords["realization"] = xr.Variable("realization", numbers, about)
    done, source = "simulated" if "members" in fields else "interpolated", f"xspde {version('xspde')}"
    # The history has no date, so that the same call gives the same result.
    history = "\n".join(filter(None, [str(target.field.dataset.attrs.get("history", "")), f"{done} by {source}"]))
    about = {"Conventions": "CF-1.11", "title": f"{target.name}, {done}", "source": source, "history": history}
    dataset = xr.Dataset(variables, coords, about | provenance)
    if target.dims[0] is not None and target.dims[1] not in coords:
        # Where y and x have no coordinates to mark them, time may come first only as the record dimension.
        dataset.encoding["unlimited_dims"] = {target.dims[0]}
    return dataset


def to_array(target: Target, fields: Mapping[str, Array], attrs: Mapping[str, object]) -> xr.DataArray:
    """The mean or the members alone. A DataArray cannot carry cell bounds, so none are named."""
    dataset = to_dataset(target, {kind: fields[kind] for kind in ("mean", "members") if kind in fields}, attrs)
    array = dataset[target.name]
    for coordinate in array.coords.values():
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding.pop("bounds", None)
    return array


def _restored(target: Target, array: Array, members: bool) -> xr.Variable:
    wet, array = target.wet, array.astype(target.dtype, copy=False)
    if dask.is_dask_collection(array):
        # Given the result's own chunks, the mask cannot split them further.
        chunks = tuple(c if n > 1 else (1,) for c, n in zip(array.chunks[-wet.ndim :], wet.shape, strict=True))
        array = np.where(dask.array.asarray(wet).rechunk(chunks), array, target.dtype.type("nan"))
    elif dask.is_dask_collection(wet) or not wet.all():
        array = np.where(wet, array, target.dtype.type("nan"))
    leading = ["realization"] if members else []
    if members and "realization" in target.field.variable.dims:
        raise ValueError("The input already has a dimension 'realization'. Rename it, or select one of its members.")
    return target.layout.restored(array, [*leading, *target.slices]).transpose(*leading, *target.field.variable.dims)


def _eastward(fields: Mapping[str, Array], angle: np.ndarray | None) -> dict[str, Array]:
    """Turn vectors and tensors from the grid's x and y to east and north."""
    turned = dict(fields)
    if angle is None:
        return turned
    c, s = np.cos(angle), np.sin(angle)
    if "advection_x" in fields:
        u, v = fields["advection_x"], fields["advection_y"]
        turned |= {"advection_x": u * c - v * s, "advection_y": u * s + v * c}
    if "diffusion_xx" in fields:
        xx, xy, yy = (fields[f"diffusion_{part}"] for part in ("xx", "xy", "yy"))
        turned["diffusion_xx"] = xx * c**2 - xy * (2 * c * s) + yy * s**2
        turned["diffusion_xy"] = (xx - yy) * (c * s) + xy * (c**2 - s**2)
        turned["diffusion_yy"] = xx * s**2 + xy * (2 * c * s) + yy * c**2
    return turned


def _describe(target: Target, kind: str) -> dict[str, object]:
    long_name = str(target.attrs.get("long_name") or target.name)
    standard_name = str(target.attrs.get("standard_name", ""))
    # A standard name binds the units, so it is kept only with units that CF can read.
    named = bool(re.fullmatch(r"[a-z][A-Za-z0-9_]*", standard_name)) and units.parse(target.units) is not None
    if kind in PARAMETERS:
        plane = target.grid.plane
        directions = ("eastward", "northward") if plane.geographic or plane.x is None else ("along-x", "along-y")
        title, unit = PARAMETERS[kind]
        return {"long_name": f"{title.format(x=directions[0], y=directions[1])} of {long_name}", "units": unit}
    about: dict[str, object] = {"long_name": long_name}
    if kind == "forcing":
        about["long_name"] = f"random forcing of {long_name} in one time step"
    elif kind == "standard_error":
        about["long_name"] = f"standard error of {long_name}"
        about |= {"standard_name": f"{standard_name} standard_error"} if named else {}
    elif named:
        about["standard_name"] = standard_name
    difference = kind in ("forcing", "standard_error") or target.field.is_difference
    return about | units.cf_attributes(target.units, difference=difference)


def _as_attribute(value: object) -> object:
    return json.dumps(value, default=str) if isinstance(value, dict) else value
