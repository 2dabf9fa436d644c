"""Sparse matrices that multiply a batch of columns on any device, and are differentiable in their entries."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from xspde.prior import compiled


@dataclass(frozen=True)
class Sparse:
    """Compressed rows. `starts` has one entry a row; without `weights` every entry is one."""

    columns: Tensor
    starts: Tensor
    weights: Tensor | None = None

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray, like: Tensor) -> Self:
        rows = matrix.tocsr()
        columns, starts = (
            torch.from_numpy(v.astype(np.int32)).to(like.device) for v in (rows.indices, rows.indptr[:-1])
        )
        return cls(columns, starts, torch.from_numpy(rows.data).to(like))

    def __matmul__(self, dense: Tensor) -> Tensor:
        if dense.is_complex():
            return torch.view_as_complex((self @ torch.view_as_real(dense).flatten(1)).unflatten(1, (-1, 2)))
        if (
            self.weights is not None
            and compiled.serves(dense)
            and not (self.weights.requires_grad and torch.is_grad_enabled())
        ):
            return compiled.multiply(compiled.arrays(self.columns, self.starts, self.weights), dense)
        # Several times faster than torch.sparse for narrow batches, and deterministic on a GPU.
        return torch.embedding_bag(dense.contiguous(), self.columns, self.starts, False, 0, False, self.weights)[0]
