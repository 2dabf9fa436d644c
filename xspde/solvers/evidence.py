"""A patch's observations as the solver takes them: at sea, merged where they crowd, and centred basin by basin."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label as label_basins

from xspde.prior.lattice import sea_corners
from xspde.prior.noise import label_of, normal_for
from xspde.problem import Floats, Geometry, Window

# Observations this close in time, as a share of a step, and in one lattice cell act as one at their centre.
TIME_BIN = 0.25
# No wall of land fits between two cells of a 2 x 2 block, so merging stays within one.
WIDEST_BIN = 2


@dataclass(frozen=True)
class Evidence:
    """`value` is the departure from `level` (y, x), the mean of each basin in `box`, which holds the window and all
    the points. `label` stands for each point's place in the whole grid."""

    position: Floats
    value: Floats
    variance: Floats
    box: Window
    level: Floats
    label: NDArray[np.uint64]

    def level_on(self, window: Window) -> Floats:
        rows, columns = (slice(window.start[i] - self.box.start[i], window.stop[i] - self.box.start[i]) for i in (1, 2))
        return self.level[rows, columns]

    def errors(self, seed: int, keys: list[tuple[int, int]]) -> Floats:
        """White observation errors (points, keys), the same for a point in every patch that holds it."""
        return np.stack([normal_for(self.label, seed, key) for key in keys], 1)


def gather(
    geometry: Geometry, window: Window, position: Floats, value: Floats, variance: Floats, factor: int
) -> Evidence:
    """`value` counts from the level that a basin without observations takes."""
    start = np.floor(np.vstack([position, [window.start]]).min(0)).astype(int)
    stop = np.ceil(np.vstack([position + 1, [window.stop]]).max(0)).astype(int)
    stop[1:] = np.maximum(stop[1:], start[1:] + 2)
    box = Window(tuple(start.tolist()), tuple(stop.tolist()))
    sea = geometry.sea[np.ix_(*geometry.index(np.arange(start[1], stop[1]), np.arange(start[2], stop[2])))]
    basin, basins = label_basins(sea)

    cells, weights = sea_corners(sea, position[:, 1:] - start[1:])
    at_sea = weights.sum(1) > 0.5
    home = basin.ravel()[cells[np.arange(len(cells)), weights.argmax(1)]][at_sea]
    position, value, variance = position[at_sea], value[at_sea], variance[at_sea]

    width = min(factor, WIDEST_BIN)
    place = np.floor((position + [TIME_BIN / 2, 0.5, 0.5]) / [TIME_BIN, width, width]).astype(np.int64)
    bins = np.c_[place, home]
    bins -= bins.min(0, initial=np.iinfo(np.int64).max)
    keys = np.ravel_multi_index(tuple(bins.T), tuple(bins.max(0, initial=0) + 1))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    precision = np.bincount(group, 1 / variance, len(first))
    *where, value = (np.bincount(group, v / variance, len(first)) / precision for v in (*position.T, value))

    home, place = home[first], place[first]
    if geometry.periodic:
        place[:, 2] = place[:, 2] * width % geometry.shape[1] // width
    level = np.bincount(home, value, basins + 1) / np.bincount(home, minlength=basins + 1).clip(1)
    return Evidence(np.stack(where, 1), value - level[home], 1 / precision, box, level[basin], label_of(place))
