"""What a fit allows for when it has seen little of the field."""

import numpy as np

from xspde.fitting.gaps import thin
from xspde.fitting.stations import few_stations
from xspde.prior.passes import on_tracks
from xspde.problem import Floats, Sample

# A prior is too sure of the data that it was fitted to. On made-up cases the spread had to be widened by the first
# number, plus the second over the count of looks, up to the third.
FLATTERY = 1.04, 85, 1.35
# A few stations miss the places that hold most of the error, and so do those withheld from them. On 152 sets over nine
# kinds of field, this factor takes out the bias, and leaves a scatter of a seventh. Rain under a warp did not need it.
BETWEEN_STATIONS = 1.08
# Under the first number of values on tracks, a neighbourhood is at least the second many steps long for each cell that
# it is wide. On 29 such sets, that cut the error by 19 and 5 % in two, and moved the others' by under 2 %.
FEW_VALUES, REVISITING = 8000, 3.0
# Tracks with fewer values than this cannot settle the prior, and it is held nearer to its first guess. That took about
# 5 % off the exact solver's error under 700 values, 2 % up to 1,500, and next to nothing from there on.
FEW_PASSES = 2000


def looks(samples: list[Sample], length: float) -> int:
    """The number of independent looks at the field: what one step observes within one correlation `length` is one."""
    box: Floats = np.array([1, length, length])
    return sum(len(thin(sample.points.position / box, 1.0)) for sample in samples if sample.points)


def has_tracks(samples: list[Sample]) -> bool:
    return any(on_tracks(sample.points).any() for sample in samples if sample.points)


def count_values(samples: list[Sample]) -> int:
    return sum(len(sample.points or ()) for sample in samples)


def few_values(samples: list[Sample]) -> bool:
    return count_values(samples) < FEW_VALUES


def few_tracks(samples: list[Sample]) -> bool:
    return has_tracks(samples) and few_values(samples)


def few_passes(samples: list[Sample]) -> bool:
    return has_tracks(samples) and count_values(samples) < FEW_PASSES


def reach(samples: list[Sample], scales: tuple[float, float]) -> tuple[float, float]:
    """The time and length for neighbourhoods, given the field's `scales` as first guessed.

    Only an orbit's return shows that eddies change. Without it among the neighbours, a guess of fast, wide changes over
    a static map confirms itself.
    """
    time, length = scales
    return max(time, REVISITING * length) if few_tracks(samples) else time, length


def flattery(samples: list[Sample], length: float) -> float:
    """The factor on the spread that the stationary fit finds on its own problems."""
    least, excess, most = FLATTERY
    return min(least + excess / looks(samples, length), most)


def oversight(samples: list[Sample], warped: bool) -> float:
    """The factor on the spread that withheld observations bear out."""
    return BETWEEN_STATIONS if few_stations(samples) and not warped else 1.0
