from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates
from solvers.problems import MAIN, OTHERS, patch, solver_of

from xspde.prior.continents import covariates_at
from xspde.prior.passes import PassNoise
from xspde.prior.stationary import Component, Kernel
from xspde.problem import Points
from xspde.solvers import conjugate
from xspde.solvers.preconditioner import in_sight

DOUBLE = torch.empty(0, dtype=torch.float64)
COASTAL = [replace(component, std=2 * component.std, covariate="coast") for component in OTHERS]
LAPSE = replace(OTHERS[1], std=20.0, covariate="height")
STREAM = Component(1.0, 0.2, 2.5, 1.0, 2, flow="x")
LOCAL = Component(1.0, 1.0, 1.5, 1.5, 0, smoothings=2)
CYCLE = Component(1.0, 1.0, 1.0, 3.0, 0, cycle=3.4)


def dense_posterior(system, window):
    """(Q + HᵀR⁻¹H)⁻¹ over all the terms' states, carried to the window's cells."""
    precisions, reads, shows = [], [], []
    for term, read in zip(system.terms, system.readers, strict=True):
        nodes = term.lattice.is_node.expand(term.steps, -1).flatten() > 0
        basis = torch.eye(len(nodes), dtype=torch.float64)[:, nodes].view(term.steps, term.lattice.size, -1)
        precisions.append(term.spde.precision(basis).flatten(0, 1)[nodes])
        reads.append(read(basis))
        shows.append(term.on_window(basis, window).flatten(1).T)
    read, show = torch.cat(reads, 1), torch.cat(shows, 1)
    noise = system.variance[:, 0].diag()
    for shared in system.evidence.shared:
        noise += torch.from_numpy((shared.matrix @ shared.matrix.T).toarray())
    weighed = torch.linalg.solve(noise, read)
    gain = torch.cholesky_solve(show.T, torch.linalg.cholesky(torch.block_diag(*precisions).addmm_(read.T, weighed))).T
    return (gain @ weighed.T @ system.values).view(window.shape).numpy(), (gain @ show.T).numpy()


def at_dover(geometry):
    rows, columns = np.indices(geometry.shape) - np.reshape(geometry.shape, (2, 1, 1)) / 2
    return replace(geometry, latitude=51 + 0.09 * rows, longitude=1.4 + 0.14 * columns)


