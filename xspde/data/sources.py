"""Observations of any kind, read as blocks of points on the target's grid."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xspde.data import units
from xspde.data.blocks import Block, Placement, extent, to_points, to_points_and_warn
from xspde.data.fields import Data, Field, as_dataset, positions_only, read_field
from xspde.data.grids import Grid
from xspde.data.kinds import kind_of
from xspde.data.land import aligned, stated_sea
from xspde.data.layout import Array
from xspde.data.levels import Levels, match_levels
from xspde.data.memory import require_memory
from xspde.data.positions import own_cells, positions_on
from xspde.data.target import Observations, Target, as_list
from xspde.once import once
from xspde.problem import Window

type Noise = float | str | xr.DataArray | pd.Series | np.ndarray | None

# A block of this many values takes about 0.2 GB while it is turned into points.
BLOCK_VALUES = 2_000_000
BYTES_PER_POINT = 50


@dataclass(frozen=True)
class Source:
    """One source of observations. The five variables broadcast to the values; `time` is None if there is none."""

    grid: Grid
    placement: Placement
    levels: Levels
    value: xr.Variable
    error: xr.Variable
    time: xr.Variable | None
    y: xr.Variable
    x: xr.Variable

    @property
    def label(self) -> str:
        return self.placement.label

    @property
    def _variables(self) -> tuple[xr.Variable | None, ...]:
        return self.value, self.error, self.time, self.y, self.x

    @property
    def lazy(self) -> bool:
        return any(variable is not None and variable.chunks is not None for variable in self._variables)

    @once
    def token(self) -> str:
        return tokenize(self.grid, self.placement, self.levels, [v if v is None else v.data for v in self._variables])

    def blocks(self, index: tuple[int, ...] = ()) -> list[Block]:
        """The observations of one slice of the target."""
        chosen = self.levels.select(index, self._variables)
        if chosen is None or not chosen[0].size:
            return []
        dims = chosen[0].dims or ("_point",)
        # Each array gets every dimension, with length 1 along those that it lacks.
        arrays = [None if v is None else v.set_dims(dims).data for v in chosen]
        chunks = _chunks(arrays)
        if self.lazy:
            return self._lazy_blocks(arrays, chunks)
        blocks = []
        for _, region in _regions(chunks):
            points, dropped = to_points(self.grid, self.placement, *(_cut(array, region) for array in arrays))
            blocks.append(Block(points, extent(*points.position.T), len(points), dropped))
        return blocks

    def _lazy_blocks(self, arrays: list, chunks: tuple) -> list[Block]:
        tasks = [_as_tasks(array, chunks) for array in arrays]
        grid = dask.delayed(self.grid, name=f"grid-{self.grid.token}", traverse=False)
        placement = dask.delayed(self.placement, name=f"placement-{tokenize(self.placement)}", traverse=False)
        blocks = []
        for number, region in _regions(chunks):
            parts = [
                _cut(array, region) if task is None else task[tuple(np.minimum(number, np.array(task.shape) - 1))]
                for array, task in zip(arrays, tasks, strict=True)
            ]
            points = dask.delayed(to_points_and_warn, pure=True)(grid, placement, *parts)
            blocks.append(Block(points, self._extent(*parts[2:]), math.prod(s.stop - s.start for s in region)))
        return blocks

    def _extent(self, time: np.ndarray | None, y: np.ndarray, x: np.ndarray) -> Window:
        steps = None if dask.is_dask_collection(time) else self.placement.steps(self.grid, time)
        if dask.is_dask_collection(y) or dask.is_dask_collection(x):
            return extent(steps, None, None)
        if self.placement.frame.kind == "cells":
            return extent(steps, y, x)
        if np.broadcast(y, x).size > y.size + x.size:  # another grid: placing every cell for every block is too slow
            return extent(steps, None, None)
        return extent(
            steps, *self.placement.frame.cells(self.grid.plane, *(v.ravel() for v in np.broadcast_arrays(y, x))).T
        )


def _chunks(arrays: list) -> tuple[tuple[int, ...], ...]:
    """The input's own chunks, split along their longest side until none is larger than a block."""
    shape = arrays[0].shape
    lazy = next((array for array in arrays if dask.is_dask_collection(array) and array.shape == shape), None)
    chunks = [(n,) for n in shape] if lazy is None else list(lazy.chunks)
    while math.prod(map(max, chunks)) > BLOCK_VALUES:
        axis = int(np.argmax([max(sizes) for sizes in chunks]))
        chunks[axis] = tuple(half for n in chunks[axis] for half in (n - n // 2, n // 2) if half)
    return tuple(chunks)


def _regions(chunks: tuple) -> list[tuple[tuple[int, ...], tuple[slice, ...]]]:
    cuts = [[slice(a, b) for a, b in itertools.pairwise([0, *itertools.accumulate(sizes)])] for sizes in chunks]
    return list(zip(np.ndindex(*map(len, chunks)), itertools.product(*cuts), strict=True))


def _cut(array: Array, region: tuple[slice, ...]) -> Array:
    if array is None:
        return None
    return array[tuple(cut if n > 1 else slice(None) for cut, n in zip(region, array.shape, strict=True))]


def _as_tasks(array: dask.array.Array | np.ndarray | None, chunks: tuple) -> np.ndarray | None:
    if not isinstance(array, dask.array.Array):
        return None
    return array.rechunk(tuple(c if n > 1 else (1,) for c, n in zip(chunks, array.shape, strict=True))).to_delayed()


def read_sources(
    obs: Observations | None, target: Target, *, noise: Noise | Sequence[Noise] = None, pattern: bool = False
) -> list[Source]:
    """The sources in `obs`, or the target's own values. With `pattern`, only their positions are needed."""
    given: list[Data | None] = [None] if obs is None else [*as_list(obs)]
    if not given:
        raise ValueError("There are no observations: obs is an empty list. Pass at least one source.")
    noises = list(noise) if isinstance(noise, list | tuple) else [noise] * len(given)
    if len(noises) != len(given):
        raise ValueError(
            f"noise= has {len(noises)} entries for {len(given)} sources. Give one each, or None to fit it."
        )
    sources, seen = [], Counter[str]()
    for data, error in zip(given, noises, strict=True):
        field = target.field if data is None else _field(data, target, error, pattern)
        kind = kind_of(field)
        seen[kind] += 1
        sources.append(_source(field, target, error, kind if seen[kind] == 1 else f"{kind}-{seen[kind]}"))
    return sources


def _field(data: Data, target: Target, noise: object, pattern: bool) -> Field:
    names, ignore = [target.var, target.name], [noise] if isinstance(noise, str) else []
    try:
        field = read_field(data, names, target.attrs.get("standard_name"), ignore)
        if pattern:
            units.conversion(field.units, target.units)
    except ValueError:
        if not pattern:
            raise
        field = positions_only(as_dataset(data))
        return Field(field.dataset.assign({field.key: field.variable.fillna(0.0)}), field.key, field.axes)
    return field


def _source(field: Field, target: Target, noise: object, label: str) -> Source:
    value = field.variable.to_base_variable()
    if value.chunks is None:
        require_memory(8 * value.size, f"The observations of {field.key!r}")
    value = value if value.dtype.kind == "f" else value.astype(float)
    own = field is target.field
    frame, y, x = own_cells(target.layout.y, target.layout.x) if own else positions_on(target.grid.plane, field)
    sea = target.mask if own else stated_sea(field, None) if label.startswith("grid") else None
    if frame.kind == "cells" and not own and target.mask is not None:
        sea = _target_mask(target, y, x, sea)
    if sea is not None:
        value = value.where(sea).transpose(*value.dims)
    if value.chunks is None:
        require_memory(BYTES_PER_POINT * int(value.count()), f"The observations of {field.key!r}")

    time = _time(field, target)
    scale, offset = units.conversion(field.units, target.units)
    error, error_units = _error(field, noise)
    placement = Placement(
        label,
        frame,
        {} if time is None else {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs},
        scale,
        0.0 if field.is_difference or target.field.is_difference else offset,
        units.conversion(error_units, target.units)[0],
    )
    placed = {*y.dims, *x.dims, *field.dims_of(field.axes.time)}
    if own:
        placed -= set(target.slices)
    return Source(target.grid, placement, match_levels(field, target, placed), value, error, time, y, x)


def _target_mask(target: Target, y: xr.Variable, x: xr.Variable, own: xr.Variable | None) -> xr.Variable:
    """The target's sea on the cells of observations that share its grid: their values on land are not data."""
    sea = target.sea.any(axis=tuple(range(len(target.slices))))[y.values][:, x.values]
    stated = xr.Variable((*y.dims, *x.dims), sea)
    return stated if own is None else stated & own


def _time(field: Field, target: Target) -> xr.Variable | None:
    if target.grid.clock.timeless:
        return None
    time = None if field.axes.time is None else field.dataset.variables[field.axes.time].to_base_variable()
    single = target.grid.shape[0] == 1
    if time is None and not single and field.variable.size:
        raise ValueError(
            f"No time was found for the observations of {field.key!r}, among {list(field.dataset.variables)}, and the "
            "grid has several steps. Name their time 'time'; if it is a data variable, pass the whole Dataset."
        )
    if time is not None and time.attrs.get("counted") and target.grid.clock.calendar and single:
        return None
    return time


def _error(field: Field, noise: object) -> tuple[xr.Variable, str | None]:
    """The observations' standard errors, NaN where they are to be fitted, and their units (None: the target's)."""
    if noise is None:
        return xr.Variable((), np.nan), None
    if isinstance(noise, Real) and not isinstance(noise, bool):
        if not 0 <= float(noise) < np.inf:
            raise ValueError(f"noise= is a standard deviation, so it cannot be {noise}. Pass None to have it fitted.")
        return xr.Variable((), float(noise)), None
    if isinstance(noise, str):
        if noise not in field.dataset.variables:
            raise ValueError(
                f"noise={noise!r} is none of {list(field.dataset.variables)}. "
                "With several sources, pass a list with one entry for each."
            )
        noise = field.dataset[noise]
    if isinstance(noise, pd.Series | np.ndarray) and noise.shape == field.variable.shape:
        noise = xr.DataArray(np.asarray(noise), dims=field.variable.dims)
    if not isinstance(noise, xr.DataArray) or noise.dtype.kind not in "iuf":
        raise TypeError("noise= must be a number, a variable's name, or an array of numbers shaped like the values.")
    return aligned(noise, field, "noise"), noise.attrs.get("units", field.units)
