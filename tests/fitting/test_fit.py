from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from solvers.problems import MAIN, patch, sample_of, solver_of

import xspde
from xspde import tutorial
from xspde.fitting import FitOptions, fit_solver, sampling
from xspde.fitting.assessment import NEARLY_ALL, _shares, assess, best_swirl, choose_swirl, pays
from xspde.fitting.calibration import chance, for_floor
from xspde.fitting.episode import Episode, Task
from xspde.fitting.gaps import TARGETS, draw_problems, withhold
from xspde.fitting.learner import Learner
from xspde.fitting.weights import pretrained
from xspde.prior.continents import covariate_at
from xspde.prior.stationary import Component
from xspde.prior.warp import Warp
from xspde.problem import Points, Sample
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver
from xspde.tutorial import patterns

VELOCITY = 0.12, -0.08


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.fixture(scope="module")
def drifting():
    truth = tutorial.drifting(19, 32, velocity=VELOCITY).isel(lat=slice(None, None, -1))
    obs = tutorial.clouds(truth[:16], cover=0.6, size=6, noise=0.05)
    model = truth.spde.fit(obs)
    return truth, obs, model, truth.to_dataset().spde.interpolate(obs, model=model)


def test_the_fit_finds_the_noise(drifting):
    assert drifting[2].noise == pytest.approx(0.05, rel=0.25)


def test_the_advection_is_the_drift_with_latitude_descending(drifting):
    truth, _, _, result = drifting
    found = [float(result[f"{truth.name}_advection_{axis}"].mean()) for axis in "xy"]
    assert found == pytest.approx(VELOCITY, rel=0.3)


def test_a_three_day_forecast_beats_persistence_and_its_spread_grows(drifting):
    truth, _, _, result = drifting
    mapped, spread = result[truth.name].values, result[f"{truth.name}_standard_error"].values
    assert rms(mapped[18] - truth.values[18]) < 0.7 * rms(mapped[15] - truth.values[18])
    assert (np.diff(spread[15:].mean((1, 2))) > 0).all()


def test_the_standard_error_matches_the_error_and_the_correction_is_recorded(drifting):
    truth, _, model, result = drifting
    spread, error = result[f"{truth.name}_standard_error"][:16], (result[truth.name] - truth)[:16]
    assert rms(spread) / rms(error) == pytest.approx(1, abs=0.2)
    assert result.attrs["xspde_correction_kept"] == model.solver.trust.state


def test_training_resumes_from_its_checkpoint_and_refuses_anothers(hasty, tmp_path, monkeypatch):
    monkeypatch.setattr("xspde.fitting.training.DEFAULT_EPISODES", {True: 2})
    monkeypatch.setattr("xspde.fitting.training.VALIDATE_EVERY", 1)
    truth, path = tutorial.drifting(8, 14), tmp_path / "run.checkpoint"
    options = {"sampling": tutorial.clouds(truth, noise=0.05), "order": 1, "checkpoint": path, "network": "untrained"}
    learn, calls = Learner.learn, []

    def killed_once(*args, **kwargs):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return learn(*args, **kwargs)

    monkeypatch.setattr(Learner, "learn", killed_once)
    with pytest.raises(KeyboardInterrupt):
        truth.spde.fit(**options)
    model = truth.spde.fit(**options)
    assert len(calls) == 3
    assert model.history.step.values.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="other data.*delete"):
        (2 * truth).spde.fit(**options)


def test_training_stops_early_when_validation_stalls(hasty, monkeypatch):
    for name, value in {"VALIDATE_EVERY": 1, "PATIENCE": 2, "assessment.gain": lambda *_: 1.0}.items():
        monkeypatch.setattr(f"xspde.fitting.training.{name}", value)
    truth = tutorial.drifting(8, 14)
    model = truth.spde.fit(sampling=tutorial.clouds(truth, noise=0.05), order=1, max_seconds=1e6)
    assert model.history.sizes["step"] == 3


def test_a_spent_time_limit_still_gives_a_model_and_no_training():
    truth = tutorial.drifting(8, 14)
    obs = tutorial.clouds(truth, noise=0.05)
    model = truth.spde.fit(obs, max_seconds=1e-3)
    assert model.report.steps == 0
    assert rms(truth.spde.interpolate(obs, model=model) - truth) < float(truth.std())


