"""Where the Earth's land is, how high, and how shallow and warm its seas are, for fields that follow one of these.

The maps have cells of an eighth of a degree, from the South Pole and from 180° W. The share of land is from NOAA's
GLOBE elevation model. The root of the height in metres, and the shelves, are from NOAA's ETOPO5. The sea's mean
temperature has cells of one degree, and is from NOAA's Levitus and COADS climatologies.
"""

import math
from collections.abc import Container
from functools import lru_cache
from pathlib import Path

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, map_coordinates, zoom

from xspde.problem import Floats, Geometry

ATLAS, LEVELS = Path(__file__).with_name("continents.npz"), 15
HEIGHTS, SHELF_LEVELS = ATLAS.with_name("heights.npz"), 40
CLIMATE, CLIMATE_LEVELS = ATLAS.with_name("climate.npz"), 100
# Splines refine that map this many times, or its cells would leave kinks in a fine grid.
REFINED = 4
# "coast" runs from -1 on the open sea to 1 inland, "height" is the ground's in kilometres, and "shelf" falls from 1 at
# the shore to 0 over the abyss.
COVARIATES = "coast", "height", "shelf"
HALF_MERIDIAN = 2e7
# The air carries the sea's influence this many metres inland, and a cell averages over this share of its size.
CARRIED, AVERAGED = 20e3, 0.4


def _shipped(name: str) -> NDArray[np.float32]:
    with np.load({"coast": ATLAS, "climate": CLIMATE}.get(name, HEIGHTS)) as file:
        if name == "climate":
            degrees = file["temperature"] / np.float32(CLIMATE_LEVELS)
            return np.asarray(zoom(degrees, REFINED, mode="grid-wrap", grid_mode=True))
        if name == "coast":
            return np.asarray(file["land"] / np.float32(LEVELS / 2) - 1)
        if name == "height":
            return np.asarray(file["root"] ** np.float32(2) / 1000)
        return np.asarray(file["shelf"] / np.float32(SHELF_LEVELS))


@lru_cache(maxsize=2 * len(COVARIATES))
def _blurred(name: str, unit: float) -> Floats:
    """A covariate's map as cells of `unit` metres feel it."""
    image = _shipped(name)
    rows, columns = image.shape
    cells = math.hypot(CARRIED * (name == "coast"), AVERAGED * unit) * rows / HALF_MERIDIAN
    along = cells / np.sin((np.arange(rows)[:, None] + 0.5) * np.pi / rows)
    damping = np.exp(-2 * (np.pi * along * scipy.fft.rfftfreq(columns)) ** 2).astype(np.float32)
    return np.asarray(scipy.fft.irfft(scipy.fft.rfft(gaussian_filter1d(image, cells, 0)) * damping, columns))


def covariate(name: str, geometry: Geometry, cells: tuple[NDArray, ...], unit: float) -> Floats:
    """One of the COVARIATES, or the "climate" in °C, at these cells of about `unit` metres. It is 0 off the globe."""
    if geometry.latitude is None or geometry.longitude is None:
        return np.zeros(np.broadcast(*cells).shape)
    image = _blurred(name, unit)
    latitude, longitude = (np.nan_to_num(degrees[cells]) for degrees in (geometry.latitude, geometry.longitude))
    rows = ((latitude + 90) / 180 * len(image) - 0.5).clip(0, len(image) - 1)
    columns = (longitude + 180) % 360 / 180 * len(image) - 0.5
    return np.asarray(map_coordinates(image, [rows, columns], float, order=1, mode="grid-wrap"))


def covariate_at(name: str, geometry: Geometry, position: Floats, unit: float) -> Floats:
    """The same at positions (points, 3), interpolated between the cells as the map is."""
    low, share = np.divmod(position[:, 1:].T, 1)
    total = np.zeros(len(position))
    for corner in np.array([(0, 0), (0, 1), (1, 0), (1, 1)])[..., None]:
        weight = np.where(corner, share, 1 - share).prod(0)
        total += weight * covariate(name, geometry, geometry.index(*(low.astype(int) + corner)), unit)
    return total


def covariates_at(wanted: Container[str | None], geometry: Geometry, position: Floats, unit: float) -> Floats:
    """A column for each of the COVARIATES, which is 0 unless it is `wanted`."""
    zero = np.zeros(len(position))
    return np.stack([covariate_at(n, geometry, position, unit) if n in wanted else zero for n in COVARIATES], 1)
