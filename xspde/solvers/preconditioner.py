"""A sparse inverse Cholesky factor of the observations' covariance (Vecchia's approximation).

Each observation is regressed on its nearest predecessors in a random order. The stationary kernel knows no coast,
so this only preconditions the exact solve.
"""

import math

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_cdt
from torch import Tensor

from xspde.nearby import Tree
from xspde.prior import passes, sites
from xspde.prior.continents import covariates_at
from xspde.prior.elimination import last_whitened
from xspde.prior.lattice import NARROWEST
from xspde.prior.sparse import Sparse
from xspde.prior.stationary import Kernel, Stationary, scales
from xspde.problem import Floats, Geometry
from xspde.solvers.evidence import Evidence

NEIGHBOURS = 30
# Small enough for a block's matrices to stay in the cache.
BLOCK = 512
GROWTH = 1.3
# Paths are traced this many steps each way, and continued straight beyond.
SPAN = 5
# The line to a neighbour is searched for land at this many places.
SIGHTINGS = 9
# Neighbours are sought upstream and downstream if one step's drift exceeds this share of the correlation length.
CARRIED = 0.25
# In that search, a correlation time counts as this many lengths. With less, a slow field's neighbours can all lie at
# one place, and the iterations stall.
TIME_WEIGHT = 2
# Only a station's own record takes a strong static map out of its value, so this many neighbours come from there. That
# can halve the iterations. It is done where under the second share of the cells is observed, since it slows images.
OWN, FEW_PLACES = 2, 0.25


def _first(index: NDArray[np.integer], count: int) -> NDArray[np.integer]:
    """The first `count` entries of each row that are not -1, and then those that are."""
    return np.take_along_axis(index, np.argsort(index < 0, axis=1, kind="stable")[:, :count], 1)


def predecessors(scaled: Floats, count: int) -> NDArray[np.integer]:
    """For each point, up to `count` near points that come before it, then -1s, and last the point itself."""
    found = np.full((len(scaled), count + 1), -1)
    found[:, -1] = np.arange(len(scaled))
    start = 0
    while start < len(scaled):
        stop = min(max(math.ceil(start * GROWTH), count + 1), len(scaled))
        tree = Tree(scaled[:stop], leaf=32)
        near = tree.query(scaled[start:stop], min(count + 6, stop))[1].reshape(stop - start, -1)
        near[near >= np.arange(start, stop)[:, None]] = -1
        near = _first(near, count)
        found[start:stop, : near.shape[1]] = near
        start = stop
    return found


def with_own_record(found: NDArray[np.integer], position: Floats) -> NDArray[np.integer]:
    """The `predecessors` that were `found`, with those nearest in time at a point's own place for the furthest."""
    own = predecessors(position * np.array([0.01 / (np.ptp(position[:, 0]) + 1), 1, 1]), OWN)[:, :-1]
    own[(own[:, :, None] == found[:, None]).any(2)] = -1
    return np.c_[_first(np.c_[own, found[:, :-1]], found.shape[1] - 1), found[:, -1]]


def at_few_places(position: Floats, cells: int) -> bool:
    """Whether the points return time and again to a few of that many `cells`, as those of stations do."""
    places = len(np.unique(sites.labels(position)))
    return places < min(FEW_PLACES * cells, len(position) / (2 * OWN))


