"""The stationary prior's free parameters, held within bounds that keep it solvable."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.limits import Limits
from xspde.once import once
from xspde.prior.levelling import COARSEST
from xspde.prior.stationary import Component, Stationary, flow_gain, scales, wavenumbers, waves

# Slower than this, the main component would need too long a spin-up. The broad one takes over.
SLOWEST_MAIN = 0.02
# Noise below this share of the map's error changes no map, and slows the solver.
QUIETEST = 0.1
# A coarser lattice may lose this share of the map's error variance. Under that many cells a fine lattice is cheap, and
# the share falls in proportion.
UNRESOLVED, DEAR = 0.03, 900_000
# Left free, the broad component takes over eddies that the network can steer only in the main one.
BROADER = 2.5
# The least, the first guess and the most for a covariate's lasting effect. A kilometre can outweigh a field's spread.
LASTING = {"coast": (0.002, 0.15, 3.0), "height": (0.002, 0.5, 10.0), "shelf": (0.002, 0.3, 3.0)}
# The usual size of a field's stretch and skew, and of a stream function's, whose eddies are nearly round.
USUAL_SHAPE, STREAM_SHAPE = 0.5, 0.2
# A few passes run in two directions and seldom cross. A fit to them expects the stretch and skew within the first
# number of none, and each parameter within the second of its first guess: as a logarithm, or in cells a step.
TRACK_SHAPE, TRACK_DOUBT = 0.25, 0.7
# Fitted as a plain field, the flow of round eddies has a stretch of about 0.4, and scales that many times shorter than
# its stream function's.
DRAWN_OUT, STREAM_WIDTH = 0.2, 1.4
# The groups of parameters that are of the observations' errors.
NOISES = "noise", "passes", "sites"


@dataclass(frozen=True)
class Family:
    """The discrete choices of the main component."""

    order: int
    alpha: float
    flow: str | None = None


@dataclass
class Unknowns:
    """`free` is unbounded. A sigmoid maps it to the logarithms of the scales, and to the shape as it is."""

    family: Family
    limits: Limits
    layout: tuple[tuple[int, int], ...] = ((1, 1),) * 16
    free: Tensor = field(default_factory=lambda: torch.zeros(0))
    home: Tensor = field(default_factory=lambda: torch.zeros(0))

    @once
    def _ranges(self) -> dict[str, list[tuple[float, float, float]]]:
        """The least, the first guess and the most, for each group of parameters that these data call for.

        A moving component has a std, a rate, a length and a colour, and a static one a std and a colour. The local
        background also has the length of its smoothings.
        """
        limits, finest = self.limits, self.layout[0][0]
        (time, length), extent = limits.first_guess, limits.extent
        broadest, rate = min(BROADER * limits.length, extent / 2), 0.5 / time
        # What hardly changes over the data's period cannot be told from the background, and is dear to spin up.
        slowest = 0.2 / (limits.period + 0.04)

        def std(guess: float) -> tuple[float, float, float]:
            return 0.002, guess, 3

        def broad(guess: float, factor: int, stride: int) -> list[tuple[float, float, float]]:
            least = max(0.005 if factor == 1 else 2 * SLOWEST_MAIN / stride, slowest)
            return [std(guess), (least, rate, 10), (2, 3 * length, 2 * extent), (broadest, 4 * length, extent)]

        ranges: dict[str, list[tuple[float, float, float]]] = {
            "main": [
                std(0.4),
                (max(SLOWEST_MAIN, slowest), rate, 20),
                (0.3, 0.7 * length, min(40 * finest, extent)),
                (0.1, 0.25 * length, min(20 * finest, extent)),
            ],
            "broad": broad(0.25, *self.layout[1]),
            "far": [std(0.4), (broadest, 5 * length, extent)],
            "near": [std(0.15), (0.5, 0.4 * length, broadest), (0.1, 0.2 * length, broadest)],
            "shape": [(-1.5, 0, 1.5), (-1, 0, 1), *((speed - 6, speed, speed + 6) for speed in limits.drift)],
            "noise": [(max(QUIETEST * limits.error, 1e-3), 0.08, 2)] * limits.sources,
        }
        for name, layout in zip(limits.covariates, self.layout[4::2], strict=False):
            ranges[name] = broad(0.15, *layout)
            ranges[f"lasting {name}"] = [LASTING[name], (broadest, 5 * length, extent)]
        for cycle in limits.cycles:
            ranges[f"cycle {cycle}"] = [std(0.15), (0.5, length, extent)]
        if limits.passes:
            ranges["passes"] = [std(0.08), (0.3, 1.0, max(limits.length / 2, 1)), (0.1, 2.0, 100)]
        if limits.sites:
            ranges["sites"] = [(0.05, 1.0, 10)]
        return ranges

    @once
    def _bounds(self) -> Tensor:
        rows = [np.array(group) if name == "shape" else np.log(group) for name, group in self._ranges.items()]
        return torch.from_numpy(np.concatenate(rows)).T

    def _values(self) -> Tensor:
        low, _, high = self._bounds
        return low + (high - low) * (4 * self.free / (high - low)).sigmoid()

    def _split(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self._ranges, values.split(list(map(len, self._ranges.values()))), strict=True))

    def _groups(self) -> dict[str, Tensor]:
        parts = self._split(self._values())
        return {name: values if name == "shape" else values.exp() for name, values in parts.items()}

    def _at(self, values: Tensor) -> Unknowns:
        low, _, high = self._bounds
        free = ((values.detach() - low) / (high - low)).clamp(0.03, 0.97).logit() * (high - low) / 4
        return replace(self, free=free.requires_grad_(), home=self.home if len(self.home) else values)

    @classmethod
    def start(cls, family: Family, limits: Limits) -> Unknowns:
        unknowns = cls(family, limits)
        return unknowns._at(unknowns._bounds[1])

    @classmethod
    def slow_start(cls, family: Family, limits: Limits) -> Unknowns:
        """A start with eddies that last three times as long as the first guess, and are half as wide."""
        unknowns = cls.start(family, limits)
        values = unknowns._values().detach().clone()
        values[1] -= math.log(3)
        values[2:4] -= math.log(2)
        return unknowns._at(values)

    def as_family(self, family: Family, limits: Limits) -> Unknowns:
        """A start for another family, with like scales."""
        values = self._values().detach().clone()
        values[1] += math.log(3) * (family.order - self.family.order)
        values[2] -= math.log(1.3) * (family.order - self.family.order)
        return replace(self, family=family, limits=limits)._at(values)

    def as_flow(self, family: Family) -> Unknowns | None:
        """A start for a `family` of stream functions, if this field is drawn out along an axis as a flow would be."""
        stretch = self.frozen().stretch
        # A few stations show the stretch only roughly, and `penalty` hides a part of it.
        if abs(stretch) < (DRAWN_OUT / 2 if self.limits.few_stations else DRAWN_OUT):
            return None
        other = self.as_family(replace(family, flow="x" if stretch > 0 else "y"), self.limits)
        values = other._values().detach().clone()
        groups = other._split(values)
        groups["main"][2:] += math.log(STREAM_WIDTH)
        groups["near"][1:] += math.log(STREAM_WIDTH)
        groups["shape"][:2] = 0
        return other._at(values)

    def at_rest(self) -> Unknowns:
        """A start with no drift. The field then lasts longer in one place."""
        values = self._values().detach().clone()
        self._split(values)["main"][1] -= math.log(2)
        return replace(self, limits=replace(self.limits, still=True))._at(values)

    def _shared_with(self, other: Unknowns) -> Tensor:
        """Which of these parameters the `other` has too."""
        return torch.tensor([name in other._ranges for name, group in self._ranges.items() for _ in group])

    def without(self, group: str) -> Unknowns:
        """With a covariate's components, the "cycles", the noise of "passes" or the offsets of "sites" left out."""
        off: dict[str, Any] = {group: () if group == "cycles" else False}
        fewer = replace(self, limits=replace(self.limits, **off))
        kept = self._shared_with(fewer)
        return replace(fewer, free=self.free.detach()[kept].requires_grad_(), home=self.home[kept])

    def with_shelf(self, size: float) -> Unknowns:
        """With the shelf's components added, the moving one at `size` times the map's error."""
        more = replace(self, limits=replace(self.limits, shelf=True))
        known = more._shared_with(self)
        values = more._bounds[1].clone()
        groups = more._split(values)
        groups["shelf"][0] = math.log(max(size * self.limits.error, 1e-9))
        groups["lasting shelf"][0] = groups["shelf"][0] + math.log(2)
        more = replace(more, home=values.masked_scatter(known, self.home))
        return more._at(values.masked_scatter(known, self._values()))

    def on_lattices(self, error: float) -> Unknowns:
        """With each component on the coarsest lattice that resolves it, given the map's error."""
        prior = self.frozen()
        main, broad, far, near, *further = prior.components
        loss = UNRESOLVED * min(self.limits.cells / DEAR, 1) * error**2
        finest, speed = _factor(main, loss, 1, 4), max(map(abs, prior.drift))
        # Carrying a field between a coarse lattice's cells blurs it, which must not outweigh its own diffusion.
        while finest > 1 and min(speed, finest / 2) * max(finest - speed, finest / 2) / 2 > main.rate * main.length**2:
            finest //= 2

        def wide(component: Component) -> tuple[int, int]:
            if component.cycle:
                return _factor(component, loss, 1, finest), 1
            if not component.order:
                return _factor(component, loss, finest, COARSEST), 1
            stride = int(np.clip(2 ** math.floor(math.log2(max(0.3 / component.rate, 1))), 1, 32))
            return _factor(component, loss, 2, COARSEST), stride

        # The preconditioner cannot follow the aliasing of a rough static map on a coarser lattice than the main one.
        # The local background takes over the relief that the wide one then loses.
        relief = min(_factor(component, loss, 1, finest) for component in (near, far))
        layout = (finest, 1), wide(broad), wide(far), (relief, 1), *map(wide, further)
        return replace(self, layout=layout, limits=replace(self.limits, error=error))._at(self._values())

    def prior(self) -> Stationary:
        return self._assemble({name: list(values) for name, values in self._groups().items()})

    def frozen(self) -> Stationary:
        """The prior in plain floats."""
        return self._assemble({name: values.tolist() for name, values in self._groups().items()})

    def _assemble(self, groups: dict[str, list]) -> Stationary:
        def static(name: str) -> Component:
            std, colour = groups[name][:2]
            return Component(std, 1.0, 1.0, colour, 0)

        def moving(name: str) -> Component:
            std, rate, length, colour = groups[name]
            return Component(std, rate, length, colour, 2)

        family = self.family
        parts = [replace(moving("main"), order=family.order, alpha=family.alpha, flow=family.flow), moving("broad")]
        parts += [static("far"), replace(static("near"), length=groups["near"][2], smoothings=2, flow=family.flow)]
        for name in self.limits.covariates:
            parts += [replace(part, covariate=name) for part in (moving(name), static(f"lasting {name}"))]
        parts += [replace(static(f"cycle {cycle}"), cycle=cycle) for cycle in self.limits.cycles]
        parts = [replace(part, factor=f, stride=stride) for part, (f, stride) in zip(parts, self.layout, strict=False)]
        stretch, skew, north, east = groups["shape"]
        return Stationary(tuple(parts), stretch, skew, (0.0, 0.0) if self.limits.still else (north, east))

    def noise(self) -> Tensor:
        """Each source's white noise."""
        return self._groups()["noise"]

    def pass_noise(self) -> Tensor:
        """The fields of `PassNoise`."""
        return self._groups()["passes"]

    def offsets(self) -> Tensor:
        """The size of the stations' offsets over that of their white noise."""
        return self._groups()["sites"][0] if self.limits.sites else torch.zeros(())

    def penalty(self, problems: int) -> Tensor:
        """A weak pull towards the first guess, which settles whatever few data leave open.

        Stations show the same few directions at every step, so for the shape they count as no more than their number.
        Problems on a few passes repeat the same few crossings, so they count as their looks, except for the noise.
        """
        moved, shape = (self._values() - self.home).square(), self._groups()["shape"][:2].square().sum()
        signal = sum(part.sum() for name, part in self._split(moved).items() if name not in NOISES)
        at_stations = shape / (STREAM_SHAPE if self.family.flow else USUAL_SHAPE) ** 2
        on_tracks = shape / TRACK_SHAPE**2 + signal / TRACK_DOUBT**2
        return (moved.sum() / problems + at_stations / self.limits.places + on_tracks / self.limits.looks) / 2


def _factor(component: Component, loss: float, finest: int, coarsest: int) -> int:
    """The coarsest lattice that loses no more than this much variance."""
    power = waves(component)[0] * flow_gain(component)
    power, factor = component.std**2 * power / power.sum(), finest
    while factor < coarsest and scales(component)[1] > 2 * factor:
        beyond = float(power[wavenumbers() > 0.7 * math.pi / (2 * factor)].sum())
        if beyond > loss:
            break
        factor *= 2
    return factor
