"""Random fields with the axes (time, y, x), and random coasts. Lengths are in cells and times in steps."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from xspde.problem import Floats

Shape = tuple[int, int, int]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def gaussian(
    shape: Shape,
    rng: np.random.Generator,
    length: float = 6.0,
    duration: float = 8.0,
    smoothness: float = 2.0,
    drift: tuple[float, float] = (0.0, 0.0),
    stretch: float = 1.0,
    order: int = 2,
) -> Floats:
    """A stationary field of unit variance with a Matérn spectrum, which drifts by (rows, columns) a step.

    `smoothness` is the Matérn ν: 0.5 is rough and 3 is smooth. `stretch` is the ratio of the long to the short
    axis, at a random angle. Each wave decays as an autoregression of `order` 1 (rough in time) or 2, short waves first.
    """
    steps, height, width = shape
    padded = [fft.next_fast_len(n + min(n, int(2 * length * stretch)), real=True) for n in (height, width)]
    ky, kx = 2 * np.pi * fft.fftfreq(padded[0])[:, None], 2 * np.pi * fft.rfftfreq(padded[1])
    turned = (kx + 1j * ky) * np.exp(1j * rng.uniform(0, np.pi))
    symbol = 1 + length**2 * (turned.real**2 * stretch + turned.imag**2 / stretch) / (2 * smoothness)
    amplitude = symbol ** (-(smoothness + 1) / 2)
    memory = np.exp(-order * symbol**0.33 / duration)
    carry = memory * np.exp(-1j * (ky * drift[0] + kx * drift[1]))

    def noise() -> NDArray:
        return fft.rfft2(rng.standard_normal(padded, np.float32))

    # Both states start in their joint stationary law, so no spin-up is needed.
    fresh, gain = np.sqrt(1 - memory**2), (1 - memory**2) / np.sqrt(1 + memory**2)
    rough = noise()
    smooth = (rough + memory * noise()) / np.sqrt(1 + memory**2)
    amplitude /= np.sqrt(fft.irfft2(amplitude**2, padded)[0, 0])
    field = np.empty(shape, np.float32)
    for step in range(steps):
        rough = carry * rough + fresh * noise()
        smooth = carry * smooth + gain * rough
        field[step] = fft.irfft2(amplitude * (rough if order == 1 else smooth), padded)[:height, :width]
    return field


def still(shape: tuple[int, int], rng: np.random.Generator, length: float, smoothness: float = 2.0) -> Floats:
    """One map of unit variance."""
    return gaussian((1, *shape), rng, length, smoothness=smoothness)[0]


def random_drift(rng: np.random.Generator, speed: float) -> tuple[float, float]:
    angle = rng.uniform(0, 2 * np.pi)
    return float(speed * np.sin(angle)), float(speed * np.cos(angle))


def rain(shape: Shape, rng: np.random.Generator, length: float = 8.0, wet: float = 0.3, speed: float = 1.5) -> Floats:
    """Drifting showers: zero outside the `wet` share of the cells, and skewed towards heavy rain inside it."""
    latent = gaussian(shape, rng, length, duration=8.0, smoothness=1.2, drift=random_drift(rng, speed), stretch=1.6)
    return np.asarray((latent - np.quantile(latent, 1 - wet)).clip(0) ** 1.5, np.float32)


def coast(shape: tuple[int, int], rng: np.random.Generator, land: float = 0.2) -> NDArray[np.bool_]:
    """A mask that is true on one connected sea, with a ragged mainland and islands on about the share `land`."""
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    north, east = random_drift(rng, 1.6)
    height = north * rows + east * columns + 0.8 * still(shape, rng, max(shape) / 7, smoothness=1.2)
    basins, _ = ndimage.label(height < np.quantile(height, 1 - land))
    return np.asarray(basins == 1 + np.bincount(basins.ravel())[1:].argmax())
