"""The graph's mechanics, with a solver whose result no layout may change."""

import functools
import warnings

import dask
import dask.callbacks
import numpy as np
import pytest
import torch
import xarray as xr
from doubles import BoxModel, BoxSolver, gappy, scattered, wave

import xspde
from xspde.patches import hardware

PATCH = {"time": 7, "lat": 8, "lon": 10}


def refuse(*_, **__):
    raise AssertionError("something was computed")


def coastal(field):
    return field.where((field.lat > 12.6) | (field.lon > -36.6))


@pytest.mark.parametrize("patch", [PATCH, {"time": 1}, {"lat": 3, "lon": 100}])
def test_patches_get_every_observation_that_reaches_them(box, patch):
    grid, obs = wave().to_dataset(), [scattered(wave(30, 24, 32)), gappy(wave(), 0.05)]
    grid = grid.isel(time=slice(3, None), lat=slice(2, None))
    whole, patched = (grid.spde.interpolate(obs, model=box, patch=size) for size in (None, patch))
    xr.testing.assert_allclose(patched, whole, atol=1e-9)
    assert patched.observations_used == whole.observations_used


@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 5, "lat": 7}, {"lon": 9}])
def test_chunks_do_not_change_a_single_bit(box, chunks):
    data = coastal(gappy(wave())).to_dataset()
    expected = data.spde.interpolate(model=box, patch=PATCH)
    assert expected.ssh.isnull().any()
    xr.testing.assert_equal(data.chunk(chunks).spde.interpolate(model=box, patch=PATCH).compute(), expected)


@pytest.mark.parametrize("dated", [True, False])
def test_lazy_tracks_give_the_map_of_loaded_ones(box, dated):
    obs = scattered(wave())
    lazy = (obs.swap_dims(point="time") if dated else obs).chunk(200)
    result = wave().spde.interpolate(lazy, model=box, patch=PATCH)
    assert result.chunks
    xr.testing.assert_equal(result.compute(), wave().spde.interpolate(obs, model=box, patch=PATCH))


def test_a_lazy_result_computes_nothing_and_has_repeatable_names(box):
    data = coastal(gappy(wave())).chunk(time=5).to_dataset()
    with dask.config.set(scheduler=refuse):
        first, second = (data.spde.interpolate(model=box, patch=PATCH) for _ in range(2))
        members = [data.spde.simulate(70, model=box, seed=seed).ssh for seed in (0, 1)]
        other = data.spde.interpolate(model=BoxModel(BoxSolver(token="other")), patch=PATCH)
    assert first.ssh.data.name == second.ssh.data.name != other.ssh.data.name
    assert members[0].data.name != members[1].data.name
    assert first.ssh.chunks == ((7, 7, 7, 3), (8, 8, 4), (10, 10, 8))
    assert members[0].chunks[0] == (32, 32, 6)


def test_a_lazy_result_with_latitude_descending_writes_to_zarr_as_it_is(box, tmp_path):
    data = gappy(wave()).isel(lat=slice(None, None, -1)).to_dataset()
    data.chunk(time=5).spde.simulate(2, model=box, patch=PATCH).to_zarr(tmp_path / "out.zarr", zarr_format=2)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), data.spde.simulate(2, model=box, patch=PATCH))


def test_a_lazy_mask_that_varies_in_time(box):
    sea = (wave().lon > -39) & ((wave().lat < 13) | (wave().time.dt.day > 10))
    result = gappy(wave()).spde.interpolate(model=box, mask=sea.chunk(time=5), patch=PATCH)
    xr.testing.assert_equal(result.compute(), gappy(wave()).spde.interpolate(model=box, mask=sea, patch=PATCH))
    assert (result.notnull() == sea).all()


def test_a_slice_with_sea_and_no_observations_is_left_empty(box):
    data = xr.concat([gappy(wave()), wave() * np.nan], "depth")
    with pytest.warns(UserWarning, match="no observations"):
        result = data.spde.interpolate(model=box, mask=True)
    assert result[0].notnull().all() and result[1].isnull().all()


