"""Tell land from sea: by the user's mask, by the Dataset's own, or by the cells that are always missing."""

import re
import warnings
from collections.abc import Collection, Hashable

import dask
import dask.array
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import binary_erosion

from xspde.data.fields import Field
from xspde.data.layout import Array

Mask = xr.DataArray | ArrayLike | str | bool

SEA_NAMES = r"(sea|ocean|water|wet)_?mask|mask_(rho|u|v|psi)|[tuv]mask(util)?"
# Files use these names either way round, so the values' gaps may overrule the usual meaning (True: 1 is sea).
UNSURE_NAMES = {"mask": True, "land_mask": False, "landmask": False, "lsm": False, "land_sea_mask": False}
WATER = {"sea", "water", "ocean", "open_sea", "open_water", "wet"}

# With fewer steps, a cloud that lingers looks like land.
MIN_STEPS = 3
# The largest share of the sea that gaps may be expected to hide at every step.
MAX_HIDDEN = 0.05
# Data that cover less than this share of their area at each step are tracks or stations, unless that area is solid.
SPARSE = 0.2
# The largest share of observed cells that may border on unobserved ones, for sparse and for dense data. Real coasts
# stay well below the second, which a channel three cells wide just passes; tracks and stations come near 1.
MAX_COAST_SPARSE, MAX_COAST_DENSE = 0.15, 0.7


def stated_sea(field: Field, mask: Mask | None) -> xr.Variable | None:
    """True at sea, along some of the field's dimensions: from `mask`, else from the Dataset, else None."""
    if mask is None:
        return _own_mask(field)
    if isinstance(mask, str):
        if mask not in field.dataset.variables:
            raise ValueError(f"mask={mask!r} is none of {list(field.dataset.variables)}. Pass the mask as an array.")
        declared = _declared(mask, field.dataset.variables[mask])
        mask = field.dataset[mask] if declared is None else xr.DataArray(declared)
    if not isinstance(mask, xr.DataArray):
        mask = _named(np.asarray(mask), field)
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"mask= must be true at sea and false on land, but it holds {mask.dtype} values.")
    return aligned(mask, field, "mask") > 0.5


def _named(mask: NDArray, field: Field) -> xr.DataArray:
    sizes = field.variable.sizes
    horizontal = [dim for dim in sizes if dim in field.dims_of(*field.axes.horizontal)]
    for dims in (horizontal, list(sizes)[len(sizes) - mask.ndim :]):
        if len(dims) == mask.ndim and all(n in (1, sizes[dim]) for dim, n in zip(dims, mask.shape, strict=True)):
            return xr.DataArray(mask, dims=dims).squeeze()
    raise ValueError(
        f"The mask's shape {mask.shape} does not fit the data's {dict(sizes)}. Pass mask= as a DataArray on that grid."
    )


def aligned(other: xr.DataArray, field: Field, argument: str, free: Collection[Hashable] = ()) -> xr.Variable:
    """The array with its cells in the field's order, matched by their coordinates, except along `free`."""
    sizes = field.variable.sizes
    other = other.squeeze([dim for dim, n in other.sizes.items() if n == 1], drop=True)
    for dim in [dim for dim in other.dims if dim not in free]:
        index = None
        if dim in sizes and dim in other.indexes and dim in field.dataset.indexes:
            index = match(field.dataset[dim].values, other[dim].values, period=360 if dim == field.axes.lon else None)
        elif other.sizes[dim] == sizes.get(dim):
            continue
        if index is None or (index < 0).any():
            raise ValueError(
                f"{argument}= does not match the data along {dim!r}: its sizes are {dict(other.sizes)} and the data's "
                f"{dict(sizes)}. Give it the data's dimensions and coordinates, if need be with xspde.regrid."
            )
        if not np.array_equal(index, np.arange(other.sizes[dim])):
            other = other.isel({dim: index})
    return other.variable.to_base_variable()


def match(wanted: NDArray, given: NDArray, period: float | None = None) -> NDArray[np.intp]:
    """The index in `given` of each wanted label, or -1. Numbers may differ by the rounding of single precision."""
    if np.array_equal(wanted, given):
        return np.arange(len(wanted))
    if wanted.dtype.kind not in "iuf" or given.dtype.kind not in "iuf":
        where = {label: index for index, label in enumerate(given)}
        return np.array([where.get(label, -1) for label in wanted], np.intp)
    tolerance = 1e-6 * max(float(abs(wanted).max()), period or 0)
    wanted, given = (v.astype(float) + tolerance for v in (wanted, given))
    if period:
        wanted, given = wanted % period, given % period
    order = np.argsort(given)
    index = order[np.searchsorted(given[order], wanted - tolerance).clip(max=len(given) - 1)]
    return np.where(abs(given[index] - wanted) <= tolerance, index, -1)


