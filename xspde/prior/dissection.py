"""Exact solves and log-determinants for a symmetric nine-point stencil, by nested dissection.

Grid lines cut the lattice into tiles of 4, 8, 16, ... cells. The inside of every tile of one size is eliminated in
one batched product, so a solve is a few dozen tensor operations and about 120 multiplications a cell, whatever the
coefficients, and land costs nothing. Vectors are kept in elimination order, in `size` slots: the nodes, and some
padding that makes the tiles of a level equally large.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from xspde.once import once
from xspde.prior import compiled
from xspde.prior.sparse import Sparse

SMALLEST_TILE = 4
# Below this many nodes one dense inverse is faster than further levels.
ROOT_NODES = 150
# On several threads, torch's LU of a batch of matrices with 150 rows or more hangs or is wrong (pytorch#142815).
LARGEST_BATCHED = 64


@dataclass(frozen=True)
class Level:
    """The tiles of one size. They fill slots `start` to `stop` of `size`, `inner` each, and `rim` lists the later slots
    that each one touches."""

    start: int
    stop: int
    size: int
    inner: int
    rim: Tensor
    to_later: Sparse
    edges: Tensor
    edge_cells: tuple[Tensor, Tensor]
    child_rows: Tensor
    child_columns: Tensor


@dataclass(frozen=True)
class Packing:
    """Each tile's inner size, rim size and first slot, all the rims end to end, and which entries of each level's
    blocks count."""

    sizes: NDArray
    rims: NDArray
    kept: list[NDArray]


def _rank(group: NDArray, groups: int) -> tuple[NDArray, int]:
    """Each entry's place within its group, and the largest group's size."""
    counts = np.bincount(group, minlength=groups)
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(counts.cumsum() - counts, counts)
    return rank, int(counts.max(initial=0))


class Dissection:
    """The elimination order for nodes at (`rows`, `columns`), joined by edges from `first` to `second`."""

    def __init__(self, rows: NDArray, columns: NDArray, first: NDArray, second: NDArray, device: torch.device) -> None:
        self.slot = np.full(len(rows), -1, np.int64)
        self.size = 0
        spans = []
        side = SMALLEST_TILE
        while (self.slot < 0).any():
            left = self.slot < 0
            if left.sum() <= ROOT_NODES:
                side *= 2**16
            _, tile = np.unique((rows + 1) // side * 2**20 + (columns + 1) // side, return_inverse=True)
            inside = left & ((rows + 1) % side > 0) & ((columns + 1) % side > 0)
            if inside.any():
                tiles = int(tile.max()) + 1
                rank, inner = _rank(tile[inside], tiles)
                self.slot[inside] = self.size + tile[inside] * inner + rank
                spans.append((self.size, inner, tile))
                self.size += tiles * inner
            side *= 2
        low, high = np.sort([self.slot[first], self.slot[second]], axis=0)
        self.levels = self._link(spans, low, high, device)

    @once
    def packing(self) -> Packing:
        """The tiles without their padding, which is a third of the work in open water and more along coasts."""
        is_node = np.zeros(self.size, bool)
        is_node[self.slot] = True
        sizes, rims, kept = [], [], []
        for level in self.levels:
            inner, rim = is_node[level.start : level.stop].reshape(-1, level.inner), level.rim.numpy()
            on_rim = (rim > 0) & inner.any(1, keepdims=True)
            tiles = np.c_[inner.sum(1), on_rim.sum(1), np.arange(level.start, level.stop, level.inner)]
            sizes.append(tiles[inner.any(1)])
            rims.append(rim[on_rim].astype(np.uint32))
            kept.append(inner[:, :, None] & np.c_[inner, on_rim][:, None])
        return Packing(np.concatenate(sizes), np.concatenate(rims), kept)

    def _link(self, spans: list, low: NDArray, high: NDArray, device: torch.device) -> list[Level]:
        """Find each tile's rim, and where the edges and the smaller tiles' Schur complements go in its matrix."""
        levels = []
        child_rim, child_tile = np.zeros((0, 0), np.int64), None
        for start, inner, tile in spans:
            tiles = int(tile.max()) + 1
            stop = start + tiles * inner
            parent = np.zeros(len(child_rim), np.int64)
            if child_tile is not None:
                parent[child_tile] = tile
            edges = np.flatnonzero((low >= start) & (low < stop))
            owner = (low[edges] - start) // inner
            touched = np.r_[owner * self.size + high[edges], (parent[:, None] * self.size + child_rim)[child_rim >= 0]]
            keys = np.unique(touched[touched % self.size >= stop])
            rim_tile, rim_slot = np.divmod(keys, self.size)
            rank, width = _rank(rim_tile, tiles)
            rim = np.full((tiles, width), -1)
            rim[rim_tile, rank] = rim_slot
            # One more row and column take what padding would otherwise add to a real entry.
            side = inner + width + 1

            def place(tile: NDArray, slot: NDArray) -> NDArray:
                on_rim = inner + np.r_[rank, 0][np.searchsorted(keys, tile * self.size + slot)]  # noqa: B023
                return np.select([slot < 0, slot < stop], [side - 1, (slot - start) % inner], on_rim)  # noqa: B023

            a, b, child = place(owner, low[edges]), place(owner, high[edges]), place(parent[:, None], child_rim)
            to_later = scipy.sparse.csr_array(
                (np.ones(len(keys)), (rim_slot - stop, rim_tile * (inner + width) + inner + rank)),
                shape=(self.size - stop, tiles * (inner + width)),
            )
            arrays = (rim.clip(0), edges, (owner * side + a) * side + b, (owner * side + b) * side + a)
            rim_, edges_, upper, lower, child_rows, child_columns = (
                torch.from_numpy(v).to(device) for v in (*arrays, (parent[:, None] * side + child) * side, child)
            )
            pull = Sparse.of(to_later, rim_)
            pull = Sparse(pull.columns, pull.starts)
            levels.append(
                Level(start, stop, self.size, inner, rim_, pull, edges_, (upper, lower), child_rows, child_columns)
            )
            child_rim, child_tile = rim, tile
        return levels


class Factor:
    """The factors of a stack of symmetric matrices, real or complex, given by `diagonal` (stack, size) and the
    entries `off` (stack, edges). `logdet` (stack,) is log|det|, computed on request and differentiable."""

    def __init__(self, order: Dissection, diagonal: Tensor, off: Tensor, *, logdet: bool = False) -> None:
        self._order = order
        self.logdet = diagonal.real.new_zeros(len(diagonal))
        blocks = []
        schur = diagonal.new_zeros(len(diagonal), 0)
        for level in order.levels:
            (tiles, width), inner = level.rim.shape, level.inner
            side = inner + width + 1
            front = diagonal.new_zeros(len(diagonal), tiles * side * side)
            for cells in level.edge_cells:
                front.index_add_(1, cells, off[:, level.edges])
            front.index_add_(1, (level.child_rows[..., None] + level.child_columns[:, None]).flatten(), schur)
            front = front.unflatten(1, (tiles, side, side))
            own = diagonal[:, level.start : level.stop].unflatten(1, (tiles, inner))
            pivot = front[..., :inner, :inner] + torch.diag_embed(own)
            if logdet:
                self.logdet = self.logdet + _by_lu(lambda m: torch.linalg.slogdet(m)[1], pivot).sum(1)
            inverse = _by_lu(lambda m: torch.linalg.inv_ex(m)[0], pivot)
            outward = -front[..., inner:-1, :inner] @ inverse
            schur = (front[..., inner:-1, inner:-1] + outward @ front[..., :inner, inner:-1]).flatten(1)
            blocks.append(torch.cat([inverse, outward.mT], 3).detach())
        self._blocks = list(zip(*(block.unbind() for block in blocks), strict=True))
        self._packed: dict[int, NDArray] = {}

    def arrays(self, which: int) -> tuple[NDArray, NDArray, NDArray]:
        """Matrix number `which` as the compiled loops take it."""
        packing = self._order.packing
        if which not in self._packed:
            entries = (block.numpy()[kept] for block, kept in zip(self._blocks[which], packing.kept, strict=True))
            self._packed[which] = np.concatenate([*entries, np.zeros(2 * compiled.GROUP, np.float32)])
        return packing.sizes, packing.rims, self._packed[which]

    def solve(self, right: Tensor, which: int = 0) -> Tensor:
        """Solve matrix number `which` for the columns of `right` (size, batch)."""
        if compiled.serves(right):
            return compiled.substitute(*self.arrays(which), right)
        x = right.clone(memory_format=torch.contiguous_format)
        batch, pending = x.shape[1], []
        for level, block in zip(self._order.levels, self._blocks[which], strict=True):
            own = x[level.start : level.stop].view(-1, level.inner, batch)
            product = _transposed_product(block, own)
            if level.stop < level.size:
                x[level.stop :].add_(level.to_later @ product.reshape(-1, batch))
            pending.append((level, block[..., level.inner :].mT, own, product[:, : level.inner]))
        for level, up, own, partial in reversed(pending):
            if level.stop < level.size:
                around = x.index_select(0, level.rim.view(-1)).view(*level.rim.shape, batch)
                torch.add(partial, _transposed_product(up, around), out=own)
            else:
                own.copy_(partial)
        return x


def _by_lu(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """`function` of matrices (stack, tiles, n, n), for one that takes their LU factors."""
    if not matrices.is_cpu or matrices.shape[-1] <= LARGEST_BATCHED:
        return function(matrices)
    return torch.stack([function(matrix) for matrix in matrices.flatten(0, 1)]).unflatten(0, matrices.shape[:2])


def _transposed_product(matrices: Tensor, columns: Tensor) -> Tensor:
    # MKL is up to seven times slower when the result has few columns than when it has few rows.
    return torch.bmm(matrices.mT, columns) if columns.shape[2] >= 16 else torch.bmm(columns.mT, matrices).mT
