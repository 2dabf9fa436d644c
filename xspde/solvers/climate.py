"""A first guess for a field that follows the sea's mean temperature, as SST does.

A few stations miss the fronts, the upwelling and the cold seas that lie between and beyond them. The guess is a line
through the values against the shipped map, so it needs neither the field's name nor its units.
"""

from dataclasses import dataclass

import numpy as np

from xspde.problem import Floats
from xspde.solvers.levels import LENDERS, Plane

# A patch's values hardly correct the fitted slope where the map varies by less than this many kelvins among them.
FAINT = 0.15
# The map is smooth already, so every grid reads it as cells of this many metres do.
CELL = 5e4


@dataclass(frozen=True)
class FirstGuess:
    """A `share` of the line is used. `slope` is the fitted field's change over a kelvin."""

    share: float
    slope: float

    def __call__(self, kelvins: Floats, seen: Floats, value: Floats) -> Floats:
        """How far the guess is above its mean at these `kelvins` of the map, given values where the map is `seen`.

        Enough of them correct the slope, so that the model serves other depths and anomalies too. As in any `Plane`,
        no value weighs enough to reach across land.
        """
        line = self.slope * (kelvins - (seen if len(seen) else kelvins).mean())
        if len(value) >= LENDERS[0]:
            rest = value - self.slope * seen
            plane = Plane.through(np.outer(seen, [1 / FAINT, 0]), rest - rest.mean())
            line += plane(np.outer(kelvins, [1 / FAINT, 0])).reshape(kelvins.shape)
        return np.asarray(self.share * line)
