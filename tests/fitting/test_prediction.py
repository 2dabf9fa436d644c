import numpy as np
import pytest
import torch
from solvers.problems import patch

from xspde.fitting.gaps import TARGETS
from xspde.fitting.limits import Limits
from xspde.fitting.prediction import draw_batch, predict
from xspde.fitting.unknowns import Family, Unknowns
from xspde.prior.stationary import Kernel
from xspde.problem import Sample

DOUBLE = torch.zeros(0, dtype=torch.float64)


def dense(kernel, unknowns, batch):
    """The negative log-likelihoods of a target and of a neighbour, by plain algebra."""
    targets, neighbours = [], []
    for covariance, value, used in zip(kernel(batch.offset), batch.value, batch.used, strict=True):
        nugget = unknowns.noise() ** 2 + 3e-6 * covariance[-TARGETS, -TARGETS]
        covariance = covariance + nugget * torch.eye(len(value))
        known, wanted = used[:-TARGETS].nonzero()[:, 0], used[-TARGETS:].nonzero()[:, 0] - TARGETS
        block, cross = covariance[known][:, known], covariance[known][:, wanted]
        weights = torch.linalg.solve(block, cross)
        variance = covariance.diagonal()[wanted] - (weights * cross).sum(0)
        targets.append(((value[wanted] - value[known] @ weights) ** 2 / variance + variance.log()).mean() / 2)
        neighbours.append((block.logdet() + value[known] @ torch.linalg.solve(block, value[known])) / 2)
    return torch.stack(targets).mean(), torch.stack(neighbours).sum() / batch.used[:, :-TARGETS].sum()


@pytest.mark.parametrize("count", [40, 400])
@pytest.mark.parametrize("which", [0, 1], ids=["targets", "neighbours"])
def test_a_likelihood_and_its_gradient_match_dense_algebra(count, which):
    samples = [Sample(*patch((6, 20, 20), count, land=False))]
    batch, _ = draw_batch(samples, 1e4, (4, 8), 6, np.random.default_rng(0), DOUBLE, Limits.of(samples, 1e4))
    unknowns = Unknowns.start(Family(1, 2.0), Limits.of(samples, 1e4))
    found, expected = (way(Kernel(unknowns.prior(), DOUBLE), unknowns, batch)[which] for way in (predict, dense))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)
    gradients = (torch.autograd.grad(value, unknowns.free)[0] for value in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-7)
