"""The stationary prior's free parameters, held within bounds that keep it solvable."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from xspde.prior.stationary import Component, Stationary, scales, wavenumbers, waves
from xspde.problem import Sample

# Slower than this, the main component would need too long a spin-up. The broad one takes over.
SLOWEST_MAIN = 0.02
# Noise below this share of the map's error changes no map, and slows the solver.
QUIETEST = 0.1
# A coarser lattice may lose this share of the map's error variance.
UNRESOLVED = 0.02
# Left free, the broad component takes over eddies that the network can steer only in the main one.
BROADER = 2.5
STD = (0.002, 3)
MAIN, BROAD, STATIC, SHAPE, NOISE = slice(0, 4), slice(4, 8), slice(8, 12), slice(12, 16), slice(16, None)


@dataclass(frozen=True)
class Family:
    """The discrete choices of the main component."""

    order: int
    alpha: float


@dataclass(frozen=True)
class Limits:
    """What the data can tell: their extent in cells, their period in steps, and once they are known the map's
    error and the main component's correlation length."""

    extent: float
    period: float
    sources: int
    error: float = 0.03
    length: float = 5.0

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
    layout: tuple[tuple[int, int], ...] = ((1, 1),) * 4
    free: Tensor = field(default_factory=lambda: torch.zeros(0))
    home: Tensor = field(default_factory=lambda: torch.zeros(0))

    def _bounds(self) -> tuple[Tensor, Tensor]:
        limits, (main, broad, *_) = self.limits, self.layout
        extent, quietest = limits.extent, max(QUIETEST * limits.error, 1e-3)
        broadest = min(BROADER * limits.length, extent / 2)
        # What hardly changes over the data's period cannot be told from the background, and is dear to spin up.
        slowest = 0.2 / (limits.period + 0.04)
        slowest_broad = 0.005 if broad[0] == 1 else 2 * SLOWEST_MAIN / broad[1]
        ranges = [
            *(
                STD,
                (max(SLOWEST_MAIN, slowest), 20),
                (0.3, min(40 * main[0], extent)),
                (0.1, min(20 * main[0], extent)),
            ),
            *(STD, (max(slowest_broad, slowest), 10), (2, 2 * extent), (broadest, extent)),
            *(STD, (broadest, extent), STD, (0.5, broadest)),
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
        sizes = [
            0.4,
            rate,
            0.7 * length,
            0.25 * length,
            0.25,
            rate,
            3 * length,
            4 * length,
            0.4,
            5 * length,
            0.15,
            0.4 * length,
        ]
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
        prior = self.frozen()
        main, broad, far, near = prior.components
        stride = int(np.clip(2 ** math.floor(math.log2(max(0.3 / broad.rate, 1))), 1, 32))
        finest, speed = _factor(main, error, 1, 4), max(map(abs, prior.drift))
        # Carrying a field between a coarse lattice's cells blurs it, which must not outweigh its own diffusion.
        while finest > 1 and min(speed, finest / 2) * max(finest - speed, finest / 2) / 2 > main.rate * main.length**2:
            finest //= 2
        # The preconditioner cannot follow the aliasing of a rough static map on a coarser lattice than the main one.
        factors = finest, _factor(broad, error, 2, 8), _factor(far, error, 1, 8), _factor(near, error, 1, finest)
        layout = tuple(zip(factors, (1, stride, 1, 1), strict=True))
        return replace(self, layout=layout, limits=replace(self.limits, error=error))._at(self._values())

    def prior(self) -> Stationary:
        return self._assemble(list(self._values()[: NOISE.start]), list(self._values().exp()))

    def frozen(self) -> Stationary:
        """The prior in plain floats."""
        return self._assemble(self._values().tolist(), self._values().exp().tolist())

    def _assemble(self, values: list, sizes: list) -> Stationary:
        std, colour, local_std, local_colour = sizes[STATIC]
        rows: tuple[list, ...] = (
            [*sizes[MAIN], self.family.order, self.family.alpha],
            [*sizes[BROAD], 2, 2.0],
            [std, 1.0, 1.0, colour, 0, 2.0],
            [local_std, 1.0, 1.0, local_colour, 0, 2.0],
        )
        components = tuple(Component(*row + list(lattice)) for row, lattice in zip(rows, self.layout, strict=True))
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
