from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import MAIN, patch, solver_of

from xspde.fitting import assessment
from xspde.fitting.episode import Episode, Task
from xspde.fitting.learner import through_solve
from xspde.fitting.weights import SHIPPED, pretrained, untrained
from xspde.prior.stationary import Component
from xspde.problem import Points
from xspde.solvers.network import INPUTS, Block, initialise
from xspde.solvers.neural import Stepper, Trust

PATCH = patch((8, 16, 16), 250)


def neural(network=None, **trust):
    return solver_of(weights=(network or pretrained()).state_dict(), trust=Trust(**trust), error=0.1)


def test_untrained_it_is_the_exact_solver():
    maps = [solver.condition(*PATCH, 0.0).mean() for solver in (neural(untrained(0)), solver_of(error=0.1))]
    np.testing.assert_allclose(*maps, atol=0.02)


def test_with_no_trust_it_is_the_exact_solver():
    maps = [s.condition(*PATCH, 0.0).mean() for s in (neural(state=0, dynamics=0, forcing=0), solver_of(error=0.1))]
    np.testing.assert_array_equal(*maps)


def test_a_blend_lies_on_the_line_from_the_exact_map_to_the_steered_one():
    solvers = solver_of(error=0.1), neural(state=0, swirl=1.0), neural(state=0, swirl=1.0, blend=0.3)
    exact, steered, blended = (solver.condition(*PATCH, 0.0).mean()[:, PATCH[0].sea] for solver in solvers)
    assert np.linalg.norm(blended - exact - 0.3 * (steered - exact)) < 0.05 * np.linalg.norm(steered - exact)


def lasting_front(seed):
    """A solver, and the task of mapping a front that stays and is seen on one day in four."""
    geometry, window, _ = patch((12, 24, 24), land=False)
    rng, cells = np.random.default_rng(seed), np.argwhere(np.ones(window.shape)).astype(float)
    truth = 2 * np.tanh((cells[:, 1] - 12 - 2 * np.sin(cells[:, 2] / 3)) / 1.5)
    seen = (cells[:, 0] % 4 == 0) & (rng.random(len(cells)) < 0.6)
    points = Points.of(cells[seen], truth[seen] + 0.05 * rng.standard_normal(seen.sum()))
    components = Component(0.2, 0.8, 1.0, 0.8, order=1), Component(1.0, 1.0, 1.0, 10.0, 0)
    solver = solver_of(*components, drift=(0.0, 0.0), error=0.1, weights=pretrained().state_dict())
    return solver, Task(geometry, window, points, Points.of(cells[~seen], truth[~seen]), noisy=False)


def errors_at_targets(solver, task, neural=True):
    mapped = solver.condition(task.geometry, task.window, task.points, task.points.value.mean(), neural=neural).mean()
    return mapped[*task.targets.position.astype(int).T] - task.targets.value


@torch.no_grad()
def test_the_map_is_the_one_that_the_fit_judges():
    solver, task = lasting_front(0)
    outcome = assessment.run(pretrained(), [Episode(solver, task, torch.empty(0), judged=True)], solver.trust)
    judged, found = (outcome.steered + outcome.shift).numpy(), errors_at_targets(solver, task)
    assert np.linalg.norm(found - judged) < 0.1 * np.linalg.norm(judged)


@pytest.mark.parametrize("seed", range(2))
def test_a_lasting_front_is_not_lost_between_observations(seed):
    solver, task = lasting_front(seed)
    steered, exact = (np.linalg.norm(errors_at_targets(solver, task, neural)) for neural in (True, False))
    # Nothing moves, so the network can only lose. It loses a tenth, and over a half if it may take the front.
    assert steered < 1.25 * exact


def test_the_parameters_vary_in_space_and_time_and_stay_valid():
    fields = neural(swirl=1.0).condition(*PATCH, 0.0).parameters()
    for name, field in fields.items():
        open_water = field[:, 6:, 6:]
        assert min(np.ptp(open_water, axis=0).max(), np.ptp(open_water, axis=2).max()) > 1e-4 * np.abs(field).max(), (
            name
        )
    sea = PATCH[0].sea
    assert (fields["diffusion_xx"] * fields["diffusion_yy"] > fields["diffusion_xy"] ** 2)[:, sea].all()
    assert min(fields["damping"][:, sea].min(), fields["forcing"][:, sea].min()) > 0


def test_the_members_mean_tends_to_the_map():
    posterior = neural(swirl=1.0).condition(*PATCH, 0.0)
    members = posterior.members(range(64))[:, :, PATCH[0].sea]
    off = (members.mean(0) - posterior.mean()[:, PATCH[0].sea]) / members.std(0)
    assert np.sqrt(np.mean(off**2)) < 1.3 / 8


def test_the_south_is_the_north_with_highs_and_lows_swapped():
    geometry, window, points = PATCH
    north, south = (replace(geometry, latitude=np.full(geometry.shape, latitude)) for latitude in (40.0, -40.0))
    here = neural(swirl=1.0).condition(north, window, points, 0.0).mean()
    there = neural(swirl=1.0).condition(south, window, replace(points, value=-points.value), 0.0).mean()
    np.testing.assert_allclose(here, -there, atol=1e-3)


