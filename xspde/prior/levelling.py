"""Keeping a stationary prior's variance level: at the first step, at open edges and along coasts."""

import itertools
import math
from functools import lru_cache

import torch
from torch import Tensor

from xspde.prior.dissection import Factor
from xspde.prior.lattice import Lattice
from xspde.prior.stationary import Component, laplacian_symbol, ring_areas, waves

# The coarsest lattice, which only the wide components reach. A patch and its padding may be small beside those.
COARSEST = 8


@lru_cache(maxsize=64)
def spin_up(component: Component) -> tuple[int, float]:
    """How many lattice steps to start early, and the boost of the first step's noise that stands in for all earlier."""
    if component.order == 0:
        return 0, 1.0
    power, memory = waves(component)
    lag = torch.arange(400.0, dtype=torch.float64)[:, None]
    response = (lag + 1) ** (2 * component.order - 2) * memory ** (2 * lag)
    energy = (response / response.sum(0)) @ (power / power.sum())
    earlier = energy.flip(0).cumsum(0).flip(0)
    # With this share of the variance left to the boost, the rest of the run stays level within a few per cent.
    steps = max(int((earlier > 0.3).sum()), 1)
    return steps, math.sqrt(earlier[steps] / energy[steps])


@lru_cache(maxsize=64)
def _stand_in(component: Component) -> tuple[float, float, float]:
    """a and b of the spectrum 1 / ((a - ∇²)(b - ∇²)) most like the component's, and its variance in open water."""
    symbol, power = laplacian_symbol(component.factor), waves(component)[0]
    white = ring_areas(component.factor)
    # A static map is levelled only on scales up to 30 lattice cells. Beyond, that would flatten its slopes, which are
    # all that the observations see of it, and cost maps of SST up to 3 %.
    least = -4 if component.order else -3
    candidates = torch.logspace(least, 1, 8 * (1 - least) + 1, dtype=torch.float64) / component.factor**2
    a, b = torch.tensor([pair for pair in itertools.combinations(candidates.tolist(), 2) if pair[1] > 1.5 * pair[0]]).T
    proxy = (white / ((a[:, None] + symbol) * (b[:, None] + symbol))).cumsum(1)
    best = (proxy / proxy[:, -1:] - power.cumsum(0) / power.sum()).square().sum(1).argmin()
    low, high, variance = float(a[best]), float(b[best]), float(proxy[best, -1])
    if component.order and component.factor == COARSEST:
        # Such a lattice holds little but the longest wave. The stand-in has up to half again as much of that, and is
        # narrowed until they agree.
        excess = float(power.sum() * white[0] / power[0]) / (low * high * variance)
        low, high = low * excess, high * excess
        variance = float((white / ((low + symbol) * (high + symbol))).sum())
    return low, high, variance


def gain(lattice: Lattice, component: Component, shape: Tensor) -> Tensor:
    """A factor for each slot that holds the variance to its value in open water.

    A wall doubles the variance beside it, and a small lake multiplies it. For the stand-in spectrum the variance is
    a difference of two inverses' diagonals, and each of those is the gradient of a log-determinant.
    """
    a, b, open_water = _stand_in(component)
    diagonal, off = lattice.diffusion(*shape.unbind(1))
    with torch.enable_grad():
        shifted = torch.cat([diagonal + a, diagonal + b]).requires_grad_()
        logdet = Factor(lattice.order, shifted, off.expand(2, -1), logdet=True).logdet
        (inverse,) = torch.autograd.grad(logdet.sum(), shifted)
    variance = (inverse[0] - inverse[1]) / (b - a) / lattice.root_area**2
    return (open_water / variance).clamp(1e-8, 1).sqrt()
