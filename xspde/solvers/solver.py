"""A fitted solver: all that it takes to turn a patch's observations into a posterior."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xspde.prior.stationary import Component, Stationary, scales
from xspde.problem import Floats, Geometry, Points, Window
from xspde.solvers.device import computing, prototype
from xspde.solvers.evidence import gather
from xspde.solvers.exact import System
from xspde.solvers.network import Network
from xspde.solvers.neural import Stepper, Trust
from xspde.solvers.posterior import Posterior

# The error that the iterations may leave in the map, as a share of the map's own.
TOLERANCE = 0.04
# A stated error below this share of the map's error counts as that much, or the solver would not converge.
LEAST_NOISE = 0.03
# The halo in half-correlation scales, and its bounds, for steps and for cells.
HALO_STEPS, HALO_CELLS = (1.5, 2, 20), (2.0, 6, 48)


@dataclass(frozen=True, eq=False)
class Solver:
    """The prior counts in `unit` metres, `step` seconds and `scale` of the variable, as do `noise` and `error`.

    `error` is the RMSE on withheld observations, `gap` the width of a typical large gap in cells, and `spread`
    calibrates the members. Without `weights` the solver is the exact one.
    """

    prior: Stationary
    unit: float
    step: float
    scale: float
    noise: Mapping[str, float]
    pooled_noise: float
    error: float
    gap: float
    spread: float = 1.0
    trust: Trust = field(default_factory=Trust)
    weights: Mapping[str, Tensor] = field(default_factory=dict, repr=False)

    def settings(self) -> dict[str, Any]:
        """All but the weights, in types that JSON holds."""
        return asdict(replace(self, weights={}, noise=dict(self.noise)))

    @classmethod
    def from_settings(cls, settings: dict[str, Any], weights: Mapping[str, Tensor]) -> Self:
        prior = settings["prior"]
        components = tuple(Component(**component) for component in prior["components"])
        prior = Stationary(components, prior["stretch"], prior["skew"], tuple(prior["drift"]))
        return cls(**settings | {"prior": prior, "trust": Trust(**settings["trust"]), "weights": dict(weights)})

    @cached_property
    def token(self) -> str:
        digest = hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode())
        for name in sorted(self.weights):
            digest.update(self.weights[name].numpy().tobytes())
        return digest.hexdigest()[:32]

    def prior_for(self, geometry: Geometry) -> Stationary:
        """The prior in the steps of another grid."""
        ratio = geometry.step / self.step
        if math.isclose(ratio, 1, rel_tol=0.05):
            return self.prior
        components = tuple(replace(c, rate=max(c.rate * ratio, 0.005 / c.stride)) for c in self.prior.components)
        return replace(
            self.prior, components=components, drift=(self.prior.drift[0] * ratio, self.prior.drift[1] * ratio)
        )

    def halo(self, geometry: Geometry) -> tuple[int, int, int]:
        """How many steps, rows and columns beyond a window its observations reach."""
        time, length = scales(self.prior_for(geometry).main)
        reach = (HALO_CELLS[0] * length + 2 * self.gap) * self.unit
        rows, columns = (
            int(np.clip(np.ceil(reach / np.median(d)), *HALO_CELLS[1:])) for d in (geometry.dy, geometry.dx)
        )
        return int(np.clip(np.ceil(HALO_STEPS[0] * time), *HALO_STEPS[1:])), rows, columns

    def variance(self, points: Points) -> Floats:
        """Each observation's error variance: its own, else its source's, else the pooled one."""
        fitted = np.array([self.noise.get(source, self.pooled_noise) for source in points.sources])[points.source]
        stated = np.maximum(points.error / self.scale, LEAST_NOISE * self.error)
        return np.asarray(np.where(np.isnan(points.error), fitted, stated) ** 2)

    def system(self, geometry: Geometry, window: Window, points: Points, level: float, like: Tensor) -> System:
        prior = self.prior_for(geometry)
        values = (points.value.astype(float) - level) / self.scale
        evidence = gather(
            geometry, window, points.position.astype(float), values, self.variance(points), prior.main.factor
        )
        return System(prior, geometry, window, evidence, self.unit, like)

    def network(self, like: Tensor) -> Network:
        with torch.device("meta"):
            network = Network()
        network.load_state_dict({name: value.to(like, copy=True) for name, value in self.weights.items()}, assign=True)
        return network

    def condition(
        self, geometry: Geometry, window: Window, points: Points, level: float, device: str | torch.device | None = None
    ) -> Posterior:
        """The posterior on `window`, given the points within the halo. A basin with no observations is at `level`."""
        like, tolerance = prototype(device), TOLERANCE * self.error
        with computing():
            system = self.system(geometry, window, points, level, like)
            steers = bool(self.weights and len(system.values) and (self.trust.dynamics or self.trust.forcing))
            weights = system.solve(system.values, tolerance * (3 if steers else 1))
            states, correction = system.states(weights), None
            if self.weights and len(system.values):
                stepper = Stepper(system, states, self.prior_for(geometry), self.error).trusting(self.trust)
                first = stepper.start(system, weights, states)
                system, weights, correction = stepper.solve(self.network(like), system, first, tolerance)
                states = system.states(weights)
                states[0] += correction
        return Posterior(system, states, window, level, self.scale, self.spread, tolerance, self.unit, geometry.step)
