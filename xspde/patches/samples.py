"""Choose the pieces of the data to fit on, reading no more of an archive than they need."""

import math
from collections.abc import Sequence
from dataclasses import replace

import dask
import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from xspde.data import Block, Grid, Source, report_dropped
from xspde.data.land import guess_sea
from xspde.patches.background import Background
from xspde.patches.inputs import Inputs, Slice, no_observations
from xspde.patches.sifting import count_fates, in_order, select, sift
from xspde.patches.survey import Survey, no_points, survey
from xspde.problem import Floats, Points, Sample, Window

# What a fit can take in within its time and memory: cells and points of observations, and cells of a gap-free field.
CELLS, POINTS, TRUTH_CELLS = 3_000_000, 400_000, 20_000_000
# Larger data are stood for by this many windows, spread over the period and the slices.
WINDOWS = 4
# Steps in such a window: a few correlation times of a field that its time step resolves, and more on a small grid.
WINDOW_STEPS, LONGEST_WINDOW = 40, 256
# Observations this far outside a grid that is fitted whole still help, and the first margin that fits is taken.
MARGINS = ((30, 64, 64), (10, 16, 16), (2, 4, 4))
# In a gap-free field, the share of the sea that may be missing now and then, as under moving ice.
MOVING_COAST = 0.1


def observed_samples(inputs: Inputs, warn: bool = False) -> list[Sample]:
    """Screened observations, less the background: all of them if they are few enough, or else a few windows."""
    parts = _spread(inputs)
    found = _whole(inputs, parts) or _windows(inputs, parts)
    if not found:
        count = sum(int(known.counts.sum()) for known in dask.compute(*inputs.surveys))
        raise no_observations(inputs.target.grid, count)
    seas = {index: _sea(inputs, part) for index, part in {part.index: part for part, *_ in found}.items()}
    samples, counts = [], inputs.dropped
    for part, window, points in found:
        geometry = inputs.target.geometry(seas[part.index])
        fates = sift(points, geometry, inputs.screen)
        counts, points = counts + count_fates(fates), points[fates == 0]
        if part.background is not None:
            points = _background(inputs, part, window.grow(MARGINS[0])).remove(points)
        if len(points):
            samples.append(Sample(geometry, window, points))
    if not counts.pop("used", 0):
        raise no_observations(inputs.target.grid, counts.total(), on_land=True)
    if warn:
        report_dropped(counts)
    return samples


