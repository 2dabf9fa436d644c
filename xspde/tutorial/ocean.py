"""A two-layer quasi-geostrophic ocean on a doubly periodic beta plane, and the tracers that its upper layer stirs.

The potential vorticities q₁ = ∇²ψ₁ + F₁(ψ₂ − ψ₁) and q₂ = ∇²ψ₂ + F₂(ψ₁ − ψ₂) are carried by the flow. A uniform
vertical shear feeds baroclinic instability and bottom drag takes the energy out. For a jet, the zonal mean is also
pulled back to a narrow current. The scheme is pseudo-spectral, in single precision, with Runge-Kutta steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from xspde.problem import Floats

DAY = 86400.0
SEA_LEVEL_PER_STREAMFUNCTION = 9e-5 / 9.81  # f / g at 38° N
COURANT = 0.9  # Runge-Kutta 4 is stable to 2.8 / π for the shortest wave, and that wave is filtered out as well
FILTER_START = 0.55  # of the Nyquist wavenumber: leaves nothing beyond two thirds of it to alias
FILTER_RATE = 3000.0  # per cell crossed, times the fourth power of the excess over FILTER_START
SEED_SPEED = 0.12  # m s-1: eddies this strong from the start shorten the spin-up to about two months


@dataclass(frozen=True)
class Ocean:
    """The physical set-up, in metres, seconds and, for the times of decay, days.

    `jet` is the peak speed of an eastward current along the middle of the domain, and zero for homogeneous eddies.
    `shear` is the uniform speed of the upper layer over the lower, and `depth_ratio` its depth over the lower one's.
    """

    cell: float = 10e3
    deformation_radius: float = 25e3
    beta: float = 1.8e-11
    depth_ratio: float = 0.25
    shear: float = 0.01
    jet: float = 0.7
    jet_width: float = 50e3
    jet_days: float = 25.0
    drag_days: float = 7.0


@dataclass(frozen=True)
class Flow:
    """Sea level in metres with the axes (time, y, x), and a tracer like it for each time of relaxation.

    A tracer is pulled towards a profile that falls by one from the southern edge to the northern.
    """

    sea_level: Floats
    tracers: tuple[Floats, ...]


class _Equations:
    """The tendency of the spectra of (q₁, q₂, tracers...), each a departure from a uniform northward gradient."""

    def __init__(self, ocean: Ocean, shape: tuple[int, int], relaxation_days: Sequence[float]) -> None:
        self.shape, self.ocean = shape, ocean
        self.shear = shear = ocean.shear + _mean_jet_speed(ocean, shape[0])
        ky = 2 * np.pi * fft.fftfreq(shape[0], ocean.cell)[:, None]
        kx = 2 * np.pi * fft.rfftfreq(shape[1], ocean.cell)
        self.k2 = k2 = kx**2 + ky**2
        self.ddx, self.ddy = (np.broadcast_to(1j * k, k2.shape).astype(np.complex64) for k in (kx, ky))
        upper = 1 / (ocean.deformation_radius**2 * (1 + ocean.depth_ratio))
        lower = upper * ocean.depth_ratio
        self.stretching = np.array([[-k2 - upper, np.full_like(k2, upper)], [np.full_like(k2, lower), -k2 - lower]])
        determinant = np.where(k2 > 0, k2 * (k2 + upper + lower), np.inf)
        (a, b), (c, d) = self.stretching
        self.inverse = (np.array([[d, -b], [-c, a]]) / determinant).astype(np.complex64)

        tracer_count = len(relaxation_days)
        self.layer = [0, 1] + [0] * tracer_count
        gradient = [ocean.beta + upper * shear, ocean.beta - lower * shear]
        gradient += [-1 / (shape[0] * ocean.cell)] * tracer_count
        self.from_flow = (-np.array(gradient)[:, None, None] * self.ddx).astype(np.complex64)
        self.from_flow[1] += k2 / (ocean.drag_days * DAY)
        self.from_self = np.array([-shear * self.ddx * (layer == 0) for layer in self.layer], np.complex64)
        self.from_self[2:] -= 1 / (DAY * np.array(relaxation_days, np.float32)[:, None, None])
        self.jet = self.vorticity(np.stack([self._jet_streamfunction(), np.zeros(shape)]))[:, :, 0]
        excess = (np.sqrt(k2) * ocean.cell / np.pi - FILTER_START).clip(0)
        self.filter = np.exp(-FILTER_RATE * COURANT * excess**4 / np.pi).astype(np.float32)

    def _jet_streamfunction(self) -> Floats:
        """The periodic part of a sech² current; its mean speed is part of the uniform shear."""
        ocean, height = self.ocean, self.shape[0]
        y = (np.arange(height) - (height - 1) / 2) * ocean.cell
        profile = -ocean.jet * ocean.jet_width * np.tanh(y / ocean.jet_width) + _mean_jet_speed(ocean, height) * y
        return np.broadcast_to(profile[:, None], self.shape)

    def vorticity(self, streamfunction: Floats) -> NDArray:
        return (self.stretching * fft.rfft2(streamfunction)).sum(axis=1).astype(np.complex64)

    def streamfunction(self, state: NDArray) -> NDArray:
        return self.inverse[:, 0] * state[0] + self.inverse[:, 1] * state[1]

    def velocity(self, streamfunction: NDArray) -> tuple[Floats, Floats]:
        return fft.irfft2(-self.ddy * streamfunction, self.shape), fft.irfft2(self.ddx * streamfunction, self.shape)

    def tendency(self, state: NDArray) -> NDArray:
        streamfunction = self.streamfunction(state)
        u, v = self.velocity(streamfunction)
        change = self.from_self * state
        for index, layer in enumerate(self.layer):
            carried = fft.irfft2(state[index], self.shape)
            change[index] += self.from_flow[index] * streamfunction[layer]
            change[index] -= self.ddx * fft.rfft2(u[layer] * carried) + self.ddy * fft.rfft2(v[layer] * carried)
        if self.ocean.jet:
            change[:2, :, 0] += (self.jet - state[:2, :, 0]) / (self.ocean.jet_days * DAY)
        return change

    def advance(self, state: NDArray, seconds: float) -> NDArray:
        u, v = self.velocity(self.streamfunction(state)[0])
        speed = float(np.hypot(u + self.shear, v).max())
        steps = max(int(np.ceil(seconds * speed / (COURANT * self.ocean.cell))), int(np.ceil(4 * seconds / DAY)))
        dt = seconds / steps
        for _ in range(steps):
            stage = state
            for fraction in (4, 3, 2, 1):  # the low-storage form: as stable as the classical one
                stage = state + (dt / fraction) * self.tendency(stage)
            state = stage * self.filter
        return state


def _mean_jet_speed(ocean: Ocean, height: int) -> float:
    half = height * ocean.cell / 2
    return float(ocean.jet * ocean.jet_width * np.tanh(half / ocean.jet_width) / half)


def _first_state(equations: _Equations, rng: np.random.Generator) -> NDArray:
    """The jet, and random eddies of the size that grows fastest."""
    scaled = equations.k2 * equations.ocean.deformation_radius**2
    spectrum = fft.rfft2(rng.standard_normal(equations.shape)) * scaled * np.exp(-3 * scaled)
    eddies = fft.irfft2(spectrum, equations.shape) * SEED_SPEED / np.std(equations.velocity(spectrum))
    state = np.zeros_like(equations.from_self)
    state[:2] = equations.vorticity(np.stack([eddies, eddies / 3]))
    state[:2, :, 0] += equations.jet
    return state


def run(
    ocean: Ocean,
    shape: tuple[int, int, int],
    rng: np.random.Generator,
    relaxation_days: Sequence[float] = (),
    spin_up_days: int = 70,
) -> Flow:
    """Daily fields of the shape (days, y, x), in the northern hemisphere, with y northward and x eastward."""
    days, height, width = shape
    equations = _Equations(ocean, (height, width), relaxation_days)
    state = _first_state(equations, rng)
    fields = np.empty((1 + len(relaxation_days), *shape), np.float32)
    for day in range(-spin_up_days, days):
        state = equations.advance(state, DAY)
        if day >= 0:
            fields[0, day] = fft.irfft2(equations.streamfunction(state)[0], (height, width))
            fields[1:, day] = fft.irfft2(state[2:], (height, width))
    northward = (np.arange(height, dtype=np.float32) - (height - 1) / 2)[:, None]
    sea_level = SEA_LEVEL_PER_STREAMFUNCTION * (fields[0] - equations.shear * ocean.cell * northward)
    return Flow(sea_level, tuple(fields[1:] - northward / height))
