"""A space-time grid: a plane and a clock."""

import math
from dataclasses import dataclass, replace

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from xspde.data.clock import Clock, read_clock
from xspde.data.fields import Field
from xspde.data.layout import Layout, Order
from xspde.data.plane import Plane, read_plane
from xspde.once import once
from xspde.problem import Floats, Geometry


@dataclass(frozen=True)
class Grid:
    """Where and when a map is wanted, in canonical orientation."""

    plane: Plane
    clock: Clock

    @property
    def steps(self) -> Floats:
        """The wanted times, in steps from the first."""
        return self.clock.steps

    @property
    def step(self) -> float:
        return self.clock.step

    @property
    def shape(self) -> tuple[int, int, int]:
        """The even steps that span the wanted times, the rows and the columns."""
        return math.ceil(self.steps[-1]) + 1, *self.plane.shape

    @property
    def periodic(self) -> bool:
        return self.plane.periodic

    @property
    def cell(self) -> tuple[float, float]:
        """The median (dy, dx) in metres."""
        dy, dx = self.plane.sizes
        return float(np.median(dy)), float(np.median(dx))

    @once
    def token(self) -> str:
        return tokenize(self.plane.token, self.clock.ticks, self.clock.step, self.clock.calendar)

    def __dask_tokenize__(self) -> str:
        return self.token

    def geometry(self, sea: NDArray[np.bool_], barrier: bool = True) -> Geometry:
        open_cells = np.asarray(sea) if barrier else np.broadcast_to(True, self.plane.shape)
        latitude, longitude = self.plane.degrees
        return Geometry(self.step, *self.plane.sizes, open_cells, latitude, longitude, self.periodic)

    def describe(self) -> str:
        return f"{self.clock.describe()}, {self.plane.describe()}"


def on_grid(field: Field) -> Field:
    """The field with a time that can be a grid's axis, in place of one for each forecast or each pixel."""
    # Joining files can give the positions a time dimension too, in front of their own two.
    dims, horizontal = field.dims_of(field.axes.time), set(field.dims_of(*field.axes.horizontal)[-2:])
    if len(dims) < 2 and not horizontal & set(dims):
        return field
    axes = Field.of(field.dataset.drop_vars([field.axes.time]), field.key).axes
    return on_grid(replace(field, axes=axes))


def read_grid(field: Field, step: float | None = None) -> tuple[Grid, Layout]:
    """The grid of a field that `on_grid` has passed, and the way to and from its canonical orientation."""
    if not field.variable.size:
        raise ValueError(
            f"{field.key!r} is empty: its sizes are {dict(field.variable.sizes)}. Check the selection that made it; "
            "a slice along a descending axis must also descend."
        )
    plane, y, x = read_plane(field)
    time = field.dataset.variables.get(field.axes.time)
    clock, order = read_clock(None, {}, step) if time is None else read_clock(time.values, time.attrs, step)
    return Grid(plane, clock), Layout(Order.of(time.dims[0] if time is not None and time.ndim else None, order), y, x)
