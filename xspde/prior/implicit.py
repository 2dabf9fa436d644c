"""B = f(S), a rational function of the stencil S = κ² - ∇·H∇: products, exact solves and the log-determinant."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from xspde.prior.dissection import Factor
from xspde.prior.lattice import Lattice
from xspde.prior.rational import Rational


class ImplicitGradient(torch.autograd.Function):
    """Zero, with the derivative of solve(residual), for any symmetric linear `solve`. Added to a value that is
    already known, it spares differentiating the way there."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return ctx.solve(gradient.conj().resolve_conj()).conj(), None


class Implicit:
    """A stack of symmetric operators on vectors (slots, batch); `which` picks one. All of it is differentiable."""

    def __init__(self, lattice: Lattice, diagonal: Tensor, off: Tensor, function: Rational) -> None:
        self._lattice, self._function = lattice, function
        self._diagonal, self._off = diagonal, off
        self._stencils = list(zip(diagonal[..., None].unbind(), off[..., None].unbind(), strict=True))
        self._constant, self._terms = function.inverse_terms()
        self._factors: dict[complex, Factor] = {}

    def __len__(self) -> int:
        return len(self._stencils)

    def _stencil(self, x: Tensor, which: int) -> Tensor:
        (diagonal, off), first, second = self._stencils[which], self._lattice.first, self._lattice.second
        return (diagonal * x).index_add(0, first, off * x[second]).index_add(0, second, off * x[first])

    def _factor(self, shift: complex, *, logdet: bool = False) -> Factor:
        diagonal = self._diagonal - (shift if shift.imag else shift.real)
        return Factor(self._lattice.order, diagonal, self._off.to(diagonal.dtype), logdet=logdet)

    def _kept(self, shift: complex) -> Factor:
        if shift not in self._factors:
            with torch.no_grad():
                self._factors[shift] = self._factor(shift)
        return self._factors[shift]

    @property
    def plain(self) -> Factor | None:
        """The factors of B itself where B = I + S, so that a solve is a single substitution."""
        return self._kept(-1.0) if self._terms == [(-1.0, 1.0)] and not self._constant else None

    def _shifted_solve(self, right: Tensor, which: int, shift: complex) -> Tensor:
        factor = self._kept(shift)
        right = right + 0j if shift.imag else right
        if not (torch.is_grad_enabled() and (right.requires_grad or self._diagonal.requires_grad)):
            return factor.solve(right, which)
        x = factor.solve(right.detach(), which)
        residual = right - self._stencil(x, which) if self._diagonal.requires_grad else right
        return x + ImplicitGradient.apply(residual, lambda gradient: factor.solve(gradient, which))

    def solve(self, right: Tensor, which: int = 0) -> Tensor:
        if self.plain:
            return self._shifted_solve(right, which, -1.0)
        parts = ((weight * self._shifted_solve(right, which, root)).real for root, weight in self._terms)
        return sum(parts, self._constant * right)

    def multiply(self, x: Tensor, which: int = 0) -> Tensor:
        # Taking roots and poles in turn, by size, keeps every intermediate result well scaled.
        poles = sorted(self._function.poles, key=abs)
        for root in sorted((r for r in self._function.roots if r.imag >= 0), key=abs):
            once = self._stencil(x, which) - root.real * x
            x = self._stencil(once, which) - root.real * once + root.imag**2 * x if root.imag else once
            for _ in range(min(len(poles), 2 if root.imag else 1)):
                x = self._shifted_solve(x, which, poles.pop(0))
        return self._function.scale * x

    def logdet(self) -> Tensor:
        """One value for each operator, over the nodes alone."""
        padding = 1 - self._lattice.is_node

        def shifted(shift: complex) -> Tensor:
            return self._factor(shift, logdet=True).logdet - ((self._diagonal - shift).abs().log() * padding).sum(1)

        roots = sum((2 if root.imag else 1) * shifted(root) for root, _ in self._terms)
        poles = sum(shifted(pole) for pole in self._function.poles)
        return torch.as_tensor(roots - poles) + len(self._lattice.nodes) * math.log(self._function.scale)
