from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from solvers.problems import sample_of, solver_of

import xspde
from xspde import tutorial
from xspde.fitting import FitOptions, likelihood, scarcity
from xspde.fitting.gaps import draw_problems
from xspde.fitting.limits import Limits
from xspde.fitting.procedure import fit_solver
from xspde.fitting.unknowns import Unknowns
from xspde.prior.stationary import scales
from xspde.problem import Points
from xspde.tutorial import patterns


def lines(steps, per_cell=1, source="track"):
    """One pass a step, 40 cells long, each in another row."""
    along = np.arange(0, 39.01, 1 / per_cell)
    position = np.array([(step, 7 * step % 39 + 0.1 * step / steps, x) for step in range(steps) for x in along])
    points = Points.of(position, np.sin(position @ [0.3, 0.2, 0.25]), source)
    return replace(sample_of(position, (steps, 40, 40)), points=points)


NETWORK = sample_of(patterns.stations((6, 40, 40), np.random.default_rng(0), count=60), (6, 40, 40))


@pytest.mark.parametrize("per_cell", [1, 5])
def test_looks_count_correlation_lengths_not_observations(per_cell):
    assert scarcity.looks([lines(6, per_cell)], 4.0) == 6 * 10
    assert scarcity.looks([lines(6, per_cell), lines(3)], 8.0) == 9 * 5


def test_the_fits_own_widening_is_bounded_and_fades_with_more_passes():
    factors = [scarcity.flattery([lines(steps)], 4.0) for steps in (2, 6, 85, 850)]
    assert factors == pytest.approx([1.35, 1.35, 1.14, 1.05])


@pytest.mark.parametrize("source", ["stations", "grid", "track"])
def test_ever_new_places_are_not_widened_further(source):
    assert scarcity.oversight([lines(6, source=source)], False) == 1


def test_a_pass_with_a_single_time_is_widened_as_stations_are():
    assert scarcity.oversight([lines(1)], False) == 1.08


def test_warped_stations_are_not_widened():
    assert scarcity.oversight([NETWORK], True) == 1


@pytest.mark.parametrize(("sample", "factor"), [(lines(4), 1.0), (NETWORK, 1.08)], ids=["passes", "stations"])
def test_only_a_fit_on_few_stations_has_wider_members_for_the_same_prior(hasty, monkeypatch, sample, factor):
    options = FitOptions(method="exact", order=1)
    widened, _ = fit_solver([sample], options)
    monkeypatch.setattr(scarcity, "BETWEEN_STATIONS", 1.0)
    plain, _ = fit_solver([sample], options)
    assert widened.prior == plain.prior
    assert widened.spread == pytest.approx(factor * plain.spread)


def test_the_neighbours_on_a_few_tracks_include_the_orbits_return():
    sample, fast_and_wide = lines(78), (1.0, 8.0)

    def returns(metric):
        offset = draw_problems(sample, 1e4, metric, 200, np.random.default_rng(0)).offset
        return np.mean(((abs(offset[..., 0]) > 10) & (abs(offset[..., 1]) < 1.5)).any(1))

    assert returns(fast_and_wide) < 0.1
    assert returns(scarcity.reach([sample], fast_and_wide)) > 0.8


@pytest.mark.parametrize("sample", [lines(300), lines(6, source="stations")], ids=["many passes", "stations"])
def test_other_neighbourhoods_keep_the_fields_own_scales(sample):
    assert scarcity.reach([sample], (1.0, 8.0)) == (1.0, 8.0)


def test_only_a_fast_drift_on_a_few_tracks_is_doubted():
    def margin(sample, speed=1.0):
        return likelihood.drift_margin([sample], solver_of(drift=(0.0, speed)).prior, 4.0)

    assert margin(lines(6)) == pytest.approx(2 * margin(lines(12)))
    assert margin(lines(6), -1.0) > 0
    assert margin(lines(6), 0.1) == margin(lines(300)) == margin(lines(6, source="stations")) == 0


@pytest.mark.parametrize("speed", [0.0, 0.1], ids=["still", "drifting"])
def test_one_satellite_keeps_a_doubted_drift_only_if_it_is_there(speed, uncalibrated, monkeypatch):
    monkeypatch.setattr(likelihood, "DOUBTED_DRIFT", 0.0)
    monkeypatch.setattr(likelihood, "PLENTY", 0)
    on_lattices = Unknowns.on_lattices

    def fitted_only(unknowns, error):
        assert not unknowns.limits.still, "The start at rest is only a guess, and must not choose the lattices."
        return on_lattices(unknowns, error)

    monkeypatch.setattr(Unknowns, "on_lattices", fitted_only)
    field = tutorial.drifting(40, 64, seed=5, velocity=(speed, 0.0))
    found = xspde.fit(field, tutorial.tracks(field, 1, 0.05), method="exact", order=2).parameters
    # One satellite tells a drift only roughly, but it must be nearer to the true one than to none.
    assert np.hypot(found.advection_x - speed, found.advection_y) <= speed / 2


@pytest.mark.parametrize(
    ("source", "lasting", "slow"),
    [("track", True, True), ("track", False, False), ("grid", True, False)],
    ids=["eddies on tracks", "new at each pass", "no tracks"],
)
def test_a_fleeting_fit_on_a_few_tracks_must_beat_a_slow_one(source, lasting, slow, monkeypatch):
    # With no descent, each candidate stays where it starts, and only the slow one lasts for a step.
    monkeypatch.setattr(likelihood, "_descend", lambda *_, **__: None)
    monkeypatch.setattr(Limits, "first_guess", (1.0, 8.0))
    sample, rng = lines(80, source=source), np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(80, 40, 40)), (4, 2, 2) if lasting else (0, 5, 5), mode="wrap")
    value = field[*sample.points.position.astype(int).T] / field.std()
    sample = replace(sample, points=replace(sample.points, value=value))
    fit = likelihood.fit_stationary([sample], 1e4, FitOptions().families(), rng, torch.zeros(()), lambda: True, 0.3)
    assert (scales(fit.prior.main)[0] > 1) == slow


@pytest.mark.parametrize(
    ("sample", "looks"),
    [(lines(6), 6 * 6), (lines(60), np.inf), (lines(6, source="grid"), np.inf), (lines(1), np.inf)],
    ids=["few passes", "many passes", "no tracks", "one time"],
)
def test_only_a_few_passes_are_held_by_their_looks(sample, looks, monkeypatch):
    seen = set()
    monkeypatch.setattr(likelihood, "_descend", lambda unknowns, *_, **__: seen.add(unknowns.limits.looks))
    rng = np.random.default_rng(0)
    likelihood.fit_stationary([sample], 1e4, FitOptions().families(), rng, torch.zeros(()), lambda: True, 0.3)
    assert seen == {looks}


def test_a_few_passes_over_a_jet_give_no_false_drift_and_no_drawn_out_eddies(uncalibrated):
    field = tutorial.jet(24, 64, seed=8345)
    prior = xspde.fit(field, tutorial.tracks(field, 1, 0.0133, seed=256), method="exact").solver.prior
    assert np.hypot(*prior.drift) < 0.5
    assert abs(prior.stretch) < 0.3
