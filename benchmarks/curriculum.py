"""Episodes from the made-up scenes, for the shipped weights to learn from."""

from dataclasses import replace

import numpy as np

from xspde.fitting import FitOptions, sampling
from xspde.fitting.assessment import choose_swirl
from xspde.fitting.budget import Budget
from xspde.fitting.episode import Episode, make_task, random_window, training_shape
from xspde.fitting.procedure import stationary_solver
from xspde.fitting.tails import choose_warp, warped
from xspde.prior.stationary import Stationary
from xspde.problem import Geometry, Points, Sample, Window
from xspde.solvers.device import prototype
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver
from xspde.tutorial import corpus, fields, patterns

# This share of the episodes of these kinds lie on a relief, of between so many times the main component's size.
ON_RELIEF, PASSIVE, RELIEF = 0.5, ("tracer", "smooth", "rough", "weather"), (1, 15)


def pattern(kind, shape, rng):
    """The sampling that a field of this kind usually has, and now and then another."""
    if kind == "sea level" and rng.random() < 0.9:
        tracks = patterns.tracks(shape, rng, satellites=int(rng.choice([1, 2, 3, 4, 4, 5, 6])))
        return np.concatenate([tracks, patterns.swath(shape, rng)]) if rng.random() < 0.35 else tracks
    if kind in ("tracer", "current") and rng.random() < 0.75:
        return patterns.clouds(shape, rng, cover=rng.uniform(0.5, 0.88), size=rng.uniform(6, 20))
    return patterns.mixed(shape, rng)


def mirrored(sample, solver, rng):
    """The scene under a random symmetry of the square and of sign, and the sense in which its highs then turn."""
    truth, sea, prior = sample.truth, sample.geometry.sea, solver.prior
    (north, east), stretch, skew, position = prior.drift, prior.stretch, prior.skew, sample.points.position
    sense = sign = rng.choice([-1, 1])
    # A mirror or a transpose reverses a stream function's sense, but a flow only where it turns that flow round.
    flow = prior.main.flow
    if rng.random() < 0.5:
        truth, sea, north, skew = truth[:, ::-1], sea[::-1], -north, -skew
        sense = sense if flow == "x" else -sense
    if rng.random() < 0.5:
        truth, sea, east, skew = truth[:, :, ::-1], sea[:, ::-1], -east, -skew
        sense = sense if flow == "y" else -sense
    if rng.random() < 0.5:
        truth, sea, north, east, stretch = truth.transpose(0, 2, 1), sea.T, east, north, -stretch
        sense, flow = sense if flow else -sense, {"x": "y", "y": "x"}.get(flow)
        position = position[:, [0, 2, 1]]
    sample = Sample(
        replace(sample.geometry, sea=sea), sample.window, replace(sample.points, position=position), sign * truth
    )
    components = replace(prior.main, flow=flow), *prior.components[1:]
    return sample, replace(solver, prior=Stationary(components, stretch, skew, (north, east))), float(sense)


def relief(shape, main, rng):
    """A steep static map on the `main` component's lattice, at times with edges like a coast's.

    Temperatures mostly lie on one, whose slopes the network must not take for fronts. It counts as known, so it changes
    what the network sees and none of the errors.
    """
    hills = fields.still(shape, rng, fields.log_uniform(rng, 20, 60) / main.factor, rng.uniform(1, 2.5))
    edges = max(rng.uniform(-0.3, 0.3), 0) * np.tanh(4 * fields.still(shape, rng, 20 / main.factor))
    return main.std * fields.log_uniform(rng, *RELIEF) * (hills + edges)


def prepare(scene, rng):
    """The scene as a fit would see it, with a pattern of observations, and their noise."""
    truth, cell = np.where(scene.sea, scene.field, np.nan), np.full(scene.sea.shape, 1e4)
    position = pattern(scene.kind, truth.shape, rng)
    points = Points.of(position, np.zeros(len(position)))
    sample = Sample(Geometry(86400.0, cell, cell, scene.sea), Window((0, 0, 0), truth.shape), points, truth)
    if chosen := choose_warp([sample]):
        sample = warped(sample, chosen[0])
    return sample, {"points": float(sample.truth[:, scene.sea].var(0).mean() ** 0.5 * np.exp(rng.uniform(-4, -1.3)))}


def settle(kind, sample, noise, network, rng):
    """The scene's prior and swirl, found as a user's fit finds them."""
    window, like = Window((10, 0, 0), (60, *sample.geometry.shape)), prototype("cpu")
    observed = Sample(sample.geometry, window, sampling.observe(sample, window, noise, rng))
    solver = stationary_solver([observed], FitOptions(), rng, like, Budget(), 0.3)
    window = random_window(sample, sample.window, training_shape(solver, 20, 45), rng)
    steers = kind == "sea level" or (kind == "current" and solver.prior.main.flow)
    task = make_task(sample, window, noise, solver.unit, rng) if steers else None
    return solver.settings(), 0.0 if task is None else choose_swirl(network, [Episode(solver, task, like)])


class Curriculum:
    """`count` scenes. `settled` has the prior and the swirl of each one that has been drawn."""

    def __init__(self, count, seed):
        self.seed, self.settled = seed, {}
        self.scenes = [
            (scene.kind, *prepare(scene, np.random.default_rng([seed, number])))
            for number, scene in enumerate(corpus.scenes(count, seed))
        ]

    def teach(self, learner, number, eager=False):
        """Let the `learner` learn from episode `number`."""
        rng = np.random.default_rng([self.seed, 1, number])
        which = int(rng.integers(len(self.scenes)))
        kind, sample, noise = self.scenes[which]
        if which not in self.settled:
            self.settled[which] = settle(kind, sample, noise, learner.network, rng)
        settings, swirl = self.settled[which]
        sample, solver, sense = mirrored(sample, Solver.from_settings(settings, {}), rng)
        window = random_window(sample, sample.window, training_shape(solver), rng)
        if task := make_task(sample, window, noise, solver.unit, rng):
            episode = Episode(solver, task, prototype("cpu"))
            if kind in PASSIVE and rng.random() < ON_RELIEF:
                lattice = episode.stepper.lattice
                episode.stepper.others += lattice.tensor(relief(lattice.shape, solver.prior.main, rng))
            ratio = learner.learn(episode, Trust(swirl=sense * swirl), spread=number % 2 == 0, eager=eager)
            print(f"{self.seed}/{number}: {kind} {which}, {ratio:.3f} of the exact solver's error", flush=True)
