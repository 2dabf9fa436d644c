"""One pass over a slice's observations, keeping only what is small: counts, checksums and a fair sample."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from xspde.data import UNBOUNDED, Block
from xspde.patches.tasks import reduce
from xspde.problem import Points, Window

# Gives the mean to about 1 % of the field's spread.
SAMPLE_SIZE = 10_000


@dataclass(frozen=True)
class Survey:
    """What the observations hold. But for `periods`, it is the same however they are ordered or chunked.

    `counts` and `checksums` have an entry for all that precedes the window, one for each step, and one for all that
    follows. `sample` is drawn from the points in the window, and topped up with the nearest outside. `periods` holds
    the range of steps of each block.
    """

    window: Window
    counts: NDArray[np.int64]
    checksums: NDArray[np.uint64]
    sample: Points
    periods: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, window: Window, points: Points) -> Self:
        nearest, length = np.floor(points.position[:, 0] + 0.5), window.shape[0]
        entry = (nearest - window.start[0]).clip(-1, length).astype(int) + 1
        labels = np.array([zlib.crc32(label.encode()) for label in points.sources])[points.source]
        checksums = np.zeros(length + 2, np.uint64)
        np.add.at(
            checksums, entry, _hash(*points.position.round(5).T, points.value, np.nan_to_num(points.error), labels)
        )
        period = (int(nearest.min()), int(nearest.max()) + 1) if len(points) else (UNBOUNDED, UNBOUNDED)
        return cls(window, np.bincount(entry, minlength=length + 2), checksums, _draw(points, window), (period,))

    @classmethod
    def merge(cls, *parts: Self) -> Self:
        window = parts[0].window
        return cls(
            window,
            np.sum([part.counts for part in parts], axis=0),
            np.sum([part.checksums for part in parts], axis=0, dtype=np.uint64),
            _draw(Points.join([part.sample for part in parts]), window),
            tuple(period for part in parts for period in part.periods),
        )


def survey(blocks: Sequence[Block], window: Window, token: str) -> Survey | Delayed:
    """The survey of the blocks, lazy if any of them is."""
    values: list[Any] = [block.points for block in blocks] or [no_points()]
    if any(isinstance(value, Delayed) for value in values):
        return reduce(f"survey-{token}", partial(Survey.of, window), Survey.merge, values)
    return Survey.merge(*(Survey.of(window, value) for value in values))


def no_points(labels: Sequence[str] = ()) -> Points:
    return Points(np.empty((0, 3)), np.empty(0), np.empty(0), np.empty(0, np.int16), tuple(labels))


def _draw(points: Points, window: Window) -> Points:
    """The points of lowest rank. A rank depends on the position alone, so samples of parts merge into the whole's."""
    nearest = np.floor(points.position + 0.5)
    outside = np.maximum(window.start - nearest, nearest - window.stop + 1).max(axis=1).clip(0, 2**20)
    rank = outside.astype(np.uint64) << np.uint64(40) | _hash(*points.position.round(2).T) >> np.uint64(24)
    if len(rank) > SAMPLE_SIZE:
        keep = rank <= np.partition(rank, SAMPLE_SIZE)[SAMPLE_SIZE]
        points, rank = points[keep], rank[keep]
    return points[np.lexsort((points.value, rank))]


def _hash(*columns: NDArray) -> NDArray[np.uint64]:
    """Mix the bits of each row, by multiplying with an odd constant and folding the high half down."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        # Adding zero turns -0.0 into 0.0.
        state ^= (column.astype(np.float64) + 0.0).view(np.uint64)
        for _ in range(2):
            state ^= state >> np.uint64(32)
            state *= np.uint64(0x9E3779B97F4A7C15)
    return state
