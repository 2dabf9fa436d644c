"""Carrying a field along with the flow for one step, by reading it where each cell's water came from.

This stays outside the implicit step, so it is stable at any speed, moves every scale at the flow's velocity, and
leaves the log-determinant alone.
"""

import torch
from torch import Tensor

from xspde.prior.lattice import Lattice
from xspde.prior.sparse import Sparse


def displacement(lattice: Lattice, velocity: Tensor) -> Tensor:
    """The move (steps, 2, slots) in lattice cells for a velocity (steps, 2, y, x), cut short of any coast."""
    move = lattice.vector(velocity / torch.stack([lattice.dy, lattice.dx]))
    return move * (lattice.reach / move.abs().amax(1, keepdim=True).clamp(min=1e-6)).clamp(max=1)


def transport(lattice: Lattice, velocity: Tensor) -> tuple[list[Sparse], list[Sparse]]:
    """For each step of `velocity`, the bilinear transport matrix and its transpose."""
    (height, width), size = lattice.shape, lattice.size
    up, right = displacement(lattice, velocity).unbind(1)
    y, x = (lattice.cell // width - up).clamp(0, height - 1), (lattice.cell % width - right).clamp(0, width - 1)
    row, column = y.detach().floor().clamp(max=height - 2), x.detach().floor().clamp(max=width - 2)
    y, x, corner = y - row, x - column, row.long() * width + column.long()
    source = lattice.slot[torch.stack([corner, corner + 1, corner + width, corner + width + 1], -1)]
    weights = torch.stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x], -1)
    weights = (weights * (lattice.root_area * lattice.is_node)[:, None] / lattice.root_area[source]).flatten(1)

    source = source.flatten(1).int()
    slots = torch.arange(size, dtype=torch.int32, device=source.device)
    forward = [Sparse(columns, 4 * slots, entries) for columns, entries in zip(source, weights.unbind(), strict=True)]
    ordered, order = source.sort(stable=True)
    starts = torch.searchsorted(ordered, slots.expand(len(source), -1).contiguous(), out_int32=True)
    transposed = zip((order // 4).int(), starts, weights.gather(1, order).unbind(), strict=True)
    return forward, [Sparse(*matrix) for matrix in transposed]
