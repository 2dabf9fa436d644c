"""A fitted solver: all that it takes to turn a patch's observations into a posterior."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xspde.once import once
from xspde.prior import sites
from xspde.prior.passes import PassNoise, mixing, on_passes
from xspde.prior.stationary import Component, Stationary, scales
from xspde.prior.warp import Warp
from xspde.problem import Floats, Geometry, Points, Window
from xspde.solvers import paper
from xspde.solvers.activity import Activity
from xspde.solvers.climate import FirstGuess
from xspde.solvers.device import computing, prototype
from xspde.solvers.evidence import Shared, gather
from xspde.solvers.exact import System
from xspde.solvers.free import Likeness
from xspde.solvers.network import Network
from xspde.solvers.neural import Stepper, Trust
from xspde.solvers.posterior import Posterior
from xspde.solvers.warped import WarpedPosterior

# The error that the iterations may leave in the map, as a share of the map's own. Rounding changes what is
# left, so this also bounds how far two spellings of one input differ.
TOLERANCE = 0.016
# A stated error below this share of the map's error counts as that much, or the solver would not converge.
LEAST_NOISE = 0.03
# At least this share of a track's error variance is white. It stands for what the lattice cannot follow along a pass.
WHITEST = 0.2
# The halo in half-correlation scales, and its bounds, for steps and for cells.
HALO_STEPS, HALO_CELLS = (1.0, 2, 20), (1.3, 6, 48)
# It also holds what drifts in within this many steps.
HALO_DRIFT = 4


@dataclass(frozen=True, eq=False)
class Solver:
    """The prior counts in `unit` metres, `step` seconds and `scale` of the variable, as do `noise` and `error`.

    `error` is the RMSE on withheld observations, `gap` the width of a typical large gap in cells, and `spread`
    calibrates the members, with `activity` from place to place. `floor` is a value that the field never falls below,
    as ice cover has. With a `warp`, all of this is of the warped field. `passes` is the part of the tracks' noise that
    neighbours share, and `lasting` is the share of the stations' error variance that is an offset at each site.
    The backgrounds were fitted as steady over a `period` of that many steps. With a `guess`, the prior is of the
    departures from it. The `likeness` acts on free draws alone. Without `weights` the solver is the exact one.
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
    floor: float | None = None
    passes: PassNoise | None = None
    paper: bool = False
    trust: Trust = field(default_factory=Trust)
    weights: Mapping[str, Tensor] = field(default_factory=dict, repr=False)
    activity: Activity | None = None
    warp: Warp | None = None
    lasting: float = 0.0
    period: int = 0
    guess: FirstGuess | None = None
    likeness: Likeness = Likeness()

    def settings(self) -> dict[str, Any]:
        """All but the weights, in types that JSON holds."""
        settings = asdict(replace(self, weights={}, noise=dict(self.noise)))
        # A file need not have a likeness, and must keep the token by which its archives know it.
        if self.likeness == Likeness():
            del settings["likeness"]
        return settings

    @classmethod
    def from_settings(cls, settings: dict[str, Any], weights: Mapping[str, Tensor]) -> Self:
        prior = settings["prior"]
        components = tuple(map(_component, prior["components"]))
        prior = Stationary(components, prior["stretch"], prior["skew"], tuple(prior["drift"]))
        parts: dict[str, Any] = {"prior": prior, "trust": Trust(**settings["trust"]), "weights": dict(weights)}
        for name, kind in {"passes": PassNoise, "warp": Warp, "guess": FirstGuess, "likeness": Likeness}.items():
            if settings.get(name):
                parts[name] = kind(**settings[name])
        if activity := settings.get("activity"):
            parts["activity"] = Activity(tuple(activity["usual"]), activity["share"])
        return cls(**settings | parts)

    @once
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
        components = tuple(
            replace(c, rate=max(c.rate * ratio, 0.005 / c.stride), cycle=c.cycle / ratio) for c in self.prior.components
        )
        return replace(
            self.prior, components=components, drift=(self.prior.drift[0] * ratio, self.prior.drift[1] * ratio)
        )

    def steady_steps(self, step: float) -> float:
        """The `period` in steps of that many seconds."""
        return self.period * self.step / step

    def halo(self, geometry: Geometry) -> tuple[int, int, int]:
        """How many steps, rows and columns beyond a window its observations reach."""
        prior = self.prior_for(geometry)
        time, length = scales(prior.main)
        reach = HALO_CELLS[0] * length + 2 * self.gap + np.abs(prior.drift) * min(time, HALO_DRIFT)
        sizes = np.median(geometry.dy), np.median(geometry.dx)
        rows, columns = np.ceil(reach * self.unit / sizes).clip(*HALO_CELLS[1:]).astype(int).tolist()
        return int(np.clip(np.ceil(HALO_STEPS[0] * time), *HALO_STEPS[1:])), rows, columns

    def variance(self, geometry: Geometry, points: Points) -> Floats:
        """Each observation's error variance: its own, else its source's, else the pooled one."""
        return self._open_variance(points) * self._growth(geometry, points)

    def _open_variance(self, points: Points) -> Floats:
        fitted = np.array([self.noise.get(source, self.pooled_noise) for source in points.sources])[points.source]
        stated = np.maximum(points.error / self.scale, LEAST_NOISE * self.error)
        return np.asarray(np.where(np.isnan(points.error), fitted, stated) ** 2)

    def _growth(self, geometry: Geometry, points: Points) -> Floats:
        """How much nearby land adds to each variance. The pooled noise of an unknown source already holds it."""
        if not self.passes:
            return np.ones(len(points))
        known = np.array([source in self.noise for source in points.sources], bool)[points.source]
        return np.where(known, self.passes.growth(geometry, points, self.unit), 1)

    def _errors(self, geometry: Geometry, points: Points) -> tuple[Floats, list[Shared]]:
        """The variance of each observation's white error, and the errors that observations share."""
        growth, position = self._growth(geometry, points), points.position.astype(float)
        white, shared = self._open_variance(points) * growth, []
        if self.passes and (on := on_passes(points)).any():
            part = on * np.minimum(self.passes.std**2 * growth, (1 - WHITEST) * white)
            widths, white = self.passes.widths(geometry, self.unit), white - part
            shared.append(Shared.of(np.sqrt(part), *mixing(geometry, position[on], widths), widths))
        if self.lasting and (on := sites.at_sites(points)).any():
            part = on * self.lasting * white
            white = white - part
            shared.append(Shared.of(np.sqrt(part), *sites.mixing(position[on]), sites.WIDTHS))
        return white, shared

    def system(self, geometry: Geometry, window: Window, points: Points, level: float, like: Tensor) -> System:
        prior = self.prior_for(geometry)
        values = (points.value.astype(float) - level) / self.scale
        variance, shared = self._errors(geometry, points)
        factor = min(component.factor for component in prior.components)
        position = points.position.astype(float)
        evidence = gather(geometry, window, position, values, variance, factor, shared, self.guess)
        return System(prior, geometry, window, evidence, self.unit, like)

    def _loaded[AnyNetwork: torch.nn.Module](self, network: AnyNetwork, like: Tensor) -> AnyNetwork:
        network.load_state_dict(self.weights)
        return network.to(like)

    @computing()
    def condition(
        self,
        geometry: Geometry,
        window: Window,
        points: Points,
        level: float,
        device: str | torch.device | None = None,
        neural: bool = True,
    ) -> Posterior:
        """The posterior on `window`, given the points within the halo. A basin with no observations is at `level`.
        Without `neural` the prior stays stationary, unless it is the paper's, which has no other Θ than its network's.
        """
        like, tolerance = prototype(device), TOLERANCE * self.error
        if self.warp:
            points, level = self.warp.points(points), self.warp.level(level)
        system = self.system(geometry, window, points, level, like)
        bounded = self.floor is not None and points.value.min(initial=level) >= self.floor - 1e-6 * self.scale
        floor = self.floor if self.floor is not None and bounded else -math.inf
        common = window, level, self.scale, self.spread, tolerance, self.unit, geometry.step, floor
        if self.paper:
            network = self._loaded(paper.PaperNetwork(), like)
            state, augmented = paper.solve(network, system, system.values)
            system = system.steered(paper.parameters_of(system.main, augmented), refresh=False)
            return paper.PaperPosterior(system, [state], *common, network)

        neural = bool(neural and self.weights and len(system.values) and (self.trust.steers or self.trust.state))
        weights, states = system.solution(system.values, tolerance)
        correction: Tensor | float = 0.0
        if neural:
            stepper = Stepper(system, states, self.prior_for(geometry), self.error).trusting(self.trust)
            first = stepper.start(system, weights, states)
            last, correction = stepper.solve(self._loaded(Network(), like), first, tolerance)
            if self.trust.steers:
                system = system.with_main(last.system.main)
                states = [states[0].lerp(last.state, self.trust.blend), *states[1:]]
        kind = partial(WarpedPosterior, warp=self.warp) if self.warp else Posterior
        return kind(system, states, *common, correction=correction, activity=self.activity, likeness=self.likeness)


def _component(settings: dict[str, Any]) -> Component:
    """A file may mark the covariate "coast" with the flag `coastal`."""
    fields = dict(settings)
    if fields.pop("coastal", False):
        fields["covariate"] = "coast"
    return Component(**fields)
