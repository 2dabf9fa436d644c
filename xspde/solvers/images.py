"""Filters on a lattice's images (..., y, x) that give land no weight."""

import torch
from torch import Tensor
from torch.nn.functional import pad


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
