"""Hand-set solvers and small patches for them."""

import numpy as np

from xspde.prior.stationary import Component, Stationary
from xspde.problem import Geometry, Points, Sample, Window
from xspde.solvers.solver import Solver

MAIN = Component(1.0, 0.3, 2.0, 0.8, order=1)
OTHERS = Component(0.5, 0.2, 3.0, 6.0, 2, factor=2, stride=2), Component(0.4, 1.0, 1.0, 3.0, 0)


def solver_of(*components, drift=(0.2, -0.4), error=0.3, **settings):
    prior = Stationary(components or (MAIN, *OTHERS), 0.2, 0.1, drift)
    return Solver(prior, 1e4, 86400.0, 1.0, {"points": 0.2}, 0.2, error, 1.0, **settings)


def patch(shape=(5, 9, 10), count=60, land=True, seed=0):
    rng, sea = np.random.default_rng(seed), np.ones(shape[1:], bool)
    sea[:2, :3] = not land
    geometry = Geometry(
        86400.0, np.full(sea.shape, 1e4), np.linspace(0.9e4, 1.1e4, shape[1])[:, None] * np.ones(sea.shape), sea
    )
    position = rng.uniform(0, np.subtract(shape, 1), (count, 3))
    value = np.sin(position @ [0.3, 0.4, 0.2]) + 0.2 * rng.standard_normal(count)
    return geometry, Window((0, 0, 0), shape), Points.of(position, value)


def at_stations(steps, places, field):
    """The points of a `field` of (t, y, x), at the same `places` in every step."""
    position = np.array([(step, *place) for step in range(steps) for place in places], float)
    return Points.of(position, field(*position.T))


def sample_of(position, shape, value=None):
    cell = np.full(shape[1:], 1e4)
    value = np.zeros(len(position)) if value is None else value
    return Sample(Geometry(86400.0, cell, cell, cell > 0), Window((0, 0, 0), shape), Points.of(position, value))
