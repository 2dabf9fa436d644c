"""Errors that neighbours on one pass of a satellite share.

Filtering a track does not remove its noise, but smooths it, so that it looks like signal. Unlike signal, it is gone by
the next pass.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from xspde.prior.continents import covariate_at
from xspde.prior.noise import label_of
from xspde.prior.stationary import Number
from xspde.prior.triangles import ends
from xspde.problem import Floats, Geometry, Points

# The errors' correlation time in seconds: long beside the time to fly their length, and short beside an orbit.
MEMORY = 600.0
# Cubic B-splines on knots this many correlation lengths apart sum to a nearly Gaussian covariance.
KNOTS = 1.19


def on_tracks(points: Points) -> NDArray[np.bool_]:
    return np.array([source.startswith("track") for source in points.sources], bool)[points.source]


def on_passes(points: Points) -> NDArray[np.bool_]:
    """Which points lie on tracks, and have no stated error."""
    return np.asarray(on_tracks(points) & np.isnan(points.error))


def land_in_view(geometry: Geometry, points: Points, unit: float) -> Floats:
    """The share of land around each point on a pass. It is 0 for other points, and off the globe."""
    share, on = np.zeros(len(points)), on_passes(points)
    if on.any() and geometry.latitude is not None and geometry.longitude is not None:
        share[on] = (covariate_at("coast", geometry, points.position[on], unit) + 1).clip(0) / 2
    return share


def has_passes(points: Points) -> bool:
    """Whether some tracks' times are fine enough to tell one pass from another in the same step."""
    time = points.position[on_passes(points), 0]
    return len(np.unique(time)) > 2 * len(np.unique(np.rint(time)))


@dataclass(frozen=True)
class PassNoise:
    """The shared errors' standard deviation, and the length of their Gaussian correlation in reference cells.
    Land in the footprint spoils a measurement: all its error variance grows by `inshore` times the land's share."""

    std: Number
    length: Number
    inshore: Number = 0.0

    def growth(self, geometry: Geometry, points: Points, unit: float) -> Floats:
        """Each point's error variance over that in open water."""
        return 1 + float(self.inshore) * land_in_view(geometry, points, unit)

    def widths(self, geometry: Geometry, unit: float) -> Floats:
        """The correlation scales in steps, rows and columns of a typical cell."""
        rows, columns = (self.length * unit / np.median(size) for size in (geometry.dy, geometry.dx))
        return np.array([MEMORY / geometry.step, rows, columns])


def covariance(scaled: Tensor, std: Tensor) -> Tensor:
    """The covariances (pairs, groups) of errors of size `std` (groups, n), at positions in correlation scales."""
    time, north, east = (torch.sub(*ends(axis)).square() for axis in scaled.unbind(-1))
    return (-0.5 * (time + north + east)).clamp(min=-30).exp() * torch.mul(*ends(std))


def mixing(geometry: Geometry, position: Floats, widths: Floats) -> tuple[scipy.sparse.csr_array, NDArray[np.uint64]]:
    """The matrix (points, knots) that makes shared errors of unit size from white noise, and each knot's label."""
    spacing = KNOTS * widths
    around = max(round(geometry.shape[1] / spacing[2]), 1)
    if geometry.periodic:
        spacing[2] = geometry.shape[1] / around
    low, share = np.divmod(position / spacing, 1)
    distance = np.abs(share[..., None] - np.arange(-1, 3))
    splines = (2 - distance) ** 3 - 4 * (1 - distance).clip(0) ** 3
    splines /= np.linalg.norm(splines, axis=2, keepdims=True)
    weights = np.einsum("pt,py,px->ptyx", *splines.transpose(1, 0, 2)).ravel()

    cells, home = np.unique(low.astype(np.int64), axis=0, return_inverse=True)
    knots = cells[:, None] + np.argwhere(np.ones((4, 4, 4)))
    if geometry.periodic:
        knots[..., 2] %= around
    labels, column = np.unique(label_of(knots.reshape(-1, 3)), return_inverse=True)
    columns, starts = column.reshape(knots.shape[:2])[home.ravel()].ravel(), 64 * np.arange(len(position) + 1)
    return scipy.sparse.csr_array((weights, columns, starts), (len(position), len(labels))), labels
