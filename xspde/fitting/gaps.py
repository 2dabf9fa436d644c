"""Small prediction problems that imitate the map's own: a few observations, a gap round them, and their neighbours.

A likelihood over nearest neighbours tunes the smallest scales and maps badly. So each problem hides as much around
its targets as is missing around a random cell of the grid.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xspde.nearby import Tree
from xspde.prior.passes import MEMORY, has_passes, on_passes
from xspde.problem import Floats, Points, Sample

TARGETS = 8
# Neighbours come from ever coarser thinnings of the data, so that they surround the gap and reach the long scales.
THINNINGS = (0.0, 0.35, 0.8, 2.0)
PER_THINNING = (16, 20, 20, 12)
CANDIDATES = 6
# Only a place's own record shows a cycle, and neighbours that follow a drift never return to tell a static map. Echoes
# come from there: their thinning and number, and the distance that the record's length counts as in their search.
ECHOES, ECHO_TIME = (0.35, 20), 0.3
# The share of problems with no gap. They tell the noise from the smallest scales.
WITHOUT_GAP = 0.15
# Withholding more would make the problem unlike the real one.
WITHHELD, MOST_GAPS = 0.15, 400


@dataclass(frozen=True)
class Problems:
    """Indices (problems, neighbours + TARGETS) into a sample's points, -1 for none, and their offsets in cells.
    `gap` is the distance to an observation that nine in ten of the grid's cells stay within, at some step."""

    index: NDArray[np.integer]
    offset: Floats
    gap: float


def gap_radii(sample: Sample, size: Floats, count: int, rng: np.random.Generator) -> Floats:
    """For random sea cells, the distance to the nearest observation of the same step, and of any step."""
    assert sample.points is not None
    position = sample.points.position * size
    drawn = rng.integers(sample.window.start, sample.window.stop, (20_000, 3))
    at_sea = sample.geometry.sea[sample.geometry.index(drawn[:, 1], drawn[:, 2])]
    cells = (drawn[at_sea] if at_sea.any() else drawn)[:2000] * size
    extent = np.hypot(*(np.array(sample.window.shape) * size)[1:])
    apart = np.array([10 * extent, 1, 1])
    same_step = np.c_[np.rint(position[:, 0]), position[:, 1:]] * apart
    now = np.minimum(Tree(same_step).query(cells * apart)[0], extent / 4)
    ever = np.minimum(Tree(position[:, 1:]).query(cells[:, 1:])[0], now)
    radii = np.stack([now, ever], 1)
    in_gap = radii[now > 0.5]
    return rng.choice(in_gap if len(in_gap) else radii + [1.5, 0], count)


def thin(scaled: Floats, box: float) -> NDArray[np.integer]:
    """The first point in each box."""
    if not box:
        return np.arange(len(scaled))
    cell = np.floor((scaled - scaled.min(0)) / box).astype(np.int64)
    return np.unique(np.ravel_multi_index(tuple(cell.T), tuple(cell.max(0) + 1)), return_index=True)[1]


def _seeds(placed: Floats, count: int, rng: np.random.Generator) -> NDArray[np.integer]:
    # Dense swaths would otherwise take most of the targets, though they are a small part of the map.
    shuffled = rng.permutation(len(placed))
    return rng.choice(shuffled[thin(placed[shuffled] / [1, 4, 4], 1.0)], count)


def elsewhere(points: Points, places: Floats) -> NDArray[np.bool_]:
    """Which points lie at none of the `places`: (row, column) at any time, or (step, row, column)."""
    tree = Tree(np.unique(places, axis=0))
    return np.asarray(np.isinf(tree.query(points.position[:, -tree.m :], distance_upper_bound=1e-9)[0]))


