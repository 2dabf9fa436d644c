"""The prior's mean in each basin: that of its own observations, and what the water nearby lends where it has few.

No observation weighs more than HEAVIEST in what is lent, so no single one reaches across land.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import value_indices

from xspde.problem import Floats

# A plane is fitted to the nearest values, up to the second number of them. Fewer than the first lend nothing. On bays
# cut from a global SST, the plane at a bay's middle had two thirds of the error of a mean. Its slope across the bay and
# the seasons took off a further tenth.
LENDERS, HEAVIEST = (200, 800), 0.01
# A basin that is observed in fewer cells than this borrows its slope.
FEW_CELLS = 10

Labels = NDArray[np.integer]


@dataclass(frozen=True)
class Plane:
    """The least-squares plane through some values. `whiten` takes an offset from their `middle` to a frame where
    they lie alike in all directions, and in which the plane has this `slope`, up to that distance of `reach`."""

    mean: float
    middle: Floats
    whiten: Floats
    slope: Floats
    reach: float

    @classmethod
    def through(cls, place: Floats, value: Floats) -> Self:
        middle, count = place.mean(0), len(value)
        # The ridge keeps values along one line from tilting the plane across it.
        whiten = np.linalg.cholesky(np.linalg.inv(np.cov(place.T, bias=True) + np.eye(2)))
        offset = (place - middle) @ whiten
        reach = (HEAVIEST * count - 1) / max(np.hypot(*offset.T).max(), 1e-9)
        return cls(float(value.mean()), middle, whiten, value @ offset / count, reach)

    def __call__(self, place: Floats | Labels) -> Floats:
        offset = (place - self.middle) @ self.whiten
        return np.asarray(self.mean + offset @ self.slope / (np.hypot(*offset.T) / self.reach).clip(1))


def _nearest(place: Floats, cells: Labels, count: int) -> Labels:
    """Which `count` places lie nearest to the middle of the `cells`."""
    count = min(count, len(place))
    return np.argpartition(np.square(place - cells.mean(0)).sum(1), count - 1)[:count]


def levels(basin: Labels, cell: Labels, place: Floats, value: Floats) -> tuple[Floats, Floats]:
    """The level as an image, and at each value's `place`. `basin` (y, x) labels the water from 1, and `cell` is the
    flat index of the cell that holds each value."""
    home, size = basin.ravel()[cell], basin.max() + 1
    means = np.bincount(home, value, size) / np.bincount(home, minlength=size).clip(1)
    image, under = means[basin], means[home]
    known = np.bincount(basin.ravel()[np.unique(cell)], minlength=size) >= FEW_CELLS
    borrowers = value_indices(np.where(known[basin], 0, basin), ignore_value=0)
    if not borrowers or known[home].sum() < LENDERS[0]:
        return image, under
    where, lent = place[known[home]], value[known[home]]
    for number, index in borrowers.items():
        cells = np.column_stack(index)
        near = _nearest(where, cells, LENDERS[1])
        plane, own = Plane.through(where[near], lent[near]), home == number
        shift = (value[own] - plane(place[own])).mean() if own.any() else 0.0
        image[index], under[own] = plane(cells) + shift, plane(place[own]) + shift
    return image, under


def seasons(enclosed: Labels, steps: int, cell: Labels, position: Floats, value: Floats) -> Floats:
    """For each step and each label in `enclosed` (y, x), how far the values nearby are above their own cells' means.
    Label 0 gets nothing. A step with too few values shares those of the steps around it."""
    lent, borrowers = np.zeros((steps, enclosed.max() + 1)), value_indices(enclosed, ignore_value=0)
    if not borrowers or len(value) < LENDERS[0]:
        return lent
    anomaly = value - np.bincount(cell, value)[cell] / np.bincount(cell)[cell]
    step, each = np.rint(position[:, 0]).astype(int), np.arange(steps)
    starts, stops = (each[:, None] - each).clip(0), (each[:, None] + each + 1).clip(max=steps)
    for number, index in borrowers.items():
        near = _nearest(position[:, 1:], np.column_stack(index), LENDERS[0] * steps)
        sums = (np.r_[0, np.bincount(step[near], weights, steps).cumsum()] for weights in (None, anomaly[near]))
        count, total = (upto[stops] - upto[starts] for upto in sums)
        width = (count * HEAVIEST >= 1).argmax(1)
        common = total[each, width] / count[each, width]
        # Seasons are alike in all the lenders and reach the bay, and eddies do neither.
        at, seen = common[step[near]], anomaly[near]
        lent[:, number] = common * (at @ seen) ** 2 / ((at @ at) * (seen @ seen) or 1)
    return lent
