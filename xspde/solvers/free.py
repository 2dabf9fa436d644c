"""Draws from the prior alone: what they keep of a patch's map, and what they draw afresh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xspde.prior.compiled import GROUP
from xspde.problem import Window
from xspde.solvers.exact import System
from xspde.solvers.mouths import held_map
from xspde.solvers.term import Term

# The draws that the map's relief is measured against are the same for every ensemble.
RELIEF_SEED = 2**31 - 3
# The shares of that relief among which one is chosen.
SHARES = 21


@dataclass(frozen=True)
class Likeness:
    """What makes draws most like a gap-free field: gains on the `main` and on the `others` of the moving terms, and for
    an amount the `lower` and `tail` of `Warp.drawn`."""

    main: float = 1.0
    others: float = 1.0
    lower: float = 0.0
    tail: float = 1.0


@dataclass(frozen=True)
class FreeDraws:
    """The `system` has mapped the observations as `states`. Images and fields are on the `window`."""

    system: System
    states: list[Tensor]
    window: Window

    def resting(self) -> Tensor:
        """Images (1 + 2 cycles, y, x): the draws' mean, and each cycle's factors on its cosine and its sine.

        The mean has the static terms, each basin's mean of the moving ones, and as much of their relief as lasts.
        """
        still = self._mapped(lambda term: term.component.static, self.states, self.window)
        moving = self._mapped(lambda term: term.component.order > 0, self.states, self.window)
        level = self._by_basin(moving[None])[0]
        images = [still + level.lerp(moving, self._lasting(still, moving))]
        # At step 0 a cycle is the factor on its cosine.
        instant = Window((0, *self.window.start[1:]), (1, *self.window.stop[1:]))
        for cycle in self._cycles():
            for states in (self.states, [state.flip(0) for state in self.states]):
                images.append(self._mapped(lambda term, cycle=cycle: term is cycle, states, instant))
        return torch.stack(images)

    def in_time(self, resting: Tensor) -> Tensor:
        """The field (time, y, x) that such images stand for."""
        times = np.arange(self.window.start[0], self.window.stop[0]) * 1.0
        pairs = zip(self._cycles(), resting[1:].unflatten(0, (-1, 2)), strict=True)
        return sum((cycle.at_steps(pair, times) for cycle, pair in pairs), resting[0].expand(self.window.shape))

    def fresh(
        self, seed: int, keys: Sequence[tuple[int, ...]], likeness: Likeness, *, centred: bool, cycles: bool = False
    ) -> Tensor:
        """Draws (keys, time, y, x) of the moving terms, and perhaps of the `cycles`. If `centred`, each draw has no
        mean over any basin."""
        states, gains = [], (likeness.main, likeness.others)
        for term, state in zip(self.system.terms, self.states, strict=True):
            gain = gains[term.index > 0] if term.component.order else float(cycles and not term.component.static)
            drawn = term.spde.draw(term.noise(seed, keys)).mul_(gain) if gain else None
            states.append(state.new_zeros(*state.shape[:2], len(keys)) if drawn is None else drawn)
        fields = self.system.on_window(states, self.window)
        return fields.sub_(self._by_basin(fields.mean(1))[:, None]) if centred else fields

    def _cycles(self) -> list[Term]:
        return [term for term in self.system.terms if term.component.cycle]

    def _mapped(self, chosen: Callable[..., bool], states: list[Tensor], window: Window) -> Tensor:
        """The `chosen` terms' mean (y, x) over the window's steps."""
        kept = [state * chosen(term) for term, state in zip(self.system.terms, states, strict=True)]
        return held_map(self.system, kept, window)[0].mean(0)

    def _by_basin(self, images: Tensor) -> Tensor:
        """Images (batch, y, x) with each basin at its mean."""
        means = [self.system.evidence.basin_means(image, self.window) for image in images.cpu().numpy()]
        return self.system.main.lattice.tensor(np.stack(means))

    def _lasting(self, still: Tensor, moving: Tensor) -> float:
        """The share of the `moving` terms' mean map that draws must keep, for their own to be as steep as the map's.

        A front or a coastal current can be sharper than the static terms allow, and the moving ones then hold it.
        What the steepest of a group of draws has by chance counts as passing.
        """
        if not moving.any():
            return 0.0
        drawn = self.fresh(RELIEF_SEED, [(0, member) for member in range(GROUP)], Likeness(), centred=False).mean(1)
        shares = torch.linspace(0, 1, SHARES).to(still)
        kept = self._steepness(still + shares[:, None, None] * moving)
        return float(shares[(kept + self._steepness(drawn).max() - kept[-1]).abs().argmin()])

    def _steepness(self, images: Tensor) -> Tensor:
        """For images (batch, y, x), the sum of the squared differences between neighbours in water."""
        evidence = self.system.evidence
        water = np.where(evidence.basin[evidence.cells(self.window)] > 0, 1.0, np.nan)
        images = images * self.system.main.lattice.tensor(water)
        return images.diff(dim=1).square().nansum((1, 2)) + images.diff(dim=2).square().nansum((1, 2))
