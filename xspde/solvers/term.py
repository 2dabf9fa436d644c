"""One component of the prior laid out over a patch: its lattice, its SPDE, and how observations and the map read it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product
from typing import Self

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import brentq
from torch import Tensor

from xspde.once import once
from xspde.prior import compiled, levelling
from xspde.prior.flow import flow_matrix
from xspde.prior.lattice import Lattice
from xspde.prior.noise import white_noise
from xspde.prior.sparse import Sparse
from xspde.prior.spde import Parameters, Spde, smoother
from xspde.prior.stationary import Stationary, flow_length, scales, transport_blur, unit_tensor, waves
from xspde.problem import Floats, Geometry, Window

# The lattice overhangs the data by a correlation length and by what drifts in, within these counts of its own cells.
PADDING = (2, 12)
# A moving component on the coarsest lattice may have this many. With fewer, a very wide one is too flat and too slow.
WIDE_PADDING = 24
# A fast drift may widen that to this many steps of it.
INFLOW = 2
# A colour shorter than this share of a lattice cell changes nothing that the lattice resolves.
SHORTEST_COLOUR = 0.15
# The inflow's fading is found on an open square of this many lattice cells, after this many steps, and is at most this.
TRIAL_SIDE, TRIAL_STEPS, MOST_FADING = 24, 30, 0.5


class Term:
    """Component number `index` of `prior`, over `box`. By default, its inflow's `fading` keeps the variance level."""

    def __init__(
        self,
        prior: Stationary,
        index: int,
        geometry: Geometry,
        box: Window,
        start: int,
        unit: float,
        like: Tensor,
        fading: float | None = None,
    ) -> None:
        self.component = component = prior.components[index]
        self.index, self._geometry = index, geometry
        drift, (time, length) = prior.drift if index == 0 else (0.0, 0.0), scales(component)
        reach = min(length, 1e4) + max(map(abs, drift)) * min(time, 1e4) / 2
        most = WIDE_PADDING if component.order and component.factor == levelling.COARSEST else PADDING[1]
        most = max(most, math.ceil(INFLOW * max(map(abs, drift)) / component.factor))
        padding = int(np.clip(math.ceil(reach / component.factor), PADDING[0], most)) * component.factor
        padded = box.grow((0, padding, padding))
        self.lattice = lattice = Lattice(geometry, padded, component.factor, unit, like, component.covariate)

        early, boost = levelling.spin_up(component)
        stride = component.stride
        self.first = min(start // stride - early, box.start[0] // stride - (early + 2) // 3)
        self.steps = -(-(box.stop[0] - 1) // stride) + 1 - self.first if component.order else 1 + bool(component.cycle)

        shape = torch.stack(unit_tensor(*like.new_tensor([prior.stretch, prior.skew])))
        shape = shape[None, :, None, None].expand(-1, -1, *lattice.shape)
        self.amplitude = levelling.gain(lattice, component, shape) / lattice.root_area
        self._flow = flow_length(prior, index) * flow_matrix(lattice, component.flow) if component.flow else None
        self.tau = component.std / math.sqrt(waves(component, drift)[0].sum())
        self._boost = like.new_tensor([boost] + [1.0] * (self.steps - 1))[:, None, None]
        rate, ones = component.rate * stride, like.new_ones(1, *lattice.shape)
        # Where the transport blurs less than the fitted covariance has it, diffusion makes up the rest.
        blur, shifts = float(transport_blur(drift, component.factor)), np.mod(drift, component.factor)
        yy, xx = (blur - shifts * (component.factor - shifts) / 2).clip(0)
        self.top_up = like.new_tensor([yy, 0, xx])[:, None, None]
        self.stationary = Parameters(
            damping=rate * ones,
            diffusion=rate * component.length**2 * component.alpha / 2 * shape + self.top_up,
            advection=like.new_tensor(drift)[None, :, None, None] * ones if any(drift) else None,
            forcing=self.tau * ones,
        )
        coloured = component.colour > SHORTEST_COLOUR * component.factor
        self._colour = smoother(lattice, component.colour**2 * shape) if coloured else None
        if fading is None:
            alone = replace(prior, components=(replace(component, flow=None),))
            fading = _level_fading(alone) if any(drift) else 0.0
        self._fading = fading
        self._set(self.stationary)

    def _set(self, parameters: Parameters) -> None:
        self.parameters = parameters
        boosted = replace(parameters, forcing=parameters.forcing * self._boost)
        order, alpha = self.component.order or self.component.smoothings, self.component.alpha
        self.spde = Spde(self.lattice, boosted, self.steps, order, alpha, self._colour, self._fading)

    def steered(self, parameters: Parameters) -> Self:
        """The same term under other parameters."""
        other = copy.copy(self)
        other._set(parameters)
        return other

    def _between_steps(self, time: Floats) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
        """The two steps that make up each time, and their weights. Those of a cycle are its cosine and its sine."""
        if self.component.cycle:
            phase, first = 2 * math.pi / self.component.cycle * time, np.zeros(len(time), int)
            return first, first + 1, np.cos(phase), np.sin(phase)
        at = (time / self.component.stride - self.first).clip(0, self.steps - 1)
        before = at.astype(int)
        return before, np.minimum(before + 1, self.steps - 1), 1 - (at - before), at - before

    def reader(self, position: Floats) -> Reader:
        """The reading of this term at positions (points, 3)."""
        space, time = self.lattice.at_points(position[:, 1:]), position[:, 0]
        plain = Reader(self._in_time(space, time), self.amplitude)
        return plain if self._flow is None else Reader(self._in_time(space @ self._flow, time), self.amplitude, plain)

    def _in_time(self, matrix: scipy.sparse.csr_array, time: Floats) -> scipy.sparse.csr_array:
        """A `matrix` (points, slots) spread over the steps on either side of each point's time."""
        space, size = matrix.tocoo(), self.lattice.size
        before, after, early, late = (v[space.row] for v in self._between_steps(time))
        entries = np.r_[space.data * early, space.data * late]
        rows, columns = np.r_[space.row, space.row], np.r_[before * size + space.col, after * size + space.col]
        used = entries != 0
        return scipy.sparse.csr_array((entries[used], (rows[used], columns[used])), (len(time), self.steps * size))

    def at_steps(self, values: Tensor, time: Floats) -> Tensor:
        """Values along this term's steps, interpolated to times of the grid."""
        before, after, *weights = (torch.from_numpy(v).to(values.device) for v in self._between_steps(time))
        early, late = (weight.to(values).view(-1, *[1] * (values.ndim - 1)) for weight in weights)
        return (values[before] * early).addcmul_(values[after], late)

    def refined(self, values: Tensor, window: Window) -> Tensor:
        """Values (steps, slots, batch) on the window's cells, as (batch, time, y, x)."""
        return self._read(self.lattice.at_window(window), values, window)

    def _read(self, matrix: scipy.sparse.csr_array, values: Tensor, window: Window) -> Tensor:
        values = self.at_steps(values.expand(self.steps, -1, -1), np.arange(window.start[0], window.stop[0]) * 1.0)
        cells = Sparse.of(matrix, values) @ values.permute(1, 2, 0).flatten(1)
        return cells.view(*window.shape[1:], -1, window.shape[0]).permute(2, 3, 0, 1)

    def on_window(self, state: Tensor, window: Window) -> Tensor:
        """The field that a state stands for."""
        matrix = self.lattice.at_window(window)
        matrix = matrix if self._flow is None else matrix @ self._flow
        return self._read(matrix, state * self.amplitude[:, None], window)

    def noise(self, seed: int, keys: Sequence[tuple[int, ...]]) -> Tensor:
        """White noise (steps, slots, batch), the same wherever patches overlap."""
        lattice, columns = self.lattice, self.lattice.columns
        if self._geometry.periodic:
            columns = columns * lattice.factor % self._geometry.shape[1] // lattice.factor
        steps = np.arange(self.steps) + (self.first if self.component.order else 0)
        images = white_noise(seed, [(*key, self.index) for key in keys], steps, lattice.rows, columns)
        return lattice.tensor(images).flatten(1, 2).index_select(1, lattice.cell)


@lru_cache(maxsize=64)
def _level_fading(prior: Stationary) -> float:
    """What drifts in is a copy of the lattice's edge, where the variance is doubled and is never carried off. Unless
    it fades at this rate, a lasting field in a fast drift has many times its variance all the way downstream."""
    side = TRIAL_SIDE * prior.main.factor
    cell, box = np.ones((side, side)), Window((0, 0, 0), (TRIAL_STEPS, side, side))
    like = torch.zeros((), dtype=torch.float32, device="cpu")
    term = Term(prior, 0, Geometry(1.0, cell, cell, cell > 0), box, 0, 1.0, like, fading=0.0)
    probes = np.array(list(product([TRIAL_STEPS - 1], *[np.linspace(0, side - 1, 4)] * 2)))
    impulses = term.reader(probes).transposed(term.lattice.tensor(np.eye(len(probes))))

    @cache
    @torch.no_grad()
    def excess(fading: float) -> float:
        term._fading = fading
        white = term.steered(term.stationary).spde.draw_transposed(impulses)
        return math.log(float(white.square().sum()) / len(probes) / prior.main.std**2)

    if excess(0.0) <= 0:
        return 0.0
    return MOST_FADING if excess(MOST_FADING) >= 0 else round(brentq(excess, 0, MOST_FADING, rtol=0.01, xtol=1e-4), 4)


class Reader:
    """The paper's observation operator H for one term, and its transpose."""

    def __init__(self, matrix: scipy.sparse.csr_array, amplitude: Tensor, plain: Reader | None = None) -> None:
        self._matrix, self._amplitude, self._plain = matrix, amplitude, plain
        rows = Sparse.of(matrix, amplitude)
        self._weights = torch.from_numpy(matrix.data).to(amplitude) * amplitude[rows.columns % len(amplitude)]
        self._forward = replace(rows, weights=self._weights)

    @once
    def _backward(self) -> Sparse:
        return Sparse.of(self._matrix.T, self._amplitude)

    @property
    def plain(self) -> Reader:
        """The reader of the lattice's own values, where this one reads their flow."""
        return self._plain or self

    def __call__(self, state: Tensor) -> Tensor:
        return self._forward @ state.flatten(0, 1)

    def transposed(self, values: Tensor) -> Tensor:
        shape, rows = (-1, len(self._amplitude)), self._forward
        if compiled.serves(values):
            # Most slots are seen by no observation, so going by the observations is faster.
            matrix = compiled.arrays(rows.columns, rows.starts, self._weights)
            return compiled.scatter(matrix, values, self._matrix.shape[1]).unflatten(0, shape)
        return (self._backward @ values).unflatten(0, shape) * self._amplitude[:, None]