def test_the_papers_set_up_trains_maps_and_draws(hasty, monkeypatch, tmp_path):
    monkeypatch.setattr("xspde.fitting.paper.DEFAULT_STEPS", 2)
    monkeypatch.setattr("xspde.solvers.paper.ITERATIONS", 2)
    truth = tutorial.drifting(8, 10)
    obs = tutorial.clouds(truth, noise=0.05)
    truth.spde.fit(sampling=obs, network="paper").save(tmp_path / "paper.xspde")
    model = xspde.load(tmp_path / "paper.xspde")
    assert (model.report.steps, model.parameters.order) == (2, 1)
    assert (truth.spde.simulate(2, obs, model=model).std("realization") > 0).all()
    with pytest.raises(ValueError, match="gap-free"):
        obs.spde.fit(network="paper", mask=True)


def test_one_seed_gives_one_model_whatever_the_rows_order(hasty):
    rng = np.random.default_rng(0)
    position = rng.uniform(0, 9, (150, 3))
    sample = sample_of(position, (10, 10, 10), np.sin(position.sum(1) / 3) + 0.1 * rng.standard_normal(150))
    shuffled = replace(sample, points=sample.points[rng.permutation(150)])
    first, second = (fit_solver([s], FitOptions(order=1))[0] for s in (sample, shuffled))
    assert first.token == second.token


@pytest.mark.parametrize("bad", [{"method": "fast"}, {"alpha": 5}, {"order": 3}, {"max_seconds": 0}, {"seed": -1}])
def test_bad_options_are_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))}=.*Give"):
        FitOptions(**bad)


def test_a_station_is_never_predicted_from_itself_across_a_gap():
    rng, shape = np.random.default_rng(0), (30, 60, 60)
    sample = sample_of(patterns.stations(shape, rng, count=40), shape)
    kept, targets = withhold(sample, 1e4, rng)
    assert 0.15 <= 1 - len(kept) / len(sample.points) < 0.4
    assert not {tuple(p) for p in targets.position[:, 1:]} & {tuple(p) for p in kept.position[:, 1:]}
    problems = draw_problems(sample, 1e4, (4, 8), 300, rng)
    own = (np.abs(problems.offset[:, :-TARGETS, 1:]).sum(2) == 0) & (problems.index[:, :-TARGETS] >= 0)
    assert own.any(1).mean() == pytest.approx(0.15, abs=0.07)


def test_a_pass_is_withheld_as_a_whole():
    rng, shape = np.random.default_rng(0), (20, 40, 40)
    position = patterns.tracks(shape, rng)
    sample = replace(sample_of(position, shape), points=Points.of(position, np.zeros(len(position)), "track"))
    kept, targets = withhold(sample, 1e4, rng)
    assert 0.15 <= 1 - len(kept) / len(position) < 0.2
    assert len(kept) + len(targets) == len(position)
    assert np.abs(targets.position[:, :1] - kept.position[:, 0]).min() * 86400 > 60


def test_the_noise_of_a_track_is_told_from_its_signal():
    rng = np.random.default_rng(0)
    position = patterns.tracks((20, 80, 80), rng)
    value = np.sin(position @ [0.3, 0.2, 0.1]) + 0.02 * rng.standard_normal(len(position))
    assert sampling.noise_of(Points.of(position, value))["points"] == pytest.approx(0.02, rel=0.15)


