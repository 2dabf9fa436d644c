"""Varied gap-free scenes, on which the solver that comes with the package is trained."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from xspde.problem import Floats
from xspde.tutorial import fields, ocean
from xspde.tutorial.fields import log_uniform

STEPS, SIDE = 120, 96
SIMULATION = (170, 128, 128)  # larger than a scene, so that scenes differ in period, place and resolution
COAST_SHARE = 1 / 3

# For each simulation: whether it has a jet, and the scenes that follow. Nine in 27 are sea level.
PLAN = (
    (True, ("sea level", "tracer", "sea level", "smooth", "current")),
    (False, ("sea level", "tracer", "rough", "current")),
    (True, ("sea level", "tracer", "sea level", "current")),
    (False, ("sea level", "tracer", "sea level", "rain", "current")),
    (True, ("sea level", "tracer", "tracer", "rain", "current")),
    (False, ("sea level", "tracer", "weather", "current")),
)


@dataclass(frozen=True)
class Scene:
    """A field with the axes (time, y, x), finite on land too, and a mask that is true at sea.

    `kind` is "sea level" (in metres, northern hemisphere), "tracer", "current", "smooth", "rough", "rain" or
    "weather".
    """

    kind: str
    field: Floats
    sea: NDArray[np.bool_]


def _random_ocean(rng: np.random.Generator, jet: bool) -> ocean.Ocean:
    beta, depth_ratio = rng.uniform(1.2e-11, 2.1e-11), rng.uniform(0.15, 0.4)
    if jet:
        radius = rng.uniform(20e3, 38e3)
        return ocean.Ocean(
            deformation_radius=radius,
            beta=beta,
            depth_ratio=depth_ratio,
            shear=rng.uniform(0, 0.04),
            jet=rng.uniform(0.45, 1.0),
            jet_width=radius * rng.uniform(1.5, 2.8),
            jet_days=log_uniform(rng, 15, 50),
            drag_days=log_uniform(rng, 5, 16),
        )
    radius, shear = rng.uniform(14e3, 28e3), rng.uniform(0.07, 0.14)
    drag_days = radius / shear / ocean.DAY * rng.uniform(1.8, 3.2)  # this ratio sets the eddies' strength
    return ocean.Ocean(10e3, radius, beta, depth_ratio, shear, jet=0.0, drag_days=drag_days)


def _view(field: Floats, rng: np.random.Generator) -> Floats:
    """A random part of a simulation, resampled to a scene's cells, at every step or every second one."""
    field = field[::2] if rng.random() < 0.25 else field[rng.integers(len(field) - STEPS + 1) :][:STEPS]
    size = int(rng.choice([80, SIDE, SIDE, 112, 128]))
    spare = field.shape[1] - size
    top = rng.integers(spare // 4, spare - spare // 4 + 1)
    field = np.roll(field, rng.integers(field.shape[2]), axis=2)[:, top : top + size, :size]
    return field if size == SIDE else np.stack([ndimage.zoom(step, SIDE / size, mode="nearest") for step in field])


def _weather(shape: fields.Shape, rng: np.random.Generator) -> Floats:
    length, duration = log_uniform(rng, 25, 80), log_uniform(rng, 2, 12)
    drift = fields.random_drift(rng, rng.uniform(0, 4))
    return fields.gaussian(shape, rng, length, duration, rng.uniform(1, 2.5), drift, order=int(rng.integers(1, 3)))


def _sea_level(flow: ocean.Flow, jet: bool, rng: np.random.Generator) -> Floats:
    """Absolute sea level or its anomaly, at times with the large, fast signal that wind and heat add."""
    field = flow.sea_level
    if rng.random() < (0.2 if jet else 0.7):
        field = field - (field.mean(axis=0) if jet else field.mean(axis=(0, 2), keepdims=True))
    field = _view(field, rng)
    if rng.random() < (0.2 if jet else 0.6):
        field = field + rng.uniform(0.1, 0.5) * field.std(axis=0).mean() * _weather(field.shape, rng)
    return field


def _current(flow: ocean.Flow, rng: np.random.Generator) -> Floats:
    """The eastward or northward geostrophic flow, at times with the wide, fast part that the wind drives."""
    stream = _view(flow.sea_level, rng)
    field: Floats = -np.gradient(stream, axis=1) if rng.random() < 0.5 else np.gradient(stream, axis=2)
    if rng.random() < 0.4:
        field = field + rng.uniform(0.05, 0.3) * field.std(axis=0).mean() * _weather(field.shape, rng)
    return field


def _tracer(flow: ocean.Flow, index: int, rng: np.random.Generator) -> Floats:
    """Like sea surface temperature: stirred, warm in the highs, with weather, a season and fine noise on top."""
    stirred = flow.tracers[index]
    field = _view(stirred / stirred.std() + rng.uniform(0, 0.7) * flow.sea_level / flow.sea_level.std(), rng)
    if rng.random() < 0.3:
        field = ndimage.gaussian_filter(field, (0.5, 1.2, 1.2))  # as in an analysed product
    scale, shape = field.std(axis=0).mean(), field.shape
    season = rng.uniform(0, 1.5) * np.sin(2 * np.pi * (np.arange(len(field)) / 365 + rng.random()))[:, None, None]
    fine = fields.gaussian(shape, rng, log_uniform(rng, 2, 10), 1.0, 0.6, order=1)
    return field + scale * (rng.uniform(0.1, 0.8) * _weather(shape, rng) + season + log_uniform(rng, 0.01, 0.25) * fine)


def _statistical(kind: str, rng: np.random.Generator) -> Floats:
    shape = (STEPS, SIDE, SIDE)
    if kind == "rain":
        return fields.rain(shape, rng, log_uniform(rng, 6, 16), rng.uniform(0.2, 0.6), rng.uniform(0.5, 2.5))
    strength = np.exp(rng.uniform(0.2, 0.6) * fields.gaussian(shape, rng, 30.0, 60.0))
    if kind == "weather":  # like hourly air temperature: a fixed relief, and a daily cycle that is stronger in places
        day = np.sin(2 * np.pi * np.arange(STEPS) / 24)[:, None, None] * strength[0]
        air = fields.gaussian(shape, rng, log_uniform(rng, 15, 40), 20.0, 1.2, fields.random_drift(rng, 1.5))
        return air + rng.uniform(0.3, 1) * day + rng.uniform(0.3, 1) * fields.still(shape[1:], rng, 15.0, 0.8)
    smoothness, order = (rng.uniform(0.4, 1.0), 1) if kind == "rough" else (rng.uniform(2, 4), 2)
    length, duration = log_uniform(rng, 5, 16), log_uniform(rng, 6, 25)
    drift = fields.random_drift(rng, rng.uniform(0, 1.5))
    return strength * fields.gaussian(shape, rng, length, duration, smoothness, drift, rng.uniform(1, 2.5), order)


def _endless(seed: int, first: int) -> Iterator[Scene]:
    for number, (jet, kinds) in enumerate(islice(cycle(PLAN), first, None)):
        rng = np.random.default_rng([seed, number])
        relaxation = [log_uniform(rng, 6, 50) for kind in kinds if kind == "tracer"]
        flow = ocean.run(_random_ocean(rng, jet), SIMULATION, rng, relaxation, spin_up_days=70 if jet else 110)
        for index, kind in enumerate(kinds):
            if kind == "sea level":
                field = _sea_level(flow, jet, rng)
            elif kind == "tracer":
                field = _tracer(flow, kinds[:index].count(kind), rng)
            elif kind == "current":
                field = _current(flow, rng)
            else:
                field = _statistical(kind, rng)
            sea = np.ones((SIDE, SIDE), bool)
            if rng.random() < COAST_SHARE:
                sea = fields.coast((SIDE, SIDE), rng, rng.uniform(0.08, 0.4))
            yield Scene(kind, field.astype(np.float32), sea)


def scenes(count: int, seed: int = 0) -> Iterator[Scene]:
    """Scenes of 85 or 120 steps of 96 × 96 cells. Four or five in a row share one simulation."""
    return islice(_endless(seed, 0), count)


def scene(seed: int) -> Scene:
    """One scene, which costs a whole simulation: `scenes` is four times cheaper for many."""
    first = seed % len(PLAN)
    return next(islice(_endless(seed, first), seed // len(PLAN) % len(PLAN[first][1]), None))
