"""The stationary prior's free parameters, held within bounds that keep it solvable."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from xspde.prior.stationary import Component, Stationary, scales, waves, wavenumbers
from xspde.problem import Sample

# Slower than this, the main component would need too long a spin-up. The broad one takes over.
SLOWEST_MAIN = 0.02
# Noise below this share of the map's error changes no map, and slows the solver.
QUIETEST = 0.1
# A coarser lattice may lose this share of the map's error variance.
UNRESOLVED = 0.02
MAIN, BROAD, STATIC, SHAPE, NOISE = slice(0, 4), slice(4, 8), slice(8, 10), slice(10, 14), slice(14, None)


@dataclass(frozen=True)
class Family:
    """The discrete choices of the main component."""

    order: int
    alpha: float


@dataclass(frozen=True)
class Limits:
    """What the data can tell: their extent in cells, their period in steps, and the map's error once it is known."""

    extent: float
    period: float
    sources: int
    error: float = 0.03

    @classmethod
    def of(cls, samples: list[Sample], unit: float) -> "Limits":
        points = [sample.points for sample in samples if sample.points is not None]
        period = max(np.ptp(p.position[:, 0]) for p in points)
        return cls(max(16, *(max(s.window.shape[1:]) for s in samples)), float(period), len(points[0].sources))

    @property
    def first_guess(self) -> tuple[float, float]:
        return 4.0, min(8.0, self.extent / 6)


@dataclass
class Unknowns:
    """`free` is unbounded. A sigmoid maps it to the logarithms of the scales, and to the shape as it is."""

    family: Family
    limits: Limits
    layout: tuple[tuple[int, int], ...] = ((1, 1), (1, 1), (1, 1))
    free: Tensor = field(default_factory=lambda: torch.zeros(0))
    home: Tensor = field(default_factory=lambda: torch.zeros(0))

    def _bounds(self) -> tuple[Tensor, Tensor]:
        extent, (main, broad, static) = self.limits.extent, self.layout
        quietest = max(QUIETEST * self.limits.error, 1e-3)
        ranges = [
            *((0.002, 3), (SLOWEST_MAIN, 20), (0.3, min(40 * main[0], extent)), (0.1, min(20 * main[0], extent))),
            *(
                (0.002, 3),
                (0.04 / broad[1] if self.layout[1][0] > 1 else 0.005, 10),
                (2, 2 * extent),
                (min(6, extent / 4), extent),
            ),
            *((0.002, 3), (1, extent)),
        ]
        shape = [(-1.5, 1.5), (-1.0, 1.0), (-6.0, 6.0), (-6.0, 6.0)]
        noise = [(math.log(quietest), math.log(2))] * self.limits.sources
        low, high = torch.tensor([*np.log(ranges).tolist(), *shape, *noise], dtype=torch.float64).T
        return low, high

    def _values(self) -> Tensor:
        low, high = self._bounds()
        return low + (high - low) * (4 * self.free / (high - low)).sigmoid()

    def _at(self, values: Tensor) -> "Unknowns":
        low, high = self._bounds()
        free = ((values.detach() - low) / (high - low)).clamp(0.03, 0.97).logit() * (high - low) / 4
        return replace(self, free=free.requires_grad_(), home=self.home if len(self.home) else values)

    @classmethod
    def start(cls, family: Family, limits: Limits, time: float, length: float) -> "Unknowns":
        rate = 0.5 / time
        sizes = [0.4, rate, 0.7 * length, 0.25 * length, 0.25, rate, 3 * length, 4 * length, 0.4, 3 * length]
        values = [*map(math.log, sizes), 0, 0, 0, 0, *[math.log(0.08)] * limits.sources]
        return cls(family, limits)._at(torch.tensor(values, dtype=torch.float64))

    def as_family(self, family: Family, limits: Limits) -> "Unknowns":
        """A start for another family, with like scales."""
        values = self._values().detach().clone()
        values[1] += math.log(3) * (family.order - self.family.order)
        values[2] -= math.log(1.3) * (family.order - self.family.order)
        return replace(self, family=family, limits=limits)._at(values)

    def on_lattices(self, error: float) -> "Unknowns":
        """With each component on the coarsest lattice that resolves it, given the map's error."""
        main, broad, static = self.frozen().components
        stride = int(np.clip(2 ** math.floor(math.log2(max(0.3 / broad.rate, 1))), 1, 32))
        factors = _factor(main, error, 1, 4), _factor(broad, error, 2, 8), _factor(static, error, 1, 8)
        layout = tuple(zip(factors, (1, stride, 1), strict=True))
        return replace(self, layout=layout, limits=replace(self.limits, error=error))._at(self._values())

    def prior(self) -> Stationary:
        return self._assemble(list(self._values()[: NOISE.start]), list(self._values().exp()))

    def frozen(self) -> Stationary:
        """The prior in plain floats."""
        return self._assemble(self._values().tolist(), self._values().exp().tolist())

    def _assemble(self, values: list, sizes: list) -> Stationary:
        (main, broad, static), (std, colour) = self.layout, sizes[STATIC]
        components = (
            Component(*sizes[MAIN], self.family.order, self.family.alpha, *main),
            Component(*sizes[BROAD], 2, 2.0, *broad),
            Component(std, 1.0, 1.0, colour, 0, 2.0, *static),
        )
        stretch, skew, north, east = values[SHAPE]
        return Stationary(components, stretch, skew, (north, east))

    def noise(self) -> Tensor:
        return self._values()[NOISE].exp()

    def penalty(self, problems: int) -> Tensor:
        """A weak pull towards the first guess, which settles whatever few data leave open."""
        return (self._values() - self.home).square().sum() / (2 * problems)


def _factor(component: Component, error: float, finest: int, coarsest: int) -> int:
    power = waves(component)[0]
    power, factor = component.std**2 * power / power.sum(), finest
    while factor < coarsest and scales(component)[1] > 2 * factor:
        beyond = float(power[wavenumbers() > 0.7 * math.pi / (2 * factor)].sum())
        if beyond > UNRESOLVED * error**2:
            break
        factor *= 2
    return factor
