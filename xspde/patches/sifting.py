"""Which of the observations a window gets."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from xspde.data import on_land, screen
from xspde.problem import Geometry, Points, Window

FATES = ("used", "on_land", "outlier")


def select(points: Points, window: Window, period: int | None = None) -> Points:
    """The points in a window, with copies shifted by the period where it overhangs a periodic seam."""
    turns = range(window.start[2] // period, (window.stop[2] - 1) // period + 1) if period else [0]
    copies = [replace(points, position=points.position + (0, 0, n * (period or 0))) if n else points for n in turns]
    return Points.join([copy[copy.inside(window)] for copy in copies])


def in_order(points: Points) -> Points:
    """Sort the points, so that rounding in the solver does not depend on how they were chunked."""
    return points[np.lexsort((points.source, points.value, *points.position.T[::-1]))]


def sift(points: Points, geometry: Geometry, screening: bool) -> NDArray[np.integer]:
    """Each point's index in `FATES`, which is 0 for those to use."""
    fates = np.where(on_land(points, geometry), FATES.index("on_land"), 0)
    at_sea = np.flatnonzero(fates == 0)
    if screening and len(at_sea):
        fates[at_sea[~screen(points[at_sea])]] = FATES.index("outlier")
    return fates


def count_fates(fates: NDArray[np.integer]) -> Counter[str]:
    return Counter(dict(zip(FATES, np.bincount(fates, minlength=len(FATES)).tolist(), strict=True)))
