from types import SimpleNamespace

import numpy as np
import pytest
import torch

from xspde.fitting.calibration import recalibrate
from xspde.fitting.episode import BLOCK

BLOCKS, EACH = 200, 50


def judged(baseline):
    """An episode with these errors of the exact solver, in blocks of their own steps."""
    position = np.zeros((len(baseline), 3))
    position[:, 0] = BLOCK[0] * (np.arange(len(baseline)) // EACH)
    return SimpleNamespace(
        baseline=baseline,
        targets=SimpleNamespace(noise=torch.zeros_like(baseline)),
        position=position,
        system=SimpleNamespace(main=SimpleNamespace(lattice=SimpleNamespace(factor=1))),
        floor=torch.full_like(baseline, -torch.inf),
        stations=False,
        recurring=False,
        warp=None,
    )


def errors_with_a_jet(share, seed):
    """Errors and their sizes, with that `share` of the blocks on a jet. Where it is a fifth, their RMS is 1."""
    rng = np.random.default_rng(seed)
    size = np.where(np.arange(BLOCKS) < share * BLOCKS, 2.0, 0.5).repeat(EACH)
    return torch.from_numpy(size * rng.standard_normal(len(size))), torch.from_numpy(size)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.1, 0.2, 0.5])
def test_a_spread_that_follows_a_jet_is_left_alone_however_many_targets_lie_on_it(share, seed):
    errors, size = errors_with_a_jet(share, seed)
    found = recalibrate([judged(errors)], 1.0, torch.ones_like(size), 0.7 * errors, (0.7 * size) ** 2)
    assert found == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("share", [0.1, 0.2, 0.5])
def test_an_even_spread_is_corrected_for_the_targets_on_a_jet_as_the_exact_solvers_is(share):
    errors, size = errors_with_a_jet(share, 0)
    even = torch.ones_like(size)
    assert recalibrate([judged(errors)], 1.0, even, 0.7 * errors, even) == pytest.approx(0.7, abs=0.02)


def test_a_single_block_of_targets_keeps_the_exact_solvers_factor():
    errors, even = errors_with_a_jet(1, 0)[0][:EACH], torch.ones(EACH)
    assert recalibrate([judged(errors)], 1.2, even, errors, even) == pytest.approx(1.2)
