import math

import pytest
import torch

from xspde.fitting.limits import Limits
from xspde.fitting.unknowns import Family, Unknowns


def factors(background, cells=1e7):
    """The lattices for a smooth, faint main component over a background of this size."""
    unknowns = Unknowns.start(Family(2, 2.0), Limits(100, 50, 1, False, False, cells))
    values = unknowns._values().detach()
    values[:13] = values.new_tensor([0.3, 0.1, 5, 2, 0.01, 0.1, 30, 40, background, 20, 0.003, 10, 0.2]).log()
    return [component.factor for component in unknowns._at(values).on_lattices(0.1).frozen().components]


@pytest.mark.parametrize(("background", "resolved"), [(1.5, True), (0.02, False)])
def test_relief_that_the_main_lattice_loses_is_left_to_the_local_background(background, resolved):
    main, _, _, local = factors(background)
    assert main > 1
    assert local == (1 if resolved else main)


def test_a_small_grid_gets_a_finer_lattice():
    assert factors(0.02, cells=2e3)[0] < factors(0.02)[0]


def test_fewer_stations_pull_harder_on_the_anisotropy_and_on_nothing_else():
    def pull(places):
        unknowns = Unknowns.start(Family(2, 2.0), Limits(100, 50, 1, False, False, places=places))
        moved = unknowns._at(unknowns._values() + 0.3)
        return torch.autograd.grad(moved.penalty(1000), moved.free)[0]

    few, many = (pull(places) - pull(math.inf) for places in (50, 200))
    assert (few > 0).nonzero().flatten().tolist() == [13, 14]
    torch.testing.assert_close(few, 4 * many)


def test_fewer_looks_pull_harder_on_the_field_most_on_its_shape_and_not_on_the_noise():
    def pull(looks):
        unknowns = Unknowns.start(Family(2, 2.0), Limits(100, 50, 1, False, True, sites=True, looks=looks))
        moved = unknowns._at(unknowns._values() + 0.3)
        return torch.autograd.grad(moved.penalty(1000), moved.free)[0]

    few, many = (pull(looks) - pull(math.inf) for looks in (50, 200))
    assert (few[:17] > 0).all()
    assert few[17:].tolist() == [0] * 5
    assert set(few.topk(2).indices.tolist()) == {13, 14}
    torch.testing.assert_close(few, 4 * many)
