import numpy as np
import pytest
import xarray as xr
from data.made_up import never_computes, points, regular, table

from xspde.data import read_target, to_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIELD = regular(steps=20)
SEA = (FIELD.lon + FIELD.lat > 39.2).transpose("lat", "lon")


def cloudy(share=0.6):
    return FIELD.where(SEA).where(np.random.default_rng(0).random(FIELD.shape) < share)


def test_cells_that_are_always_missing_are_land_and_are_counted():
    target = read_target(cloudy())
    np.testing.assert_array_equal(target.sea, SEA)
    result = to_array(target, {"mean": np.ones(target.shape)}, {})
    assert (result.notnull() == SEA).all()
    assert result.attrs["land_cells"] == (~SEA).sum()


def test_land_is_found_lazily():
    with never_computes():
        target = read_target(cloudy().chunk(time=3, lon=5))
        result = to_array(target, {"mean": target.values}, {})
    np.testing.assert_array_equal(target.sea, SEA)
    xr.testing.assert_equal(result, cloudy())


def test_tracks_stations_and_empty_templates_have_no_land():
    t, y, x = np.indices(FIELD.shape)
    for seen in ((x + y) % 8 == 4 * (t % 2), (x % 4 == 0) & (y % 3 == 0), t < 0):
        assert read_target(FIELD.where(seen)).sea.all()


def test_too_few_steps_fill_every_gap_and_warn():
    for field in (cloudy().isel(time=[0]), cloudy(0.4).isel(time=[0, 1, 2])):
        with pytest.warns(UserWarning, match="too few steps.*mask="):
            assert read_target(field).sea.all()


def test_scattered_missing_cells_are_filled_and_the_warning_says_why():
    field = FIELD.where(np.random.default_rng(0).random(SEA.shape) > 0.35)
    with pytest.warns(UserWarning, match="too scattered.*mask="):
        assert read_target(field).sea.all()


def test_a_template_of_one_step_has_land_unless_it_is_also_observed():
    image, rows = FIELD.where(SEA).isel(time=[0]), table(FIELD)
    np.testing.assert_array_equal(read_target(image, rows).sea, SEA)
    with pytest.warns(UserWarning, match="mask="):
        assert read_target(image, [image, rows]).sea.all()


@pytest.mark.parametrize(
    ("name", "mask", "attrs"),
    [
        ("m", SEA, {"standard_name": "sea_binary_mask"}),
        ("m", ~SEA, {"standard_name": "land_binary_mask"}),
        ("sftlf", 90.0 * ~SEA + 5, {"standard_name": "land_area_fraction", "units": "%"}),
        ("m", SEA + 1e-5, {"flag_values": [0.0, 1.0], "flag_meanings": "land water"}),
        ("mask", 1 + ~SEA + 8, {"flag_masks": [1, 2, 8], "flag_meanings": "water land sea_ice"}),
        ("tmask", SEA, {}),
        ("mask", SEA, {}),
    ],
)
def test_a_datasets_own_mask_hides_values_on_land(name, mask, attrs):
    dataset = xr.Dataset({"ssh": FIELD.where(SEA, -0.12), name: (1 * mask).assign_attrs(attrs)})
    np.testing.assert_array_equal(read_target(dataset).sea, SEA)
    assert len(points(dataset)) == len(points(dataset, [dataset.ssh])) == 20 * SEA.sum()


def test_the_gaps_settle_which_way_round_a_bare_mask_is():
    np.testing.assert_array_equal(read_target(xr.Dataset({"ssh": cloudy(), "mask": 1 * ~SEA})).sea, SEA)


@pytest.mark.parametrize("mask", [SEA, SEA.values, SEA.T.sortby("lat", False), SEA.assign_coords(lon=SEA.lon % 360)])
def test_the_argument_wins_and_is_matched_by_coordinates(mask):
    dataset = xr.Dataset({"ssh": FIELD, "tmask": ~SEA})
    np.testing.assert_array_equal(read_target(dataset, mask=mask).sea, SEA)


def test_a_mask_may_vary_with_depth_and_time():
    mask = xr.concat([SEA, SEA & (FIELD.lon < 2)], "depth") & ((FIELD.time.dt.day > 3) | (FIELD.lat < 44))
    target = read_target(FIELD.expand_dims(depth=2), mask=mask)
    np.testing.assert_array_equal(target.sea, mask.any("time"))
    assert (to_array(target, {"mean": np.ones(target.shape)}, {}).notnull() == mask).all()


def test_without_the_barrier_land_is_open_to_the_solver_only():
    target = read_target(cloudy(), barrier=False)
    assert target.geometry(target.sea).sea.all()
    assert not target.sea.all()


@pytest.mark.parametrize("mask", [SEA.values[1:], SEA.assign_coords(lat=SEA.lat + 0.2), "absent", SEA & False])
def test_a_mask_that_does_not_fit_is_refused(mask):
    with pytest.raises(ValueError, match="mask="):
        read_target(FIELD, mask=mask)
