"""A first guess for a field that follows the sea's mean temperature, as SST, humidity or oxygen do.

A few stations miss the fronts, the upwelling and the cold seas that lie between and beyond them. The guess is a line
through the values against the shipped map, so it needs neither the field's name nor its units.
"""

from collections.abc import Callable

import numpy as np

from xspde.problem import Floats
from xspde.solvers.levels import LENDERS, Plane

# The line flattens where the map varies by less than this many kelvins among the values.
FAINT = 0.15
# The map is smooth already, so every grid reads it as cells of this many metres do.
CELL = 5e4


def first_guess(climate: Floats, value: Floats) -> Callable[[Floats], Floats]:
    """How far the field is above its mean at any mean temperature, going by values at those of `climate`. As in any
    `Plane`, no value weighs enough to reach across land."""
    if len(value) < LENDERS[0]:
        return np.zeros_like

    def place(kelvins: Floats) -> Floats:
        return np.outer(kelvins, [1 / FAINT, 0])

    line = Plane.through(place(climate), value - value.mean())
    return lambda kelvins: line(place(kelvins)).reshape(kelvins.shape)
