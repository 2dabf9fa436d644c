"""Carrying a field along with the flow for one step, by reading it where each cell's water came from.

This stays outside the implicit step, so it is stable at any speed, moves every scale at the flow's velocity, and
leaves the log-determinant alone.
"""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from xspde.prior.lattice import Lattice
from xspde.prior.sparse import Sparse

# A step covers at most this share of the distance to the coast. More would shear the field there into small scales.
TOWARDS_COAST = 0.4


def displacement(lattice: Lattice, velocity: Tensor) -> Tensor:
    """The move (steps, 2, slots) in lattice cells for a velocity (steps, 2, y, x), cut short of any coast."""
    move = lattice.vector(velocity / torch.stack([lattice.dy, lattice.dx]))
    longest = torch.maximum(*move.abs().split(1, 1)).clamp(min=1e-6)
    return move * (TOWARDS_COAST * lattice.reach / longest).clamp(max=1)


def _origins(lattice: Lattice, velocity: Tensor, fading: float) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
    """The four slots around the place that each slot's water came from, that place's y and x between them, and the
    factor on the field there. All are (steps, slots).

    Water from beyond the lattice has the edge's value, which decays at the rate `fading` with each cell further out.
    """
    height, width = lattice.shape
    up, right = displacement(lattice, velocity).unbind(1)
    far_y, far_x = lattice.cell // width - up, lattice.cell % width - right
    y, x = far_y.clamp(0, height - 1), far_x.clamp(0, width - 1)
    kept = (-fading * ((far_y - y).abs() + (far_x - x).abs())).exp()
    row, column = y.detach().floor().clamp(max=height - 2), x.detach().floor().clamp(max=width - 2)
    corner, slot = row.long() * width + column.long(), lattice.slot.expand(len(row), -1)
    corners = [slot[:, offset:].gather(1, corner) for offset in (0, 1, width, width + 1)]
    return corners, y - row, x - column, kept * (lattice.root_area * lattice.is_node)


def departures(lattice: Lattice, velocity: Tensor, fading: float) -> tuple[Tensor, Tensor]:
    """The four slots that each slot's water came from, and their weights, as (steps, 4 slots)."""
    corners, y, x, kept = _origins(lattice, velocity, fading)
    below, above, roots = (1 - y) * kept, y * kept, lattice.root_area.expand_as(y)
    shares = below * (1 - x), below * x, above * (1 - x), above * x
    weights = [share / roots.gather(1, corner) for share, corner in zip(shares, corners, strict=True)]
    return torch.stack([corner.int() for corner in corners], -1).flatten(1), torch.stack(weights, -1).flatten(1)


@torch.enable_grad()
def velocity_gradient(lattice: Lattice, velocity: Tensor, fading: float, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The gradient of Σ a_t · T_t b_(t-1) in the velocity (steps, 2, y, x), over pairs of states a and b."""
    moving = velocity[1:].detach().requires_grad_()
    corners, y, x, kept = _origins(lattice, moving, fading)
    scaled = [(a[1:, :, 0], b[:-1, :, 0] / lattice.root_area) for a, b in pairs]
    p, q, r, s = (torch.stack([a * b.gather(1, corner) for a, b in scaled]).sum(0) for corner in corners)
    (gradient,) = torch.autograd.grad((p.lerp(q, x).lerp(r.lerp(s, x), y) * kept).sum(), moving)
    return torch.cat([torch.zeros_like(velocity[:1]), gradient])


def transport(source: Tensor, weights: Tensor) -> tuple[list[Sparse], list[Sparse]]:
    """For each step of the `departures`, the bilinear transport matrix and its transpose."""
    slots = torch.arange(source.shape[1] // 4, dtype=torch.int32, device=source.device)
    forward = [Sparse(columns, 4 * slots, entries) for columns, entries in zip(source, weights.unbind(), strict=True)]
    ordered, order = source.sort(stable=True)
    starts = torch.searchsorted(ordered, slots.expand(len(source), -1).contiguous(), out_int32=True)
    transposed = zip((order // 4).int(), starts, weights.gather(1, order).unbind(), strict=True)
    return forward, [Sparse(*matrix) for matrix in transposed]


def paths(lattice: Lattice, velocity: Tensor, steps: int, start: Tensor, span: int) -> Tensor:
    """How far the water at `start` (points, 3: lattice step, row, column) has moved, from `span` steps before to
    `span` steps after, as (points, 2 span + 1, 2) in lattice cells."""
    move = lattice.image(displacement(lattice, velocity)).transpose(0, 1)[None]
    extent = start.new_tensor([max(steps - 1, 1), lattice.shape[0] - 1, lattice.shape[1] - 1])
    legs: dict[int, list[Tensor]] = {}
    for direction in (-1, 1):
        where, legs[direction] = start, []
        for _ in range(span):
            # The velocity of step t carries the field from t - 1 to t.
            at = (where + start.new_tensor([(direction + 1) / 2, 0, 0])) * (2 / extent) - 1
            leg = grid_sample(move, at.flip(1)[None, None, None], padding_mode="border", align_corners=True)[
                0, :, 0, 0
            ].T
            where = where + direction * torch.cat([torch.ones_like(leg[:, :1]), leg], 1)
            legs[direction].append(where[:, 1:] - start[:, 1:])
    return torch.stack([*legs[-1][::-1], start[:, 1:] * 0, *legs[1]], 1)
