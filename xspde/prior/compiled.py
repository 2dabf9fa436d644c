"""The loops that solves spend their time in, compiled by Numba for one column or one group of members on a CPU.

There each tensor operation is too small to pay for its call, and these are several times faster. They give the same
results as the torch code, which serves every other case, and all of them where Numba cannot be imported. Between the
loops NumPy does the work, since torch's threads would pull the arrays out of this core's cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

try:
    import numba

    from xspde.prior.lanes import add_scaled, load, store, sum_of, zero
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = not getattr(numba.config, "DISABLE_JIT", False)

# The members solved together, one in each SIMD lane.
GROUP = 16

# The sizes, rims and blocks of a dissection's tiles.
Factors = tuple[NDArray, NDArray, NDArray]
# A step's number, the arrays of its factors, and the four sources and weights of each slot's transport, if any.
Step = tuple[int, Factors, tuple[NDArray, ...]]


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    if not AVAILABLE:
        return function
    try:
        return numba.njit(function, nogil=True, fastmath=True, cache=True)
    except RuntimeError:  # No folder can take the cache.
        return numba.njit(function, nogil=True, fastmath=True)


def reads(values: Tensor) -> bool:
    """Whether compiled loops can take such a tensor."""
    return AVAILABLE and type(values) is Tensor and values.is_cpu and values.dtype == torch.float32


def serves(columns: Tensor) -> bool:
    return reads(columns) and not columns.requires_grad and columns.shape[1] in (1, GROUP)


def arrays(*tensors: Tensor) -> tuple[NDArray, ...]:
    return tuple(tensor.detach().contiguous().numpy() for tensor in tensors)


def multiply(matrix: tuple[NDArray, ...], x: Tensor) -> Tensor:
    """A matrix in compressed rows (columns, starts, weights) times `x`."""
    out = np.zeros((len(matrix[1]), x.shape[1]), np.float32)
    (_multiply_column if x.shape[1] == 1 else _multiply_group)(*matrix, *arrays(x), out)
    return torch.from_numpy(out)


def scatter(matrix: tuple[NDArray, ...], x: Tensor, width: int) -> Tensor:
    """The transpose of such a matrix with `width` columns, times `x`."""
    out = np.zeros((width, x.shape[1]), np.float32)
    _scatter(*matrix, *arrays(x), out)
    return torch.from_numpy(out)


def substitute(sizes: NDArray, rims: NDArray, blocks: NDArray, right: Tensor) -> Tensor:
    """Forward and back substitution through the tiles of a dissection, packed as `dissection.Packing` has them.

    Rows are read GROUP values at a time, so `blocks` must end in 2 GROUP spare ones.
    """
    x = right.numpy().copy()
    _substitute(sizes, rims, blocks, x)
    return torch.from_numpy(x)


def march(states: NDArray, steps: list[Step], order: int, transposed: bool) -> None:
    """Go through the `steps` of `states` (steps, slots, batch) in place: add what is carried on, and solve."""
    befores: list[NDArray | None] = [None] * order
    for number, factors, carry in steps:
        state = states[number]
        # All orders of a step in turn, while its matrices are in the cache.
        for level, before in enumerate(befores):
            if before is not None and carry:
                (_carry_column if state.shape[1] == 1 else _carry_group)(*carry, before, state, transposed)
            elif before is not None:
                state += before
            _substitute(*factors, state)
            befores[level] = state if level == order - 1 else state.copy()


def recolour(states: NDArray, factors: Factors, variance: NDArray) -> None:
    """Solve each step of `states` (steps, slots, batch) in place, multiply by `variance` (steps, slots, 1), and solve
    again."""
    if states.shape[2] > 1 or len(states) < GROUP // 3:
        for state, factor in zip(states, variance, strict=True):
            _substitute(*factors, state)
            state *= factor
            _substitute(*factors, state)
        return
    # Steps side by side are solved faster than one after another.
    for first in range(0, len(states), GROUP):
        run, lanes = states[first : first + GROUP, :, 0].T, np.zeros((2, states.shape[1], GROUP), np.float32)
        lanes[0, :, : run.shape[1]], lanes[1, :, : run.shape[1]] = run, variance[first : first + GROUP, :, 0].T
        recolour(lanes[:1], factors, lanes[1:])
        run[:] = lanes[0, :, : run.shape[1]]


def _substitute(sizes: NDArray, rims: NDArray, blocks: NDArray, x: NDArray) -> None:
    if x.shape[1] == 1:
        _substitute_column(sizes, rims, blocks, x.ravel())
    else:
        _substitute_group(sizes, rims, blocks, x)


@jit
def _multiply_column(columns: NDArray, starts: NDArray, weights: NDArray, x: NDArray, out: NDArray) -> None:
    for row in range(len(starts)):
        stop = starts[row + 1] if row + 1 < len(starts) else len(columns)
        total = np.float32(0)
        for entry in range(np.uint64(starts[row]), np.uint64(stop)):
            total += weights[entry] * x[np.uint32(columns[entry]), 0]
        out[row, 0] += total


@jit
def _scatter(columns: NDArray, starts: NDArray, weights: NDArray, x: NDArray, out: NDArray) -> None:
    for row in range(len(starts)):
        stop = starts[row + 1] if row + 1 < len(starts) else len(columns)
        for entry in range(np.uint64(starts[row]), np.uint64(stop)):
            to = np.uint32(columns[entry])
            if x.shape[1] == 1:
                out[to, 0] += weights[entry] * x[row, 0]
            else:
                store(out, to, add_scaled(load(out, to), weights[entry], load(x, row)))


@jit
def _carry_column(sources: NDArray, weights: NDArray, x: NDArray, out: NDArray, transposed: bool) -> None:
    x, out = x.ravel(), out.ravel()
    for row in range(len(out)):
        if transposed:
            for corner in range(4):
                out[np.uint32(sources[4 * row + corner])] += weights[4 * row + corner] * x[row]
        else:
            total = out[row]
            for corner in range(4):
                total += weights[4 * row + corner] * x[np.uint32(sources[4 * row + corner])]
            out[row] = total


@jit
def _substitute_column(sizes: NDArray, rims: NDArray, blocks: NDArray, x: NDArray) -> None:
    largest = 0
    for tile in range(len(sizes)):
        largest = max(largest, sizes[tile, 0] + sizes[tile, 1])
    work = np.empty(largest + 2 * GROUP, np.float32)
    index = np.uint64  # An unsigned index spares the test for a negative one.
    rim = entry = 0
    for tile in range(len(sizes)):
        inner, width, start = sizes[tile, 0], sizes[tile, 1], sizes[tile, 2]
        side = inner + width
        for j in range(0, side, 2 * GROUP):
            low, high = zero(), zero()
            for i in range(inner):
                value, at = x[index(start + i)], entry + i * side + j
                low, high = add_scaled(low, value, load(blocks, at)), add_scaled(high, value, load(blocks, at + GROUP))
            store(work, j, low)
            store(work, j + GROUP, high)
        for i in range(inner):
            x[index(start + i)] = work[index(i)]
        for j in range(width):
            x[rims[index(rim + j)]] += work[index(inner + j)]
        rim, entry = rim + width, entry + inner * side
    for tile in range(len(sizes) - 1, -1, -1):
        inner, width, start = sizes[tile, 0], sizes[tile, 1], sizes[tile, 2]
        side = inner + width
        rim, entry = rim - width, entry - inner * side
        for j in range(width):
            work[index(j)] = x[rims[index(rim + j)]]
        store(work, width, zero())
        for i in range(inner):
            total = zero()
            for j in range(0, width, GROUP):
                total = add_scaled(total, load(work, j), load(blocks, entry + i * side + inner + j))
            x[index(start + i)] += sum_of(total)


@jit
def _multiply_group(columns: NDArray, starts: NDArray, weights: NDArray, x: NDArray, out: NDArray) -> None:
    for row in range(len(starts)):
        stop = starts[row + 1] if row + 1 < len(starts) else len(columns)
        total = load(out, row)
        for entry in range(np.uint64(starts[row]), np.uint64(stop)):
            total = add_scaled(total, weights[entry], load(x, columns[entry]))
        store(out, row, total)


@jit
def _carry_group(sources: NDArray, weights: NDArray, x: NDArray, out: NDArray, transposed: bool) -> None:
    for row in range(len(out)):
        if transposed:
            value = load(x, row)
            for entry in range(4 * row, 4 * row + 4):
                store(out, sources[entry], add_scaled(load(out, sources[entry]), weights[entry], value))
        else:
            total = load(out, row)
            for entry in range(4 * row, 4 * row + 4):
                total = add_scaled(total, weights[entry], load(x, sources[entry]))
            store(out, row, total)


@jit
def _substitute_group(sizes: NDArray, rims: NDArray, blocks: NDArray, x: NDArray) -> None:
    largest = 0
    for tile in range(len(sizes)):
        largest = max(largest, sizes[tile, 0] + sizes[tile, 1])
    work = np.empty((largest, GROUP), np.float32)

    def combine(
        first: int, across: int, along: int, count: int, source: NDArray, row: int, terms: int, to: int
    ) -> None:
        """work[to + j] = Σ_i blocks[first + j across + i along] source[row + i], four sums at a time."""
        for j in range(0, count, 4):
            j1, j2, j3 = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
            a, b, c, d = zero(), zero(), zero(), zero()
            for i in range(terms):
                value, at = load(source, row + i), first + i * along
                a = add_scaled(a, blocks[np.uint64(at + j * across)], value)
                b = add_scaled(b, blocks[np.uint64(at + j1 * across)], value)
                c = add_scaled(c, blocks[np.uint64(at + j2 * across)], value)
                d = add_scaled(d, blocks[np.uint64(at + j3 * across)], value)
            store(work, to + j, a)
            store(work, to + j1, b)
            store(work, to + j2, c)
            store(work, to + j3, d)

    rim = entry = 0
    for tile in range(len(sizes)):
        inner, width, start = sizes[tile]
        combine(entry, 1, inner + width, inner + width, x, start, inner, 0)
        for i in range(inner):
            store(x, start + i, load(work, i))
        for j in range(width):
            store(x, rims[rim + j], add_scaled(load(x, rims[rim + j]), 1, load(work, inner + j)))
        rim, entry = rim + width, entry + inner * (inner + width)
    for tile in range(len(sizes) - 1, -1, -1):
        inner, width, start = sizes[tile]
        rim, entry = rim - width, entry - inner * (inner + width)
        for j in range(width):
            store(work, j, load(x, rims[rim + j]))
        combine(entry + inner, inner + width, 1, inner, work, 0, width, width)
        for i in range(inner):
            store(x, start + i, add_scaled(load(x, start + i), 1, load(work, width + i)))
