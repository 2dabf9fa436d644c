"""Pieces of a source of observations, and how their values become points on the grid."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from xspde.data.grids import Grid
from xspde.data.positions import Frame
from xspde.data.screening import first_of_each
from xspde.problem import Floats, Points, Window

UNBOUNDED = 10**9
REASONS = {
    "bad_position": "with a missing or impossible position or time",
    "bad_value": "with an infinite value or an unusable error",
    "far_outside": "far outside the grid",
    "on_land": "on land",
    "repeated": "that repeat another",
    "outlier": "gross outliers or fill values",
}


@dataclass(frozen=True)
class Block:
    """Some points of one source and slice, or a task that gives them.

    `extent` holds the nearest cell of every point. For a task, `size` is an upper bound and `dropped` is empty.
    """

    points: Points | Delayed
    extent: Window
    size: int
    dropped: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Placement:
    """How to read one source: what its y and x are, and the factors that take it to the grid's units."""

    label: str
    frame: Frame
    time_attrs: dict
    scale: float = 1.0
    offset: float = 0.0
    error_scale: float = 1.0

    def steps(self, grid: Grid, time: NDArray | None) -> Floats:
        return np.zeros(()) if time is None else grid.clock.locate(time, self.time_attrs)


def to_points(
    grid: Grid, placement: Placement, value: NDArray, error: NDArray, time: NDArray | None, y: NDArray, x: NDArray
) -> tuple[Points, dict[str, int]]:
    """The usable observations, and how many others there were. All the arrays broadcast to the values' shape."""
    present = ~np.isnan(value)
    value, error, steps, y, x = (
        np.broadcast_to(array, present.shape)[present] for array in (value, error, placement.steps(grid, time), y, x)
    )
    position = np.column_stack([steps, placement.frame.cells(grid.plane, y, x)])
    faults = {
        "bad_position": np.isnan(position).any(axis=1),
        "far_outside": np.isinf(position).any(axis=1),
        "bad_value": np.isinf(value) | np.isinf(error) | (error < 0),
    }
    keep, dropped = np.ones(len(value), bool), {}
    for reason, faulty in faults.items():
        dropped[reason] = int((keep & faulty).sum())
        keep &= ~faulty
    points = Points(
        position[keep],
        value[keep].astype(float) * placement.scale + placement.offset,
        error[keep].astype(float) * placement.error_scale,
        np.zeros(keep.sum(), np.int16),
        (placement.label,),
    )
    distinct = first_of_each(points)
    # A grid's own repeats are the columns that close it around the globe, which are nobody's mistake.
    dropped["repeated"] = 0 if placement.frame.kind == "cells" else int((~distinct).sum())
    return points if distinct.all() else points[distinct], {reason: n for reason, n in dropped.items() if n}


def to_points_and_warn(grid: Grid, placement: Placement, *arrays: NDArray) -> Points:
    """`to_points` as a task, which can report only when it runs."""
    points, dropped = to_points(grid, placement, *arrays)
    report_dropped({reason: count for reason, count in dropped.items() if reason != "far_outside"})
    return points


def span(positions: Floats | None) -> tuple[int, int]:
    """The range of the cells nearest to these positions along one axis; unbounded if they are not known."""
    if positions is None:
        return -UNBOUNDED, UNBOUNDED
    finite = positions[np.isfinite(positions)]
    return (int(np.floor(finite.min() + 0.5)), int(np.floor(finite.max() + 0.5)) + 1) if finite.size else (0, 0)


def extent(steps: Floats | None, rows: Floats | None, columns: Floats | None) -> Window:
    (t0, t1), (y0, y1), (x0, x1) = span(steps), span(rows), span(columns)
    return Window((t0, y0, x0), (t1, y1, x1))


def report_dropped(counts: Mapping[str, int]) -> dict[str, int]:
    """Warn of the observations that were left out, and return their counts as attributes."""
    counts = {reason: int(count) for reason, count in counts.items() if count}
    total = sum(counts.values())
    if total:
        parts = "; ".join(f"{count} {REASONS.get(reason, reason)}" for reason, count in counts.items())
        remedy = " Pass screen=False to keep outliers." if "outlier" in counts else ""
        warnings.warn(f"Dropped {total} observations: {parts}.{remedy}", stacklevel=2)
    return {"observations_dropped": total} | {f"observations_dropped_{reason}": n for reason, n in counts.items()}
