"""The neural solver: network steps on the augmented state [x, Θ], with an exact step under each new Θ.

    x₀ = the exact solution under the stationary Θ₀
    δx, Θ_k = ConvLSTM(∇J at (x_(k-1), Θ_(k-1)), x_(k-1), Θ_(k-1)),    x_k = the exact solution under Θ_k
    x* = x_K + δx,    Θ* = Θ_K

Θ steers the main term, and the others stay as they are in x₀. Were they solved for again, a larger τ at a lasting
front would take the front from the backgrounds, and the main term would forget it in the gaps.

Everything the network sees and says is scaled by the stationary prior, so one network serves any units and scales.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from xspde.prior.sparse import Sparse
from xspde.prior.spde import Parameters
from xspde.prior.stationary import Stationary, flow_length, scales, unit_tensor
from xspde.solvers import network as channels
from xspde.solvers.exact import System
from xspde.solvers.images import Basins
from xspde.solvers.network import Memory, Network

# κ² and H hold for this many steps at a time, which share one factorisation.
HOLD = 6
# The sense of the flow round a high fades over this many degrees at the equator.
EQUATOR = 4.0
# Scales one unit of the network's output to the size of a typical correction, in map errors.
CORRECTION = 0.5
# A correction changes over about this many lattice cells, so that of a stream function is scaled down to suit its flow.
CORRECTION_CELLS = 1.5
# The tolerance, in map errors, of a solve that only feeds the network.
ROUGH = 0.12


@dataclass(frozen=True)
class Trust:
    """How much of each part of the network's output is used, and what it is told about the field.

    `swirl` is about 1 where the flow circles a high as in sea level, about -1 for the other way, and 0 for a tracer.
    `gradient=False` hides the cost's gradient, to measure what it is worth. The map moves by the share `blend` from
    the stationary one to that under the new Θ.
    """

    state: float = 1.0
    dynamics: float = 1.0
    forcing: float = 1.0
    swirl: float = 0.0
    rounds: int = 2
    gradient: bool = True
    blend: float = 1.0

    @property
    def steers(self) -> bool:
        return bool(self.dynamics or self.forcing)

    @property
    def moved(self) -> float:
        """The share of the changes in κ, m and H that shows in the map."""
        return self.dynamics * self.blend


@dataclass(frozen=True)
class Iterate:
    """The main term's system under the current Θ, its solution, and Θ as the network gave it."""

    system: System
    weights: Tensor
    states: list[Tensor]
    theta: Tensor

    @property
    def state(self) -> Tensor:
        return self.states[0]


