"""Whether sparse observations follow the sea's mean temperature, which then gives the map a first guess."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from xspde.fitting.limits import is_ashore
from xspde.fitting.scarcity import few_values
from xspde.fitting.stations import few_stations
from xspde.prior.continents import covariate_at
from xspde.problem import Floats, Points, Sample
from xspde.solvers.climate import CELL, FirstGuess
from xspde.solvers.levels import LENDERS

# The values are averaged in about the first number of blocks, of which the second must hold some.
BLOCKS, FEWEST = 200, 20
# The least evidence, in standard errors. SST at stations gave 5.4 to 19 in 47 sets, and 180 sets of sea level, currents
# and weather gave at most 3.1.
EVIDENCE = 5.0
# This share of the guess is used, as the climate's fronts are not quite the field's. A fitted share did no better.
SHARE = 0.75

Parts = list[tuple[Sample, Points]]


def _means(key: np.ndarray, columns: Floats) -> tuple[Floats, np.ndarray]:
    """The columns' means for each key, and which of them each row has."""
    group = np.unique(key, return_inverse=True)[1]
    return np.stack([np.bincount(group, column) for column in columns.T], 1) / np.bincount(group)[:, None], group


def evidence(points: Points, climate: Floats) -> float:
    """By how many standard errors the values follow the `climate` beyond a plane, in the sense of their slope on it.

    Most fields have a slope in common with it by chance. What it leaves counts as Brownian motion on the plane, so the
    differences between neighbouring blocks decide.
    """
    place = points.position[:, 1:] - points.position[:, 1:].min(0)
    side = max(np.sqrt((place.max(0) + 1).prod() / BLOCKS), 1)
    columns = np.c_[place, points.value, climate].astype(float)
    # Taking out each step's mean keeps the seasons from passing for a pattern. The plane must lose the same.
    usual, step = _means(np.rint(points.position[:, 0]), columns)
    centres, plane, pair = np.hsplit(_means(place // side @ [1, 1j], np.c_[place, columns - usual[step]])[0], 3)
    if len(points) < LENDERS[0] or len(pair) < FEWEST:
        return 0.0
    contrasts = null_space(np.c_[np.ones(len(plane)), plane].T)
    seen, covariance = contrasts.T @ pair, -contrasts.T @ cdist(centres, centres) @ contrasts
    (own, joint), (_, mapped) = seen.T @ np.linalg.solve(covariance, seen)
    left, sense = own * mapped - joint**2, np.sign(np.cov(points.value, climate)[0, 1])
    return float(sense * joint * np.sqrt(len(seen) / left)) if left > 0 else 0.0


def _at(name: str, parts: Parts, unit: float) -> list[Floats]:
    return [covariate_at(name, sample.geometry, points.position, unit) for sample, points in parts]


def without_guess(parts: Parts, unit: float) -> tuple[FirstGuess | None, Parts]:
    """The first guess that these points bear out, in their units, and the points with it taken off.

    Plenty of observations show their own mean map, and over land the climate's map means nothing.
    """
    samples, points = [sample for sample, _ in parts], [own for _, own in parts]
    sparse = few_values(samples) or few_stations(samples)
    if not sparse or is_ashore(np.concatenate(_at("coast", parts, unit))):
        return None, parts
    pairs = list(zip(points, _at("climate", parts, CELL), strict=True))
    if np.median([evidence(*pair) for pair in pairs]) < EVIDENCE:
        return None, parts
    together = np.sum([np.cov(seen, own.value, bias=True) * len(own) for own, seen in pairs], 0)
    guess = FirstGuess(SHARE, float(together[0, 1] / together[0, 0]))
    rests = (replace(own, value=own.value - guess(seen, seen, own.value)) for own, seen in pairs)
    return guess, list(zip(samples, rests, strict=True))