def test_only_what_is_asked_for_is_paid_for(box):
    data = gappy(wave())
    data.spde.interpolate(model=box)
    assert not box.solver.notes("parameters")
    data.chunk().to_dataset().spde.interpolate(model=box).ssh.compute()
    assert not box.solver.notes("standard_error")


def test_an_eager_call_conditions_a_patch_once(box):
    gappy(wave()).spde.simulate(70, model=box)
    gappy(wave()).to_dataset().spde.interpolate(model=box)
    assert len(box.solver.notes("condition")) == 2


@pytest.mark.parametrize("lazy", [False, True])
def test_a_patch_that_is_all_land_costs_nothing(box, lazy):
    data = gappy(wave()).where(wave().lon > -36.4)
    result = (data.chunk(time=6) if lazy else data).spde.interpolate(model=box, patch={"lon": 10}).compute()
    assert len(box.solver.notes("condition")) == 2
    np.testing.assert_array_equal(result.notnull().all(["time", "lat"]), data.lon > -36.4)


def test_a_patch_with_no_observations_gets_the_mean_of_the_call(box):
    obs = scattered(wave(8)) + 5
    obs[0] = 9999
    with pytest.warns(UserWarning, match="1 gross outlier"):
        result = wave().spde.interpolate(obs, model=box, patch=PATCH)
    np.testing.assert_allclose(result[-1], obs[1:].mean())
    assert result.observations_dropped == 1 and result.observations_used == len(obs) - 1


def test_observations_on_land_are_counted_even_in_a_patch_that_is_not_solved(box):
    obs, sea = scattered(wave()), wave().lon > -36.4
    inland = obs.lon < -36.5
    with pytest.warns(UserWarning, match="on land"):
        result = wave().spde.interpolate(obs.where(~inland, 50), model=box, mask=sea, patch={"lon": 10})
    assert result.observations_dropped == result.observations_dropped_on_land == inland.sum() and result.max() < 1
    for call in (xspde.fit, functools.partial(xspde.interpolate, model=box)):
        with pytest.raises(ValueError, match="all lie on land"):
            call(wave(), obs[inland], mask=sea)


def test_a_fill_value_that_is_alone_in_its_patch_is_still_screened(box):
    obs = scattered(wave()).isel(point=[*range(300), -1])
    obs[-1] = 9999
    with pytest.warns(UserWarning, match="outlier"):
        assert wave().spde.interpolate(obs, model=box, patch=PATCH).max() < 1
    assert wave().spde.interpolate(obs, model=box, patch=PATCH, screen=False).max() > 1000


def test_members_do_not_depend_on_their_number_or_the_layout(box):
    data = gappy(wave())
    many = data.chunk(time=4).spde.simulate(40, model=box, patch=PATCH, seed=3)
    xr.testing.assert_allclose(many[:35].compute(), data.spde.simulate(35, model=box, seed=3), atol=1e-9)


@pytest.mark.parametrize("patch", [None, {"lon": 13}, {"lon": 35}])
def test_a_global_grid_has_no_seam(patch):
    data = gappy(wave(6, 8, 36, spacing=10)).assign_coords(lat=np.arange(-35, 40, 10), lon=np.arange(0, 360, 10))
    turned = data.roll(lon=17).assign_coords(lon=data.lon)
    model = BoxModel(cell=(1e6, 1e6))
    result = data.spde.interpolate(model=model, patch=patch)
    np.testing.assert_allclose(result.roll(lon=17), turned.spde.interpolate(model=model), atol=1e-9)
    assert result.observations_used == data.count()


def test_uneven_times_lie_between_the_even_steps(box):
    obs, even = scattered(wave()), wave()
    times = np.sort([*even.time.values[[0, 1, 2, 3, 4, 5, 6, 20, 21, 22, 23]], np.datetime64("2020-01-13T10")])
    result = even.interp(time=times).spde.interpolate(obs, model=box, patch={"time": 4})
    xr.testing.assert_allclose(result, even.spde.interpolate(obs, model=box).interp(time=times), atol=1e-6)


