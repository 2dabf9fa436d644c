"""Brings an estimate and its reference to the same places: cell by cell, or at scattered points."""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr

from xspde.data import Source, Target, conversion, read_sources, read_target
from xspde.problem import Floats, Points

MEMBER = "realization"
SAME_DEGREE = 1e-3
SAME_PLACE = 0.01  # of a cell: more than the rounding of coordinates kept in single precision


def main_variable(result: xr.Dataset | xr.DataArray, var: str | None = None) -> xr.DataArray:
    """The map or the members in a result, as against its standard error and parameter fields."""
    if isinstance(result, xr.DataArray):
        return result
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"Expected the Dataset or DataArray of a result, not a {type(result).__name__}.")
    with_error = [name for name in result.data_vars if f"{name}_standard_error" in result]
    if var is None and len(with_error) == 1:
        return result[with_error[0]]
    return result[read_target(result, var=var, mask=True).key]


def _on_axis(truth: xr.DataArray, estimate: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The truth with the estimate's labels wherever they differ only by rounding."""
    if dim not in truth.indexes or dim not in estimate.indexes or estimate[dim].dtype.kind != "f":
        return truth
    labels = estimate.indexes[dim].sort_values()
    if len(labels) < 2 or not labels.is_unique:
        return truth
    nearest = labels.get_indexer(truth[dim].values, "nearest", tolerance=SAME_PLACE * np.diff(labels).min())
    return truth.assign_coords({dim: np.where(nearest >= 0, labels[nearest], truth[dim])})


def on_one_grid(estimate: xr.DataArray, truth: Any) -> bool:
    """Whether `truth` has the estimate's dimensions and, where the two overlap, its cells. Periods may differ."""
    if not isinstance(truth, xr.DataArray) or set(truth.dims) != set(estimate.dims) - {MEMBER}:
        return False
    for dim in truth.dims:
        if dim in truth.indexes and dim in estimate.indexes:
            ours, theirs = estimate.indexes[dim], _on_axis(truth, estimate, dim).indexes[dim]
            if not theirs.isin(ours).any():
                return False
            if not theirs[(theirs >= ours.min()) & (theirs <= ours.max())].isin(ours).all():
                return False
        elif truth.sizes[dim] != estimate.sizes[dim]:
            return False
    # A curvilinear grid has no labels along its dimensions, and only its longitudes and latitudes tell it apart.
    meshes = [
        (estimate[name].variable, mesh.variable)
        for name, mesh in truth.coords.items()
        if name in estimate.coords and mesh.ndim == 2 and mesh.dtype.kind == "f"
    ]
    return not any(a.sizes == b.sizes and (abs(a - b) > SAME_DEGREE).any() for a, b in meshes)


def paired(estimate: xr.DataArray, truth: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Both on the cells they share, in the estimate's units and double precision, and NaN wherever either is."""
    for given in (estimate, truth):
        if not isinstance(given, xr.DataArray):
            raise TypeError(f"Expected a DataArray, not a {type(given).__name__}: select a variable, as in ds.ssh.")
    if not on_one_grid(estimate, truth):
        raise ValueError(
            f"The estimate {dict(estimate.sizes)} and the truth {dict(truth.sizes)} are not on one grid and period. "
            "Use metrics.score or metrics.at_points, which take a reference at any positions."
        )
    attrs = estimate.attrs
    scale, offset = conversion(truth.attrs.get("units"), attrs.get("units"))
    for dim in truth.dims:
        truth = _on_axis(truth, estimate, dim)
    estimate, truth = xr.align(estimate.astype(float), truth.astype(float).reset_coords(drop=True))
    valid = estimate.notnull().all([MEMBER] if MEMBER in estimate.dims else []) & truth.notnull()
    return estimate.where(valid).assign_attrs(attrs), (scale * truth + offset).where(valid).assign_attrs(attrs)


def gather(sources: Sequence[Source], index: tuple[int, ...]) -> Points:
    """All the observations of one slice, in memory."""
    blocks = [block.points for source in sources for block in source.blocks(index)]
    return Points.join(dask.compute(*blocks)) if blocks else Points.of(np.empty((0, 3)), np.empty(0))


def sample(values: Any, target: Target, position: Floats) -> Floats:
    """Linear interpolation of (..., time, y, x) values that gives land no weight. It is NaN beyond the grid's cells."""
    steps, size = target.grid.steps, np.array(values.shape[-3:])
    place = np.column_stack([np.interp(position[:, 0], steps, np.arange(len(steps))), position[:, 1:]])
    outside = (np.abs(position - (np.array(target.grid.shape) - 1) / 2) > np.array(target.grid.shape) / 2).any(axis=1)
    below = np.floor(place).astype(int)
    corners = np.array(list(product((0, 1), repeat=3)))[:, None]
    weight = np.where(corners, place - below, 1 - place + below).prod(axis=-1)
    cells = below + corners
    if target.grid.periodic:
        cells[..., 2] %= size[2]
    cells = cells.clip(0, size - 1).reshape(-1, 3).T
    if dask.is_dask_collection(values):
        found = np.moveaxis(values.vindex[(..., *cells)].compute(), 0, -1)
    else:
        found = values[(..., *cells)]
    found = found.reshape(*values.shape[:-3], *weight.shape)
    weight = weight * np.isfinite(found) * ~outside
    total = weight.sum(axis=-2)
    return (np.nan_to_num(found) * weight).sum(axis=-2) / np.where(total > 0, total, np.nan)


def at_points(result: xr.Dataset | xr.DataArray, obs: Any, *, var: str | None = None) -> xr.Dataset:
    """A map or its members, interpolated to observations of any kind that `interpolate` takes.

    The Dataset has `estimate`, `observed` and, if the result has one, `standard_error`, along the dimension `point`.
    Observations outside the grid or the period, or far inland, are left out.
    """
    field = main_variable(result, var)
    fields = {"estimate": field.transpose(MEMBER, ...) if MEMBER in field.dims else field}
    if isinstance(result, xr.Dataset) and f"{field.name}_standard_error" in result:
        fields["standard_error"] = result[f"{field.name}_standard_error"]
    target = read_target(field.isel({MEMBER: 0}, missing_dims="ignore", drop=True), obs, var=var, mask=True)
    values = {name: read_target(array, mask=True).values for name, array in fields.items()}
    sources, parts = read_sources(obs, target), []
    for index in np.ndindex(*target.slices.values()):
        points = gather(sources, index)
        part = xr.Dataset({"observed": ("point", points.value)})
        for name, array in values.items() if len(points) else ():
            found = sample(array[(..., *index, *[slice(None)] * 3)], target, points.position)
            part[name] = (MEMBER, "point")[-found.ndim :], found
        parts += [part.dropna("point")] if len(points) else []
    if not sum(part.sizes["point"] for part in parts):
        raise ValueError(f"No observation lies on the map ({target.grid.describe()}). Check their times and positions.")
    pairs = xr.concat(parts, "point")
    for variable in pairs.data_vars.values():
        variable.attrs = units_of(field)
    return pairs


def units_of(array: xr.DataArray | Target) -> dict[str, str]:
    return {"units": array.attrs["units"]} if "units" in array.attrs else {}


def labelled(value: xr.DataArray | float, name: str, long_name: str, units: str | None = "1") -> xr.DataArray:
    attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return xr.DataArray(value).reset_coords(drop=True).rename(name).drop_attrs(deep=False).assign_attrs(attrs)