def test_the_gradient_through_an_exact_solve_matches_finite_differences(monkeypatch):
    monkeypatch.setattr("xspde.fitting.learner.ADJOINT", (1e-10, 200))
    system = solver_of().system(*patch(), 0.0, torch.empty(0, dtype=torch.float64))
    system, base = system.main_alone(system.states(0 * system.values)), system.main.stationary
    generator = torch.Generator().manual_seed(0)
    shifts = {name: 0.1 * v * torch.rand(v.shape, generator=generator).double() for name, v in vars(base).items()}
    pull = torch.randn(system.main.steps, system.main.lattice.size, 1, generator=generator).double()

    def solved(amount):
        steered = system.steered(
            replace(base, **{name: getattr(base, name) + amount * v for name, v in shifts.items()})
        )
        with torch.no_grad():
            weights = steered.solve(steered.values, 1e-11)
            return steered, weights, float((pull * steered.states(weights)[0]).sum())

    amount = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(through_solve(*solved(amount)[:2], pull), amount)
    assert float(gradient) == pytest.approx((solved(0.5001)[2] - solved(0.4999)[2]) / 2e-4, rel=1e-4)


def test_the_network_is_given_the_gradient_unless_it_is_hidden():
    solver = solver_of()
    system = solver.system(*PATCH, 0.0, torch.empty(0))
    weights = system.solve(system.values, 0.01)
    states = system.states(weights)
    stepper = Stepper(system, states, solver.prior, solver.error)
    seen, hidden = (
        stepper.trusting(Trust(gradient=g)).inputs(stepper.start(system, weights, states)) for g in (True, False)
    )
    assert int(((seen - hidden).abs().amax((0, 2, 3)) > 1e-3).sum()) == 6


def test_weights_without_the_inputs_for_flows_give_the_same_output():
    network, narrow = pretrained(), pretrained().state_dict()
    narrow["enter.weight"] = narrow["enter.weight"].unflatten(1, (4, INPUTS))[..., :-2].flatten(1)
    loaded = untrained(0)
    loaded.load_state_dict(narrow)
    inputs = torch.randn(3, INPUTS, 8, 8, generator=torch.Generator().manual_seed(0))
    found = loaded(inputs, None)[:2]
    inputs[:, -2:] = 0
    torch.testing.assert_close(found, network(inputs, None)[:2])


def test_the_shipped_weights_are_small():
    assert SHIPPED.stat().st_size < 5e6


@pytest.mark.parametrize("order", [1, 2])
def test_the_gradient_in_the_advection_matches_autograd(order):
    term = solver_of(replace(MAIN, order=order)).system(*patch(), 0.0, torch.empty(0, dtype=torch.float64)).main
    generator = torch.Generator().manual_seed(0)
    advection = torch.randn(term.steps, 2, *term.lattice.shape, generator=generator).double().requires_grad_()
    x = torch.randn(term.steps, term.lattice.size, 1, generator=generator).double()
    spde = term.steered(replace(term.stationary, advection=advection)).spde
    white = spde.draw_transposed(x)
    with torch.no_grad():
        found = spde.sensitivity(x)
    torch.testing.assert_close(found, (white, torch.autograd.grad(white.square().sum() / 2, advection)[0]))


@pytest.mark.parametrize(("factor", "flow"), [(1, None), (2, None), (1, "y")])
def test_the_network_does_not_see_through_a_wall(factor, flow):
    geometry, window, points = patch((8, 24, 24), 400, land=False)
    solver = solver_of(
        replace(MAIN, factor=factor, flow=flow), weights=pretrained().state_dict(), trust=Trust(swirl=1.0), error=0.1
    )
    effects = []
    for sea in (geometry.sea, geometry.sea & (np.arange(24) != 12)):
        both = (Points.join([points, Points.of(np.array([[4.0, 12, 11]]), np.array([value]))]) for value in (-2, 2))
        low, high = (solver.condition(replace(geometry, sea=sea), window, p, 0.0).mean() for p in both)
        effects.append(np.abs(high - low)[..., 13:].max())
    assert effects[1] < 0.05 * effects[0]


def test_the_network_sees_no_step_in_the_background_at_a_coast():
    geometry, window, points = patch((3, 16, 24), 300, land=False)
    geometry = replace(geometry, sea=np.indices(geometry.shape)[1] < 12)
    solver = solver_of()
    system = solver.system(geometry, window, points, 0.0, torch.zeros(()))
    ones = [(term.lattice.is_node / term.amplitude)[:, None].expand(term.steps, -1, -1) for term in system.terms]
    others = Stepper(system, ones, solver.prior, solver.error).others
    torch.testing.assert_close(others, 2 * system.main.lattice.sea.expand_as(others))


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_a_block_mixes_the_steps_a_lag_before_and_after(steps):
    block, x = Block(4, lag=2), torch.randn(steps, 4, 5, 6, generator=torch.Generator().manual_seed(0))
    initialise(block, 0)
    y = torch.cat([torch.zeros(2, 4, 5, 6), torch.nn.functional.silu(block.space(x)), torch.zeros(2, 4, 5, 6)])
    torch.testing.assert_close(block(x), x + block.time(torch.cat([y[:-4], y[2:-2], y[4:]], 1)))
