"""Optimal interpolation under the SPDE prior.

The mean minimises |y - Hx|²/R + xᵀQx. It equals Q⁻¹Hᵀw with (H Q⁻¹ Hᵀ + R) w = y, and conjugate gradients run on w:
there a sum of components is a sum of products, and they need a tenth of the iterations that they need on x.
"""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from xspde.once import once
from xspde.prior.advection import paths
from xspde.prior.sparse import Sparse
from xspde.prior.spde import Parameters
from xspde.prior.stationary import Kernel, Stationary, scales
from xspde.problem import Geometry, Window
from xspde.solvers.conjugate import conjugate_gradients
from xspde.solvers.evidence import Evidence
from xspde.solvers.images import blur
from xspde.solvers.preconditioner import SPAN, Neighbourhoods, Preconditioner
from xspde.solvers.term import Term

# These only tune the preconditioner. A coast bends even a smooth field from cell to cell, which counts as noise of
# this many times the variance of that difference. A varying Θ shortens the scales by about this factor, and the size
# is divided by it, since too small a size costs more iterations than too large a one.
COASTAL_NOISE, SHEARED = 0.4, 0.75
# The flow carries variance from lively places into calm ones, so the field's size goes as about this power of τ.
MIXED = 0.5
# A true residual within this many tolerances is left alone.
SLACK = 1.3
# A group of members is solved in about the time of this many single fields, and a point is set up in about
# that of this many iterations on a cell.
GROUP_WORK, POINT_WORK = 3, 650


def _sheared(prior: Stationary) -> Stationary:
    main = prior.main
    main = replace(main, length=SHEARED * main.length, colour=SHEARED * main.colour, std=main.std / SHEARED)
    return replace(prior, components=(main, *prior.components[1:]))


