"""The part of the user's background that a window needs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from xspde.data import Grid
from xspde.problem import Floats, Points, Window


@dataclass(frozen=True)
class Background:
    """`values` at `steps`, on the rows and columns from `corner` on. An axis of length one stands for all."""

    steps: Floats
    corner: tuple[int, int]
    values: Any

    @classmethod
    def cut(cls, background: Any, grid: Grid, window: Window) -> Self:
        """Cut a NumPy or Dask array on the grid. The values stay lazy if they were."""
        (t, y, x), (t_stop, y_stop, x_stop) = window.start, window.stop
        first, last = np.searchsorted(grid.steps, [t, t_stop])
        times, rows = slice(max(first - 1, 0), last + 1), slice(max(y, 0), y_stop)
        columns = np.arange(x, x_stop) % grid.shape[2] if grid.periodic else slice(max(x, 0), x_stop)
        for axis, index in enumerate((times, rows, columns)):
            if background.shape[axis] > 1:
                background = background[(slice(None),) * axis + (index,)]
        return cls(grid.steps[times], (rows.start, x if grid.periodic else max(x, 0)), background)

    def holding(self, values: Floats | None) -> Self:
        return replace(self, values=values)

    def at(self, t: NDArray, y: NDArray, x: NDArray) -> Floats:
        """Linear interpolation, constant beyond the ends."""
        entry = np.interp(t, self.steps, np.arange(len(self.steps)))
        where = np.broadcast_arrays(entry, y - self.corner[0], x - self.corner[1])
        return map_coordinates(self.values, where, output=np.float64, order=1, mode="nearest")

    def remove(self, points: Points) -> Points:
        return replace(points, value=points.value - self.at(*points.position.T))
