"""Many small symmetric matrices, kept as their lower triangles row by row: (pairs, groups).

That halves the work, and with the groups last, picking a pair copies a whole row.
"""

import math

import torch
from torch import Tensor

from xspde.prior import compiled

# Reading between the nodes of the kernel's tables lowers a matrix's eigenvalues by up to this share of the variance.
TABLE_ERROR = 1.5e-4


def ends(values: Tensor) -> tuple[Tensor, Tensor]:
    """Values (groups, n) at the row and at the column of each pair."""
    rows = values.T.contiguous()
    row, column = torch.tril_indices(len(rows), len(rows), device=values.device)
    return rows.index_select(0, row), rows.index_select(0, column)


def unpacked(pairs: Tensor) -> Tensor:
    """The whole matrices (groups, n, n)."""
    index = torch.arange(math.isqrt(2 * len(pairs)), device=pairs.device)
    high, low = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return pairs.index_select(0, (high * (high + 1) // 2 + low).flatten()).T.unflatten(1, high.shape)


def last_whitened(pairs: Tensor, noise: Tensor, used: Tensor) -> Tensor:
    """The last rows (groups, n) of the inverse Cholesky factors, with `noise` (groups, n) added to the diagonals and
    only the `used` points. Where a matrix is not positive definite, the last point stands alone."""
    index = torch.arange(used.shape[1], device=pairs.device)
    on_diagonal = index * (index + 3) // 2
    pairs = pairs * torch.mul(*ends(used.to(pairs)))
    pairs[on_diagonal] = pairs[on_diagonal] * (1 + TABLE_ERROR) + noise.T
    alone = (index == index[-1]) * pairs[-1, :, None].rsqrt()
    if compiled.serves(pairs[:, :1]):
        rows = compiled.last_whitened(pairs, len(index))
        return torch.where(rows.sum(1, keepdim=True).isfinite(), rows, alone)
    root, failed = torch.linalg.cholesky_ex(unpacked(pairs))
    last = (index == index[-1]).to(pairs).expand_as(noise)
    rows = torch.linalg.solve_triangular(root.mT, last[..., None], upper=True)[..., 0]
    return torch.where(failed[:, None] > 0, alone, rows)
