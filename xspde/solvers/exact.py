"""Optimal interpolation under the SPDE prior.

The mean minimises |y - Hx|²/R + xᵀQx. It equals Q⁻¹Hᵀw with (H Q⁻¹ Hᵀ + R) w = y, and conjugate gradients run on w:
there a sum of components is a sum of products, and they need a tenth of the iterations that they need on x.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from xspde.prior.spde import Parameters
from xspde.prior.stationary import Kernel, Stationary, scales
from xspde.problem import Geometry, Window
from xspde.solvers.conjugate import conjugate_gradients
from xspde.solvers.evidence import Evidence
from xspde.solvers.preconditioner import Neighbourhoods, Preconditioner
from xspde.solvers.term import Term


class System:
    """The prior's terms over one patch, and the observations of their sum."""

    def __init__(
        self, prior: Stationary, geometry: Geometry, window: Window, evidence: Evidence, unit: float, like: Tensor
    ) -> None:
        self.evidence, position = evidence, evidence.position
        self.terms = [
            Term(prior, index, geometry, evidence.box, window.start[0], unit, like)
            for index in range(len(prior.components))
        ]
        self.readers = [term.reader(position) for term in self.terms]
        self.values, self.variance = (
            torch.from_numpy(v).to(like)[:, None] for v in (evidence.value, evidence.variance)
        )
        if len(position):
            self._kernel = Kernel(prior, like)
            self._near = Neighbourhoods(position, geometry.cell_sizes(position, unit), scales(prior.main), like)
            self._precondition = Preconditioner(self._near, self._kernel, self.variance[:, 0], None, None)

    @property
    def main(self) -> Term:
        return self.terms[0]

    def steered(self, parameters: Parameters, *, refresh: bool = True) -> Self:
        """The same system with other parameters for the main term. `refresh` fits the preconditioner to them."""
        other = copy.copy(self)
        other.terms = [self.main.steered(parameters), *self.terms[1:]]
        if refresh and len(self.values):
            with torch.no_grad():
                drift, scale = other._main_at_points()
                other._precondition = Preconditioner(self._near, self._kernel, self.variance[:, 0], drift, scale)
        return other

    def main_alone(self, states: list[Tensor]) -> Self:
        """The system of the main term, with the others held at `states`. It is cheaper, and nearly the same."""
        other = copy.copy(self)
        other.terms, other.readers = self.terms[:1], self.readers[:1]
        other.values = self.values - self.observe(states) + self.readers[0](states[0])
        return other

    def departures(
        self, noise: list[Tensor], errors: Tensor, tolerance: float, limit: int | None = None
    ) -> list[Tensor]:
        """Conditional simulation: prior draws less their own maps, from white `noise` and white observation `errors`."""
        draws = [term.spde.draw(white) for term, white in zip(self.terms, noise, strict=True)]
        weights = self.solve(self.observe(draws).addcmul_(self.variance.sqrt(), errors), tolerance, limit=limit)
        return [draw.sub_(mapped) for draw, mapped in zip(draws, self.states(weights), strict=True)]

    def _main_at_points(self) -> tuple[Tensor, Tensor]:
        main, parameters = self.main, self.main.parameters
        assert parameters.advection is not None
        fields = torch.cat([parameters.advection, parameters.forcing[:, None] / main.tau], 1)
        read = self.readers[0](main.lattice.vector(fields).mT / main.amplitude[:, None])
        return read[:, :2], read[:, 2]

    def observe(self, states: list[Tensor]) -> Tensor:
        """H x for the terms' states."""
        return torch.stack([read(state) for read, state in zip(self.readers, states, strict=True)]).sum(0)

    def states(self, weights: Tensor) -> list[Tensor]:
        """Q⁻¹Hᵀw for each term."""
        pairs = zip(self.terms, self.readers, strict=True)
        return [term.spde.covariance(read.transposed(weights)) for term, read in pairs]

    def solve(self, right: Tensor, tolerance: float, start: Tensor | None = None, limit: int | None = None) -> Tensor:
        """The weights w for each column of observed values."""
        if not len(right):
            return right

        def multiply(weights: Tensor) -> Tensor:
            return self.observe(self.states(weights)).addcmul_(self.variance, weights)

        return conjugate_gradients(multiply, self._precondition, right, tolerance, start, limit)

    def on_window(self, states: list[Tensor], window: Window) -> Tensor:
        """The sum of the terms, as (batch, time, y, x)."""
        total = self.main.on_window(states[0], window).contiguous()
        for term, state in zip(self.terms[1:], states[1:], strict=True):
            total += term.on_window(state, window)
        return total
