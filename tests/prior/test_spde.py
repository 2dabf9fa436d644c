from dataclasses import replace

import numpy as np
import pytest
import torch
from prior.lattices import dense, dense_precision, dense_root, lattice_of, ragged_lattice, random_parameters

from xspde.prior import compiled
from xspde.prior.spde import Parameters, Spde, smoother

STEPS = 3


def relative(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("alpha", [2, 4])
def test_precision_covariance_and_logdet_match_dense_algebra(alpha, order, coloured):
    lattice = ragged_lattice(1, (7, 8), land=0.05)
    theta = random_parameters(lattice, STEPS, 2)
    colour = theta.diffusion[:1] if coloured else None
    spde = Spde(lattice, theta, STEPS, order, alpha, smoother(lattice, colour) if coloured else None, fading=0.3)
    expected = dense_precision(lattice, theta, order, alpha, colour, 0.3)
    assert lattice.reach.max() > 0
    assert relative(dense(spde.precision, lattice, STEPS), expected) < 1e-10
    # Q itself is too ill-conditioned for its inverse to serve as the reference.
    draw = dense_root(lattice, theta, order, alpha, colour, 0.3).inverse()
    assert relative(dense(spde.covariance, lattice, STEPS), draw @ draw.T) < 1e-8
    assert float(spde.logdet()) == pytest.approx(float(expected.logdet()), rel=1e-8)


@pytest.mark.parametrize("alpha", [1, 1.5, 2.5, 3, 3.7])
def test_a_fractional_power_matches_the_dense_matrix_power(alpha):
    lattice = ragged_lattice(3)
    theta = random_parameters(lattice, STEPS, 4)
    spde, expected = Spde(lattice, theta, STEPS, 1, alpha, None), dense_precision(lattice, theta, 1, alpha)
    precision, covariance = (dense(product, lattice, STEPS) for product in (spde.precision, spde.covariance))
    assert relative(precision, expected) < 0.01
    assert relative(covariance, expected.inverse()) < 0.01
    assert relative(covariance @ precision, torch.eye(len(precision))) < 1e-6
    assert float(spde.logdet()) == pytest.approx(float(precision.logdet()), rel=1e-7)


@pytest.mark.parametrize(("alpha", "order"), [(2, 1), (2, 2), (4, 1), (4, 2)])
@pytest.mark.parametrize("quantity", ["logdet", "energy", "variance"])
def test_gradients_match_dense_algebra(alpha, order, quantity):
    lattice = ragged_lattice(5, (6, 6), land=0.03)
    theta = random_parameters(lattice, STEPS, 6)
    leaves = [field.requires_grad_() for field in vars(theta).values()]
    spde, matrix = Spde(lattice, theta, STEPS, order, alpha, None), dense_precision(lattice, theta, order, alpha)
    state = torch.randn(STEPS, lattice.size, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    state = state * lattice.is_node[:, None]
    vector = state[:, lattice.order.slot].flatten()
    found, expected = {
        "logdet": lambda: (spde.logdet(), matrix.logdet()),
        "energy": lambda: ((state * spde.precision(state)).sum(), vector @ matrix @ vector),
        "variance": lambda: ((state * spde.covariance(state)).sum(), vector @ torch.linalg.solve(matrix, vector)),
    }[quantity]()
    gradients = (torch.autograd.grad(value, leaves, materialize_grads=True) for value in (found, expected))
    for mine, reference in zip(*gradients, strict=True):
        torch.testing.assert_close(mine, reference, rtol=1e-5, atol=1e-6 * max(1, float(reference.abs().max())))


def uniform(lattice, velocity, damping=0.05, diffusion=0.3):
    ones = torch.ones(1, *lattice.shape, dtype=torch.float64)
    tensor = torch.stack([diffusion * ones, 0 * ones, diffusion * ones], 1)
    return Parameters(damping * ones, tensor, torch.stack([v * ones for v in velocity], 1), ones)


def released(lattice, theta, steps, alpha, cell):
    impulse = torch.zeros(steps, *lattice.shape, dtype=torch.float64)
    impulse[(0, *cell)] = 1
    state = Spde(lattice, theta, steps, 1, alpha, None).draw(lattice.vector(impulse)[..., None])
    return lattice.image(state[..., 0] / lattice.root_area)


@pytest.mark.parametrize("alpha", [2, 4])
@pytest.mark.parametrize("velocity", [(0.0, 3.0), (-1.5, 1.0)])
def test_a_blob_drifts_at_the_velocity_m_in_true_lengths(velocity, alpha):
    lattice = lattice_of(np.ones((41, 41), bool), dy=1.0, dx=2.0)
    blob = released(lattice, uniform(lattice, velocity), 7, alpha, (20, 20))[-1]
    centre = [float((blob * axis).sum() / blob.sum()) - 20 for axis in torch.from_numpy(np.indices((41, 41)))]
    assert [centre[0] / 6, 2 * centre[1] / 6] == pytest.approx(velocity, abs=0.02)


@pytest.mark.parametrize("alpha", [1, 2, 3, 4])
def test_no_wave_grows_under_strong_advection(alpha):
    lattice = lattice_of(np.ones((9, 9), bool))
    theta = uniform(lattice, (0.0, 0.0))
    theta = replace(theta, advection=30 * random_parameters(lattice, 1, 0).advection)
    draw = dense(Spde(lattice, theta, 2, 1, alpha, None).draw, lattice, 2)
    step = draw[81:, :81] @ draw[:81, :81].inverse()
    assert torch.linalg.eigvals(step).abs().max() < 1 / 1.04


@pytest.mark.parametrize("factor", [1, 2, 4, 8])
@pytest.mark.parametrize("wall", ["straight", "diagonal"])
def test_nothing_crosses_a_wall_one_cell_wide(wall, factor):
    rows, columns = np.indices((32, 32))
    side = columns - 13 if wall == "straight" else columns - rows + 2
    lattice = lattice_of(side != 0, factor=factor)
    field = released(lattice, uniform(lattice, (0.0, 9.0), diffusion=20.0), 4, 2, (-1, 0))[-1]
    fine = (lattice.refine @ lattice.vector(field).numpy()).reshape(32, 32)
    assert fine[side < 0].max() > 1e-5
    assert np.abs(fine[side > 0]).max() == 0


def test_diffusion_conserves_mass_on_uneven_cells_with_land():
    lattice = ragged_lattice(7, (12, 12))
    theta = replace(random_parameters(lattice, 1, 0), advection=None, damping=torch.full((1, 12, 12), 0.25).double())
    mass = (released(lattice, theta, 4, 2, np.argwhere(lattice.mesh.sea)[40]) * lattice.dy * lattice.dx).sum((1, 2))
    torch.testing.assert_close(mass[1:] / mass[:-1], torch.full((3,), 1 / 1.25).double())


@pytest.mark.skipif(not compiled.AVAILABLE, reason="Numba is not installed")
@pytest.mark.parametrize("batch", [1, compiled.GROUP])
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_the_compiled_march_agrees_with_torch(order, moving, batch, monkeypatch):
    lattice = ragged_lattice(7, (9, 11), like=torch.empty(0))
    theta = Parameters(*(field.float() for field in vars(random_parameters(lattice, STEPS, 8)).values()))
    colour = smoother(lattice, theta.diffusion[:1])
    spde = Spde(lattice, theta if moving else replace(theta, advection=None), STEPS, order, 2, colour)
    x = torch.randn(STEPS, lattice.size, batch, generator=torch.Generator().manual_seed(0))
    assert compiled.serves(x[0])
    with torch.no_grad():
        found = spde.covariance(x)
        monkeypatch.setattr(compiled, "AVAILABLE", False)
        assert relative(found, spde.draw(spde.draw_transposed(x))) < 1e-5
