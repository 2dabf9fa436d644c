"""Fitting a fast drift, such as that of rain between hourly images.

The likelihood has no slope towards a move that is longer than the field's own features, so it is searched for.
"""

import numpy as np
from scipy import fft, ndimage

from xspde.problem import Floats, Sample

# The longest move in one step that is searched for, in cells and as a share of the window's side.
FARTHEST, FARTHEST_SHARE = 24, 1 / 3
# The fit finds a move shorter than this many cells by itself.
SLOW = 6.0
# A drift is followed from a quarter of the correlation length a step, within these numbers of cells.
FOLLOWED = 2.0, 4.0
# A move must raise the correlation between steps by this much.
CLEARER = 0.05
# Pairs are pooled over moves this many cells apart. A move with few of them counts as this many more at no correlation.
POOLING, FEW_PAIRS = 1.0, 20.0


def frame(drift: tuple[float, float], length: float) -> tuple[float, float]:
    """The drift that the fit's neighbourhoods follow, in a field of this correlation `length`. They stand still in a
    slow one, which keeps a place's own past among them."""
    return drift if np.hypot(*drift) > np.clip(length / 4, *FOLLOWED) else (0.0, 0.0)


def _images(sample: Sample) -> tuple[Floats, Floats]:
    """The departures from the steps' and the cells' means in each observed cell, and a mask of those cells."""
    assert sample.points is not None
    points, shape = sample.points, sample.window.shape
    cell = np.rint(points.position).astype(int) - sample.window.start
    inside = ((cell >= 0) & (cell < shape)).all(1)
    index = np.ravel_multi_index(tuple(cell[inside].T), shape)
    count, total = (np.bincount(index, w, np.prod(shape)).reshape(shape) for w in (None, points.value[inside]))
    seen, value = count > 0, total / count.clip(1)
    for axis in ((1, 2), 0):
        # A mean of few values is mostly the moving field itself.
        value -= seen * value.sum(axis, keepdims=True) / (seen.sum(axis, keepdims=True) + 4)
    return value, seen * 1.0


def _lagged(sample: Sample, reach: Floats) -> Floats:
    """Over the pairs of cells between each step and the next, the sums of their products, their mean squares and their
    count, for moves of up to `reach` rows and columns."""
    values, mask = _images(sample)
    padded = [fft.next_fast_len(int(size)) for size in mask.shape[1:] + reach]
    value, square, seen = (fft.rfft2(images.astype(np.float32), padded) for images in (values, values**2, mask))

    def sums(later: Floats, earlier: Floats) -> Floats:
        every = fft.irfft2((later[1:] * earlier[:-1].conj()).sum(0), padded)
        return np.asarray(every[np.ix_(*(np.arange(-r, r + 1) for r in reach))], float)

    return np.stack([sums(value, value), (sums(square, seen) + sums(seen, square)) / 2, sums(seen, seen)])


def fast_drift(samples: list[Sample], unit: float) -> tuple[float, float] | None:
    """The move (y, x) in reference cells that best matches each step to the next, if it is a long and a clear one."""
    sides = np.min([sample.window.shape[1:] for sample in samples], 0)
    reach = np.minimum(FARTHEST, FARTHEST_SHARE * sides).astype(int)
    sums = sum(_lagged(sample, reach) for sample in samples)
    products, squares, pairs = ndimage.gaussian_filter(sums, (0, POOLING, POOLING), mode="nearest")
    # Each move has its own pairs' variance, or one whose pairs lie in lively water would win.
    correlation = products / squares.clip(1e-4 * squares.max() + 1e-12) * pairs / (pairs + FEW_PAIRS)
    move = np.unravel_index(correlation.argmax(), correlation.shape) - reach
    if np.hypot(*move) < SLOW or correlation.max() < correlation[tuple(reach)] + CLEARER:
        return None
    first = samples[0]
    assert first.points is not None
    north, east = move * np.median(first.geometry.cell_sizes(first.points.position, unit), 0)[1:]
    return float(north), float(east)
