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
from torch.nn.functional import grid_sample

from xspde.prior.continents import COVARIATES
from xspde.prior.triangles import ends, unpacked

# A float in a fitted prior, a tensor while the fit differentiates through it.
Number = Any

WAVES, RADII, LAGS = 256, 384, 96
FARTHEST, LATEST = 4000.0, 2000.0
# Tables are even in log(1 + distance / NEAR): linear near zero, where the curvature matters, and logarithmic far off.
NEAR = 0.25


@dataclass(frozen=True)
class Component:
    """One SPDE of the sum. `order=0` is a static map. It is solved on every `factor`-th cell and `stride`-th step.

    With a `covariate`, it is multiplied by that map: it is half the difference of land and sea, a lapse rate, or the
    difference of the shelf and the deep sea.
    With `flow` "x" or "y", the SPDE is a stream function, and the field is its flow along that axis. The stream
    function is scaled to the same `std`. A static map is coloured noise, divided by B that many `smoothings` times.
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


def _nodes(count: int, last: float) -> Tensor:
    return NEAR * torch.linspace(0, math.log1p(last / NEAR), count, dtype=torch.float64).expm1()


@cache
def _hankel(order: int = 0) -> Tensor:
    phase = wavenumbers()[:, None] * _nodes(RADII, FARTHEST)
    bessel = torch.from_numpy(scipy.special.jv(order, phase.numpy())) if order else torch.special.bessel_j0(phase)
    # The taper removes oscillations that the wavenumbers cannot sample, and keeps the kernel positive definite.
    return bessel * (-0.5 * (0.03 * phase) ** 2).exp()


def laplacian_symbol(factor: int) -> Tensor:
    """The five-point Laplacian's eigenvalue at each wavenumber, averaged over direction."""
    k = wavenumbers()
    return k**2 / (1 + (k * factor) ** 2 / 14)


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


def _spectra(component: Component, drift: tuple[Number, Number] = (0.0, 0.0)) -> Tensor:
    """Each ring of wavenumbers' covariance (columns) at the tables' time lags (rows)."""
    power, memory = waves(component, drift)
    power = component.std**2 * power / power.sum()
    if component.order == 0:
        return power.expand(LAGS, -1)
    lag = _nodes(LAGS, LATEST)[:, None] / component.stride
    correlation = (lag * memory.log()).clamp(min=-30).exp()
    if component.order == 2:
        correlation = correlation * (1 + lag * (1 - memory**2) / (1 + memory**2))
    return correlation * power


def _field_spectra(component: Component, drift: tuple[Number, Number] = (0.0, 0.0)) -> Tensor:
    """The `_spectra` of what is observed: for a stream function, those of its flow, averaged over direction."""
    spectra = _spectra(component, drift)
    if not component.flow:
        return spectra
    flowing = spectra * flow_gain(component)
    return flowing * (component.std**2 / flowing[0].sum())


@lru_cache(maxsize=64)
def scales(component: Component) -> tuple[float, float]:
    """The time and the distance over which the correlation falls to one half: for a flow, its stream function's."""
    table = _spectra(component).detach() @ _hankel()
    table = table / table[0, 0]

    def half(curve: Tensor, nodes: Tensor) -> float:
        below = (curve < 0.5).nonzero()
        if not len(below):
            return math.inf
        i = int(below[0])
        return float(torch.lerp(nodes[i - 1], nodes[i], (curve[i - 1] - 0.5) / (curve[i - 1] - curve[i])))

    return half(table[:, 0], _nodes(LAGS, LATEST)), half(table[0], _nodes(RADII, FARTHEST))


class Kernel:
    """The stationary covariance between nearby points, looked up in tables."""

    def __init__(self, prior: Stationary, like: Tensor) -> None:
        others = [(component, _field_spectra(component)) for component in prior.components[1:]]
        nothing = torch.zeros(LAGS, WAVES, dtype=torch.float64)
        self._covariates, self._flow = prior.covariates, prior.main.flow
        spectra = [_field_spectra(prior.main, prior.drift)]
        spectra += [sum((s for c, s in others if c.covariate == name), nothing) for name in (None, *self._covariates)]
        # A flow's covariance has a further part, which goes with the cosine of twice the direction.
        flows = [spectra[0], sum((s for c, s in others if c.flow), nothing)] if self._flow else []
        turning = [part[None] @ _hankel(2) for part in flows]
        self._tables = torch.cat([torch.stack(spectra) @ _hankel(), *turning]).to(like)[:, None]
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

        def apart(where: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            y, x = (torch.sub(*ends(axis)) for axis in self.whiten(where).unbind(-1))
            return y, x, (y * y + 1e-12).addcmul(x, x)

        time, space = position[..., 0], position[..., 1:]
        lag = _table_axis(torch.sub(*ends(time)).abs(), LATEST)
        moved = space - time[..., None] * self._drift if moved is None else moved
        offsets = apart(moved), apart(space)
        carried, still = ([_table_axis(squared.sqrt(), FARTHEST), lag] for *_, squared in offsets)
        # One call for all tables, since it shares its threads out by table.
        axes = carried + still * (1 + len(self._covariates)) + (carried + still if self._flow else [])
        grid = torch.stack(axes).unflatten(0, (-1, 2)).permute(0, 2, 3, 1)
        main, pairs, *further = grid_sample(self._tables, grid, padding_mode="border", align_corners=True)[:, 0]
        if self._flow:
            across = self.whiten(position.new_tensor([self._flow == "x", self._flow == "y"]))
            cosines = [2 * (y * across[0] + x * across[1]) ** 2 / (r2 * (across @ across)) - 1 for y, x, r2 in offsets]
            *further, carried_turning, still_turning = further
            main, pairs = main - cosines[0] * carried_turning, pairs - cosines[1] * still_turning
        sizes = [None if covariates is None else covariates[..., COVARIATES.index(name)] for name in self._covariates]
        for part, size in zip([main, *further], [scale, *sizes], strict=True):
            pairs = pairs + part if size is None else pairs.addcmul(part, torch.mul(*ends(size)))
        return pairs


def _table_axis(distance: Tensor, last: float) -> Tensor:
    """Where a distance lies along a table, from -1 to 1."""
    return (distance * (1 / NEAR)).log1p().mul_(2 / math.log1p(last / NEAR)).sub_(1)
