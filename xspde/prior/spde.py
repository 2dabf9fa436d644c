"""The advection-diffusion SPDE on a lattice, as an operator L that turns the field into white noise.

    S_t = κ² - ∇·H∇,   B_t = I + S_t^(α/2),   (D x)_t = B_t x_t - T_t x_(t-1),   L = τ⁻¹ G D^order,   Q = LᵀL

T_t carries a field along m, and G = I - ∇·C∇ colours the noise. Q is never formed. States have the shape
(steps, slots, batch) and hold the field times the root of the cell's area.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from xspde.once import once
from xspde.prior import compiled
from xspde.prior.advection import departures, transport, velocity_gradient
from xspde.prior.compiled import GROUP
from xspde.prior.implicit import Implicit
from xspde.prior.lattice import Lattice
from xspde.prior.rational import implicit_step
from xspde.prior.sparse import Sparse

# The spectrum of S over which a fractional power is approximated. The fit's bounds keep S inside it.
SPECTRUM = (1e-3, 1e3)


@dataclass(frozen=True)
class Parameters:
    """The paper's Θ as images, with the step as the unit of time. A first axis of length one holds at all times.

    `damping` (κ²) is (stack, y, x) and `diffusion` (H: yy, xy, xx) is (stack, 3, y, x). Both are the values that act
    on long waves, and each of the stack holds for an equal run of steps, so that those share one factorisation.
    `advection` (m: y, x) is (steps, 2, y, x), and `forcing` (τ) is (steps, y, x).
    """

    damping: Tensor
    diffusion: Tensor
    advection: Tensor | None
    forcing: Tensor


def smoother(lattice: Lattice, tensor: Tensor) -> Implicit:
    """I - ∇·C∇ for a tensor C (stack, 3, y, x)."""
    return Implicit(lattice, *lattice.diffusion(*tensor.unbind(1)), implicit_step(2))


class Spde:
    """The prior of one component over `steps` steps. With `order=0` every step is coloured noise on its own.

    `fading` weakens what flows in over the lattice's edge.
    """

    def __init__(
        self,
        lattice: Lattice,
        parameters: Parameters,
        steps: int,
        order: int,
        alpha: float,
        colour: Implicit | None,
        fading: float = 0.0,
    ) -> None:
        self._fading = fading
        self.lattice, self.parameters, self.steps, self.order, self.colour = lattice, parameters, steps, order, colour
        # S^(α/2) then equals damping - ∇·diffusion∇ on long waves, whatever α is.
        base = parameters.damping ** (2 / alpha)
        diagonal, off = lattice.diffusion(
            *(parameters.diffusion * (2 / alpha * base / parameters.damping)[:, None]).unbind(1)
        )
        self._implicit = Implicit(lattice, diagonal + lattice.vector(base), off, implicit_step(alpha, *SPECTRUM))
        self._hold = -(-steps // len(self._implicit))
        self._departures = None if parameters.advection is None else departures(lattice, parameters.advection, fading)
        self._carry: tuple[list[Sparse], list[Sparse]] | None = None
        self._forcing = lattice.vector(parameters.forcing).expand(steps, -1)[..., None]
        self._is_node = lattice.is_node[:, None]

    def _carried(self, x: Tensor, step: int, transposed: bool) -> Tensor:
        """T_t or its transpose, times x."""
        if self._departures is None:
            return x
        if self._carry is None:
            # Later calls may want the gradient that this one does not.
            with torch.enable_grad():
                self._carry = transport(*self._departures)
        matrices = self._carry[transposed]
        return matrices[step % len(matrices)] @ x

    @once
    def _compiled_steps(self) -> list[list[compiled.Step]]:
        """The march forward and the one backward, or neither where a step is more than one substitution."""
        factor = self._implicit.plain
        if factor is None:
            return []

        moves = compiled.arrays(*self._departures or ())

        def described(step: int, transposed: bool) -> compiled.Step:
            carry = tuple(part[(step + transposed) % len(part)] for part in moves)
            return step, factor.arrays(step // self._hold), carry

        steps = range(self.steps)
        return [[described(step, False) for step in steps], [described(step, True) for step in reversed(steps)]]

    def _compiles(self, x: Tensor) -> bool:
        return not torch.is_grad_enabled() and compiled.serves(x[0]) and bool(self._compiled_steps)

    @once
    def _variance(self) -> NDArray:
        return compiled.arrays(self._forcing**2 * self._is_node)[0]

    def _march(self, source: Tensor, transposed: bool, order: int) -> Tensor:
        """D^-order or its transpose."""
        if self._compiles(source):
            marched = source.numpy().copy()
            compiled.march(marched, self._compiled_steps[transposed], order, transposed)
            return torch.from_numpy(marched)
        sources, out = source.unbind(), []
        states: list[Tensor | None] = [None] * order
        for step in range(self.steps)[:: -1 if transposed else 1]:
            x = sources[step]
            for level, before in enumerate(states):
                if before is not None:
                    x = x + self._carried(before, step + transposed, transposed)
                x = states[level] = self._implicit.solve(x, step // self._hold)
            out.append(x)
        return torch.stack(out[::-1] if transposed else out)

    def _difference(self, x: Tensor, transposed: bool) -> Tensor:
        """D^order or its transpose."""
        for _ in range(self.order):
            states = x.unbind()
            rows = [self._implicit.multiply(state, step // self._hold) for step, state in enumerate(states)]
            for step in range(1, self.steps):
                target, source = (step - 1, step) if transposed else (step, step - 1)
                rows[target] = rows[target] - self._carried(states[source], step, transposed)
            x = torch.stack(rows)
        return x

    def _coloured(self, x: Tensor, apply: Callable[[Implicit, Tensor], Tensor]) -> Tensor:
        if self.colour is None:
            return x
        if x.shape[2] > 1 or len(x) < GROUP // 3:
            return torch.stack([apply(self.colour, state) for state in x.unbind()])
        # Steps side by side are solved much faster than one after another.
        runs = pad(x[..., 0], (0, 0, 0, -len(x) % GROUP)).split(GROUP)
        return torch.cat([apply(self.colour, run.T).T for run in runs])[: len(x), :, None]

    def draw(self, noise: Tensor) -> Tensor:
        """L⁻¹ noise: a draw from the prior, if the noise is white."""
        return self._march(self._coloured(noise * (self._forcing * self._is_node), Implicit.solve), False, self.order)

    def draw_transposed(self, x: Tensor) -> Tensor:
        """L⁻ᵀ x."""
        return self._coloured(self._march(x, True, self.order), Implicit.solve) * (self._forcing * self._is_node)

    def covariance(self, x: Tensor) -> Tensor:
        """Q⁻¹ x."""
        if not self._compiles(x):
            return self.draw(self.draw_transposed(x))
        # Members are too large for the cache, so each step has all its work done at once, and in place.
        states = self._march(x, True, self.order).numpy()
        if colour := self.colour and self.colour.plain:
            compiled.recolour(states, colour.arrays(0), self._variance)
        else:
            states *= self._variance
        compiled.march(states, self._compiled_steps[False], self.order, False)
        return torch.from_numpy(states)

    def sensitivity(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻ᵀx for one column, and the gradient (steps, 2, y, x) in m of half its square."""
        backward, scale = [x], self._forcing * self._is_node
        for _ in range(self.order):
            backward.append(self._march(backward[-1], True, 1))
        white = self._coloured(backward[-1], Implicit.solve) * scale

        # The derivative of D⁻¹ is D⁻¹ dT D⁻¹, so each order adds a backward field times a forward one.
        forward, pairs = self._coloured(white * scale, Implicit.solve), []
        for adjoint in backward[:0:-1]:
            forward = self._march(forward, False, 1)
            pairs.append((adjoint, forward))
        advection = self.parameters.advection
        advection = x.new_zeros(1, 2, *self.lattice.shape) if advection is None else advection
        return white, velocity_gradient(self.lattice, advection.expand(self.steps, -1, -1, -1), self._fading, pairs)

    def whiten(self, x: Tensor) -> Tensor:
        """L x."""
        return self._coloured(self._difference(x, False), Implicit.multiply) * (self._is_node / self._forcing)

    def precision(self, x: Tensor) -> Tensor:
        """Q x."""
        return self._difference(self._coloured(self.whiten(x) / self._forcing, Implicit.multiply), True)

    def logdet(self) -> Tensor:
        """log|Q|, exact and differentiable."""
        runs = torch.arange(self.steps, device=self._forcing.device) // self._hold
        total = self.order * self._implicit.logdet()[runs].sum() - (self._forcing.log() * self._is_node).sum()
        return 2 * (total if self.colour is None else total + self.steps * self.colour.logdet().sum())
