import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xspde.patches.layout import PATCH_CELLS, Axis, Layout, choose_core
from xspde.problem import Geometry


def blend(axis, values):
    """Each span's weighted values, added into the chunks as the graph does."""
    chunks = [np.zeros(size) for size in axis.chunks]
    for span in axis.spans:
        for cut in span.cuts:
            chunks[cut.chunk][cut.target] += (span.weights * values(span.positions))[cut.source]
    return np.concatenate(chunks)


@given(st.integers(1, 60), st.integers(1, 70), st.integers(2, 20), st.booleans())
def test_blending_gives_back_a_field_that_all_patches_agree_on(length, core, overlap, periodic):
    axis = Axis.lay(np.arange(length), core, overlap, periodic)
    np.testing.assert_allclose(blend(axis, lambda x: 1 + x % length), 1 + np.arange(length))
    assert all((span.weights > 0).all() for span in axis.spans)


@given(st.lists(st.sampled_from([0, 0.3, 1, 1.5, 40]), max_size=30), st.integers(1, 20), st.integers(2, 6))
def test_uneven_and_repeated_times_are_blended_too(gaps, core, overlap):
    steps = np.cumsum([0, *gaps])
    np.testing.assert_allclose(blend(Axis.lay(steps, core, overlap), lambda t: 1 + t), 1 + steps)


def test_a_periodic_seam_is_blended_even_in_one_patch():
    (span,) = Axis.lay(np.arange(36), 36, 6, periodic=True).spans
    assert span.stop == 42
    assert span.weights[0] < 0.05 and span.weights[-1] < 0.05


def test_adding_steps_moves_no_earlier_patch():
    short, long = (Axis.lay(np.arange(length), 10, 3) for length in (35, 80))
    for old, new in zip(short.spans[:-1], long.spans, strict=False):
        np.testing.assert_array_equal(old.positions, new.positions)
        np.testing.assert_array_equal(old.weights, new.weights)


@pytest.mark.parametrize("shape", [(42, 128, 128), (21, 128, 344), (240, 33, 49)])
def test_a_small_grid_is_one_piece(shape):
    assert np.greater_equal(choose_core(shape, (10, 24, 24)), shape).all()


def test_a_default_patch_of_a_global_grid_fits_the_budget_and_is_not_mostly_halo():
    core = choose_core((365, 720, 1440), (6, 12, 12))
    solved = math.prod(size + 2.5 * reach for size, reach in zip(core, (6, 12, 12), strict=True))
    assert solved <= 1.1 * PATCH_CELLS
    assert math.prod(core) > 0.4 * solved


def test_an_archive_begun_with_one_day_has_patches_that_suit_years():
    assert choose_core((1, 700, 1400), (6, 12, 12), growing=True) == choose_core((9000, 700, 1400), (6, 12, 12))


def test_sizes_that_the_user_gives_are_kept():
    core = choose_core((365, 720, 1440), (6, 12, 12), (30, None, 96))
    assert (core[0], core[2]) == (30, 96)


@pytest.mark.parametrize(
    ("index", "steps", "found"),
    [(5, 5, [5]), (5, 25, [3, 5, 7]), (0, 30, [0, 2, 4]), (9, 30, [5, 7, 9]), (2, 90, [0, 2, 4, 6, 8])],
)
def test_a_period_around_a_patch_stays_in_its_place_and_within_the_record(index, steps, found):
    cell = np.ones((4, 20))
    layout = Layout.lay(np.arange(50), Geometry(1.0, cell, cell, cell > 0), (10, 4, 10), (2, 2, 2))
    assert layout.alongside(index, steps) == found
