"""Where the Earth's land is, for fields that cover both land and sea, and differ between them.

The map holds the share of land in cells of an eighth of a degree, from the South Pole and from 180° W. It is reduced
from NOAA's GLOBE elevation model.
"""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, map_coordinates

from xspde.problem import Floats, Geometry

ATLAS, LEVELS = Path(__file__).with_name("continents.npz"), 15
HALF_MERIDIAN = 2e7
# The air carries the sea's influence this many metres inland, and a cell averages over this share of its size.
CARRIED, AVERAGED = 20e3, 0.4


@lru_cache(maxsize=2)
def _blurred(width: float) -> Floats:
    """The share of land under a Gaussian of `width` metres."""
    with np.load(ATLAS) as file:
        land = file["land"] / np.float32(LEVELS)
    rows, columns = land.shape
    cells = width * rows / HALF_MERIDIAN
    along = cells / np.sin((np.arange(rows)[:, None] + 0.5) * np.pi / rows)
    damping = np.exp(-2 * (np.pi * along * scipy.fft.rfftfreq(columns)) ** 2).astype(np.float32)
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(gaussian_filter1d(land, cells, 0)) * damping, columns))


def contrast(geometry: Geometry, cells: tuple[NDArray, ...], unit: float) -> Floats:
    """From -1 on the open sea to 1 inland, at these cells of about `unit` metres. It is 0 off the globe."""
    if geometry.latitude is None or geometry.longitude is None:
        return np.zeros(np.broadcast(*cells).shape)
    land = _blurred(math.hypot(CARRIED, AVERAGED * unit))
    latitude, longitude = (np.nan_to_num(degrees[cells]) for degrees in (geometry.latitude, geometry.longitude))
    rows = ((latitude + 90) / 180 * len(land) - 0.5).clip(0, len(land) - 1)
    columns = (longitude + 180) % 360 / 180 * len(land) - 0.5
    return np.asarray(2 * map_coordinates(land, [rows, columns], float, order=1, mode="grid-wrap") - 1)


def contrast_at(geometry: Geometry, position: Floats, unit: float) -> Floats:
    """The same at positions (points, 3), interpolated between the cells as the map is."""
    low, share = np.divmod(position[:, 1:].T, 1)
    total = np.zeros(len(position))
    for corner in np.array([(0, 0), (0, 1), (1, 0), (1, 1)])[..., None]:
        weight = np.where(corner, share, 1 - share).prod(0)
        total += weight * contrast(geometry, geometry.index(*(low.astype(int) + corner)), unit)
    return total
