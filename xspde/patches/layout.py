"""Where the patches lie, and the weights that blend them.

Each axis is cut into cores, counted from its first cell. A patch is solved on its core and on the first cells of the
next one, where it fades out as the next patch fades in. The cores are also the chunks of the result, so a chunk needs
two patches along each axis, and nothing here depends on how the input is chunked.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspde.once import once
from xspde.problem import Floats, Geometry, Window

Triple = tuple[int, int, int]

# Cells in a default patch with its halo: about 0.6 GB for the map and 1.5 GB while drawing members.
PATCH_CELLS = 1_500_000
# A grid this small is solved whole, since the halos between patches would cost more than they save.
ONE_PIECE_CELLS = 1_000_000
# On a small grid, longer cores save no work to speak of, and leave less to run in parallel or to resume from.
LONGEST_CORE = 256
# A period no longer than a usual core is not cut, which leaves room for wider patches.
SHORT_PERIOD = 64


@dataclass(frozen=True)
class Cut:
    """The entries of a span that fall in one chunk of the result, and their place in that chunk."""

    chunk: int
    source: slice
    target: slice


@dataclass(frozen=True)
class Span:
    """A patch along one axis: the positions of its entries, and their blending weights."""

    positions: NDArray
    weights: Floats
    cuts: tuple[Cut, ...]

    @property
    def start(self) -> int:
        return math.floor(self.positions[0])

    @property
    def stop(self) -> int:
        return math.ceil(self.positions[-1]) + 1


@dataclass(frozen=True)
class Axis:
    """The spans along one axis, and the sizes of the result's chunks."""

    spans: tuple[Span, ...]
    chunks: tuple[int, ...]

    @once
    def middles(self) -> Floats:
        return np.array([(span.start + span.stop) / 2 for span in self.spans])

    @classmethod
    def lay(cls, positions: NDArray, core: int, overlap: int, periodic: bool = False) -> Self:
        """Cut ascending positions, which only in time may be fractional or have gaps, into overlapping spans."""
        count, length = len(positions), math.floor(positions[-1]) + 1
        overlap = min(overlap, core, length)
        # A last core no longer than the overlap is already covered by the patch before it.
        edges = [0, *range(core, length - overlap, core), length]
        if periodic:
            positions = np.arange(count + overlap)
        spans = []
        for start, stop in itertools.pairwise(edges):
            first, last = np.searchsorted(positions, [start, stop + overlap])
            if first == last:
                continue
            inside = positions[first:last]
            rise = _fade_in(inside - start, overlap) if periodic or start > 0 else np.ones(len(inside))
            fall = _fade_in(inside - stop, overlap) if periodic or stop < length else 0.0
            spans.append(Span(inside, rise - fall, _cuts(np.arange(first, last) % count, core)))
        return cls(tuple(spans), tuple(min(core, count - start) for start in range(0, count, core)))


@dataclass(frozen=True)
class Patch:
    """One box that is solved on its own."""

    spans: tuple[Span, Span, Span]

    @property
    def window(self) -> Window:
        t, y, x = self.spans
        return Window((t.start, y.start, x.start), (t.stop, y.stop, x.stop))

    @property
    def shape(self) -> Triple:
        t, y, x = self.spans
        return len(t.positions), len(y.positions), len(x.positions)

    @property
    def parts(self) -> list[tuple[Cut, ...]]:
        """One cut along each axis, for every piece that this patch gives to a chunk."""
        return list(itertools.product(*(span.cuts for span in self.spans)))