@pytest.fixture(
    scope="module", params=["plain", "filtered tracks at a coast", "a flow", "a cycle", "stations beside tracks"]
)
def case(request):
    geometry, window, points = patch()
    solver = solver_of(MAIN, *OTHERS, LOCAL, error=0.02)
    if request.param == "a flow":
        solver = solver_of(replace(MAIN, flow="y"), *OTHERS, replace(LOCAL, flow="y"), error=0.02)
    if request.param == "a cycle":
        solver = solver_of(MAIN, CYCLE, error=0.02)
    if request.param == "filtered tracks at a coast":
        position = np.c_[np.arange(60) // 12 * 0.9 + np.arange(60) * 1e-4, points.position[:, 1:]]
        geometry, points = at_dover(geometry), Points.of(position, points.value, "track")
        solver = replace(solver_of(MAIN, *COASTAL, error=0.02, passes=PassNoise(0.55, 2.0)), noise={"track": 0.6})
    if request.param == "stations beside tracks":
        position = np.c_[np.arange(40) // 8, np.tile(points.position[:8, 1:], (5, 1))]
        track = Points.of(points.position[40:], points.value[40:], "track")
        points = Points.join([Points.of(position, points.value[:40], "stations"), track])
        solver = replace(solver, noise={"stations": 0.8, "track": 0.4}, passes=PassNoise(0.3, 2.0), lasting=0.8)
    system = solver.system(geometry, window, points, 0.0, DOUBLE)
    mean, covariance = dense_posterior(system, window)
    sea = np.broadcast_to(geometry.sea, window.shape)
    posterior = solver.condition(geometry, window, points, 0.0)
    return posterior, sea, mean + system.evidence.level_on(window), covariance[sea.ravel()][:, sea.ravel()]


def test_the_mean_is_the_dense_solution_in_precision_form(case):
    posterior, sea, mean, _ = case
    np.testing.assert_allclose(posterior.mean()[sea], mean[sea], atol=5e-3)


def test_members_have_the_dense_posterior_covariance(case):
    posterior, sea, mean, covariance = case
    members = posterior.members(range(1600))[:, sea]
    spread = np.sqrt(covariance.diagonal())
    assert np.sqrt(np.mean(((members.mean(0) - mean[sea]) / spread) ** 2)) < 1.3 / 40
    assert np.sqrt(np.mean(((np.cov(members.T) - covariance) / np.outer(spread, spread)) ** 2)) < 1.2 / 40
    near_observations = np.argsort(spread)[:40]
    assert np.mean(members.std(0)[near_observations] / spread[near_observations]) == pytest.approx(1, abs=0.02)


def test_the_standard_error_is_the_dense_one(case):
    posterior, sea, _, covariance = case
    ratio = posterior.standard_error()[sea] / np.sqrt(covariance.diagonal())
    assert ratio.mean() == pytest.approx(1, abs=0.06)
    assert ratio.std() < 0.15


def test_a_member_does_not_depend_on_which_others_are_drawn(case):
    posterior = case[0]
    np.testing.assert_array_equal(posterior.members(range(20))[14:18], posterior.members(range(14, 18)))
    assert not np.allclose(posterior.members(range(1), seed=1), posterior.members(range(1)))


@pytest.mark.parametrize("main", [MAIN, STREAM], ids=["plain", "flow"])
def test_observations_act_at_their_own_positions(main):
    geometry, window, points = patch(land=False)
    system = solver_of(main, *OTHERS).system(geometry, window, points, 0.0, DOUBLE)
    states = system.states(system.values)
    field = system.on_window(states, window)[0].numpy()
    expected = map_coordinates(field, system.evidence.position.T, order=1)
    np.testing.assert_allclose(system.observe(states)[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize(
    "component",
    [MAIN, Component(1.0, 0.12, 3.0, 0.0, 2, factor=2), Component(1.0, 0.05, 2.5, 0.0, 1, 4.0), OTHERS[0], LOCAL],
    ids=["rough", "smooth", "alpha 4", "broad", "static"],
)
@pytest.mark.parametrize("place", [0, 1], ids=["main", "second"])
def test_the_prior_has_level_variance_at_edges_coasts_and_the_first_step(component, place):
    geometry, window, points = patch((10, 24, 24), count=0)
    geometry.sea[:8, :8] = False
    term = solver_of(*[MAIN] * place, component).system(geometry, window, points, 0.0, DOUBLE).terms[place]
    probes = np.array([(9, 14, 14), (0, 14, 14), (4, 23, 14), (4, 14, 23), (0, 23, 23), (4, 8, 4), (4, 4, 8)], float)
    read = term.reader(probes)
    variance = (
        read(term.spde.covariance(read.transposed(torch.eye(len(probes)).double()))).diagonal() / component.std**2
    )
    np.testing.assert_allclose(variance[:5].sqrt(), 1, atol=0.1)
    np.testing.assert_allclose(variance[5:].sqrt(), 1, atol=0.2)


@pytest.mark.parametrize(("factor", "length", "within"), [(2, 60.0, 0.2), (8, 60.0, 0.06), (8, 20.0, 0.06)])
def test_a_moving_component_wider_than_the_grid_keeps_its_variance(factor, length, within):
    wide = Component(1.0, 0.19, length, length, 2, factor=factor)
    term = solver_of(MAIN, wide).system(*patch((10, 24, 24), count=0), 0.0, DOUBLE).terms[1]
    read = term.reader(np.array([(9.0, 14, 14)]))
    variance = read(term.spde.covariance(read.transposed(DOUBLE.new_ones(1, 1))))
    assert float(variance) ** 0.5 == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    ("component", "drift"),
    [
        (Component(2.0, 0.03, 7.0, 1.0, 1), (2.5, -4.0)),
        (Component(1.0, 0.01, 4.0, 3.0, 1), (0.0, 2.0)),
        (Component(1.0, 0.12, 3.0, 2.0, 2), (-1.0, 2.0)),
        (Component(1.0, 0.3, 6.0, 5.0, 2, factor=2), (2.0, 8.0)),
    ],
    ids=["fast", "lasting", "smooth", "coarse"],
)
def test_what_drifts_in_has_the_priors_variance(component, drift):
    geometry, window, points = patch((40, 48, 48), count=0, land=False)
    term = solver_of(component, drift=drift).system(geometry, window, points, 0.0, DOUBLE).main
    probes = np.array([(time, y, x) for time in (10, 39) for y in (0, 24, 47) for x in (0, 24, 47)], float)
    white = term.spde.draw_transposed(term.reader(probes).transposed(torch.eye(len(probes)).double()))
    np.testing.assert_allclose(white.square().sum((0, 1)).sqrt() / component.std, 1, atol=0.2)


@pytest.mark.parametrize(
    "components",
    [
        (MAIN, *OTHERS),
        (Component(1.0, 0.15, 4.0, 1.0, 2, factor=2), *OTHERS),
        (MAIN, *COASTAL),
        (MAIN, LAPSE),
        (STREAM,),
        (Component(1.0, 0.15, 5.0, 2.0, 2, factor=2, flow="y"), *COASTAL, LAPSE),
        (replace(MAIN, std=0.2), LOCAL),
        (replace(STREAM, std=0.4), *OTHERS, replace(LOCAL, flow="x")),
        (replace(MAIN, std=0.2), CYCLE, replace(CYCLE, cycle=12.0, factor=2)),
    ],
    ids=["rough", "smooth", "coastal", "height", "x flow", "coarse y flow", "static", "static flow", "cycles"],
)
def test_the_kernel_that_is_fitted_is_the_covariance_that_is_solved(components):
    geometry, window, points = patch((8, 40, 40), count=0, land=False)
    geometry, solver = at_dover(geometry), solver_of(*components, drift=(0.5, -1.0))
    probes = np.random.default_rng(0).integers((1, 14, 14), (7, 26, 26), (40, 3)).astype(float)
    solved = 0
    for term in solver.system(geometry, window, points, 0.0, DOUBLE).terms:
        read = term.reader(probes)
        solved += read(term.spde.covariance(read.transposed(torch.eye(40).double())))
    covariates = torch.from_numpy(covariates_at(solver.prior.covariates, geometry, probes, solver.unit))
    fitted = Kernel(solver.prior, DOUBLE)(torch.from_numpy(probes)[None], covariates=covariates[None])[0]
    assert (solved - fitted).abs().max() < 0.1 * fitted[0, 0]


@pytest.mark.parametrize("drift", [0.0, 1.0, 2.0])
def test_a_drift_through_calm_and_lively_places_does_not_stall_the_iterations(drift):
    solver = solver_of(replace(MAIN, rate=0.1, colour=2.0, order=2), drift=(0.0, drift))
    level = replace(solver, noise={"points": 0.02}).system(*patch((10, 26, 26), 3000, land=False), 0.0, DOUBLE)
    base = level.main.stationary
    stripes = (1.5 * (torch.arange(base.forcing.shape[-1]) / 2.5).sin() - 1).exp()
    system = level.steered(replace(base, forcing=base.forcing * stripes))
    weights = system.solve(system.values, 0.01, limit=130)
    assert (system.values - system.predicted(weights, system.states(weights))).square().mean().sqrt() < 0.0101


def test_stations_on_a_strong_static_map_take_fewer_iterations_with_their_own_records(monkeypatch):
    geometry, window, _ = patch((40, 36, 36), land=False)
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 35, (100, 2))
    position = np.array([(step, *place) for step in range(40) for place in places])
    points = Points.of(position, np.sin(position[:, 1] / 5) + 0.05 * rng.standard_normal(len(position)))
    solver = solver_of(Component(0.1, 3.0, 6.0, 0.6, 1), Component(1.0, 1.0, 1.0, 20.0, 0), drift=(0.0, 0.0))

    def work():
        system = replace(solver, noise={"points": 0.015}).system(geometry, window, points, 0.0, torch.zeros(()))
        system.work = 0
        system.solve(system.values, 0.002)
        return system.work

    own = work()
    monkeypatch.setattr("xspde.solvers.preconditioner.FEW_PLACES", 0)
    assert own < 0.7 * work()


def test_a_solve_that_stops_short_warns(monkeypatch):
    monkeypatch.setattr(conjugate, "MOST_ITERATIONS", 1)
    with pytest.warns(conjugate.ConvergenceWarning, match="noise=.*barrier=False"):
        solver_of(error=0.01).condition(*patch(), 0.0)


def test_without_observations_the_posterior_is_the_prior():
    posterior = solver_of().condition(*patch(count=0, land=False), 7.0)
    np.testing.assert_array_equal(posterior.mean(), 7.0)
    assert posterior.standard_error().mean() == pytest.approx(np.sqrt(1 + 0.25 + 0.16), rel=0.15)


def test_the_spread_grows_past_the_last_observation():
    geometry, window, points = patch((10, 9, 10), count=400)
    spread = solver_of().condition(geometry, window, points[points.position[:, 0] < 4], 0.0).standard_error()
    assert (np.diff(spread[3:8, geometry.sea].mean(1)) > 0).all()


def test_repeating_an_observation_is_halving_its_variance():
    geometry, window, points = patch()
    twice, sharper = Points.join([points, points]), replace(points, error=np.full(len(points), 0.2 / np.sqrt(2)))
    maps = [solver_of(error=0.02).condition(geometry, window, p, 0.0).mean() for p in (twice, sharper)]
    np.testing.assert_allclose(*maps, atol=2e-3)


def test_parameters_come_in_si_units():
    fields = solver_of().condition(*patch(land=False), 0.0).parameters()
    np.testing.assert_allclose(fields["advection_x"], -0.4 * 1e4 / 86400, rtol=1e-4)
    np.testing.assert_allclose(fields["advection_y"], 0.2 * 1e4 / 86400, rtol=1e-4)
    np.testing.assert_allclose(fields["damping"], 0.3 / 86400, rtol=1e-4)
    fields = solver_of(drift=(0.0, 0.0)).condition(*patch(land=False), 0.0).parameters()
    determinant = fields["diffusion_xx"] * fields["diffusion_yy"] - fields["diffusion_xy"] ** 2
    np.testing.assert_allclose(np.sqrt(determinant), 0.3 * 2**2 * 1e8 / 86400, rtol=1e-4)


def test_a_floor_holds_in_the_mean_and_the_members_unless_the_data_break_it():
    geometry, window, points = patch()
    bounded = solver_of(floor=0.0).condition(geometry, window, replace(points, value=points.value.clip(0)), 0.1)
    assert bounded.mean().min() == bounded.members(range(4)).min() == 0
    assert solver_of(floor=0.0).condition(geometry, window, points, 0.1).mean().min() < 0


def test_the_preconditioner_takes_no_neighbour_from_behind_land():
    geometry = patch((1, 9, 10), land=False)[0]
    geometry.sea[:6, 4] = False
    places = np.array([(2, 2), (2, 6), (8, 2), (8, 6)], float)
    clear = in_sight(geometry, places, np.tile(np.arange(4), (4, 1)))
    np.testing.assert_array_equal(clear, [[1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 1, 1]])


def test_rounding_in_a_very_broad_background_does_not_shift_the_map():
    geometry, window, points = patch((6, 48, 48), 6000, land=False, seed=1)
    smooth, broad = Component(0.3, 0.2, 3.0, 2.0, 2), Component(3.0, 1.0, 1.0, 120.0, 0)
    solver = replace(solver_of(smooth, broad, error=0.1), noise={"points": 0.03})
    system = solver.system(geometry, window, points, 0.0, DOUBLE)
    precise = system.on_window(system.states(system.solve(system.values, 1e-4)), window)[0].numpy()
    found = solver.condition(geometry, window, points, 0.0).mean() - system.evidence.level_on(window)
    assert np.sqrt(np.mean((found - precise) ** 2)) < 0.05 * solver.error


def test_a_coast_with_nothing_behind_it_does_not_bend_the_map():
    geometry, window, points = patch((3, 24, 30), 400, land=False)
    sea = geometry.sea.copy()
    sea[:, 20:] = False
    points = points[points.position[:, 2] < 16]
    sloping = replace(points, value=points.position[:, 2] / 4)
    solver = replace(solver_of(Component(1.0, 0.2, 3.0, 3.0, 2), error=0.05), noise={"points": 0.02})
    at_coast, open_water = (
        solver.condition(where, window, sloping, 2.0).mean()[:, :, 19]
        for where in (replace(geometry, sea=sea), geometry)
    )
    assert abs(at_coast - open_water).max() < 0.1


def test_an_observation_on_the_shore_is_on_land_and_has_no_effect():
    geometry, window, points = patch((3, 12, 20), 100, land=False)
    geometry = replace(geometry, sea=np.indices(geometry.shape)[1] < 12)
    at_sea = points[points.position[:, 2] < 11]
    ashore = Points.join([at_sea, Points.of(np.array([[1.0, 6, 13]]), np.array([50.0]))])
    np.testing.assert_array_equal(*(solver_of().condition(geometry, window, p, 0.0).mean() for p in (at_sea, ashore)))


@pytest.mark.parametrize("batch", [1, 3, 16])
def test_a_reader_and_its_transpose_are_adjoint(batch):
    system, generator = solver_of().system(*patch(), 0.0, torch.empty(0)), torch.Generator().manual_seed(batch)
    for term, read in zip(system.terms, system.readers, strict=True):
        state = torch.randn(term.steps, term.lattice.size, batch, generator=generator)
        weights = torch.randn(len(system.values), batch, generator=generator)
        torch.testing.assert_close((read(state) * weights).sum(0), (state * read.transposed(weights)).sum((0, 1)))
