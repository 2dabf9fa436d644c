"""Where a field's values lie on a plane: by its own cells, by degrees, or by metres."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xspde.data.fields import Field
from xspde.data.layout import Order
from xspde.data.plane import Plane, metres_per_unit, read_plane, to_degrees
from xspde.problem import Floats

# No halo reaches further from the grid than its own size or this many cells.
REACH = 64


@dataclass(frozen=True)
class Frame:
    """What a pair of y and x means. `metres` are the lengths of their units."""

    kind: Literal["cells", "degrees", "metres"]
    metres: tuple[float, float] = (1.0, 1.0)

    def cells(self, plane: Plane, y: NDArray, x: NDArray) -> Floats:
        """Rows and columns, of shape (n, 2): NaN for an impossible position, infinite for one far outside."""
        cells = np.stack([y, x], axis=-1).astype(float)
        if self.kind == "cells":
            return cells
        degrees = self.kind == "degrees"
        possible = ((abs(cells) <= (90.001, 540)) if degrees else np.isfinite(cells)).all(axis=1)
        y, x = (cells[possible] * self.metres).T
        cells[possible] = np.stack(plane.locate(y, x, degrees), axis=-1)
        size = np.array(plane.shape)
        cells[(abs(cells - size / 2) > size / 2 + np.maximum(size, REACH)).any(axis=1)] = np.inf
        cells[~possible] = np.nan
        return cells


Positions = tuple[Frame, xr.Variable, xr.Variable]


def own_cells(rows: Order, columns: Order) -> Positions:
    return Frame("cells"), xr.Variable([rows.dim], rows.give), xr.Variable([columns.dim], columns.give)


def positions_on(plane: Plane, field: Field) -> Positions:
    """The field's y and x, and the frame in which the plane can place them."""
    if orders := _same_grid(plane, field):
        return own_cells(*orders)
    axes = field.axes
    for name in axes.horizontal:
        if field.dataset[name].dtype.kind not in "iuf" and field.variable.size:
            raise ValueError(f"The positions in {name!r} are not numbers. Convert them to decimal degrees or metres.")
    lat, lon, y, x = (
        None if name is None else field.dataset.variables[name].to_base_variable()
        for name in (axes.lat, axes.lon, axes.y, axes.x)
    )
    if plane.on_globe and lat is not None and lon is not None:
        return Frame("degrees"), lat, lon
    if y is not None and x is not None:
        if plane.on_globe and (degrees := to_degrees(field, y, x)):
            return Frame("degrees"), *degrees
        if plane.x is not None and not plane.geographic and not (x.attrs.get("counted") and plane.on_globe):
            own = plane.metres_per_unit  # positions with no units are in the grid's
            return Frame("metres", (metres_per_unit(y, own), metres_per_unit(x, own))), y, x
    ours = "longitude and latitude" if plane.on_globe else "x and y with no grid mapping"
    raise ValueError(
        f"{field.key!r} is placed by {axes.horizontal} but the grid by {ours}. Give both the same kind of position: "
        "rename them to 'lon' and 'lat' if they are degrees, or use the Dataset that holds the grid_mapping."
    )


def _same_grid(plane: Plane, field: Field) -> tuple[Order, Order] | None:
    sizes = sorted(field.variable.sizes[dim] for dim in field.dims_of(*field.axes.horizontal))
    # A global grid may repeat up to two columns.
    if len(sizes) != 2 or any(not 0 <= a - b <= 2 for a, b in zip(sizes, sorted(plane.shape), strict=True)):
        return None
    own, rows, columns = read_plane(field)
    return (rows, columns) if own.token == plane.token else None
