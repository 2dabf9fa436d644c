"""The posterior of an amount whose warp is Gaussian."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from xspde.prior.warp import Warp
from xspde.problem import Floats
from xspde.solvers.device import computing
from xspde.solvers.posterior import Posterior


@dataclass(frozen=True, kw_only=True)
class WarpedPosterior(Posterior):
    """Its map is the expected amount, which exceeds the amount of the expected warp, and so needs the spread."""

    warp: Warp

    @property
    def _bounded(self) -> bool:
        return math.isfinite(self.floor)

    def _measure_width(self, probe: tuple[list[Tensor], list[Tensor]] | None = None) -> Tensor:
        mapped = self._map()[0]
        return super()._measure_width(probe) * self.warp.width(torch.from_numpy(self._values(mapped)).to(mapped))

    def _in_units(self, departure: Tensor, conditional: bool = True) -> Floats:
        z = self._values(departure)
        if conditional:
            return self.warp.inverse(z, self._bounded)
        return self.warp.drawn(z, self._bounded, self.likeness.lower, self.likeness.tail)

    @computing()
    def mean(self) -> Floats:
        # The spread is a small part of the map, so the draws that measure the activity are enough for it.
        probe = self._probe()
        width = vars(self)["_width"] = self._measure_width(probe)
        departures = self.system.on_window(
            [draw.sub_(mapped) for draw, mapped in zip(*probe, strict=True)], self.window
        )
        std = self._pooled(departures.square_().mean(0) * width**2)
        return self.warp.mean(self._values(self._map()[0]), std, self._bounded)

    @computing()
    def standard_error(self) -> Floats:
        return self.warp.variance(self._values(self._map()[0]), self._scatter(-math.inf), self._bounded) ** 0.5
