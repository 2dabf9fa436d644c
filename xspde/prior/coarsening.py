"""Coarser copies of a grid with land, which never join what land keeps apart."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from xspde.problem import Floats

# How far a cell cut off from its own block looks for a neighbouring block to join.
ADOPTION_ROUNDS = 4


@dataclass(frozen=True)
class Mesh:
    """Cells (y, x), and how open each face is, from 0 to 1: `north` (y - 1, x) and `east` (y, x - 1)."""

    sea: NDArray[np.bool_]
    north: Floats
    east: Floats

    @classmethod
    def of(cls, sea: NDArray[np.bool_]) -> Mesh:
        return cls(sea, (sea[1:] & sea[:-1]) * 1.0, (sea[:, 1:] & sea[:, :-1]) * 1.0)

    def faces(self) -> list[tuple[NDArray, NDArray, Floats]]:
        """For each axis, the cells on either side of the open faces, and the openness."""
        cell = np.arange(self.sea.size).reshape(self.sea.shape)
        sides = ((cell[:-1], cell[1:], self.north), (cell[:, :-1], cell[:, 1:], self.east))
        return [(a[w > 0], b[w > 0], w[w > 0]) for a, b, w in sides]

    def basins(self) -> NDArray[np.integer]:
        """A label for each connected body of water."""
        a, b, _ = map(np.concatenate, zip(*self.faces(), strict=True))
        return _components(a, b, self.sea.size).reshape(self.sea.shape)


def _components(a: NDArray, b: NDArray, size: int) -> NDArray:
    return connected_components(scipy.sparse.coo_array((np.ones(len(a)), (a, b)), (size, size)), directed=False)[1]


def _owners(mesh: Mesh) -> NDArray[np.integer]:
    """The 2 x 2 block that stands for each cell, or -1. A block keeps only its largest connected piece."""
    rows, columns = np.indices(mesh.sea.shape).reshape(2, -1)
    block = rows // 2 * (mesh.sea.shape[1] // 2) + columns // 2
    a, b, _ = map(np.concatenate, zip(*mesh.faces(), strict=True))
    within = block[a] == block[b]
    piece = _components(a[within], b[within], mesh.sea.size)
    merit = np.where(mesh.sea.ravel(), np.bincount(piece)[piece] * mesh.sea.size + piece.astype(np.int64), -1)
    best = np.zeros(mesh.sea.size // 4, np.int64)
    np.maximum.at(best, block, merit)
    owner = np.where(merit == best[block], block, -1)
    source, target = np.r_[a, b], np.r_[b, a]
    for _ in range(ADOPTION_ROUNDS):
        adopt = (owner[target] < 0) & (owner[source] >= 0)
        owner[target[adopt]] = owner[source[adopt]]
    return owner


def halve(mesh: Mesh) -> tuple[Mesh, scipy.sparse.csr_array]:
    """The mesh of 2 x 2 blocks, and the interpolation from it: bilinear in open water, and never across land."""
    height, width = mesh.sea.shape[0] // 2, mesh.sea.shape[1] // 2
    owner, size = _owners(mesh), mesh.sea.size
    owned = np.flatnonzero(owner >= 0)
    interpolate = scipy.sparse.csr_array((np.ones(len(owned)), (owned, owner[owned])), (size, height * width))
    north, east = np.zeros((2, height * width))
    for a, b, openness in mesh.faces():
        both = (owner[a] >= 0) & (owner[b] >= 0)
        a, b, openness = a[both], b[both], openness[both]
        low, high = np.sort([owner[a], owner[b]], axis=0)
        for coarse, across in ((north, high - low == width), (east, (high - low == 1) & (high % width > 0))):
            np.add.at(coarse, low[across], openness[across] / 2)
        share = scipy.sparse.csr_array((np.full(2 * len(a), 0.25), (np.r_[a, b], np.r_[b, a])), (size, size))
        interpolate = (share + scipy.sparse.diags_array(1 - share.sum(1))) @ interpolate
    sea = np.bincount(owner[owned], minlength=height * width).reshape(height, width) > 0
    north, east = (v.reshape(height, width).clip(max=1) for v in (north, east))
    return Mesh(sea, north[:-1], east[:, :-1]), interpolate