def truth_samples(inputs: Inputs, sampling: Sequence[Source] | None) -> list[Sample] | None:
    """Windows of the target's own values, or None if they have gaps. With `sampling`, a few gaps are let pass."""
    grid, parts = inputs.target.grid, _spread(inputs)
    whole = math.prod(grid.shape) * len(parts) <= TRUTH_CELLS and grid.shape[0] <= WINDOWS * LONGEST_WINDOW
    shape = grid.shape if whole else _window_shape(grid, TRUTH_CELLS // WINDOWS, 2 * WINDOW_STEPS)
    seas = {part.index: _sea(inputs, part) for part in parts}
    samples = []
    for turn, part in enumerate(parts if whole else _in_turn(parts)):
        sea = seas[part.index]
        cells = np.argwhere(sea)
        if not len(cells):
            continue
        centre = cells[(2 * turn + 1) * len(cells) // (2 * WINDOWS)]
        window = _around(grid, (_middle_step(grid, turn), *centre), shape)
        truth = _truth(inputs, part, window, sea, lenient=sampling is not None)
        if truth is None:
            return None
        pattern = None if sampling is None else _pattern(sampling, grid, part, window)
        samples.append(Sample(inputs.target.geometry(sea), window, pattern, truth))
    return samples or None


def _whole(inputs: Inputs, parts: list[Slice]) -> list[tuple[Slice, Window, Points]]:
    grid, window = inputs.target.grid, inputs.window
    if math.prod(grid.shape) * len(parts) > CELLS or grid.shape[0] > WINDOWS * LONGEST_WINDOW:
        return []
    loaded = [(part, _load(part.blocks, window.grow(MARGINS[0]))) for part in parts]
    loaded = [(part, points) for part, points in loaded if points.inside(window.grow(MARGINS[1])).any()]
    for margin in MARGINS:
        loaded = [(part, points[points.inside(window.grow(margin))]) for part, points in loaded]
        if sum(len(points) for _, points in loaded) <= POINTS:
            return [(part, window, points) for part, points in loaded if len(points)]
    return []


def _windows(inputs: Inputs, parts: list[Slice]) -> list[tuple[Slice, Window, Points]]:
    """Windows where there are observations: in periods spread over the archive, or failing that in any."""
    grid = inputs.target.grid
    shape = _window_shape(grid, CELLS // WINDOWS, WINDOW_STEPS)
    periods = [_around(grid, (_middle_step(grid, turn), 0, 0), (shape[0], *grid.shape[1:])) for turn in range(WINDOWS)]
    searches = [(part, _sample(part, period)) for part, period in zip(_in_turn(parts), periods, strict=True)]
    if not any(len(positions) for _, positions in searches):
        everywhere = ((part, _sample(part, inputs.window)) for part in inputs.slices)
        searches = next(([search] * WINDOWS for search in everywhere if len(search[1])), [])
    found: dict[tuple, tuple[Slice, Window, Points]] = {}
    centres: list[Floats] = []
    for part, positions in searches:
        if not len(positions):
            continue
        distance = [abs((positions - centre) / shape).max(axis=1).clip(max=1) for centre in centres]
        centres.append(positions[np.argmax(np.min(distance, axis=0)) if centres else 0])
        window = _around(grid, centres[-1], shape)
        points = _load(part.blocks, window)
        while len(points) > POINTS // WINDOWS and math.prod(window.shape) > 1:
            window = _around(grid, centres[-1], _window_shape(grid, math.prod(window.shape) * 4 // 5, window.shape[0]))
            points = points[points.inside(window)]
        found[part.index, window] = part, window, points
    return list(found.values())


def _sample(part: Slice, window: Window) -> Floats:
    """The positions of a few observations, drawn fairly from those in the window."""
    blocks = [block for block in part.blocks if _overlap(block.extent, window)]
    known: Survey = dask.compute(survey(blocks, window, tokenize(part.token, window)))[0]
    return known.sample[known.sample.inside(window)].position[:100]


def _load(blocks: Sequence[Block], window: Window) -> Points:
    near = [block.points for block in blocks if _overlap(block.extent, window)]
    picked = [select(p, window) if isinstance(p, Points) else dask.delayed(select)(p, window) for p in near]
    return in_order(Points.join([no_points(), *dask.compute(*picked, traverse=False)]))


def _truth(inputs: Inputs, part: Slice, window: Window, sea: NDArray[np.bool_], lenient: bool) -> Floats | None:
    grid = inputs.target.grid
    steps = np.floor(grid.steps + 0.5).astype(int)
    times = slice(*np.searchsorted(steps, [window.start[0], window.stop[0]]))
    rows, columns = map(slice, window.start[1:], window.stop[1:], strict=True)
    values, sea = inputs.target.values[part.index][times, rows, columns], sea[rows, columns]
    # Most gappy data show it in their first step, which spares reading the rest.
    if not lenient and np.isnan(np.asarray(values[:1])[:, sea]).any():
        return None
    values = np.asarray(values)
    gaps = np.isnan(values) & sea
    if lenient:
        gaps = gaps[np.isfinite(values).any(axis=(1, 2))]
    if not len(gaps) or gaps.any(axis=0).sum() > lenient * MOVING_COAST * sea.sum():
        return None
    if part.background is not None:
        where = np.ix_(grid.steps[times], *map(np.arange, window.start[1:], window.stop[1:], strict=True))
        values = values - _background(inputs, part, window).at(*where)
    truth = np.full(window.shape, np.nan, values.dtype)
    truth[steps[times] - window.start[0]] = values
    return truth


def _pattern(sampling: Sequence[Source], grid: Grid, part: Slice, window: Window) -> Points:
    """Where `sampling` observes the window's area, over the first stretch of its own period that has enough points."""
    blocks = [block for source in sampling for block in source.blocks(part.index)]
    area = Window((-(2**40), *window.start[1:]), (2**40, *window.stop[1:])).grow(MARGINS[1])
    points = no_points()
    for block in sorted(blocks, key=lambda block: block.extent.start[0]):
        points = Points.join([points, _load([block], area)])
        if len(points) > 2 * POINTS:
            points = in_order(points)[: 2 * POINTS]
            area = replace(area, stop=(math.ceil(points.position[-1, 0]) + 1, *area.stop[1:]))
    if not len(points):
        raise ValueError(
            f"sampling= has no positions over the grid ({grid.describe()}). Pass observations of the same region, "
            "from any period, or leave it out to train on made-up patterns."
        )
    return in_order(points)


def _sea(inputs: Inputs, part: Slice) -> NDArray[np.bool_]:
    """The slice's sea. In a long archive, land is guessed from the periods that the fit reads anyway."""
    target, count = inputs.target, len(inputs.target.grid.steps)
    if target.mask is not None or count <= 2 * WINDOWS * WINDOW_STEPS:
        return np.asarray(part.sea)
    middles = [(2 * turn + 1) * count // (2 * WINDOWS) for turn in range(WINDOWS)]
    periods = [target.values[part.index][at - WINDOW_STEPS // 2 : at + WINDOW_STEPS // 2] for at in middles]
    return np.asarray(guess_sea(np.concatenate(periods), target.observed))


def _background(inputs: Inputs, part: Slice, window: Window) -> Background:
    cut = Background.cut(part.background, inputs.target.grid, window)
    return cut.holding(np.asarray(cut.values))


def _spread(inputs: Inputs) -> list[Slice]:
    slices = inputs.slices
    return [slices[i] for i in np.unique(np.linspace(0, len(slices) - 1, WINDOWS).round().astype(int))]


def _in_turn(parts: list[Slice]) -> list[Slice]:
    return [parts[turn % len(parts)] for turn in range(WINDOWS)]


def _middle_step(grid: Grid, turn: int) -> float:
    return float(grid.steps[(2 * turn + 1) * len(grid.steps) // (2 * WINDOWS)])


def _window_shape(grid: Grid, cells: int, steps: int) -> tuple[int, int, int]:
    """A box of at most so many cells, as square as the grid allows, and no longer than it is wide if space is short."""
    length, height, width = grid.shape
    area = max(cells // min(length, steps, max(round(cells ** (1 / 3)), 1)), 1)
    rows = min(height, max(math.isqrt(area), area // width))
    columns = min(width, area // rows)
    return min(length, max(cells // (rows * columns), 1), LONGEST_WINDOW), rows, columns


def _around(grid: Grid, centre: Sequence[float] | Floats, shape: tuple[int, int, int]) -> Window:
    start = np.clip(np.floor(np.add(centre, 0.5)).astype(int) - np.array(shape) // 2, 0, np.subtract(grid.shape, shape))
    t, y, x = start.tolist()
    return Window((t, y, x), (t + shape[0], y + shape[1], x + shape[2]))


def _overlap(one: Window, other: Window) -> bool:
    return bool((np.maximum(one.start, other.start) < np.minimum(one.stop, other.stop)).all())