class System:
    """The prior's terms over one patch, and the observations of their sum.

    `work` is its cost so far, in iterations on one cell. Unlike the clock, it is the same in each run.
    """

    def __init__(
        self, prior: Stationary, geometry: Geometry, window: Window, evidence: Evidence, unit: float, like: Tensor
    ) -> None:
        self._prior, self.evidence, position = prior, evidence, evidence.position
        self.terms = [
            Term(prior, index, geometry, evidence.box, window.start[0], unit, like)
            for index in range(len(prior.components))
        ]
        self.readers = [term.reader(position) for term in self.terms]
        self.values, self.variance = (
            torch.from_numpy(v).to(like)[:, None] for v in (evidence.value, evidence.variance)
        )
        self.work = POINT_WORK * len(position)
        self._mixings = [(Sparse.of(part.matrix, like), Sparse.of(part.matrix.T, like)) for part in evidence.shared]
        if len(position):
            self._near = Neighbourhoods(geometry, evidence, unit, prior, like)
            self._precondition = self._preconditioner(prior)

    @property
    def main(self) -> Term:
        return self.terms[0]

    def steered(self, parameters: Parameters, *, refresh: bool = True) -> Self:
        """The same system with other parameters for the main term."""
        return self.with_main(self.main.steered(parameters), refresh=refresh)

    def with_main(self, main: Term, *, refresh: bool = True) -> Self:
        """The same system with a steered `main` term, which keeps its factors. `refresh` fits the preconditioner to
        it, once a solve needs that."""
        other = copy.copy(self)
        other.terms = [main, *self.terms[1:]]
        if refresh:
            vars(other).pop("_precondition", None)
        return other

    def main_alone(self, states: list[Tensor]) -> Self:
        """The system of the main term, with the others held at `states`."""
        other = copy.copy(self)
        other.terms, other.readers = self.terms[:1], self.readers[:1]
        other.values = self.values - self.observe(states) + self.readers[0](states[0])
        return other

    def randomness(self, seed: int, keys: list[tuple[int, int]]) -> tuple[list[Tensor], Tensor]:
        """The terms' white noise and the observations' errors, with a column for each key."""
        noise = [term.noise(seed, keys) for term in self.terms]
        return noise, self.main.lattice.tensor(self.evidence.errors(seed, keys))

    def mapped_draws(
        self, noise: list[Tensor], errors: Tensor, tolerance: float, limit: int | None = None
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Prior draws from white `noise`, and their maps from observations of them with these `errors`."""
        draws = [term.spde.draw(white) for term, white in zip(self.terms, noise, strict=True)]
        return draws, self.solution(self.observe(draws).add_(errors), tolerance, limit)[1]

    def departures(
        self, noise: list[Tensor], errors: Tensor, tolerance: float, limit: int | None = None
    ) -> list[Tensor]:
        """Conditional simulation: prior draws less their own maps."""
        draws, maps = self.mapped_draws(noise, errors, tolerance, limit)
        return [draw.sub_(mapped) for draw, mapped in zip(draws, maps, strict=True)]

    @once
    def _precondition(self) -> Preconditioner:
        """That of a steered system."""
        return self._preconditioner(_sheared(self._prior))

    @torch.no_grad()
    def _preconditioner(self, prior: Stationary) -> Preconditioner:
        main, lattice, theta = self.main, self.main.lattice, self.main.parameters
        corner = (main.first, *(origin + (lattice.factor - 1) / 2 for origin in lattice.origin))
        start = lattice.tensor((self.evidence.position - corner) / (1, lattice.factor, lattice.factor))
        moves = start.new_zeros(len(start), 2 * SPAN + 1, 2)
        if theta.advection is not None:
            moves = paths(lattice, theta.advection, main.steps, start, SPAN) * lattice.factor
        # The field's size follows τ only over its own scales. A rougher guess can stall the iterations in a drift.
        time, length = scales(self._prior.main)
        energy = blur((theta.forcing / main.tau) ** 2, lattice.sea, min(length / lattice.factor, 12), min(time, 20) / 2)
        scale, offshore = (
            self.readers[0].plain((values / main.amplitude).expand(main.steps, -1)[..., None])[:, 0]
            for values in (lattice.vector(energy ** (MIXED / 2)), lattice.reach.clamp(max=20))
        )
        kernel = Kernel(replace(prior, components=prior.components[: len(self.terms)]), start)
        same, beside = kernel(start.new_tensor([[[0, 0, 0], [0, 0, lattice.factor]]]))[0, 0]
        variance = self.variance[:, 0] + 2 * COASTAL_NOISE * (same - beside) * (-offshore).exp()
        return Preconditioner(self._near, kernel, variance, moves, scale)

    def observe(self, states: list[Tensor]) -> Tensor:
        """H x for the terms' states."""
        return torch.stack([read(state) for read, state in zip(self.readers, states, strict=True)]).sum(0)

    def states(self, weights: Tensor) -> list[Tensor]:
        """Q⁻¹Hᵀw for each term."""
        pairs = zip(self.terms, self.readers, strict=True)
        return [term.spde.covariance(read.transposed(weights)) for term, read in pairs]

    def predicted(self, weights: Tensor, states: list[Tensor]) -> Tensor:
        """H x + R w, which is the observations where `weights` and their `states` solve the system."""
        total = self.observe(states).addcmul_(self.variance, weights)
        for mixing, transposed in self._mixings:
            total += mixing @ (transposed @ weights)
        return total

    def solve(self, right: Tensor, tolerance: float, limit: int | None = None) -> Tensor:
        """The weights w for each column of observed values."""
        if not len(right):
            return right

        def multiply(weights: Tensor) -> Tensor:
            self.work += self.main.steps * self.main.lattice.size * (GROUP_WORK if weights.shape[1] > 1 else 1)
            return self.predicted(weights, self.states(weights))

        return conjugate_gradients(multiply, self._precondition, right, tolerance, limit)

    def solution(self, right: Tensor, tolerance: float, limit: int | None = None) -> tuple[Tensor, list[Tensor]]:
        """The weights and the terms' states, checked against the observations.

        Large weights of either sign cancel in a broad term, so their rounding can shift the whole map, unseen by the
        iterations. What is left is then solved for on its own and added to the states, where it is not rounded away.
        """
        weights = self.solve(right, tolerance, limit)
        states = self.states(weights)
        if tolerance and len(right):
            left = right - self.predicted(weights, states)
            missed = left.square().mean(0) > (SLACK * tolerance) ** 2
            if missed.any():
                more = self.solve(left * missed, tolerance, limit and max(limit // 3, 1))
                return weights + more, [a.add_(b) for a, b in zip(states, self.states(more), strict=True)]
        return weights, states

    def on_window(self, states: list[Tensor], window: Window) -> Tensor:
        """The sum of the terms, as (batch, time, y, x)."""
        total = self.main.on_window(states[0], window).contiguous()
        for term, state in zip(self.terms[1:], states[1:], strict=True):
            total += term.on_window(state, window)
        return total
