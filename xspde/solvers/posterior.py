"""What is known of one patch once its observations are in: the mean, the members, and the parameters behind them."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from xspde.once import once
from xspde.prior.advection import displacement
from xspde.prior.compiled import GROUP
from xspde.prior.noise import normal_for
from xspde.problem import PARAMETER_FIELDS, Floats, Window
from xspde.solvers.activity import Activity, Energies
from xspde.solvers.device import computing
from xspde.solvers.enclosed import prior_std
from xspde.solvers.exact import System
from xspde.solvers.free import FreeDraws, Likeness
from xspde.solvers.images import blur
from xspde.solvers.mouths import held_map

# A member's own spread hides this many times the map's tolerance.
MEMBER_TOLERANCE = 5
# The standard error is that of this many members, pooled over neighbouring cells to calm its sampling noise.
ERROR_MEMBERS, ERROR_BLUR = 32, 0.7
ERROR_SEED = 2**31 - 1
# The draws that the activity is measured against are the same for every ensemble.
ACTIVITY_SEED = ERROR_SEED - 1
# The members' shares of a first guess differ by this much of the map's. Withheld stations cannot show that, since it
# matters far from them. On 27 sets of SST at stations, it widened the spread by 7 %, to about the error.
GUESS_DOUBT, GUESS_SALT = 0.67, 1


@dataclass(frozen=True)
class Posterior:
    """Arrays have the window's shape and the variable's units. They are finite on land, where they mean nothing.

    `correction` is the network's δx, which is added to the first of the `states`.
    """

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
    _: KW_ONLY
    correction: Tensor | float = 0.0
    activity: Activity | None = None
    likeness: Likeness = Likeness()

    def _map(self) -> Tensor:
        system = self.system
        mapped = held_map(system, [self.states[0] + self.correction, *self.states[1:]], self.window)
        if system.evidence.seasons.any():
            mapped += system.main.lattice.tensor(system.evidence.seasons_on(self.window))
        return mapped

    @once
    def _width(self) -> Tensor:
        """The factor on the departures: the calibration, and the activity at each of the window's cells."""
        return self._measure_width()

    def _probe(self) -> tuple[list[Tensor], list[Tensor]]:
        """One group of prior draws and their maps."""
        randomness = self.system.randomness(ACTIVITY_SEED, _keys(0, 0))
        return self.system.mapped_draws(*randomness, MEMBER_TOLERANCE * self.tolerance)

    def _calibration(self) -> Tensor:
        """`spread`, and less where enclosed water would otherwise vary more than the fitted or the observed field."""
        system, like = self.system, self.states[0]
        enclosed = system.evidence.enclosed_on(self.window)
        if not enclosed.any():
            return like.new_tensor(self.spread)
        excess = prior_std(system.terms, enclosed, self.window) / max(float(system.evidence.value.std()), 1)
        return like.new_tensor(1 / excess.clip(1 / self.spread))

    def _measure_width(self, probe: tuple[list[Tensor], list[Tensor]] | None = None) -> Tensor:
        system, main = self.system, self.system.main
        if self.activity is None or not len(system.values):
            return self._calibration()
        draws, maps = probe or self._probe()
        energies = Energies.of(main, self.states[0], maps[0], draws[0])
        return self._calibration() * self.activity.variance(energies, lambda v: main.refined(v, self.window)[0]).sqrt()

    def _values(self, departure: Tensor) -> Floats:
        return self.level + self.scale * (self.system.evidence.level_on(self.window) + departure.cpu().numpy())

    def _in_units(self, departure: Tensor, conditional: bool = True) -> Floats:
        values = self._values(departure)
        return np.asarray(np.maximum(values, self.floor, out=values))

    @computing()
    def mean(self) -> Floats:
        return self._in_units(self._map()[0])

    @once
    def _guessed(self) -> Tensor | None:
        """What a first guess adds to the map: the part of it that a map of its own values would miss."""
        system, guess = self.system, self.system.evidence.guess
        if guess is None:
            return None
        image, value = map(system.main.lattice.tensor, (guess.image[system.evidence.cells(self.window)], guess.value))
        return image - held_map(system, system.solution(value[:, None], self.tolerance)[1], self.window)

    def _departures(self, group: int, seed: int, stream: int) -> Tensor:
        width = self._width
        departures = self._conditioned(*self.system.randomness(seed, _keys(group, stream)))
        fields = self.system.on_window(departures, self.window).mul_(width)
        if self._guessed is None:
            return fields
        doubts = [normal_for(np.zeros(1, np.uint64), seed, (*key, GUESS_SALT)) for key in _keys(group, stream)]
        return fields.addcmul_(fields.new_tensor(np.stack(doubts))[..., None, None], self._guessed, value=GUESS_DOUBT)

    def _conditioned(self, noise: list[Tensor], errors: Tensor) -> list[Tensor]:
        return self.system.departures(noise, errors, MEMBER_TOLERANCE * self.tolerance)

    @once
    def free(self) -> FreeDraws:
        return FreeDraws(self.system, self.states, self.window)

    @once
    def _resting(self) -> Tensor:
        return self.free.resting()

    @computing()
    def resting(self) -> Floats:
        """The images of `FreeDraws.resting`, in the variable's units. They are under the warp, if there is one."""
        return np.concatenate([self._values(self._resting[:1]), self.scale * self._resting[1:].cpu().numpy()])

    def _departed(self, resting: Floats) -> Tensor:
        """The inverse of that conversion."""
        mean = (resting[:1] - self.level) / self.scale - self.system.evidence.level_on(self.window)
        return self.system.main.lattice.tensor(np.concatenate([mean, resting[1:] / self.scale]))

    @computing()
    def members(
        self,
        which: range,
        seed: int = 0,
        conditional: bool = True,
        stream: int = 0,
        resting: Floats | None = None,
    ) -> Floats:
        """Members number `which`, as x* + (x_s - x_s*), or draws from the prior. Each `stream` has its own noise.
        `resting` is that of a longer period than the window's."""
        out = np.empty((len(which), *self.window.shape))
        if conditional:
            base = self._map()
        else:
            base = self.free.in_time(self._resting if resting is None else self._departed(resting))
        unseen = resting is None and not len(self.system.values)
        # The window's own mean already holds its wet spell or its season, which a draw's would count twice.
        centred = resting is None and not unseen
        numbers = np.asarray(which)
        # Always the same whole groups, so that a member's rounding does not depend on how many are asked for.
        for group in np.unique(numbers // GROUP).tolist():
            if conditional:
                fields = self._departures(group, seed, stream)
            else:
                fields = self.free.fresh(seed, _keys(group, stream), self.likeness, centred=centred, cycles=unseen)
            fields += base
            for place in np.flatnonzero(numbers // GROUP == group):
                out[place] = self._in_units(fields[numbers[place] % GROUP], conditional)
        return out

    @computing()
    def standard_error(self) -> Floats:
        mean = self._map()
        room = (
            (self.floor - self.level) / self.scale
            - torch.from_numpy(self.system.evidence.level_on(self.window)).to(mean)
            - mean
        )
        return self._scatter(room)

    def _scatter(self, least: Tensor | float) -> Floats:
        """The standard deviation of departures that are cut off at `least`."""
        groups = (self._departures(group, ERROR_SEED, 0).clamp_(min=least) for group in range(ERROR_MEMBERS // GROUP))
        return self._pooled(torch.stack([departures.var(0) for departures in groups]).mean(0))

    def _pooled(self, variance: Tensor) -> Floats:
        """A standard deviation in the variable's units, from a few members' `variance`."""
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
        forcing = lattice.vector(theta.forcing) * self.scale
        fields = (damping, east, north, xx, xy, yy, forcing)
        refined = [main.refined(values[..., None], self.window)[0] for values in fields]
        refined[-1] = refined[-1] * self._width
        return {name: values.cpu().numpy() for name, values in zip(PARAMETER_FIELDS, refined, strict=True)}


def _keys(group: int, stream: int) -> list[tuple[int, int]]:
    return [(stream, member) for member in range(group * GROUP, (group + 1) * GROUP)]
