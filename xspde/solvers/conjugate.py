"""Preconditioned conjugate gradients on a batch of right-hand sides."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

MOST_ITERATIONS = 1000
# What float32 can reach, relative to the right-hand side.
FINEST = 200


class ConvergenceWarning(UserWarning):
    """The exact solver stopped before it met its tolerance."""


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    tolerance: float,
    limit: int | None = None,
) -> Tensor:
    """Solve for each column of `right` until the root mean square of its residual is below `tolerance`.

    For observations, that residual is about the error left in the map. It jumps about in plain conjugate gradients,
    so the result is the running combination of iterates that makes it least. A column that is done stands still, and
    so does not depend on the others. The only value that leaves the device is whether all are done. With a `limit`
    on the iterations, stopping short is meant, and gives no warning.
    """
    precision = torch.finfo(right.dtype)
    goal = (right.square().sum(0) * (FINEST * precision.eps) ** 2).clamp(min=tolerance**2 * len(right))

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return torch.where(active & (bottom > precision.tiny), top / bottom, 0)

    solution, residual = torch.zeros_like(right), right
    best, left = solution, residual
    direction, energy = torch.zeros_like(right), right.new_zeros(right.shape[1])
    for _ in range(limit or MOST_ITERATIONS):
        active = left.square().sum(0) > goal
        if tolerance and not active.any():
            return best
        smoothed = precondition(residual)
        previous, energy = energy, (residual * smoothed).sum(0)
        direction = smoothed.addcmul(direction, ratio(energy, previous))
        image = multiply(direction)
        length = ratio(energy, (direction * image).sum(0))
        solution, residual = solution.addcmul(direction, length), residual.addcmul(image, -length)
        change = residual - left
        share = ratio(-(left * change).sum(0), change.square().sum(0))
        best, left = best.lerp(solution, share), left.addcmul(change, share)
    if limit is None and (excess := float((left.square().sum(0) / goal).max().sqrt())) > 1:
        warnings.warn(
            f"The solver's residual is still {excess:.2g} times its tolerance after {MOST_ITERATIONS} iterations, so "
            "the map may be inexact. The observations may be far less noisy than the model can follow: give a larger "
            "noise=, or fit a model to these data. If the field moves across land, pass barrier=False.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return best
