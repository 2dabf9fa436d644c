"""Pseudo-observations of a gap-free field: in the pattern of real ones, shifted, or in a made-up pattern."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from xspde.nearby import Tree
from xspde.problem import Floats, Points, Sample, Window
from xspde.tutorial import patterns

# The noise of made-up observations, as a share of the field's spread.
MADE_UP_NOISE = 0.03


def read(field: Floats, position: Floats) -> Floats:
    """Linear interpolation that gives NaN cells no weight, and is NaN where they have most of it."""
    known = np.isfinite(field)
    top, bottom = (
        map_coordinates(v, position.T, order=1, mode="nearest") for v in (np.where(known, field, 0), known * 1.0)
    )
    return np.where(bottom > 0.5, top / bottom.clip(0.5), np.nan)


def shifted(pattern: Points, whole: Window, window: Window, rng: np.random.Generator) -> Points:
    """The pattern moved to a random time, repeated as needed to fill the window, and rolled across the grid."""
    position = pattern.position.copy()
    first = np.floor(position[:, 0].min() + 0.5)
    period = np.floor(position[:, 0].max() + 0.5) - first + 1
    position[:, 0] = (position[:, 0] - first + 0.5 + rng.integers(period)) % period - 0.5 + window.start[0]
    start, size = np.array(whole.start[1:]), np.array(whole.shape[1:])
    over = ((position[:, 1:] >= start - 0.5) & (position[:, 1:] < start + size - 0.5)).all(1)
    position[:, 1:] = (position[:, 1:] - start + 0.5 + rng.integers(size)) % size - 0.5 + start
    over = over if over.any() else ~over
    repeats = [
        replace(pattern, position=position + [k * period, 0, 0])[over] for k in range(-int(-window.shape[0] // period))
    ]
    points = Points.join(repeats)
    return points[points.inside(window)]


def observe(sample: Sample, window: Window, noise: dict[str, float], rng: np.random.Generator) -> Points:
    """Noisy values of the sample's truth within `window`. `noise` has a level for each source of its pattern."""
    assert sample.truth is not None
    if sample.points is not None and len(sample.points):
        points = shifted(sample.points, sample.window, window, rng)
    else:
        position = patterns.mixed(window.shape, rng) + window.start
        points = Points.of(position, np.zeros(len(position)))
    local = points.position - window.start
    value = read(crop(sample, window), local)
    level = np.where(np.isnan(points.error), np.array([noise[s] for s in points.sources])[points.source], points.error)
    inside = ((local >= 0) & (local <= np.array(window.shape) - 1)).all(1)
    return replace(points, value=value + level * rng.standard_normal(len(value)))[np.isfinite(value) & inside]


def crop(sample: Sample, window: Window) -> Floats:
    assert sample.truth is not None
    start = np.subtract(window.start, sample.window.start)
    return sample.truth[tuple(slice(a, a + n) for a, n in zip(start, window.shape, strict=True))]


def noise_of(pattern: Points) -> dict[str, float]:
    """Each source's noise, from how far its values lie off a local quadratic through their neighbours in space."""
    levels = {}
    for number, source in enumerate(pattern.sources):
        points = pattern[pattern.source == number]
        if len(points) < 30:
            levels[source] = 0.0
            continue
        apart = points.position * [100, 1, 1]
        chosen = np.linspace(0, len(points) - 1, min(len(points), 3000)).astype(int)
        near = Tree(apart).query(apart[chosen], 9)[1]
        y, x = np.moveaxis(apart[near, 1:] - apart[chosen, None, 1:], -1, 0)
        design = np.stack([np.ones_like(y), y, x, y * y, x * y, x * x], -1)
        leftover = np.eye(9) - design @ np.linalg.pinv(design, rcond=1e-3)
        residual = (leftover[:, 0] * points.value[near]).sum(1) / np.sqrt(leftover[:, 0, 0].clip(1e-3))
        levels[source] = float(1.4826 * np.median(np.abs(residual)))
    return levels