class Stepper:
    """Translates between one patch and the network. `states` is the stationary solution, and `error` its RMSE."""

    def __init__(self, system: System, states: list[Tensor], prior: Stationary, error: float) -> None:
        self.trust, self.error, self._prior = Trust(), error, prior
        self.term = term = system.main
        self.lattice = lattice = term.lattice
        self._basins = Basins(lattice)
        time, length = scales(prior.main)
        self._time, self._length = float(np.clip(time, 0.7, 20)), float(np.clip(length / lattice.factor, 1.5, 12))
        # A faint main component must not blow the others' slopes up.
        self._size = max(prior.main.std, error)
        share = min(CORRECTION_CELLS * lattice.factor / flow_length(prior), 1) if prior.main.flow else 1
        self._correction = CORRECTION * error * share

        self.others = torch.zeros(term.steps, *lattice.shape, device=lattice.like.device)
        self._add_others(system, states)

        noise = sum((lattice.tensor(part.variance)[:, None] for part in system.evidence.shared), system.variance)
        information = system.readers[0].plain.transposed(error**2 / (noise + 0.1 * error**2))
        information = lattice.image(information[..., 0] / term.amplitude)
        self._coverage = [
            (10 * self._basins.blur(information, *widths)).log1p() / 2
            for widths in ((0.5, 0), (self._length / 2, 0), (self._length / 2, self._time / 3))
        ]

    def _add_others(self, system: System, states: list[Tensor]) -> None:
        lattice, times = self.lattice, np.arange(self.term.steps) + float(self.term.first)
        rows, columns = np.divmod(lattice.nodes, lattice.shape[1])
        centres = (np.c_[rows, columns] + 0.5) * lattice.factor - 0.5 + lattice.origin
        place = scipy.sparse.csr_array(
            (np.ones(len(rows)), (lattice.nodes, np.arange(len(rows)))), (math.prod(lattice.shape), len(rows))
        )
        for other, state in zip(system.terms[1:], states[1:], strict=True):
            # A plain term adds to a flow, and not to its stream function.
            if (flow := other.component.flow) != self._prior.main.flow:
                continue
            size = flow_length(self._prior, other.index) / flow_length(self._prior) if flow else 1.0
            values = other.at_steps(state[..., 0] * (size * other.amplitude), times)
            read = Sparse.of(place @ other.lattice.at_points(centres, shore=True), values)
            self.others += (read @ values.T).T.unflatten(1, lattice.shape)

    def trusting(self, trust: Trust) -> Stepper:
        other = copy.copy(self)
        other.trust = trust
        return other

    @property
    def _sense(self) -> Tensor:
        """The sign that makes the field circle its highs as northern sea level does."""
        swirl = self.trust.swirl
        # A flow's own stream function has one sense in both hemispheres.
        flips = swirl and not self._prior.main.flow
        return ((self.lattice.latitude / EQUATOR).tanh() if flips else self.lattice.sea) * (-1 if swirl < 0 else 1)

    def start(self, system: System, weights: Tensor, states: list[Tensor]) -> Iterate:
        theta = self.others.new_zeros(self.term.steps, channels.THETA, *self.lattice.shape)
        return Iterate(system.main_alone(states), weights, states[:1], theta)

    def image(self, state: Tensor) -> Tensor:
        return self.lattice.image(state[..., 0] * self.term.amplitude)

    def vector(self, image: Tensor) -> Tensor:
        """The state that `image` shows."""
        return (self.lattice.vector(image) * self.lattice.is_node / self.term.amplitude)[..., None]

    def _cost_gradient(self, now: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        """The cost's gradient in the whitened state (the data term, which the prior's cancels), log τ and m."""
        # At the solution, the cost changes with Θ as minus the whitened state's energy does for fixed weights.
        white, force = now.system.main.spde.sensitivity(now.system.readers[0].transposed(now.weights))
        white = self.lattice.image(white[..., 0])
        return white, white.square(), force

    def inputs(self, now: Iterate) -> Tensor:
        """What the network sees, as (time, INPUTS, y, x)."""
        sea, length, time, sense = self._basins.sea, self._length, self._time, self._sense
        main = self.image(now.state) / self._size
        total = main + self.others / self._size
        north, east, curvature = self._basins.slopes(total)
        north, east, curvature = north * length, east * length, curvature * (length**2 / 4)
        change = torch.gradient(total, dim=0)[0] * time if len(total) > 1 else torch.zeros_like(total)
        bend_north, bend_east, _ = self._basins.slopes(curvature)
        stirring = (east * bend_north - north * bend_east) * (length * abs(np.sign(self.trust.swirl)))
        steepness, activity = north**2 + east**2, curvature**2 + change**2
        wide = 1.5 * length, time
        energies = [
            self._basins.blur(steepness, length / 2),
            self._basins.blur(steepness, *wide),
            self._basins.blur(activity, length, time / 2),
        ]

        white, surprise, force = (part * self.trust.gradient for part in self._cost_gradient(now))
        volume = length**2 * time
        force = self._basins.blur(force * (volume * length * self.lattice.factor / time), length / 2, time / 4)
        along = (force[:, 0] * east - force[:, 1] * north) * sense
        # Surprise beyond what the coverage leads one to expect calls for a larger τ.
        surprises = [self._basins.blur(surprise * volume, *widths) for widths in ((length / 2, time / 4), wide)]

        signed = [main, north, east, curvature, change, white * math.sqrt(volume)]
        constants = (
            abs(np.sign(self.trust.swirl)),
            math.log(length / 4),
            math.log(time / 5),
            self.term.component.order - 1.5,
        )
        images = [
            *(_squashed(image * sense) for image in signed),
            *map(_squashed, (stirring, *force.unbind(1), self._basins.blur(along, *wide))),
            *((image + 0.02).log() / 2 for image in energies + surprises),
            *self._coverage,
            *(sea * value for value in (*constants, 1.0, math.log(self._size / self.error))),
            math.hypot(*self._prior.drift) * time / (length * self.lattice.factor) * sea,
        ]
        images += [*now.theta.unbind(1), *(sea * (self._prior.main.flow == axis) for axis in channels.FLOWS)]
        return torch.stack([image.expand_as(main) for image in images], 1).mul_(sea)

    def _drift(self) -> Tensor:
        return self.others.new_tensor(self._prior.drift)[:, None, None]

    def correction(self, output: Tensor) -> Tensor:
        """δx as an image."""
        return output * (self._sense * self.lattice.sea * (self._correction * self.trust.state))

    def log_forcing(self, theta: Tensor) -> Tensor:
        return self.trust.forcing * self._smooth(_bounded(theta[:, channels.FORCING], 2.0))

    def _smooth(self, image: Tensor, widths: float = 0.5) -> Tensor:
        """Θ that varies faster than the field does would put kinks into it, and slow the solver."""
        return self._basins.blur(image, widths * self._length, 0.7)

    def parameters(self, network: Network, now: Iterate, output: Tensor, theta: Tensor) -> Parameters:
        """Θ in the prior's terms."""
        lattice, base, trust = self.lattice, self.term.stationary, self.trust
        raw = trust.dynamics * self._smooth(_bounded(theta, 1.5))
        speed = self._length * lattice.factor / self._time
        advection = (
            self._drift() * (1 + raw[:, channels.DRIFT, None]) + speed * raw[:, channels.NORTH : channels.EAST + 1]
        )
        if trust.swirl:
            field = (self.image(now.state) + self.others + self.correction(output).detach()) / self._size
            widths = 0.15, 0.45, 1.0
            stream = sum(
                w * self._basins.blur(field, width * self._length)
                for w, width in zip(network.stream, widths, strict=True)
            )
            north, east, _ = self._basins.slopes(torch.as_tensor(stream))
            strength = trust.dynamics * abs(trust.swirl) * speed * self._length * lattice.factor
            flow = torch.stack([east / lattice.dx, -north / lattice.dy], 1) * (strength * self._sense)
            advection = advection + _bounded(flow, 12 * speed) * (1 + raw[:, channels.STEERING, None])

        runs = -(-len(raw) // HOLD)
        held = self._smooth(torch.stack([run.mean(0) for run in raw.split(-(-len(raw) // runs))]), 1.0) / 2
        damping = base.damping * held[:, channels.DAMPING].exp()
        shape = unit_tensor(self._prior.stretch + held[:, channels.STRETCH], self._prior.skew + held[:, channels.SKEW])
        main = self._prior.main
        spreading = main.rate * main.length**2 * main.alpha / 2 * held[:, channels.SPREADING, None].exp()
        diffusion = spreading * torch.stack(shape, 1) + self.term.top_up
        # τ makes up for the variance that more damping or diffusion takes, so that its own channel sets the spread.
        makeup = (held[:, channels.DAMPING] + held[:, channels.SPREADING]) * (main.order - 0.5) / 2
        makeup = makeup.repeat_interleave(-(-len(raw) // runs), 0)[: len(raw)]
        return Parameters(damping, diffusion, advection, base.forcing * (self.log_forcing(theta) + makeup).exp())

    def solve(
        self, network: Network, first: Iterate, tolerance: float, limit: int | None = None
    ) -> tuple[Iterate, Tensor]:
        """The iterate under Θ*, and the last δx as a state."""
        now, memory = first, None
        for left in reversed(range(self.trust.rounds if self.trust.steers else 0)):
            output, theta, memory = self.step(network, self.inputs(now), memory)
            # Only the last exact step shows in the map, so the others are rough.
            solving = first.system.steered(self.parameters(network, now, output, theta))
            weights, states = solving.solution(solving.values, max(tolerance, left * ROUGH * self.error), limit)
            now = Iterate(solving, weights, states, theta)
        output = self.step(network, self.inputs(now), memory)[0] if self.trust.state else torch.zeros_like(self.others)
        return now, self.vector(self.correction(output))

    def step(self, network: Network, inputs: Tensor, memory: Memory | None) -> tuple[Tensor, Tensor, Memory]:
        """δx and Θ as the network gives them, and its memory. It sees one basin at a time, since it knows no walls."""
        parts = []
        for basin, mask in enumerate(self._basins.masks):
            seen = inputs * mask if len(self._basins.masks) > 1 else inputs
            output, theta, kept = network(seen, memory and (memory[0][basin], memory[1][basin]))
            parts.append((output * mask, theta * mask, *kept))
        output, theta, hidden, cell = map(torch.stack, zip(*parts, strict=True))
        return output.sum(0), theta.sum(0), (hidden, cell)


def _squashed(x: Tensor) -> Tensor:
    return x * (1 + x.abs() / 2).rsqrt()


def _bounded(x: Tensor, limit: float) -> Tensor:
    return limit * (x / limit).tanh()
