"""White noise that depends only on the position in the whole grid, so that overlapping patches draw the same."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

TILE = (8, 32, 32)


def white_noise(seed: int, key: tuple[int, ...], axes: tuple[NDArray, NDArray, NDArray]) -> NDArray[np.float32]:
    """Standard normal values at every combination of the whole-grid indices in `axes` (steps, rows, columns)."""
    out = np.empty(tuple(map(len, axes)), np.float32)
    runs = []
    for axis, size in zip(axes, TILE, strict=True):
        cuts = np.r_[0, np.flatnonzero((np.diff(axis) != 1) | (axis[1:] % size == 0)) + 1, len(axis)].tolist()
        runs.append([(slice(a, b), *divmod(int(axis[a]), size)) for a, b in itertools.pairwise(cuts)])
    for run in itertools.product(*runs):
        where = tuple(part for part, _, _ in run)
        inside = tuple(slice(first, first + part.stop - part.start) for part, _, first in run)
        sequence = np.random.SeedSequence(seed, spawn_key=(*key, *(tile % 2**32 for _, tile, _ in run)))
        out[where] = np.random.default_rng(sequence).standard_normal((inside[0].stop, *TILE[1:]), np.float32)[inside]
    return out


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


def normal_for(labels: NDArray[np.uint64], seed: int, key: tuple[int, ...]) -> NDArray[np.float64]:
    """A standard normal value for each label. Scattered points have no tiles, so this hashes each one."""
    offset = np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)
    return ndtri(((_mix(labels + offset) >> 12) + 0.5) / 2**52)
