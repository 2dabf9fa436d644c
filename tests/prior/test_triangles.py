import numpy as np
import pytest
import torch

from xspde.prior import compiled
from xspde.prior.stationary import Component, Kernel, Stationary
from xspde.prior.triangles import TABLE_ERROR, ends, last_whitened, unpacked


def test_pairs_unpack_to_the_outer_product():
    values = torch.randn(5, 7, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(unpacked(torch.mul(*ends(values))), values[:, None] * values[:, :, None])


@pytest.mark.parametrize("available", [False, compiled.AVAILABLE])
@pytest.mark.parametrize(("groups", "count"), [(1, 1), (3, 2), (16, 9), (37, 31)])
def test_the_last_whitened_row_is_the_dense_one_or_stands_alone(groups, count, available, monkeypatch):
    monkeypatch.setattr(compiled, "AVAILABLE", available)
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
