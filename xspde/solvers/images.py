"""Filters on a lattice's images (..., y, x) that give land no weight."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from xspde.prior.lattice import Lattice

# Each basin costs a pass of the network, so only this many are steered, and none under this share of the sea.
MOST_BASINS, SMALLEST_BASIN = 4, 0.03


def _gaussian(count: int, width: float, like: Tensor) -> Tensor:
    index = torch.arange(count, device=like.device, dtype=like.dtype)
    return (-0.5 * ((index[:, None] - index) / max(width, 0.1)) ** 2).clamp(min=-40).exp()


def blur(image: Tensor, sea: Tensor, cells: float, steps: float = 0.0) -> Tensor:
    """A Gaussian mean over the sea, with these standard deviations. The first axis is time."""
    rows, columns = (_gaussian(count, cells, image) for count in sea.shape)
    image = rows @ (image * sea) @ columns * (sea / (rows @ sea @ columns).clamp(min=1e-6))
    if not steps:
        return image
    weights = _gaussian(len(image), steps, image)
    return (weights / weights.sum(1, keepdim=True) @ image.flatten(1)).view(image.shape)


def slopes(image: Tensor, sea: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The differences along y and x for a cell, and the Laplacian, with no flux at a coast or an edge."""
    north = pad(image.diff(dim=-2) * (sea[1:] * sea[:-1]), (0, 0, 1, 1))
    east = pad(image.diff(dim=-1) * (sea[:, 1:] * sea[:, :-1]), (1, 1))
    curvature = north.diff(dim=-2) + east.diff(dim=-1)
    return (north[..., 1:, :] + north[..., :-1, :]) / 2, (east[..., 1:] + east[..., :-1]) / 2, curvature


class Basins:
    """A lattice's large bodies of water, filtered one at a time so that nothing passes between them."""

    def __init__(self, lattice: Lattice) -> None:
        label, sea = lattice.mesh.basins(), lattice.mesh.sea
        sizes = np.bincount(label[sea], minlength=1)
        first, *others = np.argsort(-sizes, kind="stable")[:MOST_BASINS]
        large = [first, *(basin for basin in others if sizes[basin] > SMALLEST_BASIN * sea.sum())]
        self.masks = [lattice.tensor(sea & (label == basin)) for basin in large]
        self.sea = torch.stack(self.masks).sum(0)

    def blur(self, image: Tensor, cells: float, steps: float = 0.0) -> Tensor:
        first, *others = (blur(image, mask, cells, steps) for mask in self.masks)
        return sum(others, first)

    def slopes(self, image: Tensor) -> tuple[Tensor, ...]:
        parts = zip(*(slopes(image, mask) for mask in self.masks), strict=True)
        return tuple(sum(others, first) for first, *others in parts)
