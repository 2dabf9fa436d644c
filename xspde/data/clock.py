"""The time axis of a grid, counted in even steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xspde.data import dates, units
from xspde.data.layout import fractional_index
from xspde.problem import Floats

DAY = 86400.0
# Months differ from their mean length by up to 8 %, and must count as even steps.
EVEN_WITHIN = 0.12
# A shortest interval below this share of the usual one is a stray, and does not set the step.
SHORTEST_STEP = 0.24


@dataclass(frozen=True)
class Clock:
    """Times as `ticks` (seconds in the calendar, or the file's plain numbers) and as `steps` of `step` seconds.

    `unit` is the length in seconds of a plain number's unit, if known. With no ticks, the grid has no time.
    """

    ticks: Floats
    steps: Floats
    step: float
    ticks_per_step: float
    calendar: str | None = None
    unit: float | None = None

    @property
    def timeless(self) -> bool:
        return not len(self.ticks)

    def locate(self, times: NDArray, attrs: dict) -> Floats:
        """The fractional steps of these times, continued evenly before the first and after the last."""
        if self.timeless:
            return np.zeros(np.shape(times))
        times = dates.decode(times, attrs)
        if (dates.calendar_of(times) is None) != (self.calendar is None):
            theirs, ours = ("plain numbers", "dates") if self.calendar else ("dates", "plain numbers")
            raise ValueError(
                f"The observations' times are {theirs} but the grid's are {ours}. Turn the numbers into dates, with "
                "pd.to_datetime(numbers, unit=..., origin=...) or a units attribute such as 'days since 2000-01-01'."
            )
        ticks, unit = _ticks(times, attrs, self.calendar)
        if unit and self.unit:
            ticks = ticks * (unit / self.unit)
        known, first = np.unique(self.ticks, return_index=True)
        beyond = (ticks - ticks.clip(known[0], known[-1])) / self.ticks_per_step
        return np.interp(ticks, known, self.steps[first]) + beyond

    def entries(self, steps: Floats) -> Floats:
        """Fractional steps as fractional indices of the axis's own entries."""
        return fractional_index(steps, self.steps) if len(self.steps) > 1 else np.zeros(np.shape(steps))

    def describe(self) -> str:
        if self.timeless:
            return "any time"
        ends = (dates.spell(tick, self.calendar) if self.calendar else f"{tick:g}" for tick in self.ticks[[0, -1]])
        return " to ".join(ends)


def read_clock(times: NDArray | None, attrs: dict, step: float | None = None) -> tuple[Clock, NDArray[np.intp]]:
    """The clock of a time axis, and the order that sorts the axis. `step` serves where there is only one time."""
    if times is None:
        return Clock(np.zeros(0), np.zeros(1), step or DAY, 1.0), np.zeros(1, np.intp)
    times = dates.decode(np.ravel(times), attrs)
    calendar = dates.calendar_of(times)
    ticks, unit = _ticks(times, attrs, calendar)
    if not np.isfinite(ticks).all():
        raise ValueError("The grid's time axis has missing entries. Drop them: ds.isel(time=ds.time.notnull()).")
    order = np.argsort(ticks, kind="stable")
    ticks = ticks[order]
    if ticks[0] == ticks[-1]:
        step = step or DAY
        return Clock(ticks, np.zeros(len(ticks)), step, step / unit if unit else 1.0, calendar, unit), order
    length, counts = _even_steps(np.diff(ticks))
    steps = np.concatenate([[0.0], np.cumsum(counts)]).round(9)
    return Clock(ticks, steps, length * unit if unit else DAY, length, calendar, unit), order


def _ticks(times: NDArray, attrs: dict, calendar: str | None) -> tuple[Floats, float | None]:
    if calendar:
        return dates.to_seconds(times, calendar), 1.0
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), 1.0
    unit = str(attrs.get("units", "")).partition(" since ")[0]
    return times, units.conversion(unit, "s")[0] if units.convertible(unit, "s") else None


def _even_steps(intervals: Floats) -> tuple[float, Floats]:
    """The length of a step, and how many steps each interval is: whole numbers if the axis allows it."""
    positive = intervals[intervals > 0]
    usual = float(np.quantile(positive, 0.5, method="lower"))
    for guess in (usual, max(float(positive.min()), SHORTEST_STEP * usual)):
        single = positive[abs(positive / guess - 1) <= EVEN_WITHIN]
        length = float(single.mean()) if len(single) else usual
        counts = np.rint(intervals / length)
        slack = EVEN_WITHIN * np.sqrt(counts)
        if (abs(intervals / length - counts) <= slack).all():
            return length, counts
    return usual, intervals / usual
