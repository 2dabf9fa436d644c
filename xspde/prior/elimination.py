"""Cholesky's elimination of many small matrices, which are kept as in `triangles`.

On a CPU each SIMD lane takes one matrix. At this size that is several times faster than LAPACK.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from xspde.prior import compiled
from xspde.prior.compiled import GROUP, jit
from xspde.prior.triangles import on_diagonal, unpacked, with_nugget

with suppress(ImportError):
    from xspde.prior.lanes import add_scaled, load, store, zero

# Reading between the nodes of the kernel's tables lowers a matrix's eigenvalues by up to this share of the variance.
TABLE_ERROR = 1.5e-4


def eliminated(pairs: Tensor, known: int) -> tuple[Tensor, Tensor, Tensor]:
    """The Schur complements (groups, m, m) of the matrices' first `known` rows, those rows' log-determinants, and
    whether they are positive definite. Where they are not, the first two are finite and mean nothing."""
    if compiled.reads(pairs):
        rest, logdet, sound = _Eliminate.apply(pairs, known)
        return unpacked(rest), logdet, sound
    whole = unpacked(pairs)
    block, alone = whole[:, :known, :known], torch.eye(known).to(pairs)
    # A failed factor would spread NaN through the gradient, so a first pass finds the matrices to leave out.
    sound = torch.linalg.cholesky_ex(block.detach())[1] == 0
    root = torch.linalg.cholesky_ex(torch.where(sound[:, None, None], block, alone))[0]
    whitened = torch.linalg.solve_triangular(root, whole[:, :known, known:], upper=False)
    return whole[:, known:, known:] - whitened.mT @ whitened, 2 * root.diagonal(dim1=1, dim2=2).log().sum(1), sound


def last_whitened(pairs: Tensor, noise: Tensor, used: Tensor) -> Tensor:
    """The last rows (groups, n) of the inverse Cholesky factors, with `noise` (groups, n) added to the diagonals and
    only the `used` points. Where a matrix is not positive definite, the last point stands alone."""
    count, diagonal = used.shape[1], on_diagonal(used.shape[1], pairs.device)
    last = (diagonal == diagonal[-1]).to(pairs).expand_as(noise)
    pairs = with_nugget(pairs, noise + TABLE_ERROR * pairs[diagonal].T, used)
    if compiled.reads(pairs):
        roots = _factors(pairs, count)
        lanes = np.empty((len(roots), count, GROUP), np.float32)
        _last_rows(roots, lanes)
        rows = _from_lanes(lanes, len(noise)).T
        sound = (rows[:, -1] > 0) & rows.sum(1).isfinite()
    else:
        root, failed = torch.linalg.cholesky_ex(unpacked(pairs))
        rows, sound = torch.linalg.solve_triangular(root.mT, last[..., None], upper=True)[..., 0], failed == 0
    return torch.where(sound[:, None], rows, last * pairs[-1, :, None].rsqrt())


class _Eliminate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pairs: Tensor, known: int) -> tuple[Tensor, Tensor, Tensor]:
        count = math.isqrt(2 * len(pairs))
        ctx.roots, ctx.known = _factors(pairs, known), known
        ctx.rest = np.flatnonzero(np.tril_indices(count)[1] >= known)
        ctx.pivots = on_diagonal(count, pairs.device)[:known].numpy()
        rest, reciprocals = (_from_lanes(ctx.roots[:, rows], pairs.shape[1]) for rows in (ctx.rest, ctx.pivots))
        sound = reciprocals[-1] > 0
        ctx.mark_non_differentiable(sound)
        return rest, -2 * torch.where(sound, reciprocals, 1).log().sum(0), sound

    @staticmethod
    def backward(ctx: Any, rest: Tensor, logdet: Tensor, _: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        slopes = np.zeros_like(ctx.roots)
        slopes[:, ctx.rest], slopes[:, ctx.pivots] = _in_lanes(rest), _in_lanes(2 * logdet[None])
        _factorise_backwards(ctx.roots, ctx.known, slopes)
        return _from_lanes(slopes, len(logdet)), None


def _in_lanes(values: Tensor) -> NDArray:
    """A copy of values (rows, groups) as (blocks, rows, GROUP). Spare lanes hold zeros."""
    padded = torch.nn.functional.pad(values.detach(), (0, -values.shape[1] % GROUP))
    return padded.unflatten(1, (-1, GROUP)).transpose(0, 1).clone(memory_format=torch.contiguous_format).numpy()


def _from_lanes(lanes: NDArray, groups: int) -> Tensor:
    return torch.from_numpy(lanes).transpose(0, 1).flatten(1)[:, :groups]


def _factors(pairs: Tensor, known: int) -> NDArray:
    """In lanes, the factors' first `known` columns and what is left of the others. A factor's diagonal holds the
    reciprocals, which are 0 from the first pivot that is not positive."""
    roots = _in_lanes(pairs)
    _factorise(roots, known)
    return roots


@jit
def _factorise(roots: NDArray, known: int) -> None:
    for block in range(len(roots)):
        root, sound = roots[block], np.ones(GROUP, np.bool_)
        for i in range(int(math.sqrt(2 * len(root)))):
            own = i * (i + 1) // 2
            for j in range(i + 1):
                other, total = j * (j + 1) // 2, zero()
                for k in range(min(j, known)):
                    total = add_scaled(total, load(root, own + k), load(root, other + k))
                total = add_scaled(load(root, own + j), -1, total)
                store(root, own + j, add_scaled(zero(), load(root, other + j), total) if j < min(i, known) else total)
            for lane in range(GROUP if i < known else 0):
                sound[lane] &= root[own + i, lane] > 0
                root[own + i, lane] = 1 / np.sqrt(root[own + i, lane]) if sound[lane] else 0


@jit
def _factorise_backwards(roots: NDArray, known: int, slopes: NDArray) -> None:
    """Turn `slopes` in the factors' entries, on their diagonals in the logarithms, into those in the matrices'."""
    for block in range(len(roots)):
        root, slope = roots[block], slopes[block]
        for i in range(int(math.sqrt(2 * len(root))) - 1, -1, -1):
            own = i * (i + 1) // 2
            for j in range(i, -1, -1):
                other, found = j * (j + 1) // 2, load(slope, own + j)
                if j < known:
                    reciprocal = load(root, other + j)
                    if j < i:
                        lost = add_scaled(zero(), load(root, own + j), found)
                        store(slope, other + j, add_scaled(load(slope, other + j), -1, lost))
                    else:
                        found = add_scaled(zero(), 0.5, add_scaled(zero(), reciprocal, found))
                    found = add_scaled(zero(), reciprocal, found)
                    store(slope, own + j, found)
                found = add_scaled(zero(), -1, found)
                for k in range(min(j, known)):
                    store(slope, own + k, add_scaled(load(slope, own + k), found, load(root, other + k)))
                    store(slope, other + k, add_scaled(load(slope, other + k), found, load(root, own + k)))


@jit
def _last_rows(roots: NDArray, rows: NDArray) -> None:
    for block in range(len(roots)):
        root, row, count = roots[block], rows[block], rows.shape[1]
        store(row, count - 1, load(root, len(root) - 1))
        for j in range(count - 2, -1, -1):
            total = zero()
            for i in range(j + 1, count):
                total = add_scaled(total, load(root, i * (i + 1) // 2 + j), load(row, i))
            store(row, j, add_scaled(zero(), load(root, j * (j + 3) // 2), add_scaled(zero(), -1, total)))
