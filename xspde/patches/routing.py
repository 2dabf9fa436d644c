"""Bring each patch its own observations.

Blocks of observations are sorted into tiles, one for each patch, that do not overlap. A patch then gathers from the
tiles within its halo. So a point is held once, and only while the patches around it are being solved.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import dask
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from xspde.data import UNBOUNDED, Grid, report_dropped
from xspde.patches.background import Background
from xspde.patches.inputs import Inputs, Slice, no_observations
from xspde.patches.layout import Layout, Triple
from xspde.patches.sifting import count_fates, in_order, select, sift
from xspde.patches.survey import Survey, no_points
from xspde.patches.tasks import Tasks, is_persisted, read_again
from xspde.problem import Floats, Geometry, Points, Window

# A patch with fewer observations than this cannot tell an outlier by itself, and borrows as many from elsewhere.
CONTEXT = 200


@dataclass(frozen=True)
class Tiles:
    """Boxes that share out all within `reach`. `edges` holds, for each axis, where every box but the first begins."""

    edges: tuple[NDArray[np.integer], ...]
    reach: Window
    period: int | None

    @classmethod
    def under(cls, layout: Layout, grid: Grid) -> Self:
        # A gap in time between two patches is shared between them.
        edges = tuple(
            np.array([min(b.start, (a.stop + b.start) // 2) for a, b in itertools.pairwise(axis.spans)], int)
            for axis in layout.axes
        )
        return cls(edges, Window((0, 0, 0), grid.shape).grow(layout.halo), grid.shape[2] if grid.periodic else None)

    def locate(self, position: Floats) -> NDArray[np.integer]:
        nearest = np.floor(position.T + 0.5)
        return np.stack([np.searchsorted(*pair, side="right") for pair in zip(self.edges, nearest, strict=True)])

    def touching(self, window: Window) -> Iterator[Triple]:
        first, last = self.locate(np.array([window.start, np.subtract(window.stop, 1)])).T.tolist()
        t, y, x = (range(a, b + 1) for a, b in zip(first, last, strict=True))
        if self.period and window.shape[2] >= self.period:
            return itertools.product(t, y, range(len(self.edges[2]) + 1))
        if self.period:
            columns = np.arange(window.start[2], window.stop[2]) % self.period
            return itertools.product(t, y, np.unique(np.searchsorted(self.edges[2], columns, side="right")).tolist())
        return itertools.product(t, y, x)

    def sort(self, points: Points) -> dict[Triple, Points]:
        points = points[points.inside(self.reach)]
        where = self.locate(points.position)
        number = np.ravel_multi_index(tuple(where), [len(edges) + 1 for edges in self.edges])
        order = np.argsort(number, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(number[order])) + 1)
        return {tuple(where[:, group[0]].tolist()): points[group] for group in groups if len(group)}


@dataclass(frozen=True)
class Overview:
    """What a patch knows of the rest of its slice: the mean, NaN if there are no observations, and a few points."""

    level: float
    context: Points

    @classmethod
    def of(cls, survey: Survey, reach: Window, geometry: Geometry, screening: bool, grid: Grid | None) -> Self:
        """With `grid`, this is the only slice, and it is an error if it has no observations."""
        near = survey.sample[survey.sample.inside(reach)]
        sample = near[sift(near, geometry, screening) == 0]
        if not len(sample) and grid:
            raise no_observations(grid, int(survey.counts.sum()), on_land=len(near) > 0)
        return cls(float(sample.value.mean()) if len(sample) else np.nan, sample[:CONTEXT])


@dataclass(frozen=True)
class Observed:
    """The observations of one patch, less the background. `counts` has the fates of those in its own tile."""

    points: Points
    level: float
    background: Background | None
    counts: Counter[str]


@dataclass(frozen=True)
class Gatherer:
    """Picks, screens and counts a patch's observations. A lazy result has no attributes to count in, so it warns."""

    tiles: Tiles
    labels: tuple[str, ...]
    screening: bool
    warn: bool

    def __call__(
        self,
        tile: Triple,
        window: Window,
        geometry: Geometry,
        overview: Overview,
        background: Background | None,
        *parts: Points,
    ) -> Observed:
        points = in_order(Points.join([no_points(self.labels), *(select(p, window, self.tiles.period) for p in parts)]))
        context = overview.context[~overview.context.inside(window) & (len(points) < CONTEXT)]
        fates = sift(Points.join([points, context]), geometry, self.screening)[: len(points)]
        own = np.equal(self.tiles.locate(points.position).T, tile).all(axis=1)
        if self.tiles.period:
            own &= np.floor(points.position[:, 2] + 0.5) // self.tiles.period == 0
        counts, points = count_fates(fates[own]), points[fates == 0]
        if self.warn:
            report_dropped({fate: count for fate, count in counts.items() if fate != "used"})
        if background is None:
            return Observed(points, overview.level, None, counts)
        return Observed(background.remove(points), 0.0, background, counts)


