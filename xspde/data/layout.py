"""The way between a user's order of dimensions and cells and the one orientation that the solvers see."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from xspde.problem import Floats

Array = Any  # a NumPy or a Dask array
Index = NDArray[np.intp]

# Up to this many runs of neighbouring cells are cut and joined, which keeps Dask's chunks; more are gathered.
MAX_RUNS = 4


@dataclass(frozen=True)
class Order:
    """One dimension. `take` lists the user's cells in canonical order; `give` has the canonical cell of each."""

    dim: Hashable | None
    take: Index
    give: Index

    @classmethod
    def of(cls, dim: Hashable | None, take: Index) -> Self:
        return cls(dim, take, np.argsort(take))

    def flipped(self) -> Self:
        return type(self)(self.dim, self.take[::-1], len(self.take) - 1 - self.give)


@dataclass(frozen=True)
class Layout:
    """The user's time, y and x dimensions. The time's is None where there is no such dimension."""

    time: Order
    y: Order
    x: Order

    @property
    def dims(self) -> tuple[Hashable | None, Hashable, Hashable]:
        return self.time.dim, self.y.dim, self.x.dim

    @property
    def give(self) -> tuple[Index, Index, Index]:
        return self.time.give, self.y.give, self.x.give

    def canonical(self, variable: xr.Variable, slices: Iterable[Hashable]) -> Array:
        """The values as (*slices, time, y, x), with length 1 along the dimensions that the variable lacks."""
        dims = (*slices, *self.dims)
        array = variable.transpose(*(dim for dim in dims if dim in variable.dims)).data
        array = array[tuple(slice(None) if dim in variable.dims else None for dim in dims)]
        for axis, order in enumerate((self.time, self.y, self.x), array.ndim - 3):
            if order.dim in variable.dims:
                array = reorder(array, order.take, axis)
        return array

    def restored(self, array: Array, leading: Iterable[Hashable]) -> xr.Variable:
        """A canonical array with the user's dimension names and order of cells."""
        for axis, index in enumerate(self.give, array.ndim - 3):
            array = reorder(array, index, axis)
        if self.time.dim is None:
            return xr.Variable((*leading, *self.dims[1:]), array[..., 0, :, :])
        return xr.Variable((*leading, *self.dims), array)


def reorder(array: Array, index: Index, axis: int) -> Array:
    """`array.take(index, axis)`, as a view or by whole chunks where the index is a flip or a roll."""
    before = (slice(None),) * axis
    if (np.diff(index) == -1).sum() > (np.diff(index) == 1).sum():
        return reorder(array, index[::-1], axis)[(*before, slice(None, None, -1))]
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if len(runs) > MAX_RUNS:
        return array[(*before, index)]
    parts = [array[(*before, slice(int(run[0]), int(run[-1]) + 1))] for run in runs]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)


def fractional_index(values: Floats, axis: Floats) -> Floats:
    """Where the values lie on an ascending axis, continued beyond its ends at the spacing there."""
    below = np.minimum(values - axis[0], 0) / ((axis[1] - axis[0]) or 1.0)
    above = np.maximum(values - axis[-1], 0) / ((axis[-1] - axis[-2]) or 1.0)
    return np.interp(values, axis, np.arange(len(axis))) + below + above


def fill_nearest(values: Floats) -> Floats:
    """The array with each missing value replaced by the nearest known one."""
    missing = ~np.isfinite(values)
    if not missing.any() or missing.all():
        return values
    return values[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))]
