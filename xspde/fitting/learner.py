"""Training the network end to end, through the exact solves, on MSE + NLL."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.episode import LIMIT, Episode, Targets
from xspde.prior.compiled import GROUP
from xspde.solvers.exact import System
from xspde.solvers.network import Network
from xspde.solvers.neural import Iterate, Stepper, Trust

NLL_WEIGHT = 0.25
# The posterior variance grows about as this power of τ: as its square in a gap, and more slowly near observations.
VARIANCE_POWER = 1.6
# The adjoint solve must cancel most of its right-hand side, so it runs to this share of it, or this many iterations.
ADJOINT = (0.005, 36)
# Solves cost ten times what the network does, so eager episodes are kept and learned from again without them.
REMEMBERED = 40
# A solve that ends this many tolerances short ends its episode.
UNSOLVED = 3
RATES = {"matrices": 0.01, "heads": 0.001, "stream": 0.015}


@dataclass(frozen=True)
class Recording:
    """An episode's inputs and errors, round by round: all that the losses without a solve need."""

    stepper: Stepper
    targets: Targets
    scale: Tensor
    variance: Tensor | None
    inputs: list[Tensor]
    errors: list[Tensor]

    def state_loss(self, turn: int, output: Tensor) -> Tensor:
        shift = self.targets.read(self.stepper.vector(self.stepper.correction(output)))
        return (self.errors[turn] + shift).square().mean() / self.scale

    def spread_loss(self, turn: int, theta: Tensor) -> Tensor:
        """The NLL of the errors that remain after this round's exact step, under the posterior variance for its τ."""
        if self.variance is None or turn + 1 >= len(self.errors):
            return theta.new_zeros(())
        forcing = self.targets.sample(self.stepper.vector(self.stepper.log_forcing(theta)))
        variance = self.variance * (VARIANCE_POWER * forcing).exp() + self.targets.noise + 0.02 * self.scale
        return NLL_WEIGHT * (self.errors[turn + 1] ** 2 / variance + variance.log()).mean()


def schedule(progress: float) -> float:
    """The share of the full learning rate: a short warm-up, a plateau, and a straight fall over the last 60 %."""
    return min(0.1 + 30 * progress, 1.0, max((1 - progress) / 0.6, 0.02))


def through_solve(system: System, weights: Tensor, pull: Tensor) -> Tensor:
    """A number whose gradient in Θ is that of `pull` · x(Θ), where x = Q⁻¹Hᵀw solves the main term's system.

    By the implicit function theorem that takes one more solve, and no backward pass through the iterations.
    """
    spde, read = system.main.spde, system.readers[0]
    with torch.no_grad():
        right = read(spde.covariance(pull))
        size = right.square().mean().sqrt().clamp(min=1e-20)
        adjoint = size * system.solve(right / size, ADJOINT[0], limit=ADJOINT[1])
    return (
        spde.draw_transposed(pull - read.transposed(adjoint)) * spde.draw_transposed(read.transposed(weights))
    ).sum()


class Learner:
    """A network, its optimisers, and the episodes it remembers."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self.network, self.rng, self.steps = network, rng, 0
        named = dict(network.named_parameters())
        matrices = [p for name, p in named.items() if p.ndim == 2 and "head" not in name]
        heads = [p for name, p in named.items() if name != "stream" and (p.ndim < 2 or "head" in name)]
        self._optimisers = [
            torch.optim.Muon([{"params": matrices, "kind": "matrices"}], weight_decay=0.01, momentum=0.9),
            torch.optim.Adam(
                [{"params": heads, "kind": "heads"}, {"params": [network.stream], "kind": "stream"}], betas=(0.9, 0.98)
            ),
        ]
        self._recordings: deque[Recording] = deque(maxlen=REMEMBERED)

    def pace(self, share: float) -> None:
        """Set the learning rates to this share of their largest."""
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = share * RATES[group["kind"]]

    def _update(self) -> None:
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for optimiser in self._optimisers:
                optimiser.step()
        self.network.zero_grad()
        self.steps += 1

    def learn(self, episode: Episode, trust: Trust, *, spread: bool = True, eager: bool = False) -> float:
        """One update from all the solver's rounds. Gives the final error over the exact solver's.

        `eager` updates after each round, and keeps the episode to rehearse. That learns faster, but overfits.
        """
        stepper, targets, now = episode.stepper.trusting(trust), episode.targets, episode.first
        scale = episode.baseline.square().mean().clamp(min=1e-12)
        # The mean of 1 / variance over few members is too large by this factor.
        variance = episode.stationary.variance * GROUP / (GROUP - 2) if spread else None
        recording = Recording(stepper, targets, scale, variance, [], [episode.baseline])
        memory = None
        for turn in range(trust.rounds + 1):
            recording.inputs.append(stepper.inputs(now).bfloat16())
            with torch.enable_grad():
                output, theta, (hidden, cell) = stepper.step(self.network, recording.inputs[-1], memory)
                loss = final = recording.state_loss(turn, output)
                if turn < trust.rounds:
                    system = episode.first.system.steered(stepper.parameters(self.network, now, output, theta))
                    with torch.no_grad():
                        weights = system.solve(system.values, episode.tolerance, LIMIT)
                        now = Iterate(system, weights, system.states(weights), theta.detach())
                        recording.errors.append(targets.errors(now.state))
                        pull = targets.reader.transposed(
                            recording.errors[-1][:, None] * (2 / len(targets.noise) / scale)
                        )
                        left = system.values - system.predicted(weights, now.states)
                    if left.square().mean().sqrt() > UNSOLVED * episode.tolerance:
                        # Its errors would be the solver's, and teach the network nonsense.
                        recording.errors.pop()
                        loss.backward()
                        break
                    loss = loss + through_solve(system, weights, pull) + recording.spread_loss(turn, theta)
                loss.backward()
            if eager and turn < trust.rounds:
                self._update()
            memory = hidden.detach(), cell.detach()
        self._update()
        if eager:
            self._recordings.append(recording)
        return float(final.detach().sqrt())

    @torch.enable_grad()
    def rehearse(self) -> None:
        """One update on a remembered episode, through all its rounds."""
        recording, memory, losses = self._recordings[self.rng.integers(len(self._recordings))], None, []
        for turn, inputs in enumerate(recording.inputs):
            output, theta, memory = recording.stepper.step(self.network, inputs, memory)
            losses.append(recording.state_loss(turn, output) + recording.spread_loss(turn, theta))
        torch.stack(losses).mean().backward()
        self._update()

    def state(self) -> dict[str, Any]:
        optimisers = [optimiser.state_dict() for optimiser in self._optimisers]
        return {"network": self.network.state_dict(), "optimisers": optimisers, "steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self._optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self.steps = state["steps"]
