"""The plain arrays that pass between the xarray side of the package and the numerical core.

Every array has the axes (time, y, x), with time ascending and (x, y) right-handed. A position is a fractional index
of the whole grid, so it is the same number in every patch. Time counts in even steps from the grid's first time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from xspde.once import once
from xspde.shore import with_shore

Floats = NDArray[np.floating]

PARAMETER_FIELDS = (
    "damping",
    "advection_x",
    "advection_y",
    "diffusion_xx",
    "diffusion_xy",
    "diffusion_yy",
    "forcing",
)


@dataclass(frozen=True)
class Window:
    """A box of steps, rows and columns, from `start` up to but not including `stop`. It may overhang the grid."""

    start: tuple[int, int, int]
    stop: tuple[int, int, int]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.stop[0] - self.start[0], self.stop[1] - self.start[1], self.stop[2] - self.start[2]

    def grow(self, margin: tuple[int, int, int]) -> Window:
        (t, y, x), start, stop = margin, self.start, self.stop
        return Window((start[0] - t, start[1] - y, start[2] - x), (stop[0] + t, stop[1] + y, stop[2] + x))


@dataclass(frozen=True)
class Geometry:
    """The whole horizontal grid and the length of a time step.

    `dy` and `dx` are the cells' sizes in metres (positive, also at a pole), `latitude` and `longitude` are in
    degrees, and `sea` is false on land that is a barrier. All have the shape (y, x), and may be broadcast views.
    """

    step: float
    dy: Floats
    dx: Floats
    sea: NDArray[np.bool_]
    latitude: Floats | None = None
    longitude: Floats | None = None
    periodic: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.sea.shape[0], self.sea.shape[1]

    @once
    def domain(self) -> NDArray[np.bool_]:
        """The cells that the prior lives on: the sea and its shore."""
        return with_shore(self.sea, self.periodic)

    def index(self, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> tuple[NDArray, NDArray]:
        """The cells that stand for these rows and columns: the nearest on the edge, or across a periodic seam."""
        height, width = self.shape
        return rows.clip(0, height - 1), columns % width if self.periodic else columns.clip(0, width - 1)

    def cells(self, start: Iterable[int], stop: Iterable[int]) -> tuple[NDArray, ...]:
        """The index of an image's box from `start` (y, x) up to but not including `stop`. It may overhang the grid."""
        return np.ix_(*self.index(*map(np.arange, start, stop, strict=True)))

    def cell_sizes(self, position: Floats, unit: float) -> Floats:
        """The size (1, dy, dx) of a step and of the cell at each position, with lengths in `unit` metres."""
        at = self.index(*np.rint(position[:, 1:]).astype(int).T)
        return np.stack([np.ones(len(position)), self.dy[at] / unit, self.dx[at] / unit], 1)


@dataclass(frozen=True)
class Points:
    """Observations of one slice, in the variable's units.

    `position` has the shape (n, 3). `error` is a standard deviation, NaN where it is to be fitted. `source` indexes
    `sources`, whose labels ("track", "track-2", "swath", "grid", "stations") are the keys of a model's noise levels.
    """

    position: Floats
    value: Floats
    error: Floats
    source: NDArray[np.integer]
    sources: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, keep: NDArray | slice) -> Self:
        return replace(
            self, position=self.position[keep], value=self.value[keep], error=self.error[keep], source=self.source[keep]
        )

    @classmethod
    def of(cls, position: Floats, value: Floats, source: str = "points") -> Self:
        """Points of one source whose noise is to be fitted."""
        count = len(value)
        return cls(position, value, np.full(count, np.nan), np.zeros(count, np.int16), (source,))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """All the parts' points. Sources with one label become one source."""
        labels = tuple(dict.fromkeys(label for part in parts for label in part.sources))
        renumbered = [np.array([labels.index(s) for s in part.sources], np.int16)[part.source] for part in parts]
        return cls(
            np.concatenate([part.position for part in parts]),
            np.concatenate([part.value for part in parts]),
            np.concatenate([part.error for part in parts]),
            np.concatenate(renumbered),
            labels,
        )

    def inside(self, window: Window) -> NDArray[np.bool_]:
        """Which points lie nearest to a cell of the window."""
        nearest = np.floor(self.position + 0.5)
        return np.asarray(((nearest >= window.start) & (nearest < window.stop)).all(axis=1))


@dataclass(frozen=True)
class Sample:
    """A piece of the data to fit on: observations, or for supervised training the gap-free field.

    `truth` has the window's shape, with NaN on land and at missing steps. With it, `points` are the pattern of the
    observations to come, or None for made-up patterns. Those points may lie in any period.
    """

    geometry: Geometry
    window: Window
    points: Points | None
    truth: Floats | None = field(default=None, repr=False)
