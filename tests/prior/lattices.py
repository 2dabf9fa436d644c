"""Small lattices, and their operators written out as dense float64 matrices by another route than the package's."""

import itertools

import numpy as np
import torch

from xspde.prior.advection import TOWARDS_COAST
from xspde.prior.lattice import Lattice
from xspde.prior.spde import Parameters
from xspde.prior.stationary import unit_tensor
from xspde.problem import Geometry, Window

DOUBLE = torch.empty(0, dtype=torch.float64)


def lattice_of(sea, dy=1.0, dx=1.0, factor=1, like=DOUBLE):
    sizes = (np.broadcast_to(size, sea.shape) for size in (dy, dx))
    return Lattice(Geometry(1.0, *sizes, sea), Window((0, 0, 0), (1, *sea.shape)), factor, 1.0, like)


def ragged_lattice(seed, shape=(6, 7), land=0.15, like=DOUBLE):
    rng = np.random.default_rng(seed)
    return lattice_of(rng.random(shape) > land, *rng.uniform(0.7, 1.4, (2, *shape)), like=like)


def random_parameters(lattice, steps, seed):
    generator = torch.Generator().manual_seed(seed)
    a, b, c, d, e, f, g = torch.randn(7, steps, *lattice.shape, generator=generator, dtype=torch.float64)
    diffusion = (0.3 * b).exp()[:, None] * torch.stack(unit_tensor(0.4 * c, 0.4 * d), 1)
    return Parameters(0.3 * (0.3 * a).exp(), diffusion, 0.7 * torch.stack([e, f], 1), (0.3 * g).exp())


def dense(operator, lattice, steps):
    """The matrix of an operator on states, over the sea cells in row-major order."""
    count = len(lattice.nodes)
    slots = torch.from_numpy(lattice.order.slot)
    basis = torch.zeros(steps, lattice.size, steps * count, dtype=torch.float64)
    basis[:, slots] = torch.eye(steps * count, dtype=torch.float64).view(steps, count, -1)
    return operator(basis)[:, slots].reshape(steps * count, -1)


def dense_stencil(lattice, damping, diffusion):
    """κ² - ∇·H∇ from its energy, square by square, scaled by the root of the cells' areas."""
    (height, width), sea = lattice.shape, lattice.mesh.sea
    aspect, unit = lattice.dx / lattice.dy, torch.eye(sea.size, dtype=torch.float64).view(height, width, -1)
    tensor = torch.stack([diffusion[0] * aspect, diffusion[1], diffusion[2] / aspect])
    energy = torch.zeros(sea.size, sea.size, dtype=torch.float64)
    for y, x in itertools.product(range(height - 1), range(width - 1)):
        yy, xy, xx = tensor[:, y : y + 2, x : x + 2].mean((1, 2))
        ups = [(unit[y + 1, c] - unit[y, c]) * (sea[y + 1, c] and sea[y, c]) for c in (x, x + 1)]
        rights = [(unit[r, x + 1] - unit[r, x]) * (sea[r, x + 1] and sea[r, x]) for r in (y, y + 1)]
        for column, up in zip((x, x + 1), ups, strict=True):
            energy = energy + yy * up.outer(up) * (1 if column in (0, width - 1) else 0.5)
        for row, right in zip((y, y + 1), rights, strict=True):
            energy = energy + xx * right.outer(right) * (1 if row in (0, height - 1) else 0.5)
        if sea[y : y + 2, x : x + 2].all():
            cross = (sum(ups) / 2).outer(sum(rights) / 2)
            energy = energy + xy * (cross + cross.T)
    root = (lattice.dy * lattice.dx).sqrt().flatten()
    return (energy / root.outer(root) + damping.flatten().diag())[lattice.nodes][:, lattice.nodes]


def dense_transport(lattice, velocity, fading):
    """Tent functions around each cell's departure point."""
    (height, width), nodes = lattice.shape, lattice.nodes
    move = (velocity / torch.stack([lattice.dy, lattice.dx])).flatten(1)[:, nodes]
    reach = lattice.reach[lattice.order.slot]
    move = move * (TOWARDS_COAST * reach / move.abs().amax(0)).clamp(max=1)
    rows, columns = (torch.from_numpy(v) for v in np.divmod(nodes, width))
    y, x = (rows - move[0]).clamp(0, height - 1), (columns - move[1]).clamp(0, width - 1)
    tents = (1 - (y[:, None] - rows).abs()).clamp(min=0) * (1 - (x[:, None] - columns).abs()).clamp(min=0)
    root = (lattice.dy * lattice.dx).sqrt().flatten()[nodes]
    beyond = (rows - move[0] - y).abs() + (columns - move[1] - x).abs()
    return (root * (-fading * beyond).exp())[:, None] * tents / root


def dense_root(lattice, theta, order, alpha, colour=None, fading=0.0):
    steps, count = len(theta.forcing), len(lattice.nodes)
    blocks = []
    for damping, diffusion in zip(theta.damping, theta.diffusion, strict=True):
        base = damping ** (2 / alpha)
        values, vectors = torch.linalg.eigh(dense_stencil(lattice, base, diffusion * 2 / alpha * base / damping))
        blocks.append(vectors * (1 + values ** (alpha / 2)) @ vectors.T)
    difference = torch.block_diag(*blocks)
    for t in range(1, steps):
        difference[t * count : (t + 1) * count, (t - 1) * count : t * count] = -dense_transport(
            lattice, theta.advection[t], fading
        )
    whiten = torch.linalg.matrix_power(difference, order)
    if colour is not None:
        whiten = torch.block_diag(*[dense_stencil(lattice, torch.ones_like(lattice.dy), colour[0])] * steps) @ whiten
    return whiten / theta.forcing.flatten(1)[:, lattice.nodes].reshape(-1, 1)


def dense_precision(*arguments):
    root = dense_root(*arguments)
    return root.T @ root
