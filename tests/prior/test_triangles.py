import numpy as np
import pytest
import torch

from xspde.prior.elimination import TABLE_ERROR, eliminated, last_whitened
from xspde.prior.stationary import Component, Kernel, Stationary
from xspde.prior.triangles import ends, unpacked


def test_pairs_unpack_to_the_outer_product():
    values = torch.randn(5, 7, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(unpacked(torch.mul(*ends(values))), values[:, None] * values[:, :, None])


@pytest.mark.parametrize(("groups", "count", "known"), [(1, 2, 1), (5, 7, 4), (16, 9, 8), (37, 40, 31)])
def test_an_elimination_and_its_gradient_are_the_dense_ones(groups, count, known, either_code):
    torch.manual_seed(count)
    root = torch.randn(groups, count, 2 * count)
    pairs = (root @ root.mT)[:, *torch.tril_indices(count, count)].T.requires_grad_()
    whole = unpacked(pairs.double())
    block, cross = whole[:, :known, :known], whole[:, :known, known:]
    expected = whole[:, known:, known:] - cross.mT @ torch.linalg.solve(block, cross), block.logdet()
    *found, sound = eliminated(pairs, known)
    assert sound.all()
    for value, dense in zip(found, expected, strict=True):
        torch.testing.assert_close(value, dense.float(), rtol=1e-4, atol=1e-4)
        weights = torch.randn_like(value)
        gradients = (torch.autograd.grad((v * weights).sum(), pairs, retain_graph=True)[0] for v in (value, dense))
        torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_a_matrix_that_cannot_be_eliminated_is_named_and_spoils_no_other(either_code):
    pairs = torch.tensor([[2.0, 1, 2, 1, 1, 3], [1, 2, 1, 1, 1, 3], [0, 0, 0, 0, 0, 0]]).T.requires_grad_()
    rest, logdet, sound = eliminated(pairs, 2)
    assert sound.tolist() == [True, False, False]
    assert [rest[0].item(), logdet[0].item()] == pytest.approx([7 / 3, np.log(3)])
    (gradient,) = torch.autograd.grad(((rest[:, 0, 0] + logdet) * sound).sum(), pairs)
    assert gradient[:, 0].all()
    assert not gradient[:, 1:].any()


@pytest.mark.parametrize(("groups", "count"), [(1, 1), (3, 2), (16, 9), (37, 31)])
def test_the_last_whitened_row_is_the_dense_one_or_stands_alone(groups, count, either_code):
    rng = np.random.default_rng(count)
    root = rng.standard_normal((groups, count, count))
    matrices, noise, used = root @ root.mT, rng.uniform(0.5, 1, (groups, count)), rng.random((groups, count)) < 0.8
    used[:, -1] = used[0] = True
    matrices[0, -1, :-1] = matrices[0, :-1, -1] = 1000
    pairs = matrices[:, *np.tril_indices(count)].T
    found = last_whitened(torch.from_numpy(pairs).float(), torch.from_numpy(noise).float(), torch.from_numpy(used))

    whole = matrices * (used[:, None] & used[:, :, None]) + noise[:, None] * np.eye(count)
    whole += TABLE_ERROR * (whole - noise[:, None]) * np.eye(count)
    np.testing.assert_allclose(found[1:], np.linalg.inv(np.linalg.cholesky(whole[1:]))[:, -1], atol=1e-4)
    np.testing.assert_allclose(found[0], np.eye(count)[-1] / np.sqrt(whole[0, -1, -1]), rtol=1e-4)


@pytest.mark.parametrize("flow", [None, "x"])
def test_no_noiseless_point_stands_alone_under_any_prior(flow):
    rng = np.random.default_rng(0)
    for _ in range(40):
        rate, length, colour, spacing = 10 ** rng.uniform([-3, 0, -0.5, 0], [0, 1.5, 1.5, 1.5])
        prior = Stationary((Component(1.0, rate, length, colour, int(rng.integers(1, 3)), flow=flow),))
        position = torch.from_numpy(rng.uniform(-1, 1, (30, 31, 3)) * [rng.choice([0, 2]), spacing, spacing]).float()
        position[..., 0].round_()
        pairs = Kernel(prior, position).pairs(position)
        assert last_whitened(pairs, torch.zeros(30, 31), torch.ones(30, 31, dtype=bool))[:, :-1].any(1).all()
