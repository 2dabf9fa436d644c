"""Trains a learned baseline for a given time, and maps with it in sliding windows."""

import copy
import time
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from baselines.networks import WINDOW
from xspde.problem import Floats, Points

CROP, BATCH = 40, 2  # small, since on a CPU the number of steps is what limits the training
LEARNING_RATE = 2e-3
VALIDATIONS = 8  # in one training; the weights of the best are kept
VALIDATION_DAYS = 2 * WINDOW
# The middle days of a window have observations on both sides, and count most in the loss and in the map.
DAY_WEIGHTS = torch.hann_window(WINDOW + 2, periodic=False)[1:-1, None, None] ** 2


def binned(points: Points, shape: tuple[int, ...]) -> Tensor:
    """The mean of the observations nearest to each cell, and NaN where there are none."""
    cell = np.ravel_multi_index(tuple(np.rint(points.position).astype(int).T), shape, mode="clip")
    total, count = (np.bincount(cell, weights, np.prod(shape)) for weights in (points.value, None))
    return torch.tensor(total / np.where(count, count, np.nan), dtype=torch.float32).reshape(shape)


@dataclass(frozen=True)
class Learned:
    """A network that works on departures from the training period's mean profile, scaled to unit variance."""

    network: nn.Module
    level: Tensor
    scale: Tensor

    def _solve(self, observed: Tensor) -> Tensor:
        return self.network(observed.nan_to_num(), observed.isfinite().float())

    @torch.no_grad()
    def map(self, observed: Tensor, stride: int = 1) -> Floats:
        self.network.eval()
        observed = (observed - self.level) / self.scale
        total, weight = torch.zeros_like(observed), torch.zeros(len(observed), 1, 1)
        for start in range(0, len(observed) - WINDOW + 1, stride):
            days = slice(start, start + WINDOW)
            total[days] += DAY_WEIGHTS * self._solve(observed[None, days])[0]
            weight[days] += DAY_WEIGHTS
        return (self.level + self.scale * total / weight).numpy()

    def loss(self, observed: Tensor, truth: Tensor) -> Tensor:
        """The weighted squared error of the field and of its gradient, for scaled windows."""
        self.network.train()
        error = self._solve(observed) - truth
        return sum((DAY_WEIGHTS * part**2).mean() for part in (error, 2 * error.diff(dim=-1), 2 * error.diff(dim=-2)))


def _crops(field: Tensor, rng: np.random.Generator) -> Tensor:
    sizes = np.minimum((WINDOW, CROP, CROP), field.shape)
    corners = rng.integers(np.array(field.shape) - sizes + 1, size=(BATCH, 3))
    return torch.stack([field[tuple(map(slice, corner, corner + sizes, strict=True))] for corner in corners])


def train(network: nn.Module, truth: Floats, observed: Tensor, noise: float, seconds: float, seed: int) -> Learned:
    """Adam with a cosine decay over `seconds`. Every crop of the truth is seen through another crop of the pattern."""
    rng, field = np.random.default_rng(seed), torch.tensor(truth)
    level = field.mean((0, 2), keepdim=True)
    model = Learned(network, level, (field - level).std())
    scaled = ((field - level) / model.scale)[:-VALIDATION_DAYS]
    optimizer = torch.optim.Adam(network.parameters())
    start, checks, best = time.monotonic(), 0, (np.inf, network.state_dict())
    while checks < VALIDATIONS:
        done = min((time.monotonic() - start) / seconds, 1.0)
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(20 * done + 0.05, (1 + np.cos(np.pi * done)) / 2)
        target = _crops(scaled, rng)
        seen = (target + noise / model.scale * torch.randn_like(target)).where(_crops(observed, rng).isfinite(), np.nan)
        optimizer.zero_grad()
        model.loss(seen, target).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        optimizer.step()
        if int(done * VALIDATIONS) > checks:
            checks = int(done * VALIDATIONS)
            error = np.mean((model.map(observed[-VALIDATION_DAYS:], stride=5) - truth[-VALIDATION_DAYS:]) ** 2)
            if error < best[0]:
                best = error, copy.deepcopy(network.state_dict())
    network.load_state_dict(best[1])
    return model