@dataclass(frozen=True)
class Layout:
    """All the patches of a grid."""

    axes: tuple[Axis, Axis, Axis]
    core: Triple
    halo: Triple

    @classmethod
    def lay(cls, steps: Floats, geometry: Geometry, core: Triple, halo: Triple) -> Self:
        height, width = geometry.shape
        t, y, x = (_overlap(reach) for reach in halo)
        axes = (
            Axis.lay(steps, core[0], t),
            Axis.lay(np.arange(height), core[1], y),
            Axis.lay(np.arange(width), core[2], x, geometry.periodic),
        )
        return cls(axes, core, halo)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(axis.chunks for axis in self.axes)

    @once
    def patches(self) -> list[Patch]:
        """The patches, with time varying slowest."""
        return [Patch((t, y, x)) for t, y, x in itertools.product(*(axis.spans for axis in self.axes))]

    def alongside(self, index: int, steps: float) -> list[int]:
        """The patches in the place of that one, itself included, whose middles lie in a period of so many `steps`.
        The period is centred on it, as far as the record allows."""
        times = self.axes[0]
        places = len(self.patches) // len(times.spans)
        own, place = divmod(index, places)
        first = max(min(times.middles[own] - steps / 2, times.spans[-1].stop - steps), 0)
        start, stop = np.searchsorted(times.middles, first), np.searchsorted(times.middles, first + steps, "right")
        return [number * places + place for number in range(start, stop)]

    @property
    def largest(self) -> tuple[int, ...]:
        """The shape of the largest window."""
        return tuple(max(span.stop - span.start for span in axis.spans) for axis in self.axes)


def choose_core(
    shape: Triple, halo: Triple, wanted: tuple[int | None, ...] = (None, None, None), growing: bool = False
) -> Triple:
    """The core that spends least on halos within `PATCH_CELLS`, keeping the sizes in `wanted`.

    With `growing`, the core must also suit the longer period that an archive may be extended to.
    """
    steps, *plane = shape
    margin = [2 * reach + _overlap(reach) for reach in halo]

    def solved(size: int, length: int, extra: int) -> float:
        """A patch's mean length with its halo. Beyond the grid the halo holds few observations, and counts half."""
        return size + extra * (1 - 0.5 / math.ceil(length / size))

    def complete(rows: int, columns: int) -> tuple[float, float, Triple]:
        """The patch's size if that is over the budget, its cost for each cell of the core, and the core."""
        area = math.prod(map(solved, (rows, columns), plane, margin[1:], strict=True))
        length = wanted[0] or max(min(int(PATCH_CELLS / area) - margin[0], LONGEST_CORE), margin[0])
        cells, useful = area * (length + margin[0]), length * rows * columns
        uncut = area * solved(steps, steps, margin[0])
        if not (growing or wanted[0]) and steps <= SHORT_PERIOD and uncut <= max(cells, PATCH_CELLS):
            length, cells, useful = max(length, steps), uncut, steps * rows * columns
        return max(cells, PATCH_CELLS), cells / useful, (length, rows, columns)

    cells, _, whole = complete(*plane)
    small = steps <= LONGEST_CORE and math.prod(shape) <= ONE_PIECE_CELLS
    if small and not any(wanted) and not (growing and cells > 2 * PATCH_CELLS):
        return max(steps, whole[0]), *whole[1:]
    choices = [
        [min(size, length)] if size else _even_parts(length, smallest=extra)
        for size, length, extra in zip(wanted[1:], plane, margin[1:], strict=True)
    ]
    return min(itertools.starmap(complete, itertools.product(*choices)))[2]


def _even_parts(length: int, smallest: int) -> list[int]:
    """The sizes that cut an axis into nearly equal parts, none of which is mostly halo."""
    return sorted({math.ceil(length / parts) for parts in range(1, max(length // max(smallest, 16), 1) + 1)})


def _overlap(halo: int) -> int:
    """Neighbours differ only through what lies beyond their halos, so half a halo is enough to hide the seam."""
    return max(math.ceil(halo / 2), 2)


def _fade_in(distance: Floats, overlap: int) -> Floats:
    """Rises smoothly from 0 at distance 0 to 1 at `overlap`. Differences of these sum to one over the patches."""
    share = np.clip((distance + 0.5) / overlap, 0, 1) * (distance >= 0)
    return np.sin(np.pi / 2 * share) ** 2


def _cuts(entries: NDArray[np.integer], core: int) -> tuple[Cut, ...]:
    breaks = np.flatnonzero((np.diff(entries) != 1) | (np.diff(entries // core) != 0)) + 1
    cuts = []
    for first, last in itertools.pairwise([0, *breaks.tolist(), len(entries)]):
        chunk, offset = divmod(int(entries[first]), core)
        cuts.append(Cut(chunk, slice(first, last), slice(offset, offset + last - first)))
    return tuple(cuts)
