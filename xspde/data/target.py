"""The calling array, read as the grid, the land, the name and the units of the result."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xspde.data.fields import UNNAMED, Data, Field, as_dataset, candidates, key_of, read_field, spelled_like
from xspde.data.grids import Grid, on_grid, read_grid
from xspde.data.land import Mask, guess_sea, stated_sea
from xspde.data.layout import Array, Layout
from xspde.data.memory import require_memory
from xspde.once import once
from xspde.problem import Geometry

type Observations = Data | Sequence[Data]

# An unchunked call holds at least the values and a map in double precision.
BYTES_PER_CELL = 16


@dataclass(frozen=True)
class Target:
    """What to map onto. Its arrays are canonical: (*slices, time, y, x), and lazy if the input is chunked.

    `attrs` describe the variable, `var` is the name to look for among observations, `mask` is the sea as the user or
    the Dataset states it, and `observed` says whether the field's own values are among the observations.
    """

    field: Field
    grid: Grid
    layout: Layout
    name: str
    attrs: dict
    key: Hashable | None
    var: Hashable | None
    mask: xr.Variable | None
    barrier: bool
    observed: bool

    @property
    def units(self) -> str | None:
        return self.attrs.get("units")

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.field.variable.dtype == np.float32 else np.float64)

    @property
    def lazy(self) -> bool:
        return self.field.variable.chunks is not None or (self.mask is not None and self.mask.chunks is not None)

    @property
    def dims(self) -> tuple[Hashable | None, Hashable, Hashable]:
        return self.layout.dims

    @property
    def slices(self) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.field.variable.sizes.items() if dim not in self.dims}

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.slices.values(), len(self.grid.steps), *self.grid.plane.shape

    @once
    def values(self) -> Array:
        variable = self.field.variable.astype(self.dtype, copy=False)
        return self.layout.canonical(variable if self.mask is None else variable.where(self.mask), self.slices)

    @once
    def wet(self) -> Array:
        """True where the result has a value; it broadcasts to `shape`."""
        if self.mask is not None:
            return self.layout.canonical(self.mask, self.slices)
        return guess_sea(self.values, self.observed)[..., None, :, :]

    @once
    def sea(self) -> Array:
        """The cells that are sea at some time, of shape (*slices, y, x)."""
        return np.broadcast_to(self.wet.any(axis=-3), self.shape[:-3] + self.shape[-2:])

    def geometry(self, sea: NDArray[np.bool_]) -> Geometry:
        return self.grid.geometry(sea, self.barrier)


def as_list(obs: Observations | None) -> list[Data]:
    return [] if obs is None else list(obs) if isinstance(obs, list | tuple) else [obs]  # type: ignore[list-item]


def read_target(
    obj: xr.DataArray | xr.Dataset,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    barrier: bool = True,
    step: float | None = None,
) -> Target:
    """Read the calling object. `obs` only helps to choose the variable, and lends a bare template a name and units."""
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"The grid must be a DataArray or a Dataset, but got {type(obj).__name__}. To map a table, make a grid "
            "first: xspde.grid(obs, resolution=..., freq=...).spde.interpolate(obs)."
        )
    sources = as_list(obs)
    offered = [key for data in sources for key in _variables(data)]
    own = _variables(obj)
    if var is not None and spelled_like(var, own + offered) is None:
        known = [key for key in dict.fromkeys(own + offered) if key != UNNAMED]
        raise ValueError(f"var={var!r} is not among the variables {known}. Choose one of them.")
    names = [var] if spelled_like(var, own) or isinstance(obj, xr.DataArray) else _shared(obj, offered)
    field = read_field(obj, names, ignore=[mask] if isinstance(mask, str) else [], needs_values=not sources)
    field = on_grid(field)
    grid, layout = read_grid(field, step)
    if field.variable.chunks is None:
        require_memory(BYTES_PER_CELL * field.variable.size, f"A map of {dict(field.variable.sizes)}")

    name, attrs = field.key, _described(field)
    if name == UNNAMED and sources and (var is not None or len(candidates(as_dataset(sources[0]))) == 1):
        lender = read_field(sources[0], [var])
        name, attrs = lender.key, _described(lender) | attrs
    key = field.key if isinstance(obj, xr.Dataset) and field.key in obj else None
    observed = not sources or any(_holds(data, field) for data in sources)
    target = Target(field, grid, layout, str(name), attrs, key, var, stated_sea(field, mask), barrier, observed)
    if not target.lazy and not target.sea.any():
        raise ValueError("The mask leaves no sea to map. mask= must be true at sea; mask=True means there is no land.")
    return target


def _variables(data: Data) -> list[Hashable]:
    return [key_of(data)] if isinstance(data, xr.DataArray) else list(as_dataset(data).data_vars)


def _shared(dataset: xr.Dataset, offered: list[Hashable]) -> list[Hashable]:
    """The one candidate that the observations also have, if there is just one."""
    shared = [key for key in candidates(as_dataset(dataset)) if key in offered] if offered else []
    return shared if len(shared) == 1 else []


def _described(field: Field) -> dict:
    attrs = {key: value for key, value in field.variable.attrs.items() if key != "units"}
    return attrs | ({"units": field.units} if field.units else {})


def _holds(data: Data, field: Field) -> bool:
    """Whether these observations are the field's own values."""
    if isinstance(data, xr.Dataset) and field.key in data:
        data = data[field.key]
    if not isinstance(data, xr.DataArray) or data.sizes != field.variable.sizes:
        return False
    if data.chunks is not None or field.variable.chunks is not None:
        return getattr(data.data, "name", None) == getattr(field.variable.data, "name", None)
    return data.variable.equals(field.variable)