def test_slices_are_mapped_apart_and_have_their_own_noise(box):
    data = xr.concat([gappy(wave()), gappy(wave()) + 3], "depth").assign_coords(depth=[0.0, 10.0])
    members = data.chunk(depth=1).spde.simulate(2, model=box, conditional=False)
    assert not np.allclose(members[:, 0], members[:, 1])
    box.solver.log.unlink()
    deep = data.chunk(depth=1).spde.interpolate(model=box)[1].compute()
    assert len(box.solver.notes("condition")) == 1
    np.testing.assert_allclose(deep, data[0].spde.interpolate(model=box) + 3)


@pytest.mark.parametrize("lazy", [False, True])
def test_departures_from_a_background_are_mapped(box, lazy):
    background = 3 * wave() ** 2 + wave().lat
    data = gappy(background + 0.25).assign_attrs(units="m").rename("ssh")
    given = background.chunk(time=5) if lazy else background
    result = data.spde.interpolate(model=box, patch=PATCH, background=given)
    np.testing.assert_allclose(result, background + 0.25, atol=1e-3)


def test_errors_that_need_the_values_come_at_compute_time(box):
    result = (wave() * np.nan).chunk(time=6).spde.interpolate(model=box)
    with pytest.raises(ValueError, match="no observations"):
        result.compute()


@pytest.mark.parametrize("kind", ["gridded", "dated tracks", "undated tracks"])
def test_an_archive_streams(kind):
    grid = wave(480, 16, 16)
    obs = gappy(grid) if kind == "gridded" else scattered(grid, 100 * len(grid))
    if kind == "gridded":
        obj, lazy = obs.chunk(time=4), None
    else:
        obj, lazy = grid.chunk(time=4), (obs.swap_dims(point="time") if kind == "dated tracks" else obs).chunk(400)
    result = obj.spde.interpolate(lazy, model=BoxModel(), patch={"time": 8, "lat": 8, "lon": 8})
    everything = grid.nbytes + 3 * 8 * int(obs.count())
    assert 0 < most_held(result) < 0.25 * everything


def test_many_members_are_not_held_at_once():
    data = gappy(wave()).chunk(time=4)
    few, many = (most_held(data.spde.simulate(n, model=BoxModel(), patch={"time": 6, "lon": 14})) for n in (32, 250))
    assert many < 2.5 * few


def most_held(result):
    """The most bytes that Dask holds at one time while it sums the result."""
    held = []

    def watch(key, result, graph, state, worker):
        held.append(sum(size(value) for k, value in state["cache"].items() if k in state["finished"]))

    with dask.callbacks.Callback(posttask=watch):
        result.sum().compute(scheduler="synchronous")
    return max(held)


def size(value):
    """The bytes of the fields and the observations in a task's result."""
    if isinstance(value, dict | list):
        return sum(map(size, value.values() if isinstance(value, dict) else value))
    value = getattr(value, "points", value)
    return getattr(getattr(value, "position", value), "nbytes", 0)


def test_the_users_thread_count_is_restored_and_not_exceeded():
    seen = []

    class Counting(BoxSolver):
        def condition(self, *args, **kwargs):
            seen.append(torch.get_num_threads())
            return super().condition(*args, **kwargs)

    original = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        gappy(wave()).spde.interpolate(model=BoxModel(Counting()))
        gappy(wave()).spde.interpolate(model=BoxModel(Counting()), patch=PATCH)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(original)
    assert seen[0] == 2 and set(seen[1:]) == {1}


def test_a_warning_from_a_task_reaches_the_caller():
    class Complaining(BoxSolver):
        def condition(self, *args, **kwargs):
            warnings.warn("did not converge", stacklevel=1)
            return super().condition(*args, **kwargs)

    with pytest.warns(UserWarning, match="did not converge"):
        xspde.interpolate(gappy(wave()), model=BoxModel(Complaining()), patch=PATCH)


def test_workers_share_out_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    picked = []
    for name in ("0", "1", "SLURMCluster-7-2"):
        monkeypatch.setattr(hardware, "worker_name", lambda name=name: name)
        picked.append(hardware.pick_device(None))
    assert picked == ["cuda:0", "cuda:1", "cuda:0"]
    assert hardware.pick_device("cpu") == "cpu"
