"""What is known of one patch once its observations are in: the mean, the members, and the parameters behind them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xspde.prior.advection import displacement
from xspde.prior.compiled import GROUP
from xspde.problem import PARAMETER_FIELDS, Floats, Window
from xspde.solvers.device import computing
from xspde.solvers.exact import System
from xspde.solvers.images import blur

# A member's own spread hides this many times the map's tolerance.
MEMBER_TOLERANCE = 6
# The standard error is that of this many members, pooled over neighbouring cells to calm its sampling noise.
ERROR_MEMBERS, ERROR_BLUR = 32, 0.7
ERROR_SEED = 2**31 - 1


@dataclass(frozen=True)
class Posterior:
    """Arrays have the window's shape and the variable's units. They are finite on land, where they mean nothing."""

    system: System
    states: list[Tensor]
    window: Window
    level: float
    scale: float
    spread: float
    tolerance: float
    unit: float
    step: float
    floor: float

    def _in_units(self, field: Tensor) -> Floats:
        values = self.level + self.scale * (self.system.evidence.level_on(self.window) + field.cpu().numpy())
        return np.asarray(np.maximum(values, self.floor, out=values))

    @computing()
    def mean(self) -> Floats:
        return self._in_units(self.system.on_window(self.states, self.window)[0])

    def _noise(self, group: int, seed: int, stream: int) -> tuple[list[Tensor], list[tuple[int, int]]]:
        keys = [(stream, member) for member in range(group * GROUP, (group + 1) * GROUP)]
        return [term.noise(seed, list(keys)) for term in self.system.terms], keys

    def _departures(self, group: int, seed: int, stream: int) -> Tensor:
        noise, keys = self._noise(group, seed, stream)
        errors = torch.from_numpy(self.system.evidence.errors(seed, keys)).to(self.states[0])
        return self.system.on_window(self._conditioned(noise, errors), self.window).mul_(self.spread)

    def _conditioned(self, noise: list[Tensor], errors: Tensor) -> list[Tensor]:
        return self.system.departures(noise, errors, MEMBER_TOLERANCE * self.tolerance)

    def _draws(self, group: int, seed: int, stream: int) -> Tensor:
        """The moving terms drawn afresh, on top of the static background as the observations have it."""
        parts = zip(self.system.terms, self._noise(group, seed, stream)[0], self.states, strict=True)
        states = [term.spde.draw(white) if term.component.order else state for term, white, state in parts]
        return self.system.on_window(states, self.window)

    @computing()
    def members(self, which: range, seed: int = 0, conditional: bool = True, stream: int = 0) -> Floats:
        """Members number `which`, as x* + (x_s - x_s*), or draws from the prior. Each `stream` has its own noise."""
        out = np.empty((len(which), *self.window.shape))
        mean = self.system.on_window(self.states, self.window)
        numbers = np.asarray(which)
        # Always the same whole groups, so that a member's rounding does not depend on how many are asked for.
        for group in np.unique(numbers // GROUP).tolist():
            fields = (
                self._departures(group, seed, stream).add_(mean) if conditional else self._draws(group, seed, stream)
            )
            for place in np.flatnonzero(numbers // GROUP == group):
                out[place] = self._in_units(fields[numbers[place] % GROUP])
        return out

    @computing()
    def standard_error(self) -> Floats:
        mean = self.system.on_window(self.states, self.window)
        room = (
            (self.floor - self.level) / self.scale
            - torch.from_numpy(self.system.evidence.level_on(self.window)).to(mean)
            - mean
        )
        groups = (self._departures(group, ERROR_SEED, 0).clamp_(min=room) for group in range(ERROR_MEMBERS // GROUP))
        variance = torch.stack([departures.var(0) for departures in groups]).mean(0)
        main = self.system.main
        sea = (main.refined(main.lattice.is_node[None, :, None], self.window)[0, 0] > 0).to(variance)
        pooled = blur(variance, sea, ERROR_BLUR * main.lattice.factor)
        # Beside an observation the variance changes too fast to pool, and its own estimate stands.
        agrees = (variance < 1.6 * pooled) & (pooled < 1.6 * variance)
        return self.scale * torch.where(agrees, pooled, variance).sqrt().cpu().numpy().astype(float)

    @computing()
    def parameters(self) -> dict[str, Floats]:
        """The main term's Θ in SI units, along the grid's axes."""
        main = self.system.main
        lattice, theta = main.lattice, main.parameters
        runs = torch.arange(main.steps, device=theta.damping.device) // -(-main.steps // len(theta.damping))
        cell = lattice.vector(torch.stack([lattice.dy, lattice.dx]))
        moved = cell[None] * 0 if theta.advection is None else displacement(lattice, theta.advection) * cell
        north, east = (moved * (self.unit / self.step)).unbind(1)
        yy, xy, xx = (lattice.vector(theta.diffusion)[runs] * (self.unit**2 / self.step)).unbind(1)
        damping = lattice.vector(theta.damping)[runs] / self.step
        forcing = lattice.vector(theta.forcing) * (self.scale * self.spread)
        fields = (damping, east, north, xx, xy, yy, forcing)
        return {
            name: main.refined(values[..., None], self.window)[0].cpu().numpy()
            for name, values in zip(PARAMETER_FIELDS, fields, strict=True)
        }
