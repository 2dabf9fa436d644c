"""White noise that depends only on the position in the whole grid, so that overlapping patches draw the same."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

# A field sums many values of noise, so these quantiles serve as well as the whole normal distribution, and are faster.
BITS = 16
QUANTILES = ndtri((np.arange(2**BITS) + 0.5) / 2**BITS).astype(np.float32)
# This many cells are hashed at once, which stay in the cache.
CACHED = 1024


def _mix(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser: each bit of the result depends on every bit of `x`."""
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ x >> 31, np.uint64)


def label_of(places: NDArray[np.int64]) -> NDArray[np.uint64]:
    """One well-scattered number for each row of integers."""
    label = np.zeros(len(places), np.uint64)
    for column in places.T:
        label = _mix(label + column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    return label


def _offset(seed: int, key: tuple[int, ...]) -> NDArray[np.uint64]:
    return np.asarray(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64), np.uint64)


def normal_for(labels: NDArray[np.uint64], seed: int, key: tuple[int, ...]) -> NDArray[np.float64]:
    """A standard normal value for each label."""
    return ndtri(((_mix(labels + _offset(seed, key)) >> 12) + 0.5) / 2**52)


def white_noise(
    seed: int, keys: Sequence[tuple[int, ...]], steps: NDArray, rows: NDArray, columns: NDArray
) -> NDArray[np.float32]:
    """Standard normal values (steps, rows, columns, keys) at those indices of the whole grid."""
    cells = label_of(np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).reshape(-1, 2))
    offsets = _mix(label_of(steps[:, None])[:, None] + np.concatenate([_offset(seed, key) for key in keys]))
    out = np.empty((len(steps), len(cells), len(keys)), np.float32)
    for step, offset in zip(out, offsets, strict=True):
        for start in range(0, len(cells), CACHED):
            part = slice(start, start + CACHED)
            step[part] = QUANTILES.take((_mix(cells[part, None] + offset) >> 64 - BITS).view(np.int64))
    return out.reshape(len(steps), len(rows), len(columns), len(keys))
