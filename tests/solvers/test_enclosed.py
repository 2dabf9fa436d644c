from dataclasses import replace

import numpy as np
import pytest
import torch
from solvers.problems import MAIN, OTHERS, patch, solver_of

from xspde.prior.stationary import Component
from xspde.problem import Window
from xspde.solvers.enclosed import prior_std

DOUBLE = torch.empty(0, dtype=torch.float64)


def two_bays():
    geometry, window, points = patch((3, 40, 24), 1500, land=False)
    sea = geometry.sea.copy()
    sea[28] = sea[28:, 12] = False
    points = points[points.position[:, 1] < 27]
    return replace(geometry, sea=sea), window, replace(points, value=2 * points.value / points.value.std())


@pytest.mark.parametrize(("std", "colour"), [(5.0, 3.0), (1.0, 120.0)], ids=["large", "wide"])
def test_enclosed_water_is_as_uncertain_as_the_observed_field_varies(std, colour):
    solver = solver_of(MAIN, Component(std, 1.0, 1.0, colour, 0))
    wide, plain = (replace(solver, spread=c).condition(*two_bays(), 0.0).standard_error() for c in (1.5, 1.0))
    assert np.sqrt(np.nanmean(np.delete(wide[:, 29:], 12, 2) ** 2)) == pytest.approx(2, rel=0.2)
    np.testing.assert_allclose(wide[:, :24], 1.5 * plain[:, :24], rtol=1e-3)


def test_enclosed_water_is_not_widened():
    errors = solver_of(replace(MAIN, std=0.5)).condition(*two_bays(), 0.0).standard_error()
    assert np.sqrt(np.mean(errors[:, 29:, :12] ** 2)) == pytest.approx(0.5, rel=0.2)


def test_one_product_gives_the_prior_of_each_bay():
    geometry, window, points = two_bays()
    system = solver_of(MAIN, *OTHERS).system(geometry, window, points, 0.0, DOUBLE)
    found = prior_std(system.terms, system.evidence.enclosed_on(window), window)
    for column in 0, 13:
        reads = [term.reader(np.array([[0.0, 29, column]])).transposed(DOUBLE.new_ones(1, 1)) for term in system.terms]
        white = [term.spde.draw_transposed(read) for term, read in zip(system.terms, reads, strict=True)]
        assert found[35, column + 5] == pytest.approx(float(sum(part.square().sum() for part in white)) ** 0.5)
    assert not found[:29].any()


@pytest.mark.parametrize(("end", "enclosed"), [(34, False), (40, True)])
def test_water_that_joins_the_observed_sea_outside_the_patch_is_not_enclosed(end, enclosed):
    geometry, _, points = patch((3, 40, 24), 1500, land=False)
    window, points = Window((0, 0, 0), (3, 30, 24)), points[(points.position[:, 1:] < (28, 11)).all(1)]
    sea = geometry.sea.copy()
    sea[:end, 12] = False
    evidence = solver_of().system(replace(geometry, sea=sea), window, points, 0.0, DOUBLE).evidence
    np.testing.assert_array_equal(evidence.enclosed > 0, np.tile(enclosed & (np.arange(24) > 12), (30, 1)))
