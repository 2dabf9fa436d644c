"""Where and when instruments observe a grid of the shape (time, y, x).

Every pattern is an array of the shape (n, 3) of fractional (time, y, x) indices inside the grid, sorted by time.
"""

from dataclasses import dataclass

import numpy as np

from xspde.problem import Floats
from xspde.tutorial.fields import Shape, gaussian, log_uniform, random_drift

EQUATOR = 40_075e3
SWATH_EDGES = (10e3, 60e3)  # SWOT measures between these distances on either side of its track


@dataclass(frozen=True)
class Orbit:
    """An orbit whose ground track repeats after `revolutions`, in which the Earth turns `days` times under it."""

    days: int
    revolutions: int
    inclination: float


# Like those of Jason, SARAL, Sentinel-3, HY-2, Geosat Follow-On and CryoSat's sub-cycle.
NADIR_ORBITS = (
    Orbit(10, 127, 66.0),
    Orbit(35, 501, 98.5),
    Orbit(27, 385, 98.6),
    Orbit(14, 193, 99.3),
    Orbit(17, 244, 108.0),
    Orbit(29, 421, 92.0),
)
SWATH_ORBIT = Orbit(21, 292, 77.6)


def _inside(position: Floats, shape: Shape) -> Floats:
    position = position[((position >= 0) & (position <= np.array(shape) - 1)).all(axis=1)]
    return position[np.argsort(position[:, 0], kind="stable")]


def _passes(shape: Shape, rng: np.random.Generator, orbit: Orbit, across: Floats, cell: float, step: float) -> Floats:
    """Points one cell apart along every pass, `across` cells to its side. Passes are straight, as near 38° N."""
    steps, height, width = shape
    cosine, turn = np.cos(np.radians(38.0)), orbit.days / orbit.revolutions
    eastward = np.cos(np.radians(orbit.inclination)) / cosine
    heading = np.arctan2(eastward - turn * cosine, np.sqrt(1 - eastward**2))
    circle = max(EQUATOR * cosine / cell, 2.0 * (width + height))
    reach = height / 2 / np.cos(heading) + np.abs(across).max()
    along, aside = (a.ravel() for a in np.meshgrid(np.arange(-reach, reach), across, indexing="ij"))
    found = [np.empty((0, 3))]
    for northward in (1, -1):
        revolution = np.arange(int(steps * step / turn) + 1)
        times = (revolution + rng.uniform()) * turn / step
        offsets = ((rng.uniform() - revolution * turn) % 1 - 0.5) * circle
        near = np.abs(offsets) < width / 2 + reach
        for time, offset in zip(times[near], offsets[near], strict=True):
            distance = along + rng.uniform()
            y = height / 2 + northward * (distance * np.cos(heading) - aside * np.sin(heading))
            x = width / 2 + offset + distance * np.sin(heading) + aside * np.cos(heading)
            found.append(np.column_stack([time + distance * turn / step * cell / EQUATOR, y, x]))
    return np.concatenate(found)


def tracks(
    shape: Shape, rng: np.random.Generator, satellites: int = 4, cell: float = 10e3, step: float = 1.0
) -> Floats:
    """The tracks of nadir altimeters on repeat orbits, over cells of `cell` metres and steps of `step` days."""
    if not 1 <= satellites <= len(NADIR_ORBITS):
        raise ValueError(f"satellites must be from 1 to {len(NADIR_ORBITS)}, not {satellites}.")
    chosen = rng.permutation(len(NADIR_ORBITS))[:satellites]
    return _inside(
        np.concatenate([_passes(shape, rng, NADIR_ORBITS[i], np.zeros(1), cell, step) for i in chosen]), shape
    )


def swath(shape: Shape, rng: np.random.Generator, cell: float = 10e3, step: float = 1.0) -> Floats:
    """A SWOT-like swath, 120 km wide with a gap of 20 km along its middle, with about one point a cell."""
    near, far = (edge / cell for edge in SWATH_EDGES)
    count = max(round(far - near), 1)
    side = near + (np.arange(count) + 0.5) * (far - near) / count
    return _inside(_passes(shape, rng, SWATH_ORBIT, np.concatenate([-side[::-1], side]), cell, step), shape)


def clouds(
    shape: Shape, rng: np.random.Generator, cover: float = 0.7, size: float = 12.0, duration: float = 1.0
) -> Floats:
    """The cells left clear when clouds about `size` cells across hide the share `cover`, each for `duration` steps."""
    if not 0 <= cover < 1:
        raise ValueError(f"cover is the share of cells hidden, at least 0 and under 1, not {cover}.")
    smoothness, drift = rng.uniform(0.6, 2.0), random_drift(rng, size / 4)
    thickness = gaussian(shape, rng, size, duration, smoothness, drift, stretch=1.5, order=1)
    return np.argwhere(thickness <= np.quantile(thickness, 1 - cover)).astype(float)


def stations(shape: Shape, rng: np.random.Generator, count: int = 60, dropout: float = 0.15) -> Floats:
    """Fixed stations that report at every step, but for outages of a few steps that take the share `dropout`."""
    if count < 1 or not 0 <= dropout < 1:
        raise ValueError(f"count must be at least 1 and dropout from 0 to under 1, not {count} and {dropout}.")
    places = rng.uniform(0, np.array(shape[1:]) - 1, (count, 2))
    spell = (rng.random((shape[0], count)) < 0.2).astype(int).cumsum(axis=0)
    working = np.take_along_axis(rng.random((shape[0] + 1, count)), spell, axis=0) >= dropout
    step, station = np.nonzero(working)
    return np.column_stack([step, places[station]])


def mixed(shape: Shape, rng: np.random.Generator) -> Floats:
    """One of the patterns, or tracks with a swath, with random settings. It is never empty."""
    kind = rng.choice(["tracks", "swath", "clouds", "stations"], p=[0.35, 0.2, 0.3, 0.15])
    if kind == "clouds":
        return clouds(shape, rng, rng.uniform(0.3, 0.92), log_uniform(rng, 3, 30), log_uniform(rng, 0.5, 3))
    if kind != "stations":
        cell = log_uniform(rng, 7e3, 20e3)
        parts = [tracks(shape, rng, int(rng.integers(1, len(NADIR_ORBITS) + 1)), cell)]
        position = _inside(np.concatenate(parts + [swath(shape, rng, cell)] * int(kind == "swath")), shape)
        if len(position):
            return position
    count = max(int(shape[1] * shape[2] * log_uniform(rng, 0.004, 0.08)), 8)
    return stations(shape, rng, count, rng.uniform(0, 0.3))
