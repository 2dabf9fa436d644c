import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from xspde.prior.lookup import NEAR, Axis, read

LAGS, RADII = Axis(7, 30.0), Axis(12, 50.0)


def looked_up(table, points):
    time, y, x = points.unbind(-1)
    return read(table, LAGS.locate(time, 0 * time), RADII.locate(y, x))


def case(groups, count):
    """Some points coincide, and some pairs lie beyond the table."""
    generator = torch.Generator().manual_seed(count)
    points = 25 * torch.randn(groups, count, 3, generator=generator)
    points[:, -1] = points[:, 0]
    return torch.randn(LAGS.count, RADII.count, generator=generator), points


@pytest.mark.parametrize(("groups", "count"), [(1, 1), (3, 5), (37, 12)])
def test_a_table_is_read_linearly_in_the_logarithm_and_keeps_its_last_values(groups, count, either_code):
    table, points = case(groups, count)
    row, column = np.tril_indices(count)
    apart = (points[:, row] - points[:, column]).transpose(0, 1).numpy()
    places = np.stack([abs(apart[..., 0]), np.hypot(apart[..., 1], apart[..., 2])], -1).clip(0, [LAGS.last, RADII.last])
    axes = [np.log(axis.nodes().numpy() + NEAR) for axis in (LAGS, RADII)]
    expected = RegularGridInterpolator(axes, table.numpy(), bounds_error=False, fill_value=None)(np.log(places + NEAR))
    np.testing.assert_allclose(looked_up(table, points), expected, atol=1e-4)


@pytest.mark.parametrize(("groups", "count"), [(1, 3), (3, 5), (37, 12)])
def test_the_gradients_in_the_table_and_the_places_are_those_of_double_precision(groups, count, either_code):
    def gradients(dtype):
        table, points = (values.to(dtype).requires_grad_() for values in case(groups, count))
        found = looked_up(table, points)
        weights = torch.arange(found.numel()).cos().view_as(found)
        return [gradient.float() for gradient in torch.autograd.grad((weights * found).sum(), [table, points])]

    found, expected = gradients(torch.float32), gradients(torch.float64)
    assert expected[1][..., 1:].any()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_a_place_that_is_not_a_number_stays_within_the_table(either_code):
    table, points = case(2, 4)
    expected = looked_up(table, points)[:, 0]
    points[1, 1], points[1, 2] = torch.nan, torch.inf
    found = looked_up(table, points)
    torch.testing.assert_close(found[:, 0], expected)
    assert not (found.abs() > table.abs().max()).any()