def route(
    tasks: Tasks, name: str, inputs: Inputs, number: int, layout: Layout, geometry: TaskRef
) -> tuple[list[TaskRef], list[TaskRef]]:
    """Add the tasks that give an `Observed` for each patch of one slice. Also returns those that all patches share."""
    grid, part, survey = inputs.target.grid, inputs.slices[number], inputs.surveys[number]
    tiles = Tiles.under(layout, grid)
    filled = _fill_tiles(tasks, name, part, survey, tiles)
    surveyed = tasks.put(f"surveyed-{name}", survey)
    alone = tasks.put(f"grid-{grid.token}", grid) if len(inputs.slices) == 1 else None
    overview = tasks.call(f"overview-{name}", Overview.of, surveyed, tiles.reach, geometry, inputs.screen, alone)
    warn = inputs.lazy and not inputs.known
    gather = Gatherer(tiles, tuple(source.label for source in inputs.sources), inputs.screen, warn)
    observed = []
    for i, own in enumerate(np.ndindex(*(len(axis.spans) for axis in layout.axes))):
        window, background = layout.patches[i].window.grow(layout.halo), None
        if part.background is not None:
            cut = Background.cut(part.background, grid, window)
            values = tasks.put((f"background-values-{name}", i), cut.values)
            background = tasks.call((f"background-{name}", i), Background.holding, cut.holding(None), values)
        near = [filled[tile] for tile in tiles.touching(window)]
        observed.append(tasks.call((f"gather-{name}", i), gather, own, window, geometry, overview, background, *near))
    return observed, [geometry, surveyed, overview]


def _fill_tiles(tasks: Tasks, name: str, part: Slice, survey: Survey | Delayed, tiles: Tiles) -> dict[Triple, TaskRef]:
    pieces: dict[Triple, list[TaskRef]] = defaultdict(list)
    for i, block in enumerate(part.blocks):
        if not isinstance(block.points, Delayed):
            for tile, points in tiles.sort(block.points).items():
                pieces[tile].append(tasks.put((f"points-{name}", i, *tile), points))
    for i, (extent, lazy) in enumerate(_lazy_blocks(tasks, name, part, survey, tiles)):
        ordered = tasks.call((f"sort-{name}", i), tiles.sort, lazy)
        for tile in tiles.touching(extent):
            pieces[tile].append(tasks.call((f"pick-{name}", i, *tile), _pick, ordered, tile))
    return {tile: tasks.call((f"tile-{name}", *tile), _join, *pieces[tile]) for tile in tiles.touching(tiles.reach)}


def _lazy_blocks(
    tasks: Tasks, name: str, part: Slice, survey: Survey | Delayed, tiles: Tiles
) -> Iterator[tuple[Window, TaskRef]]:
    """The lazy observations within reach, in pieces whose steps are known before the graph runs."""
    dated, undated = [], {}
    for i, block in enumerate(part.blocks):
        if not isinstance(block.points, Delayed):
            continue
        first, stop = survey.periods[i] if isinstance(survey, Survey) else (block.extent.start[0], block.extent.stop[0])
        if isinstance(survey, Delayed) and stop - first >= UNBOUNDED:
            undated[i] = block.points
        elif first < tiles.reach.stop[0] and stop > tiles.reach.start[0]:
            dated.append((_during(block.extent, first, stop), block.points))
    if undated and is_persisted(list(undated.values())):
        # Data persisted on a cluster are in memory anyway, and only its scheduler can reach them.
        dated, undated = dated + [(tiles.reach, value) for value in undated.values()], {}
    values = [value for _, value in dated]
    if values and isinstance(survey, Delayed):
        values = read_again(values, name)
    for (extent, _), value in zip(dated, values, strict=True):
        yield extent, tasks.refer(value)
    if undated:
        unread = tasks.put(f"unread-{name}", _Unread(undated))
        surveyed = tasks.put(f"surveyed-{name}", survey)
        for first, stop in itertools.pairwise([tiles.reach.start[0], *tiles.edges[0].tolist(), tiles.reach.stop[0]]):
            # Dask runs at once whatever has all its inputs, but holds back a task with none until it is needed.
            period = tasks.call((f"period-{name}", first), _during, tiles.reach, first, stop)
            read = tasks.call((f"read-{name}", first), _Unread.read, unread, surveyed, period)
            yield _during(tiles.reach, first, stop), read


@dataclass(frozen=True)
class _Unread:
    """Blocks whose times are lazy too.

    As plain dependencies, all would be needed by every patch, and held in memory together. So a task reads the few
    that the survey has found to matter for its period.
    """

    blocks: dict[int, Delayed]

    def read(self, survey: Survey, window: Window) -> Points:
        periods = {i: survey.periods[i] for i in self.blocks}
        wanted = [self.blocks[i] for i, (a, b) in periods.items() if a < window.stop[0] and b > window.start[0]]
        picked = [dask.delayed(select)(block, window) for block in wanted]
        return _join(*dask.compute(*picked, scheduler="synchronous"))


def _during(window: Window, first: int, stop: int) -> Window:
    return Window((first, *window.start[1:]), (stop, *window.stop[1:]))


def _pick(ordered: dict[Triple, Points], tile: Triple) -> Points:
    return ordered.get(tile, no_points())


def _join(*parts: Points) -> Points:
    return Points.join([no_points(), *parts])