def withhold(
    sample: Sample, unit: float, rng: np.random.Generator, judged: Floats | None = None
) -> tuple[Points, Points]:
    """Cut gaps like the map's own into the observations. Gives those that remain, and those well inside a gap.

    A pass goes as a whole, since what is left of it would give away its own errors. Observations at places
    that are already `judged` may fall into a gap, but are not given.
    """
    points = sample.points
    assert points is not None
    size = np.median(sample.geometry.cell_sizes(points.position, unit), 0)
    placed = points.position * size
    fresh = np.ones(len(points), bool) if judged is None else elsewhere(points, judged)
    if not fresh.any():
        return points, points[fresh]
    seeds = np.flatnonzero(fresh)[_seeds(placed[fresh], MOST_GAPS, rng)]
    hidden, inner = np.zeros((2, len(points)), bool)
    passing = on_passes(points) & has_passes(points)
    for seed, (now, ever) in zip(seeds, gap_radii(sample, size, MOST_GAPS, rng), strict=True):
        offset = placed - placed[seed]
        if passing[seed]:
            gap = core = passing & (np.abs(offset[:, 0]) * sample.geometry.step < MEMORY)
        else:
            radius = np.where(np.abs(offset[:, 0]) < 0.5, max(now, 1e-3), ever)
            squared = offset[:, 1] ** 2 + offset[:, 2] ** 2
            gap, core = squared < radius**2, squared < (0.7 * radius) ** 2
        hidden |= gap
        inner |= core
        if hidden.mean() >= WITHHELD:
            break
    return points[~hidden], points[inner & fresh & points.inside(sample.window)]


def draw_problems(
    sample: Sample,
    unit: float,
    scales: tuple[float, float],
    count: int,
    rng: np.random.Generator,
    drift: tuple[float, float] = (0.0, 0.0),
    cycles: bool = False,
) -> Problems:
    """`count` problems. `scales`, a time and a distance, set which observations count as near, in the frame of the
    `drift`. The targets do not depend on it. A drift or `cycles` add the echoes to the neighbours."""
    assert sample.points is not None
    position = sample.points.position
    sizes = sample.geometry.cell_sizes(position, unit)
    size = np.median(sizes, 0)
    placed = position * size
    scaled = placed / [scales[0], scales[1], scales[1]]

    shuffled = rng.permutation(len(position))
    seeds = _seeds(placed, count, rng)
    radii = gap_radii(sample, size, count, rng) * (rng.random((count, 1)) > WITHOUT_GAP)

    def separation(index: NDArray) -> tuple[NDArray, NDArray]:
        offset = placed[index] - placed[seeds, None]
        return np.abs(offset[..., 0]) < 0.5, np.hypot(offset[..., 1], offset[..., 2])

    def nearest(subset: NDArray, many: int, frame: Floats) -> NDArray:
        found = Tree(frame[subset]).query(frame[seeds], min(many, len(subset)))[1]
        return subset[found.reshape(count, -1)]

    def first(index: NDArray, usable: NDArray, many: int) -> NDArray:
        order = np.argsort(~usable, axis=1, kind="stable")[:, :many]
        taken = np.where(np.take_along_axis(usable, order, 1), np.take_along_axis(index, order, 1), -1)
        return np.pad(taken, ((0, 0), (0, many - taken.shape[1])), constant_values=-1)

    close = nearest(shuffled[thin(scaled[shuffled], 0.15)], 8 * TARGETS, scaled)
    same, distance = separation(close)
    inner = np.where(same, distance < radii[:, :1] / 2, distance < radii[:, 1:] / 2) & (close != seeds[:, None])
    targets = np.c_[seeds, first(close, inner, TARGETS - 1)]

    carried = scaled - position[:, :1] * [0, *drift] / scales[1]
    searches = [(carried, box, many, carried) for box, many in zip(THINNINGS, PER_THINNING, strict=True)]
    if cycles or any(drift):
        searches.append((scaled, *ECHOES, scaled * [ECHO_TIME / max(np.ptp(scaled[:, 0]), 1), 1, 1]))
    chosen, wanted = targets, 0
    for space, box, many, frame in searches:
        wanted += many
        index = nearest(shuffled[thin(space[shuffled], box)], CANDIDATES * wanted, frame)
        same, distance = separation(index)
        usable = distance >= np.where(same, radii[:, :1], radii[:, 1:])
        for column in chosen.T:
            usable &= index != column[:, None]
        chosen = np.c_[chosen, first(index, usable, wanted)]
        chosen = np.c_[targets, first(chosen[:, TARGETS:], chosen[:, TARGETS:] >= 0, wanted)]
    index = np.c_[chosen[:, TARGETS:], targets]
    return Problems(
        index, (position[index] - position[seeds, None]) * sizes[seeds, None], float(np.quantile(radii[:, 1], 0.9))
    )
