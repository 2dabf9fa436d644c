"""Tables over a time lag and a distance, read for all pairs of points in small groups, as `triangles` keeps them.

The stationary fit reads them at every step, so on a CPU compiled loops give the values and their gradients.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from xspde.prior import compiled
from xspde.prior.compiled import jit
from xspde.prior.triangles import ends

# Tables are even in log(1 + distance / NEAR): linear near zero, where the curvature matters, and logarithmic far off.
NEAR = 0.25
# Added to a squared distance, so that its root has a gradient at zero.
APART = 1e-12


@dataclass(frozen=True)
class Axis:
    """`count` nodes from 0 to `last`."""

    count: int
    last: float

    @property
    def spacing(self) -> float:
        return math.log1p(self.last / NEAR) / (self.count - 1)

    def nodes(self) -> Tensor:
        return NEAR * (self.spacing * torch.arange(self.count, dtype=torch.float64)).expm1()

    def locate(self, y: Tensor, x: Tensor) -> Tensor:
        """Where the distances between points (groups, n) lie on the axis, in nodes (pairs, groups)."""
        if compiled.reads(y):
            return _Locate.apply(y, x, self)
        north, east = torch.sub(*ends(y)), torch.sub(*ends(x))
        return ((north**2 + east**2 + APART).sqrt().clamp(max=self.last) / NEAR).log1p() / self.spacing


def read(table: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """The `table` between its nodes, at places that an `Axis` has located. There is no gradient in the `row`."""
    if compiled.reads(table):
        return _Read.apply(table, row, column)
    grid = torch.stack([column / (table.shape[1] - 1), row.detach() / (table.shape[0] - 1)], -1) * 2 - 1
    return grid_sample(table[None, None], grid[None], padding_mode="border", align_corners=True)[0, 0]


class _Locate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, x: Tensor, axis: Axis) -> Tensor:
        ctx.points, ctx.axis, (groups, count) = compiled.arrays(y.T, x.T), axis, y.shape
        out = np.empty((count * (count + 1) // 2, groups), np.float32)
        _stretched(*ctx.points, out)
        np.log(out, out=out)
        out *= 1 / axis.spacing
        # Unlike a minimum, this leaves no NaN to be taken for an index.
        return torch.from_numpy(np.fmin(out, axis.count - 1, out=out))

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor, None]:  # type: ignore[override]
        out = np.zeros((2, *ctx.points[0].shape), np.float32)
        _pull(*ctx.points, np.float32(ctx.axis.last), *compiled.arrays(slope), *out)
        north, east = torch.from_numpy(out).mT / ctx.axis.spacing
        return north, east, None


class _Read(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, row: Tensor, column: Tensor) -> Tensor:
        ctx.arrays, out = compiled.arrays(table, row.flatten(), column.flatten()), np.empty(row.shape, np.float32)
        _read(*ctx.arrays, out.ravel())
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, Tensor]:  # type: ignore[override]
        in_table, in_column = np.zeros_like(ctx.arrays[0]), np.empty(slope.shape, np.float32)
        _read_backwards(*ctx.arrays, *compiled.arrays(slope.flatten()), in_table, in_column.ravel())
        return torch.from_numpy(in_table), None, torch.from_numpy(in_column)


@jit
def _stretched(y: NDArray, x: NDArray, out: NDArray) -> None:
    """1 + distance / NEAR for each pair of points (n, groups)."""
    for i in range(len(y)):
        for j in range(i + 1):
            pair = out[i * (i + 1) // 2 + j]
            for group in range(len(pair)):
                north, east = y[i, group] - y[j, group], x[i, group] - x[j, group]
                pair[group] = np.float32(1) + np.sqrt(north * north + east * east) * np.float32(1 / NEAR)


@jit
def _pull(y: NDArray, x: NDArray, last: float, slope: NDArray, in_y: NDArray, in_x: NDArray) -> None:
    """Add the gradients in the points, given the `slope` in the logarithm of `_stretched`."""
    pull = np.empty(y.shape[1], np.float32)
    for i in range(len(y)):
        for j in range(i):
            pair = slope[i * (i + 1) // 2 + j]
            for group in range(len(pair)):
                north, east = y[i, group] - y[j, group], x[i, group] - x[j, group]
                distance = np.sqrt(north * north + east * east + np.float32(APART))
                pull[group] = np.divide(pair[group] * (distance < last), distance * (np.float32(NEAR) + distance))
            for place, gradient in ((y, in_y), (x, in_x)):
                for group in range(len(pair)):
                    part = pull[group] * (place[i, group] - place[j, group])
                    gradient[i, group] += part
                    gradient[j, group] -= part


@jit
def _cell(table: NDArray, row: float, column: float) -> tuple[Any, Any, Any, Any]:
    """The flat indices of the left corners of a place's cell, and its shares of the way down and across it."""
    rows, columns = table.shape
    i, j = min(np.int32(row), np.int32(rows - 2)), min(np.int32(column), np.int32(columns - 2))
    return np.uint32(i * columns + j), np.uint32((i + 1) * columns + j), row - np.float32(i), column - np.float32(j)


@jit
def _read(table: NDArray, rows: NDArray, columns: NDArray, out: NDArray) -> None:
    left, right = table.ravel(), table.ravel()[1:]
    for pair in range(len(out)):
        above, below, down, across = _cell(table, rows[pair], columns[pair])
        first = left[above] + across * (right[above] - left[above])
        second = left[below] + across * (right[below] - left[below])
        out[pair] = first + down * (second - first)


@jit
def _read_backwards(
    table: NDArray, rows: NDArray, columns: NDArray, slope: NDArray, in_table: NDArray, in_column: NDArray
) -> None:
    left, right, in_left, in_right = table.ravel(), table.ravel()[1:], in_table.ravel(), in_table.ravel()[1:]
    for pair in range(len(slope)):
        above, below, down, across = _cell(table, rows[pair], columns[pair])
        second = slope[pair] * down
        first = slope[pair] - second
        in_column[pair] = first * (right[above] - left[above]) + second * (right[below] - left[below])
        in_left[above] += first - first * across
        in_right[above] += first * across
        in_left[below] += second - second * across
        in_right[below] += second * across
