"""A first guess on any grid, brought to the target's cells and times."""

from numbers import Real

import dask.array
import numpy as np
import xarray as xr
from scipy import sparse

from xspde.data import units, weights
from xspde.data.fields import Field, read_field
from xspde.data.grids import Grid, on_grid, read_grid
from xspde.data.land import aligned, stated_sea
from xspde.data.layout import Array, Layout, fill_nearest
from xspde.data.positions import positions_on
from xspde.data.target import Target
from xspde.problem import Floats

# A background may stop this many of its own cells or steps short of the target; its edge is then continued.
MARGIN = 1.0


def read_background(background: float | xr.DataArray | xr.Dataset, target: Target) -> Array:
    """The background in the target's units, finite everywhere, as a canonical array that broadcasts to its shape."""
    if isinstance(background, xr.DataArray) and not background.ndim:
        background = float(background)
    if isinstance(background, Real | float):
        if not np.isfinite(background):
            raise ValueError(f"background= must be finite, but it is {background}. Leave it out to have it estimated.")
        return np.full((1,) * len(target.shape), float(background))
    if not isinstance(background, xr.DataArray | xr.Dataset):
        raise TypeError(f"background= must be a number, a DataArray or a Dataset, not {type(background).__name__}.")
    field = on_grid(read_field(background, [target.var, target.name], target.attrs.get("standard_name")))
    grid, layout = read_grid(field)
    scale, offset = units.conversion(field.units, target.units)
    values = _canonical(field, layout, target) * scale + (0.0 if target.field.is_difference else offset)
    values = _at_times(values, grid, target)

    frame, *pair = positions_on(grid.plane, target.field)
    y, x = (np.broadcast_to(target.layout.canonical(v.compute(), ())[0], target.shape[-2:]).ravel() for v in pair)
    rows, columns = frame.cells(grid.plane, y, x).T
    matrix = weights.bilinear(grid.plane, rows, columns, reach=MARGIN)
    if not matrix.nnz:
        raise ValueError(
            f"The background ({grid.plane.describe()}) does not overlap the grid ({target.grid.plane.describe()}). "
            "Pass one that covers it."
        )
    shape = target.grid.plane.shape
    if not isinstance(values, dask.array.Array):
        return _on_plane(values, matrix, shape)
    values = values.rechunk({-2: -1, -1: -1})
    return values.map_blocks(_on_plane, matrix, shape, chunks=(*values.chunks[:-2], *shape), meta=np.empty((), float))


def _canonical(field: Field, layout: Layout, target: Target) -> Array:
    variable, sea = field.variable.astype(float), stated_sea(field, None)
    array = field.dataset[field.key].copy(data=(variable if sea is None else variable.where(sea)).data)
    # Only the further dimensions must match the target's: the background's own grid is hidden from the comparison.
    own = {dim: f"_{dim}" for dim in layout.dims if dim in array.dims}
    further = aligned(array.rename(own), target.field, "background", free=set(own.values()))
    back: dict = {new: old for old, new in own.items()}
    return layout.canonical(xr.Variable([back.get(dim, dim) for dim in further.dims], further.data), target.slices)


def _at_times(values: Array, grid: Grid, target: Target) -> Array:
    if values.shape[-3] == 1:
        return values
    time = target.field.dataset.variables.get(target.field.axes.time)
    if time is None:
        raise ValueError("The background has several times and the grid has none. Select one of them.")
    steps = grid.clock.locate(np.ravel(time.values)[target.layout.time.take], time.attrs)
    if steps.min() < -MARGIN or steps.max() > grid.steps[-1] + MARGIN:
        raise ValueError(
            f"The background runs from {grid.clock.describe()}, the grid from {target.grid.clock.describe()}. "
            "Pass one that covers the period, or one without time, such as background.mean('time')."
        )
    entries = grid.clock.entries(steps).clip(0, values.shape[-3] - 1)
    before, after = np.floor(entries).astype(int), np.ceil(entries).astype(int)
    share = (entries - before)[:, None, None]
    return values[..., before, :, :] * (1 - share) + values[..., after, :, :] * share


def _on_plane(values: Floats, matrix: sparse.csr_array, shape: tuple[int, int]) -> Floats:
    maps = weights.apply(values, matrix, shape)
    for index in np.ndindex(maps.shape[:-2]):
        maps[index] = fill_nearest(maps[index])
    if not np.isfinite(maps).all():
        raise ValueError("The background has no value over the grid at some time or level. Fill or drop those.")
    return maps
