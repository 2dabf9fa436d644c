import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from prior.lattices import DOUBLE, ragged_lattice, random_parameters

from xspde.patches.hardware import torch_threads
from xspde.prior import compiled
from xspde.prior.dissection import Factor
from xspde.prior.sparse import Sparse


def stencil(lattice, seed):
    diagonal, off = lattice.diffusion(*random_parameters(lattice, 2, seed).diffusion.to(lattice.like).unbind(1))
    return diagonal + 0.1, off


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(2, 40), st.sampled_from([0, 0.1, 0.5, 0.9, 1]), st.integers(0, 99))
def test_solves_and_logdet_match_dense_for_any_shape_and_land(height, width, land, seed):
    lattice = ragged_lattice(seed, (height, width), land)
    diagonal, off = stencil(lattice, seed)
    matrix = diagonal[1].diag()
    matrix[lattice.first, lattice.second] = matrix[lattice.second, lattice.first] = off[1]
    factor = Factor(lattice.order, diagonal, off, logdet=True)
    right = torch.from_numpy(np.random.default_rng(seed).standard_normal((lattice.size, 3)))
    torch.testing.assert_close(matrix @ factor.solve(right, 1), right)
    torch.testing.assert_close(factor.logdet[1], 2 * torch.linalg.cholesky(matrix).diagonal().log().sum())


@pytest.mark.parametrize(("side", "like"), [(76, torch.empty(0)), (150, DOUBLE)])
def test_large_tiles_are_factored_alike_on_one_thread_and_on_two(side, like):
    lattice = ragged_lattice(0, (side, side), land=0, like=like)
    assert max(level.inner for level in lattice.order.levels) >= 150
    right = torch.randn(lattice.size, 3, generator=torch.Generator().manual_seed(0)).to(like)
    results = []
    for threads in (1, 2):
        with torch_threads(threads):
            factor = Factor(lattice.order, *stencil(lattice, 0), logdet=True)
            results.append((factor.solve(right, 1), factor.logdet))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(not compiled.AVAILABLE, reason="Numba is not installed")
@pytest.mark.parametrize("batch", [1, compiled.GROUP])
def test_the_compiled_loops_agree_with_torch(batch, monkeypatch):
    lattice = ragged_lattice(0, (33, 45), like=torch.empty(0))
    factor, refine = Factor(lattice.order, *stencil(lattice, 0)), Sparse.of(lattice.refine, lattice.like)
    right = torch.randn(lattice.size, batch, generator=torch.Generator().manual_seed(0))
    assert compiled.serves(right)
    fast = refine @ factor.solve(right, 1)
    monkeypatch.setattr(compiled, "AVAILABLE", False)
    torch.testing.assert_close(fast, refine @ factor.solve(right, 1), rtol=1e-4, atol=1e-4)
