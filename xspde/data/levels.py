"""Which observations belong to which slice of the target's further dimensions, such as depth."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xspde.data import units
from xspde.data.fields import Field
from xspde.data.land import match
from xspde.data.layout import Index
from xspde.data.target import Target


@dataclass(frozen=True)
class Along:
    """The source has a dimension of its own for these slices; `index` is its entry for each, or -1."""

    dim: Hashable
    index: Index


@dataclass(frozen=True)
class Levels:
    """A rule for each of the target's slice dimensions: `Along`, the slice number of every value, or None for all."""

    rules: tuple[Along | xr.Variable | None, ...]

    def select(self, index: tuple[int, ...], variables: Sequence[xr.Variable | None]) -> list | None:
        """The variables for one slice, the first being the values; None if the source has nothing there."""
        value, *others = variables
        assert value is not None
        where = {}
        for rule, number in zip(self.rules, index, strict=True):
            if isinstance(rule, Along):
                where[rule.dim] = int(rule.index[number])
            elif rule is not None:
                value = value.where(rule == number).transpose(*value.dims)
        if -1 in where.values():
            return None
        return [None if v is None else v.isel(where, missing_dims="ignore") for v in (value, *others)]


def match_levels(field: Field, target: Target, placed: set[Hashable]) -> Levels:
    """`placed` are the field's dimensions along which its positions or times vary."""
    rules = tuple(_rule(field, target, dim, placed) for dim in target.slices)
    used = placed.union(*([rule.dim] if isinstance(rule, Along) else rule.dims for rule in rules if rule is not None))
    for dim, size in field.variable.sizes.items():
        if dim not in used and size > 1:
            raise ValueError(
                f"The observations of {field.key!r} have {size} entries along {dim!r} at each position, and the grid "
                f"has no such dimension. Choose one, as in obs.isel({dim}=0), or give the grid that dimension with "
                f".expand_dims({dim}={size}) to map each."
            )
    return Levels(rules)


def _rule(field: Field, target: Target, dim: Hashable, placed: set[Hashable]) -> Along | xr.Variable | None:
    size, wanted = target.slices[dim], target.field.dataset.variables.get(dim)
    if field is target.field:
        return Along(dim, np.arange(size))
    alike = [name for name in field.dataset.variables if str(name).lower() == str(dim).lower() and name != field.key]
    vertical = field.axes.level if dim == target.field.axes.level else None
    given = field.dataset.variables.get(alike[0] if alike else vertical)
    if given is not None and not set(given.dims) <= set(field.variable.dims):
        given = None
    if wanted is None or given is None:
        if field.variable.sizes.get(dim) == size and dim not in placed:
            return Along(dim, np.arange(size))
        if size == 1:
            return None
        raise ValueError(
            f"The grid has {size} slices along {dim!r}, and the observations of {field.key!r} do not say which they "
            f"belong to. Give both a coordinate {dim!r}, or choose one slice, as in ds.isel({dim}=0)."
        )
    given = given.to_base_variable()
    if wanted.dtype.kind not in "iuf" or given.dtype.kind not in "iuf":
        return sum((given == label) * (number + 1) for number, label in enumerate(wanted.values)) - 1  # type: ignore
    given = given * _scale(given.attrs.get("units"), wanted.attrs.get("units"))
    if given.ndim == 1 and given.dims[0] not in placed and given.chunks is None:
        index = match(wanted.values, given.values)
        if (index >= 0).sum() == min(size, given.size):
            return Along(given.dims[0], index)
    if size == 1 and set(given.dims) <= placed:
        return None
    return xr.apply_ufunc(_nearest_level, given, kwargs={"levels": wanted.values}, dask="parallelized")


def _scale(given: str | None, wanted: str | None) -> float:
    if units.convertible(given, "dbar") and units.convertible(wanted, "m"):
        # Profilers report pressure: a decibar is a metre of sea water to within 2 %.
        return units.conversion(given, "dbar")[0] * units.conversion("m", wanted)[0]
    return units.conversion(given, wanted)[0]


def _nearest_level(values: np.ndarray, levels: np.ndarray) -> Index:
    """The nearest level's number, or -1 more than half a spacing beyond the first or the last."""
    order = np.argsort(levels)
    ordered = levels[order].astype(float)
    if len(levels) == 1:
        return np.where(np.isclose(values, ordered[0], rtol=0.1, atol=5), 0, -1)
    padded = np.concatenate([[2 * ordered[0] - ordered[1]], ordered, [2 * ordered[-1] - ordered[-2]]])
    return np.concatenate([[-1], order, [-1]])[np.searchsorted((padded[1:] + padded[:-1]) / 2, values)]
