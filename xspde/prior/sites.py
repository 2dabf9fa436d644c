"""Errors that last at one station.

A real station stands on a slope, in a town or by a road, and its instrument has a bias. So it differs from its cell by
about the same amount at all times. Taken for signal, that offset would spread to the cells around it.
"""

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from xspde.prior.noise import label_of
from xspde.prior.triangles import ends
from xspde.problem import Floats, Points

# Places are told apart to this share of a cell.
FINEST = 2**-10
# The scales of a Gaussian that stands for the offsets in the preconditioner, where stations in one cell are merged.
WIDTHS = np.array([np.inf, 0.1, 0.1])


def at_sites(points: Points) -> NDArray[np.bool_]:
    """Which points are of stations, and have no stated error."""
    fixed = np.array([source.startswith("stations") for source in points.sources], bool)
    return np.asarray(fixed[points.source] & np.isnan(points.error))


def labels(position: Floats) -> NDArray[np.uint64]:
    """A number for each point, which it shares with those at its place."""
    return label_of(np.rint(position[:, 1:] / FINEST).astype(np.int64))


def mixing(position: Floats) -> tuple[scipy.sparse.csr_array, NDArray[np.uint64]]:
    """The matrix (points, sites) that gives each point its site's offset, and each site's label."""
    found, site = np.unique(labels(position), return_inverse=True)
    return scipy.sparse.csr_array((np.ones(len(site)), site, np.arange(len(site) + 1)), (len(site), len(found))), found


def covariance(place: Tensor, std: Tensor) -> Tensor:
    """The covariances (pairs, groups) of offsets of size `std` (groups, n), at places (groups, n, 2) in cells."""
    north, east = (torch.sub(*ends(axis)).abs() < FINEST / 2 for axis in place.unbind(-1))
    return (north & east) * torch.mul(*ends(std))