def in_sight(geometry: Geometry, place: Floats, index: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Whether open water joins each place (points, 2) to its neighbours. The kernel is far off where it does not."""
    clear, low = np.ones(index.shape, bool), np.floor(place.min(0)).astype(int)
    sea = geometry.domain[geometry.cells(low, np.ceil(place.max(0)).astype(int) + 1)]
    if sea.all():
        return clear
    place = (place - low).astype(np.float32)
    offshore, line = distance_transform_cdt(sea)[*np.rint(place).astype(int).T], place[index] - place[:, None]
    point, other = np.nonzero(np.abs(line).max(2) >= np.maximum(offshore, 1)[:, None])
    start, line = place[point], line[point, other]
    for share in np.arange(1, SIGHTINGS + 1) / (SIGHTINGS + 1):
        clear[point, other] &= sea[*np.rint(start + share * line).astype(int).T]
    return clear


class Neighbourhoods:
    """Which observations each one is regressed on, and what their covariance needs that Θ does not change."""

    def __init__(self, geometry: Geometry, evidence: Evidence, unit: float, prior: Stationary, like: Tensor) -> None:
        position, box, (time, length) = evidence.position, evidence.box, scales(prior.main)
        size = geometry.cell_sizes(position, unit)
        size[:, 1:] = np.maximum(size[:, 1:], NARROWEST * size[:, :0:-1])
        order = np.random.default_rng(0).permutation(len(position))
        drift = np.array([0, *prior.drift]) * (math.hypot(*prior.drift) > CARRIED * length)
        scaled = (position * np.median(size, 0) - position[:, :1] * drift) / [time / TIME_WEIGHT, length, length]
        found = predecessors(scaled[order], NEIGHBOURS)
        if at_few_places(position, int(geometry.sea[geometry.cells(box.start[1:], box.stop[1:])].sum())):
            found = with_own_record(found, position[order])
        index = np.empty_like(found)
        index[order] = order[np.where(found < 0, found[:, -1:], found)]
        used = np.empty(found.shape, bool)
        used[order] = found >= 0
        used &= in_sight(geometry, position[:, 1:], index)
        self.index, self.used = (torch.from_numpy(v).to(like.device) for v in (index, used))
        self.position, self.size = (torch.from_numpy(v).to(like) for v in (position - position.mean(0), size))
        starts = np.arange(len(position) + 1) * index.shape[1]
        numbered = scipy.sparse.csr_array((np.arange(index.size), index.ravel(), starts), (len(position),) * 2)
        self.rows, self.columns = Sparse.of(numbered, self.index), Sparse.of(numbered.T, self.index)
        self.covariates = torch.from_numpy(covariates_at(prior.covariates, geometry, position, unit)).to(like)
        self.shared = [
            [torch.from_numpy(v).to(like) for v in (part.widths, np.sqrt(part.variance))] for part in evidence.shared
        ]


class Preconditioner:
    """Approximately (H Q⁻¹ Hᵀ + R)⁻¹. To follow the main term's Θ it takes the `paths` (points, 2 SPAN + 1, 2) of the
    water through each point, in cells of the grid, and the relative size `scale` (points,) of that term there."""

    def __init__(self, near: Neighbourhoods, kernel: Kernel, variance: Tensor, paths: Tensor, scale: Tensor) -> None:
        rows = []
        for start in range(0, len(variance), BLOCK):
            block = slice(start, start + BLOCK)
            index, used, size = near.index[block], near.used[block], near.size[block, None]
            offset = near.position[index] - near.position[block, None]
            along = SPAN - offset[..., :1]
            leg = along.floor().clamp(0, 2 * SPAN - 1)
            row = (index * (2 * SPAN + 1) + leg[..., 0].long()).flatten()
            before, after = (paths.flatten(0, 1).index_select(0, row + i).view(*index.shape, 2) for i in (0, 1))
            moved = offset[..., 1:] + before.lerp(after, along - leg)
            covariance = kernel.pairs(offset * size, moved * size[..., 1:], scale[index], near.covariates[index])
            for widths, std in near.shared:
                covariance += passes.covariance(offset / widths, std[index])
            rows.append(last_whitened(covariance, variance[index], used))
        entries = torch.cat(rows).flatten()
        self._root = Sparse(near.rows.columns, near.rows.starts, entries)
        self._transposed = Sparse(near.columns.columns, near.columns.starts, entries[near.columns.weights])

    def __call__(self, residual: Tensor) -> Tensor:
        return self._transposed @ (self._root @ residual)
