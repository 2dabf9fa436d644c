"""The paper's own solver: the gradient that it is given, and that it learns from it."""

import numpy as np
import pytest
import torch
from solvers.problems import patch, solver_of

from xspde import tutorial
from xspde.prior.stationary import Component
from xspde.solvers import paper

VARIANCE = torch.tensor(0.3, dtype=torch.float64)


@pytest.fixture
def problem():
    """A term with land, a random augmented state, and gridded observations."""
    geometry, window, points = patch((paper.STEPS, 5, 6), 80)
    solver = solver_of(Component(1.0, 0.3, 1.0, 0.0, 1))
    system = solver.system(geometry, window, points, 0.0, VARIANCE)
    term, generator = system.main, torch.Generator().manual_seed(0)
    state = 0.3 * torch.randn(paper.STEPS, paper.FIELDS, *term.lattice.shape, generator=generator, dtype=torch.float64)
    return term, state, *(image[-paper.STEPS :] for image in paper.gridded(term, system.readers[0], system.values))


def dense_curvature(term, state, seen):
    """Half the second derivative of J in x, times the errors' variance."""
    lattice, cells = term.lattice, seen.numel()
    basis = lattice.vector(torch.eye(cells, dtype=torch.float64).view(cells, *seen.shape)) * lattice.root_area
    root = paper.energy(term, state[:, 0], state)[1].whiten(basis.permute(1, 2, 0)).flatten(0, 1)
    return seen.flatten().diag() + VARIANCE * root.T @ root


def test_the_gradient_weighs_the_prior_against_the_noise(problem):
    term, state, observed, seen = problem
    found = paper.cost_gradient(term, state, observed, seen, VARIANCE)[0]
    expected = dense_curvature(term, state, seen) @ state[:, 0].flatten() - (seen * observed).flatten()
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-8)


def test_training_sees_how_a_step_changes_the_next_gradient(problem):
    term, state, observed, seen = problem
    pull, trial = state[:, 1], state.clone().requires_grad_()
    (paper.cost_gradient(term, trial, observed, seen, VARIANCE)[0] * pull).sum().backward()
    expected = dense_curvature(term, state, seen) @ pull.flatten()
    np.testing.assert_allclose(trial.grad[:, 0].flatten(), expected, atol=1e-8)


def test_short_training_maps_a_field_that_is_far_wider_than_its_windows(hasty, monkeypatch):
    for name, value in {"DEFAULT_STEPS": 40, "SIDE": 6}.items():
        monkeypatch.setattr(f"xspde.fitting.paper.{name}", value)
    truth = tutorial.drifting(18, 30)
    truth = truth.copy(data=truth.values + np.linspace(-4, 4, 30) * float(truth.std()))
    obs = tutorial.clouds(truth, cover=0.5, size=1, noise=0.05)
    mapped = truth.spde.interpolate(obs, model=truth.spde.fit(sampling=obs, network="paper"))
    assert ((mapped - truth) ** 2).mean() ** 0.5 < 0.3 * truth.std()
