"""The strip of land over which the prior runs on beyond a coast.

A wall at the coast itself would flatten the field towards it and stop the drift, which real fields do not do. So the
wall stands some cells inland, wherever that joins no water that the land keeps apart.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

Mask = NDArray[np.bool_]

# The strip's width in cells. Real fields map no better with more.
WIDTH = 6
# Land of at most the first number of cells across is a wall, and is kept whole if it has the second number of cells.
THIN, LONG = 2, 6
RING = np.array([(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)])


@cache
def _harmless() -> Mask:
    """For each pattern of water on the ring, in bits, whether its centre touches just one body of it."""
    bodies = []
    for pattern in range(2 ** len(RING)):
        water = np.zeros((3, 3), bool)
        water[*(RING + 1).T] = pattern >> np.arange(len(RING)) & 1
        bodies.append(len(set(label(water)[0][*(RING[1::2] + 1).T]) - {0}))
    return np.array(bodies) == 1


def _beside(water: Mask, cells: NDArray, offset: NDArray, periodic: bool) -> Mask:
    """Whether there is water at an `offset` from the `cells` (2, n). Beyond the grid there is none."""
    rows, columns = cells + offset[:, None]
    height, width = water.shape
    inside = (rows >= 0) & (rows < height) & (periodic | ((columns >= 0) & (columns < width)))
    return np.asarray(water[rows % height, columns % width] & inside)


def _can_open(water: Mask, cells: NDArray, periodic: bool) -> Mask:
    pattern = sum(_beside(water, cells, offset, periodic) << bit for bit, offset in enumerate(RING))
    return np.asarray(_harmless()[pattern])


def _coast(water: Mask) -> NDArray:
    """The land cells (2, n) that may have water beside them."""
    near = [np.roll(water, shift, axis) for shift in (-1, 1) for axis in (0, 1)]
    return np.argwhere(~water & np.logical_or.reduce(near)).T


def _walls(sea: Mask, periodic: bool) -> Mask:
    """Long and thin land, which would otherwise wear away from its ends."""
    cells, thin = _coast(sea), np.zeros(sea.shape, bool)
    for way in np.eye(2, dtype=int):
        for gap in range(1, THIN + 1):
            ahead, behind = (_beside(sea, cells, far * way, periodic) for far in (gap, gap - THIN - 1))
            thin[*cells] |= ahead & behind
    piece = label(thin, np.ones((3, 3)))[0]
    return np.asarray(thin & (np.bincount(piece.ravel()) >= LONG)[piece])


def with_shore(sea: Mask, periodic: bool) -> Mask:
    """The `sea` and the strip along it. Each body of water stays one, and apart from the others."""
    if sea.all():
        return sea
    water, walls = np.array(sea), _walls(sea, periodic)
    for _ in range(WIDTH):
        cells = _coast(water)
        cells = cells[:, _can_open(water, cells, periodic) & ~walls[*cells]]
        # Two neighbours that open at once can breach a wall, so they take turns, also across a periodic seam.
        turn = cells[0] % 2 + 2 * np.where(cells[1] == sea.shape[1] - 1, 2, cells[1] % 2)
        for number in np.unique(turn):
            some = cells[:, turn == number]
            water[*some] = _can_open(water, some, periodic)
    return water
