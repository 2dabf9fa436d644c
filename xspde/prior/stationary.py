"""The stationary prior: a sum of SPDE components, and its covariance in open water.

Lengths count in reference cells and times in steps. A component obeys

    (B x_t - x_(t-1) carried by the drift), `order` times over  =  (1 - colour² ∇²)⁻¹ white noise
    B = 1 + rate (1 - length² ∇²)^(α/2)

so each wave is an autoregression with a covariance in closed form, and a Hankel transform sums the waves.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import scipy.special
import torch
from torch import Tensor

from xspde.prior.continents import COVARIATES
from xspde.prior.lookup import APART, Axis, read
from xspde.prior.triangles import ends, unpacked

# A float in a fitted prior, a tensor while the fit differentiates through it.
Number = Any

WAVES, RADII, LAGS = 256, Axis(384, 4000.0), Axis(96, 2000.0)


@dataclass(frozen=True)
class Component:
    """One SPDE of the sum. `order=0` is a static map. It is solved on every `factor`-th cell and `stride`-th step.

    With a `covariate`, it is multiplied by that map: it is half the difference of land and sea, a lapse rate, or the
    difference of the shelf and the deep sea.
    With `flow` "x" or "y", the SPDE is a stream function, and the field is its flow along that axis. The stream
    function is scaled to the same `std`. A static map is coloured noise, divided by B that many `smoothings` times.
    With a `cycle`, two such maps are the factors of a cosine and a sine that repeat after that many steps.
    """

    std: Number
    rate: Number
    length: Number
    colour: Number
    order: int
    alpha: float = 2.0
    factor: int = 1
    stride: int = 1
    covariate: str | None = None
    flow: str | None = None
    smoothings: int = 0
    cycle: float = 0.0

    @property
    def static(self) -> bool:
        return not (self.order or self.cycle)


@dataclass(frozen=True)
class Stationary:
    """The components, of which the first is the one that drifts and that the network steers, and their anisotropy.

    `drift` is (y, x) in cells a step. `stretch` lengthens x against y, and `skew` tilts that ellipse.
    """

    components: tuple[Component, ...]
    stretch: Number = 0.0
    skew: Number = 0.0
    drift: tuple[Number, Number] = (0.0, 0.0)

    @property
    def main(self) -> Component:
        return self.components[0]

    @property
    def covariates(self) -> list[str]:
        return [name for name in COVARIATES if any(c.covariate == name for c in self.components)]


def unit_tensor(stretch: Tensor, skew: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The entries (yy, xy, xx) of a positive definite tensor with determinant 1."""
    diagonal = (1 + skew**2).sqrt()
    return diagonal * (-stretch).exp(), skew, diagonal * stretch.exp()


@cache
def wavenumbers() -> Tensor:
    return torch.logspace(math.log10(2e-4), math.log10(6.0), WAVES, dtype=torch.float64)


@cache
def _hankel(order: int = 0) -> Tensor:
    phase = wavenumbers()[:, None] * RADII.nodes()
    bessel = torch.from_numpy(scipy.special.jv(order, phase.numpy())) if order else torch.special.bessel_j0(phase)
    # The taper removes oscillations that the wavenumbers cannot sample, and keeps the kernel positive definite.
    return bessel * (-0.5 * (0.03 * phase) ** 2).exp()


@cache
def laplacian_symbol(factor: int) -> Tensor:
    """The five-point Laplacian's eigenvalue at each wavenumber, averaged over direction."""
    k = wavenumbers()
    return k**2 / (1 + (k * factor) ** 2 / 14)


@cache
def ring_areas(factor: int) -> Tensor:
    """The variance of white noise in each ring, out to a soft edge that encloses as many waves as the lattice has."""
    k = wavenumbers()
    return k**2 * math.log(k[1] / k[0]) / (2 * math.pi) / (1 + (k * factor / 3.25) ** 6)


def transport_blur(drift: tuple[Number, Number], factor: int) -> Tensor:
    """The diffusivity that stands for interpolating at the departure point, alike in all directions."""
    shift = (torch.stack([torch.as_tensor(d, dtype=torch.float64) for d in drift]).abs() / factor).clamp(max=0.5)
    return factor**2 * (shift * (1 - shift)).mean() / 2


def waves(component: Component, drift: tuple[Number, Number] = (0.0, 0.0)) -> tuple[Tensor, Tensor]:
    """Each ring of wavenumbers' variance under unit forcing, and its memory from one lattice step to the next."""
    k, factor = wavenumbers(), component.factor
    symbol = laplacian_symbol(factor)
    smoothed = (-(k**2) * (factor**2 - 1) / 4).exp()
    power = ring_areas(factor) * smoothed / (1 + component.colour**2 * symbol) ** 2
    gain = 1 / (1 + component.rate * component.stride * (1 + component.length**2 * symbol) ** (component.alpha / 2))
    if component.order == 0:
        return power * gain ** (2 * component.smoothings), torch.ones_like(k)
    memory = gain / (1 + symbol * transport_blur(drift, factor))
    if component.order == 1:
        return power * gain**2 / (1 - memory**2), memory
    return power * gain**4 * (1 + memory**2) / (1 - memory**2) ** 3, memory


def flow_gain(component: Component) -> Tensor:
    """Each ring of wavenumbers' variance in the field, over that in the SPDE."""
    k = wavenumbers()
    # The exponential is what the lattice's differences lose of short waves.
    return k**2 * (-((k * component.factor) ** 2) / 3).exp() / 2 if component.flow else torch.ones_like(k)