def _own_mask(field: Field) -> xr.Variable | None:
    horizontal, dims = set(field.dims_of(*field.axes.horizontal)), set(field.variable.dims)
    fitting = {
        name: variable
        for name, variable in field.dataset.variables.items()
        if name != field.key and horizontal <= set(variable.dims) <= dims and variable.dtype.kind in "biuf"
    }
    for name, variable in fitting.items():
        if (sea := _declared(name, variable)) is not None:
            return sea
    timed = set(field.dims_of(field.axes.time))
    for name, variable in fitting.items():
        if str(name).lower() in UNSURE_NAMES and len(horizontal) == 2 and not timed & set(variable.dims):
            sea = (variable > 0.5) == UNSURE_NAMES[str(name).lower()]
            seen = field.variable.notnull().any(timed)
            return sea ^ ((seen & ~sea).sum() > 2 * (seen & sea).sum()) & ((~seen & sea).sum() > (seen & sea).sum())
    return None


def _declared(name: Hashable, variable: xr.Variable) -> xr.Variable | None:
    """True at sea, if the variable says that it is a land or sea mask."""
    attrs = variable.attrs
    standard_name, meanings = attrs.get("standard_name"), str(attrs.get("flag_meanings", "")).lower().split()
    half = 50 if attrs.get("units") in ("%", "percent") else 0.5
    if standard_name in ("land_binary_mask", "land_area_fraction"):
        return ~(variable > half)
    if "land" in meanings and (WATER & set(meanings) or "mask" in str(name).lower()):
        kind = "flag_masks" if "flag_masks" in attrs else "flag_values"
        flags = attrs.get(kind, range(len(meanings)))
        flags = re.findall(r"-?\d+", flags) if isinstance(flags, str) else np.ravel(flags)
        if len(flags) == len(meanings):
            land = int(flags[meanings.index("land")])
            codes = variable.astype(float).fillna(land).round().astype(int)
            return codes & land == 0 if kind == "flag_masks" else codes != land
    if standard_name in ("sea_binary_mask", "sea_area_fraction") or re.fullmatch(SEA_NAMES, str(name).lower()):
        return variable > half
    return None


def guess_sea(values: Array, observed: bool) -> Array:
    """The cells that are not missing at every time, where that is a sign of land; lazy for lazy values.

    `values` is canonical. `observed` is false for a mere template, whose gaps cannot be clouds.
    """
    finite = np.isfinite(values)
    seen, counts = finite.any(axis=-3), finite.sum(axis=(-2, -1))
    if not dask.is_dask_collection(values):
        return _judge(seen, counts, observed)
    sea = dask.array.from_delayed(dask.delayed(_judge, pure=True)(seen, counts, observed), seen.shape, bool)
    return sea.rechunk((1,) * (seen.ndim - 2) + (-1, -1))


def _judge(seen: NDArray[np.bool_], counts: NDArray, observed: bool) -> NDArray[np.bool_]:
    sea, unsure, cause = seen.copy(), 0, "they are too scattered"
    for index in np.ndindex(seen.shape[:-2]):
        cells = seen[index]
        if cells.all() or not cells.any():
            continue
        cover = counts[index][counts[index] > 0] / cells.sum()
        coast = 1 - binary_erosion(cells, border_value=1).sum() / cells.sum()
        scattered = coast > (MAX_COAST_SPARSE if cover.mean() < SPARSE else MAX_COAST_DENSE)
        too_few = (observed and len(cover) < MIN_STEPS) or np.prod(1 - cover) > MAX_HIDDEN
        if scattered or too_few:
            sea[index] = True
            binned = scattered and cover.mean() * cells.mean() < SPARSE
            unsure += 0 if binned else int((~cells).sum())
            cause = "there are too few steps" if too_few and not binned else cause
    if unsure:
        warnings.warn(
            f"{unsure} cells are missing at every time, but {cause} to tell land from cloud, so every "
            "gap is filled. Pass mask= (true at sea) to keep land out, or mask=True if there is none.",
            stacklevel=2,
        )
    # An empty slice beside others lies below the sea floor. An array with no values at all is a template.
    return sea if seen.any() else ~sea