def test_a_correction_is_kept_as_far_as_it_helps():
    rng = np.random.default_rng(0)
    helpful, harmful, rest = rng.standard_normal((3, 5000))
    changes = torch.from_numpy(np.stack([-2 * helpful, harmful], 1))
    shares = _shares(torch.from_numpy(helpful + 0.3 * harmful + rest), changes, np.arange(5000) // 10)
    assert shares == pytest.approx([0.5, 0], abs=0.03)


@pytest.mark.parametrize(("places", "stations", "whole"), [(20, True, False), (20, False, True), (2000, True, True)])
def test_a_few_stations_do_not_win_all_of_a_slight_change_but_many_do(places, stations, whole):
    # Each place keeps its error for ten steps. The best share of the first change is exactly 1.
    slight, other, rest = np.linalg.qr(np.random.default_rng(0).standard_normal((places, 3)))[0].repeat(10, 0).T
    changes = torch.from_numpy(-0.3 * np.stack([slight, other], 1))
    share = _shares(torch.from_numpy(0.3 * slight + rest), changes, np.arange(10 * places) // 10, stations)[0]
    assert (share > NEARLY_ALL) == whole


@pytest.mark.parametrize(("stations", "dynamics", "blend"), [(True, 1, 0.5), (False, 0.5, 1)])
@torch.no_grad()
def test_a_share_blends_the_maps_at_stations_and_the_gain_is_that_of_the_map(stations, dynamics, blend, monkeypatch):
    monkeypatch.setattr("xspde.fitting.assessment._shares", lambda *_: (0.5, 0.5))
    monkeypatch.setattr("xspde.fitting.assessment.pays", lambda *_: True)
    geometry, window, points = patch((8, 16, 16), 300, land=False)
    seen, targets, network, exact = points[:100], points[100:], pretrained(), solver_of(MAIN, error=0.1)
    episode = Episode(exact, Task(geometry, window, seen, targets, True, stations), torch.zeros(()), judged=True)
    verdict = assess(network, [episode], [], Trust(swirl=1.8), 1.0)
    kept = replace(exact, weights=network.state_dict(), trust=verdict.trust)
    maps = [solver.condition(geometry, window, seen, 0.0).mean() for solver in (exact, kept)]
    before, after = (rms(sampling.read(mapped, targets.position) - targets.value) for mapped in maps)
    assert (verdict.trust.dynamics, verdict.trust.blend) == (dynamics, blend)
    assert verdict.gain == pytest.approx(after / before, abs=0.005)


def swirl_for(error, scatter=0.0):
    """The swirl under which 100 blocks have this RMSE, while a `scatter` between them favours neither sense."""
    return best_swirl(lambda swirl: error(swirl) ** 2 + swirl * scatter * np.tile([1, -1], 50))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("bend", "best", "expected"),
    [(0.1, 1.2, 1.2), (0.02, 5, 1.8), (0.1, 0.5, 0.5), (0.1, 0.4, 0.5), (0.1, 0.1, 0), (0.1, 0, 0), (0.005, 0.6, 0)],
)
def test_the_swirl_is_found_even_where_a_full_one_gains_nothing(sense, bend, best, expected):
    found = swirl_for(lambda swirl: 1 + bend * swirl * (swirl - 2 * sense * best))
    assert found == pytest.approx(sense * expected)


def test_a_slight_gain_is_believed_only_in_the_usual_sense():
    assert swirl_for(lambda swirl: 1 + 0.02 * swirl * (swirl - 2)) == pytest.approx(1)
    assert swirl_for(lambda swirl: 1 + 0.012 * swirl * (swirl + 2)) == 0


@pytest.mark.parametrize(("best", "scatter", "expected"), [(-1, 0.5, -1), (-1, 1.5, 0), (-0.4, 0.5, 0), (1, 1.5, 1)])
def test_the_unusual_sense_is_kept_only_beyond_chance(best, scatter, expected):
    assert swirl_for(lambda swirl: 1 + 0.05 * swirl * (swirl - 2 * best), scatter) == pytest.approx(expected)


@pytest.mark.parametrize("amount", [{"floor": -2.0}, {"warp": Warp(0.5, 0.0, 1.0)}])
def test_an_amount_is_never_tried_as_a_stream_function(amount):
    geometry, window, points = patch()
    with torch.no_grad():
        episode = Episode(solver_of(**amount), Task(geometry, window, points[:40], points[40:], True), torch.zeros(()))
    assert choose_swirl(None, [episode]) == 0


@pytest.mark.parametrize(
    ("error", "change", "kept"),
    [(1, 0, False), (0.995, 0.1, False), (0.995, 0.25, True), (0.97, 0.1, True), (1.01, 0.6, False)],
)
def test_a_slight_measured_gain_is_kept_only_for_a_large_change_and_a_loss_never(error, change, kept):
    along = (1 + error**2 - change**2) / 2
    assert pays(torch.tensor([1.0, 0.0]), torch.tensor([along, (error**2 - along**2) ** 0.5])) == kept


def test_a_gain_within_its_scatter_is_put_down_to_chance():
    scatter = np.tile([1.0, -1.0], 50)
    assert [chance(scatter + gain) for gain in (0, 0.05, 0.2, 1)] == pytest.approx([1, 1, 0.25, 0.01])


@pytest.mark.parametrize("filtered", [True, False])
def test_noise_that_neighbours_on_a_track_share_is_found(uncalibrated, briefly_polished, filtered):
    rng, shape = np.random.default_rng(0), (12, 40, 40)
    position = patterns.tracks(shape, rng, satellites=6)
    sample = sample_of(position, shape)
    solver = solver_of(Component(1.0, 0.05, 3.0, 2.5, 2), drift=(0.0, 0.0))
    field = solver.condition(sample.geometry, sample.window, sample.points[:0], 0.0).members(range(1))[0]
    noise = gaussian_filter1d(rng.standard_normal(len(position)), 2 if filtered else 0.1)
    points = Points.of(position, sampling.read(field, position) + 0.25 * noise / noise.std(), "track")
    found, _ = fit_solver([replace(sample, points=points)], FitOptions(method="exact", order=2))
    assert found.pooled_noise * found.scale == pytest.approx(0.25, rel=0.25)
    assert (found.passes.std * found.scale if found.passes else 0) == pytest.approx(0.25 * filtered, abs=0.07)
    assert Solver.from_settings(found.settings(), {}).passes == found.passes


@pytest.mark.parametrize("inshore", [0, 20])
def test_a_tracks_noise_grows_near_land_only_where_the_data_show_it(uncalibrated, briefly_polished, inshore):
    rng, shape = np.random.default_rng(0), (24, 40, 40)
    position = patterns.tracks(shape, rng, satellites=6)
    sample = sample_of(position, shape)
    latitude, longitude = np.meshgrid(np.linspace(37, 40.5, 40), np.linspace(11.5, 16, 40), indexing="ij")
    tyrrhenian = replace(sample.geometry, latitude=latitude, longitude=longitude)
    solver = solver_of(Component(1.0, 0.05, 3.0, 2.5, 2), drift=(0.0, 0.0))
    field = solver.condition(tyrrhenian, sample.window, sample.points[:0], 0.0).members(range(1))[0]
    std = 0.15 * np.sqrt(1 + inshore * (covariate_at("coast", tyrrhenian, position, 1e4) + 1) / 2)
    noise = gaussian_filter1d(rng.standard_normal(len(position)), 2)
    points = Points.of(position, sampling.read(field, position) + std * noise / noise.std(), "track")
    found, _ = fit_solver([Sample(tyrrhenian, sample.window, points)], FitOptions(method="exact", order=2))
    variance = found.variance(tyrrhenian, points)
    assert variance.max() > 4 * variance.min() if inshore else variance.max() < 1.5 * variance.min()
    assert found.pooled_noise * found.scale == pytest.approx(rms(std), rel=0.25)
    renamed = found.variance(tyrrhenian, replace(points, sources=("track-2",)))
    assert renamed.mean() == pytest.approx(variance.mean(), rel=1e-3)


def test_the_spread_is_widened_by_what_a_floor_takes_from_it():
    errors = torch.from_numpy(np.random.default_rng(0).standard_normal(4000))

    def factor(depth):
        return for_floor([SimpleNamespace(floor=depth)], errors, torch.ones_like(errors))

    assert factor(errors - torch.inf) == 1
    assert factor(errors - 50) == pytest.approx(1, abs=0.01)
    assert factor(errors.clamp(max=0)) > 1.1


def test_a_fit_is_judged_on_the_errors_and_the_spread_of_a_converged_solve():
    solver, like = solver_of(error=0.5), torch.zeros(())
    geometry, window, points = patch((6, 20, 20), 3000)
    task = Task(geometry, window, points[:800], points[800:], noisy=True)
    with torch.no_grad():
        judged, exact = (Episode(replace(solver, error=error), task, like, judged=True) for error in (0.5, 0.005))
        assert rms((judged.baseline - exact.baseline).numpy()) < 0.04 * solver.error
        assert float(judged.stationary.variance.mean() / exact.stationary.variance.mean()) == pytest.approx(1, abs=0.02)