def flow_length(prior: Stationary, index: int = 0) -> float:
    """The length that gives the flow of a component's stream function that function's own variance."""
    component = prior.components[index]
    power = waves(component, (0.0, 0.0) if index else prior.drift)[0]
    yy, _, xx = unit_tensor(*torch.tensor([prior.stretch, prior.skew]))
    return math.sqrt(power.sum() / (power @ flow_gain(component)) / (xx if component.flow == "x" else yy))


def _spectra(component: Component, drift: tuple[Number, Number], dtype: torch.dtype, observed: bool = True) -> Tensor:
    """Each ring of wavenumbers' covariance (columns) at the tables' time lags (rows), of which a static map has one.
    What is `observed` of a stream function is its flow, averaged over direction."""
    power, memory = waves(component, drift)
    power = power * flow_gain(component) if observed and component.flow else power
    power = (component.std**2 * power / power.sum()).to(dtype)
    if component.order == 0:
        return power[None]
    lag = (LAGS.nodes()[:, None] / component.stride).to(dtype)
    correlation = (lag * memory.log().to(dtype)).clamp(min=-30).exp()
    if component.order == 2:
        return correlation * power.addcmul(lag, power * ((1 - memory**2) / (1 + memory**2)).to(dtype))
    return correlation * power


@lru_cache(maxsize=64)
def scales(component: Component) -> tuple[float, float]:
    """The time and the distance over which the correlation falls to one half: for a flow, its stream function's."""
    table = _spectra(component, (0.0, 0.0), torch.float64, observed=False).detach() @ _hankel()
    table = table / table[0, 0]

    def half(curve: Tensor, nodes: Tensor) -> float:
        below = (curve < 0.5).nonzero()
        if not len(below):
            return math.inf
        i = int(below[0])
        return float(torch.lerp(nodes[i - 1], nodes[i], (curve[i - 1] - 0.5) / (curve[i - 1] - curve[i])))

    return half(table[:, 0], LAGS.nodes()), half(table[0], RADII.nodes())


class Kernel:
    """The stationary covariance between nearby points, looked up in tables."""

    def __init__(self, prior: Stationary, like: Tensor) -> None:
        main = _spectra(prior.main, prior.drift, like.dtype)
        others = [(component, _spectra(component, (0.0, 0.0), like.dtype)) for component in prior.components[1:]]
        self._covariates, self._flow = prior.covariates, prior.main.flow

        def tables(order: int, *groups: list[Tensor]) -> list[Tensor]:
            # In single precision, the sum over the waves would triple the rounding in the fit's gradient.
            totals = (sum(spectra, torch.zeros(1, WAVES)).double() @ _hankel(order) for spectra in groups)
            return [total.to(like).expand(LAGS.count, -1) for total in totals]

        kinds = ([s for c, s in others if c.covariate == name and not c.cycle] for name in (None, *self._covariates))
        self._tables = tables(0, [main], *kinds)
        self._cycles = [(c.cycle, tables(0, [s])[0]) for c, s in others if c.cycle]
        # A flow's covariance has a further part, which goes with the cosine of twice the direction.
        self._turning = tables(2, [main], [s for c, s in others if c.flow]) if self._flow else []
        self._tensor = unit_tensor(*(torch.as_tensor(v).to(like) for v in (prior.stretch, prior.skew)))
        self._drift = torch.stack([torch.as_tensor(d).to(like) for d in prior.drift])

    def whiten(self, space: Tensor) -> Tensor:
        """Positions (..., 2) in a frame where the covariance is isotropic."""
        _, xy, xx = self._tensor
        root = xx.sqrt()
        return torch.stack([root * space[..., 0] - xy / root * space[..., 1], space[..., 1] / root], -1)

    def __call__(
        self,
        position: Tensor,
        moved: Tensor | None = None,
        scale: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """Covariance matrices (groups, n, n), as `pairs` has them."""
        return unpacked(self.pairs(position, moved, scale, covariates))

    def pairs(
        self,
        position: Tensor,
        moved: Tensor | None = None,
        scale: Tensor | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        """The covariances (pairs, groups) of positions (groups, n, 3).

        `moved` (groups, n, 2) replaces the main component's positions by where the flow has them at one time.
        `scale` (groups, n) multiplies the main component, and `covariates` (groups, n, COVARIATES) those that have one.
        """
        time, space = position[..., 0], position[..., 1:]
        moved = space - time[..., None] * self._drift if moved is None else moved
        lag, places = LAGS.locate(time, torch.zeros_like(time)), [self.whiten(moved), self.whiten(space)]
        carried, still = (RADII.locate(*place.unbind(-1)) for place in places)
        main, pairs, *further = (read(table, lag, still if i else carried) for i, table in enumerate(self._tables))
        if self._flow:
            main = main - self._cosine(places[0]) * read(self._turning[0], lag, carried)
            pairs = pairs - self._cosine(places[1]) * read(self._turning[1], lag, still)
        sizes = [None if covariates is None else covariates[..., COVARIATES.index(name)] for name in self._covariates]
        for part, size in zip([main, *further], [scale, *sizes], strict=True):
            pairs = pairs + part if size is None else pairs.addcmul(part, torch.mul(*ends(size)))
        for cycle, table in self._cycles:
            pairs = pairs.addcmul(read(table, lag, still), torch.sub(*ends(2 * math.pi / cycle * time)).cos())
        return pairs

    def _cosine(self, place: Tensor) -> Tensor:
        """For each pair of whitened places, the cosine of twice its angle with the direction across the flow."""
        north, east = self.whiten(place.new_tensor([self._flow == "x", self._flow == "y"]))
        turned = place @ torch.stack([north, east, east, -north]).view(2, 2) / north.hypot(east)
        across, along = (torch.sub(*ends(axis)).square() for axis in turned.unbind(-1))
        return 2 * across / (across + along + APART) - 1
