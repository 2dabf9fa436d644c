"""A change of scale that makes a long-tailed amount, such as rain, nearly Gaussian."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from xspde.problem import Floats, Points

# Gauss-Hermite nodes for a Gaussian's moments. The kink at zero leaves them right to about 1 %.
NODES = 24
# A dry place varies less than its Gaussian would, since all z below zero reads as zero. On radar and on made-up rain
# alike, errors where the map was dry had this share of the others', and the rest came back within that share of `size`.
DRIEST, WETTING = 0.3, 0.45


@dataclass(frozen=True)
class Warp:
    """The prior holds for z = gain ((y + knee)^power - knee^power), which is odd in the amount y.

    `gain` makes the RMS of dy/dz 1 over the fitted values, so scales and noise levels of z read in the units of y.
    The `knee` keeps noise around zero from being magnified. `size` is the RMS of z, and `typical` its mean over the z
    of the mean. Dry values hide how far below zero z is: times `stretch` and less `drop`, a draw has the field's dry
    share and variance.
    """

    power: float
    knee: float = 0.0
    gain: float = 1.0
    size: float = 1.0
    typical: float = 1.0
    stretch: float = 1.0
    drop: float = 0.0

    def forward(self, amount: Floats) -> Floats:
        return np.asarray(np.sign(amount) * self.gain * ((abs(amount) + self.knee) ** self.power - self._lift))

    def inverse[Values: (Floats, Tensor)](self, z: Values, bounded: bool = False) -> Values:
        """The amounts. If `bounded`, all z below zero is dry."""

        def positive(part: Values) -> Values:
            return (part.clip(0) / self.gain + self._lift) ** (1 / self.power)

        if self.knee and bounded:
            return (positive(z) - self.knee).clip(0) * (z > 0)
        return positive(z) if bounded else positive(z) - positive(-z)

    def drawn(self, z: Floats, bounded: bool, lower: float = 0.0, tail: float = 1.0) -> Floats:
        """The amounts of a draw from the prior alone. In units of a stretched `size`, it may be made that much `lower`
        still, and then raised to the power `tail`."""
        size = self.stretch * self.size
        z = (self.stretch * z - self.drop) / size - lower
        return self.inverse(size * np.sign(z) * abs(z) ** tail, bounded)

    @property
    def _lift(self) -> float:
        return float(self.knee**self.power)

    def points(self, points: Points) -> Points:
        """The observations of z. A stated error becomes half the range that it spans."""
        value = points.value.astype(float)
        error = (self.forward(value + points.error) - self.forward(value - points.error)) / 2
        return replace(points, value=self.forward(value), error=error)

    def level(self, mean: float) -> float:
        """The mean of z in a field with this mean amount."""
        return self.typical * float(self.forward(np.asarray(mean)))

    def width(self, z: Tensor) -> Tensor:
        """The factor on the members' departures, where the map of the warped field is `z`."""
        return DRIEST + (1 - DRIEST) * (z.abs() / (WETTING * self.size)).tanh()

    def _outcomes[Values: (Floats, Tensor)](
        self, z: Values, std: Values, bounded: bool
    ) -> Iterator[tuple[float, Values]]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            if weight > 1e-9:
                yield weight, self.inverse(z + node * std, bounded)

    def mean[Values: (Floats, Tensor)](self, z: Values, std: Values, bounded: bool) -> Values:
        """The expected amount, for a Gaussian with the mean `z`."""
        return sum((weight * amount for weight, amount in self._outcomes(z, std, bounded)), z * 0)

    def variance[Values: (Floats, Tensor)](self, z: Values, std: Values, bounded: bool) -> Values:
        mean = self.mean(z, std, bounded)
        return sum((weight * (amount - mean) ** 2 for weight, amount in self._outcomes(z, std, bounded)), z * 0)
