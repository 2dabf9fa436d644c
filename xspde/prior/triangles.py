"""Many small symmetric matrices, kept as their lower triangles row by row: (pairs, groups).

That halves the work, and with the groups last, picking a pair copies a whole row.
"""

import math

import torch
from torch import Tensor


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


def on_diagonal(count: int, device: torch.device) -> Tensor:
    """Which pairs of `count` points are of a point with itself."""
    index = torch.arange(count, device=device)
    return index * (index + 3) // 2


def with_nugget(pairs: Tensor, nugget: Tensor, used: Tensor) -> Tensor:
    """Covariances of the `used` points (groups, n) alone, with `nugget` (groups, n) added to the diagonals."""
    return (pairs * torch.mul(*ends(used.to(pairs)))).index_add(0, on_diagonal(used.shape[1], pairs.device), nugget.T)
