"""The solver as the paper has it, for comparison: from zero, on the raw gradient, with no exact step.

A two-dimensional ConvLSTM sees a window of 15 steps as channels, and it also conditions the members.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from xspde.prior.implicit import ImplicitGradient
from xspde.prior.spde import Parameters, Spde
from xspde.prior.stationary import unit_tensor
from xspde.solvers.exact import System
from xspde.solvers.network import Conv, initialise
from xspde.solvers.posterior import Posterior
from xspde.solvers.term import Reader, Term

STEPS, HIDDEN, ITERATIONS = 15, 150, 5
# x, then κ², the size and the two shape numbers of H, the two parts of m, and τ.
FIELDS = 8
# The first step of a window has no past, so its forcing must stand for all of it.
FIRST_FORCING = 10.0
# The gradient in x is multiplied by the first number, so that it keeps its size from window to window. Those in Θ have
# no natural size, and are brought to the second.
STATE_GAIN, THETA_SIZE = 25.0, 0.2


class PaperNetwork(nn.Module):
    """`noise` is the standard deviation of the observations' errors, and is stored with the weights."""

    noise: Tensor

    def __init__(self, noise: float = 0.0) -> None:
        super().__init__()
        self.gates, self.head = Conv(STEPS * FIELDS + HIDDEN, 4 * HIDDEN, 3), Conv(HIDDEN, STEPS * FIELDS, 3, 0.1)
        self.register_buffer("noise", torch.tensor(noise))

    def start(self, seed: int) -> None:
        """Draw the first weights. Those that read or write Θ are zero, or its seven fields would drown x."""
        initialise(self, seed)
        inputs = self.gates.weight.data.view(4 * HIDDEN, -1, STEPS * FIELDS + HIDDEN)[..., : STEPS * FIELDS]
        inputs.unflatten(-1, (STEPS, FIELDS))[..., 1:] = 0
        self.head.weight.data.view(STEPS, FIELDS, -1)[:, 1:] = 0

    def forward(self, term: Term, observed: Tensor, seen: Tensor) -> Tensor:
        """The augmented state (STEPS, FIELDS, y, x) for gridded observations and their mask (STEPS, y, x)."""
        state = observed.new_zeros(STEPS, FIELDS, *term.lattice.shape)
        hidden = cell = observed.new_zeros(1, HIDDEN, *term.lattice.shape)
        for _ in range(ITERATIONS):
            field, theta = cost_gradient(term, state, observed, seen, self.noise**2)
            theta = theta / theta.square().mean((0, 2, 3), keepdim=True).sqrt().clamp(min=1e-12)
            gradient = torch.cat([STATE_GAIN * field[:, None], THETA_SIZE * theta], 1)
            keep, admit, show, fresh = self.gates(torch.cat([gradient.flatten(0, 1)[None], hidden], 1)).chunk(4, 1)
            cell = keep.sigmoid() * cell + admit.sigmoid() * fresh.tanh()
            hidden = show.sigmoid() * cell.tanh()
            state = state - self.head(hidden).view_as(state)
        return state


def cost_gradient(term: Term, state: Tensor, observed: Tensor, seen: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of J in x and in Θ, times half the observations' error `variance`.

    The first can be differentiated in x, so that training sees how each step changes the next one's input.
    """
    lattice = term.lattice
    with torch.enable_grad():
        trial = state.detach().requires_grad_()
        quadratic, prior = energy(term, trial[:, 0], trial)
        cost = (seen * (trial[:, 0] - observed) ** 2).sum() + variance * quadratic
        (gradient,) = torch.autograd.grad(cost / 2, trial)

    def curvature(change: Tensor) -> Tensor:
        pull = prior.precision((lattice.vector(change) * lattice.root_area)[..., None])[..., 0]
        return seen * change + variance * lattice.image(pull * lattice.root_area)

    return gradient[:, 0] + ImplicitGradient.apply(state[:, 0], curvature), gradient[:, 1:]


def parameters_of(term: Term, state: Tensor) -> Parameters:
    base, component = term.stationary, term.component
    damping, spreading, stretch, skew, north, east, forcing = (2 * (state[:, 1:] / 2).tanh()).unbind(1)
    size = component.rate * component.length**2 * component.alpha / 2 * spreading.exp()
    diffusion = size[:, None] * torch.stack(unit_tensor(stretch, skew), 1)
    return Parameters(
        base.damping * damping.exp(), diffusion, torch.stack([north, east], 1), base.forcing * forcing.exp()
    )


def energy(term: Term, field: Tensor, state: Tensor) -> tuple[Tensor, Spde]:
    """xᵀQx of a window's `field` under the Θ in `state`, and that prior."""
    theta = parameters_of(term, state)
    forcing = torch.cat([theta.forcing[:1] * FIRST_FORCING, theta.forcing[1:]])
    theta = Parameters(theta.damping, theta.diffusion, theta.advection, forcing)
    spde = Spde(term.lattice, theta, STEPS, term.component.order, term.component.alpha, None)
    return spde.whiten((term.lattice.vector(field) * term.lattice.root_area)[..., None]).square().sum(), spde


def gridded(term: Term, read: Reader, values: Tensor) -> tuple[Tensor, Tensor]:
    """Values (points, 1) averaged onto the lattice, and how far each cell is seen, over at least STEPS steps."""
    total, weight = (term.lattice.image(read.transposed(v)[..., 0] / term.amplitude) for v in (values, values * 0 + 1))
    short = (0, 0, 0, 0, 0, max(STEPS - term.steps, 0))
    return pad(total / weight.clamp(min=1e-6), short), pad(weight.clamp(max=1), short)


def solve(network: PaperNetwork, system: System, values: Tensor) -> tuple[Tensor, Tensor]:
    """The field as a state of the main term, and the augmented state, blended from overlapping windows."""
    term = system.main
    observed, seen = gridded(term, system.readers[0], values)
    total, weight = observed.new_zeros(len(observed), FIELDS, *term.lattice.shape), observed.new_zeros(len(observed))
    tent = torch.bartlett_window(STEPS + 2, periodic=False)[1:-1].to(observed)
    for start in sorted({*range(0, len(observed) - STEPS, STEPS // 3), len(observed) - STEPS}):
        window = slice(start, start + STEPS)
        total[window] += tent[:, None, None, None] * network(term, observed[window], seen[window])
        weight[window] += tent
    state = (total / weight[:, None, None, None])[: term.steps]
    return (term.lattice.vector(state[:, 0]) * term.lattice.is_node / term.amplitude)[..., None], state


@dataclass(frozen=True)
class PaperPosterior(Posterior):
    network: PaperNetwork

    def _conditioned(self, noise: list[Tensor], errors: Tensor) -> list[Tensor]:
        system = self.system
        draws = system.main.spde.draw(noise[0])
        observed = system.observe([draws]) + errors
        return [draws - torch.cat([solve(self.network, system, column)[0] for column in observed.split(1, 1)], 2)]
