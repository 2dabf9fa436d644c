"""Train the weights that ship with the package, on made-up scenes of many kinds.

python benchmarks/pretrain.py
"""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from xspde.fitting import FitOptions, sampling
from xspde.fitting.assessment import choose_swirl
from xspde.fitting.budget import Budget
from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.episode import Episode, make_task, random_window, training_shape
from xspde.fitting.learner import Learner, schedule
from xspde.fitting.procedure import stationary_solver
from xspde.fitting.weights import SHIPPED, untrained
from xspde.problem import Geometry, Points, Sample, Window
from xspde.solvers.device import computing, prototype
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver
from xspde.tutorial import corpus, patterns

SCENES, EPISODES, REHEARSALS = 48, 900, 3
# The first episodes are learned eagerly and rehearsed, which is fast but overfits. The rest are seen once, more gently.
EAGER, GENTLE_PACE = 5 / 9, 0.4
# Sea level moves with about this geostrophic flow of its own blurred map. Starting there saves hundreds of steps.
FIRST_STREAM = (-0.3, 0.7, 0.4)


def pattern(kind, shape, rng):
    """The sampling that a field of this kind usually has, and now and then another."""
    if kind == "sea level" and rng.random() < 0.9:
        tracks = patterns.tracks(shape, rng, satellites=int(rng.choice([1, 2, 3, 4, 4, 5, 6])))
        return np.concatenate([tracks, patterns.swath(shape, rng)]) if rng.random() < 0.35 else tracks
    if kind == "tracer" and rng.random() < 0.75:
        return patterns.clouds(shape, rng, cover=rng.uniform(0.5, 0.88), size=rng.uniform(6, 20))
    return patterns.mixed(shape, rng)


def mirrored(sample, solver, rng):
    """The scene under a random symmetry of the square and of sign, and the sense in which its highs then turn."""
    truth, sea, prior = sample.truth, sample.geometry.sea, solver.prior
    (north, east), stretch, skew, position = prior.drift, prior.stretch, prior.skew, sample.points.position
    sense = sign = rng.choice([-1, 1])
    if rng.random() < 0.5:
        truth, sea, north, skew, sense = truth[:, ::-1], sea[::-1], -north, -skew, -sense
    if rng.random() < 0.5:
        truth, sea, east, skew, sense = truth[:, :, ::-1], sea[:, ::-1], -east, -skew, -sense
    if rng.random() < 0.5:
        truth, sea, north, east, stretch, sense = truth.transpose(0, 2, 1), sea.T, east, north, -stretch, -sense
        position = position[:, [0, 2, 1]]
    sample = Sample(
        replace(sample.geometry, sea=sea), sample.window, replace(sample.points, position=position), sign * truth
    )
    return sample, replace(solver, prior=replace(prior, drift=(north, east), stretch=stretch, skew=skew)), float(sense)


def prepare(scene, rng):
    truth, cell = np.where(scene.sea, scene.field, np.nan), np.full(scene.sea.shape, 1e4)
    position = pattern(scene.kind, truth.shape, rng)
    points = Points.of(position, np.zeros(len(position)))
    noise = {"points": float(np.nanstd(truth - np.nanmean(scene.field, 0)) * np.exp(rng.uniform(-4, -1.3)))}
    return Sample(Geometry(86400.0, cell, cell, scene.sea), Window((0, 0, 0), truth.shape), points, truth), noise


def settle(kind, sample, noise, network, rng, like):
    """The scene's prior and swirl, found as a user's fit finds them."""
    window = Window((10, 0, 0), (60, *sample.geometry.shape))
    observed = Sample(sample.geometry, window, sampling.observe(sample, window, noise, rng))
    solver = stationary_solver([observed], FitOptions(), rng, like, Budget(), 0.3)
    window = random_window(sample, sample.window, training_shape(solver, 20, 45), rng)
    task = make_task(sample, window, noise, solver.unit, rng) if kind == "sea level" else None
    return solver.settings(), 0.0 if task is None else choose_swirl(network, [Episode(solver, task, like)])


def pretrain(scenes: Iterable, episodes: int, seed: int, checkpoint: Path, output: Path) -> None:
    like, saving = prototype("cpu"), Checkpoint(checkpoint, f"pretraining {seed}")
    scenes = list(scenes)
    prepared = [prepare(scene, np.random.default_rng([seed, number])) for number, scene in enumerate(scenes)]
    network = untrained(seed)
    network.stream.data = torch.tensor(FIRST_STREAM)
    learner = Learner(network, np.random.default_rng(seed))
    state = saving.read() or {"solvers": {}, "episode": 0}
    if "learner" in state:
        learner.restore(state["learner"])
    for number in range(state["episode"], episodes):
        rng = np.random.default_rng([seed, 1, number])
        which = int(rng.integers(len(scenes)))
        sample, noise = prepared[which]
        if which not in state["solvers"]:
            state["solvers"][which] = settle(scenes[which].kind, sample, noise, network, rng, like)
        settings, swirl = state["solvers"][which]
        sample, solver, sense = mirrored(sample, Solver.from_settings(settings, {}), rng)
        task = make_task(
            sample, random_window(sample, sample.window, training_shape(solver), rng), noise, solver.unit, rng
        )
        if task is None:
            continue
        turn = round(EAGER * episodes)
        eager = number < turn
        learner.pace(schedule(number / turn) if eager else GENTLE_PACE * schedule((number - turn) / (episodes - turn)))
        ratio = learner.learn(
            Episode(solver, task, like), Trust(swirl=sense * swirl), spread=number % 2 == 0, eager=eager
        )
        for _ in range(REHEARSALS * eager):
            learner.rehearse()
        print(f"{number}: {scenes[which].kind} {which}, {ratio:.3f} of the exact solver's error", flush=True)
        if number % 10 == 9:
            saving.write(state | {"episode": number + 1, "learner": learner.state()})
    safetensors.torch.save_file(network.state_dict(), output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=EPISODES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, default=Path("output/pretraining.checkpoint"))
    parser.add_argument("--output", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with computing():
        pretrain(corpus.scenes(SCENES, arguments.seed), **vars(arguments))
