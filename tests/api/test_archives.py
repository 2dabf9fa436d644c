import errno
import re
import shutil

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from doubles import BoxModel, BoxSolver, gappy, scattered, wave
from zarr.storage import LocalStore

import xspde

PATCH = {"time": 6, "lon": 14}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def data():
    return gappy(wave()).to_dataset()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class FillingDisk(LocalStore):
    """Takes so many writes, and then no more."""

    def __init__(self, root, room=0, **options):
        super().__init__(root, **options)
        self.room = room

    async def set(self, key, value):
        self.room -= 1
        if self.room < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        await super().set(key, value)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_holds_what_interpolate_and_simulate_give(data, store, box, zarr_format):
    data = data.where(data.lon > -38.6).isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    options = {"model": box, "patch": {"time": 12, "lat": 15}}
    data.chunk(time=5).spde.to_zarr(store, members=34, seed=2, zarr_format=zarr_format, **options)
    stored, expected = xr.open_zarr(store), data.spde.interpolate(**options)
    assert zarr.open_group(store).metadata.zarr_format == zarr_format
    xr.testing.assert_equal(stored.drop_dims("realization"), expected)
    xr.testing.assert_equal(stored.ssh_members, data.spde.simulate(34, seed=2, **options).ssh)
    assert stored.observations_used == expected.observations_used and "xspde_status" not in stored.attrs


@pytest.mark.parametrize("as_mapper", [False, True])
def test_an_fsspec_store(data, box, tmp_path, as_mapper):
    url = f"memory://{tmp_path.name}/out.zarr"
    for _ in range(2):
        data.spde.to_zarr(fsspec.get_mapper(url) if as_mapper else url, model=box)
    assert len(box.solver.notes("condition")) == 1
    xr.testing.assert_equal(xr.open_zarr(url), data.spde.interpolate(model=box))


def test_depth_levels_and_no_time_axis(box, store):
    image = xr.concat([gappy(wave())[0], gappy(wave())[5]], "depth").drop_vars("time").to_dataset()
    options = {"model": box, "mask": True, "patch": {"lon": 10}}
    xr.testing.assert_equal(image.spde.to_zarr(store, **options), image.spde.interpolate(**options))


@pytest.mark.parametrize(("room", "zarr_format"), [(0, 3), (1, 3), (2, 2), (9, 3), (75, 2), (75, 3)])
def test_a_full_disk_loses_no_finished_work(data, store, box, room, zarr_format):
    options = {"model": box, "patch": {"time": 4}, "zarr_format": zarr_format}
    expected = data.spde.interpolate(model=BoxModel(), patch={"time": 4})
    with pytest.raises(OSError, match="No space"), dask.config.set(scheduler="synchronous"):
        data.spde.to_zarr(FillingDisk(store, room), **options)
    if room == 75:
        partial = xr.open_zarr(store)
        assert partial.xspde_status == "unfinished" and 0 < partial.ssh.notnull().mean() < 1
        xr.testing.assert_equal(partial.fillna(expected), expected)
        box.solver.log.unlink()
    xr.testing.assert_equal(data.spde.to_zarr(store, **options), expected)
    assert len(box.solver.notes("condition")) < 6 or room < 75


def test_a_finished_job_is_left_alone_however_its_input_is_chunked(data, store, box):
    data.spde.to_zarr(store, model=box, patch=PATCH)
    before = contents(store)
    box.solver.log.unlink()
    data.chunk(time=3, lat=9).spde.to_zarr(store, model=box, patch=PATCH)
    assert not box.solver.notes("condition") and contents(store) == before


def one_value_changed(data):
    data = data.copy(deep=True)
    data.ssh[tuple(np.argwhere(data.ssh.notnull().values)[100])] += 0.01
    return data


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (one_value_changed, {}, "other observations"),
        (lambda data: data.assign_coords(lat=data.lat + 1), {}, "grid"),
        (lambda data: data.isel(time=slice(20)), {}, "other times"),
        (lambda data: data.rename(ssh="sla"), {}, "variable"),
        (lambda data: gappy(wave(30)).to_dataset() + 0.01, {}, "other observations"),
        (None, {"model": BoxModel(BoxSolver(token="other"))}, "another model"),
        (None, {"members": 2}, "members"),
        (None, {"noise": 0.1}, "other observations"),
        (None, {"background": 0.5}, "background"),
        (None, {"mask": wave().lon > -39}, "other land"),
        (None, {"zarr_format": 2}, "format 3"),
    ],
)
def test_a_store_from_another_job_is_refused(data, store, box, change, options, cause):
    data.spde.to_zarr(store, model=box)
    before, other = contents(store), change(data) if change else data
    with pytest.raises(ValueError, match=f"{cause}.*overwrite=True"):
        other.spde.to_zarr(store, **{"model": box, **options})
    assert contents(store) == before


def test_overwrite_leaves_nothing_of_the_old_job(data, store, box):
    data.spde.to_zarr(store, model=box, members=2, zarr_format=2)
    other = data.isel(time=slice(10)).rename(ssh="sla")
    xr.testing.assert_equal(other.spde.to_zarr(store, model=box, overwrite=True), other.spde.interpolate(model=box))
    assert not list(store.glob("ssh*")) and not list(store.rglob(".z*"))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["dataset", "array", "folder", "file"])
def test_other_data_are_refused_unless_overwritten(data, store, box, kind):
    if kind == "dataset":
        data.rename(ssh="theirs").to_zarr(store)
    elif kind == "array":
        zarr.save_array(store, np.arange(5))
    elif kind == "folder":
        store.mkdir()
    if kind in ("folder", "file"):
        (store / "thesis.tex" if kind == "folder" else store).write_text("years of work")
    before = contents(store.parent)
    with pytest.raises(ValueError, match="other data"):
        data.spde.to_zarr(store, model=box)
    assert contents(store.parent) == before
    xr.testing.assert_equal(data.spde.to_zarr(store, model=box, overwrite=True), data.spde.interpolate(model=box))
    assert (store / "thesis.tex").exists() == (kind == "folder")
    assert not (store / "theirs").exists() and not (store / "c").exists()


@pytest.mark.parametrize("role", ["bare", "derived", "obs", "background"])
@pytest.mark.parametrize("remote", [False, True])
def test_a_store_that_the_job_reads_is_never_overwritten(data, store, box, role, remote):
    place = f"memory://{store}" if remote else store
    data.to_zarr(place)
    ssh = xr.open_zarr(place).ssh
    given = {"derived": ssh.where(ssh < 1e3), "obs": data.ssh, "background": data.ssh}.get(role, ssh)
    further = {"obs": {"obs": ssh}, "background": {"background": ssh.fillna(0)}}.get(role, {})
    with pytest.raises(ValueError, match="would destroy"):
        given.spde.to_zarr(place, model=box, overwrite=True, **further)
    xr.testing.assert_equal(xr.open_zarr(place).ssh, data.ssh)
    assert given.spde.to_zarr(f"{place}2", model=box, overwrite=True, **further).ssh.count() > data.ssh.count()


def test_a_job_that_cannot_run_overwrites_nothing(data, store, box):
    data.spde.to_zarr(store, model=box)
    before = contents(store)
    with pytest.raises(ValueError, match="no observations"):
        (data * np.nan).chunk().spde.to_zarr(store, model=box, overwrite=True)
    with pytest.raises(ValueError, match="would destroy"):
        xr.open_zarr(store).spde.to_zarr(store, var="ssh", model=box, overwrite=True)
    assert contents(store) == before


@pytest.mark.parametrize(("days", "zarr_format"), [(37, 3), (40, 2)])
def test_new_days_redo_only_what_they_reach(store, box, days, zarr_format):
    data = gappy(wave(50)).to_dataset()
    options = {"patch": {"time": 6}, "members": 1}
    data.isel(time=slice(days)).spde.to_zarr(store, model=box, zarr_format=zarr_format, **options)
    box.solver.log.unlink()
    extended = data.spde.to_zarr(store, model=box, **options)
    assert min(box.solver.notes("condition")) == 24
    fresh = data.spde.to_zarr(store.with_name("fresh.zarr"), model=box, **options)
    xr.testing.assert_allclose(extended, fresh, atol=1e-3)
    assert extended.attrs == fresh.attrs


def test_observations_that_arrive_late_are_taken_in(store, box):
    grid, obs = wave(40), scattered(wave(40), 4000)
    day = obs.time.dt.dayofyear
    on_time = obs.isel(point=(day < 31) & ((day != 20) | (obs.lat < 12)))
    grid[:30].spde.to_zarr(store, on_time, model=box, patch={"time": 4})
    box.solver.log.unlink()
    extended = grid.spde.to_zarr(store, obs, model=box, patch={"time": 4})
    assert min(box.solver.notes("condition")) == 8
    xr.testing.assert_allclose(extended.ssh, grid.spde.interpolate(obs, model=box), atol=2e-3)


def test_an_extension_can_be_interrupted_anywhere(store, box, tmp_path):
    data, options = gappy(wave(16, 8, 8)).to_dataset(), {"model": box, "patch": {"time": 4}}
    data.isel(time=slice(10)).spde.to_zarr(tmp_path / "first.zarr", **options)
    for room in (0, 6, 25):
        shutil.copytree(tmp_path / "first.zarr", store)
        with pytest.raises(OSError, match="No space"), dask.config.set(scheduler="synchronous"):
            data.spde.to_zarr(FillingDisk(store, room), **options)
        xr.testing.assert_allclose(data.spde.to_zarr(store, **options), data.spde.interpolate(**options), atol=1e-3)
        shutil.rmtree(store)


def test_an_extension_that_finds_more_sea_says_so(store, box):
    data = gappy(wave(40)).where((wave().lon > -38.6) | ((wave(40).time.dt.dayofyear > 30) & (wave().lon > -39.1)))
    data[:30].spde.to_zarr(store, model=box, patch={"time": 6})
    with pytest.warns(UserWarning, match="40 more cells.*mask="):
        extended = data.spde.to_zarr(store, model=box, patch={"time": 6})
    assert extended.ssh[-1].count() == extended.ssh[0].count() + 40


def test_progress_shows_the_time_left_only_when_wanted(data, store, box, capsys):
    data.spde.to_zarr(store, model=box)
    assert capsys.readouterr().err == ""
    data.spde.to_zarr(store, model=box, patch={"time": 12}, overwrite=True, progress=True)
    assert re.search(r"2/2 \[\d\d:\d\d<00:00", capsys.readouterr().err)


def test_outliers_are_counted_in_the_store(data, store, box):
    data.ssh[3, 4, 5] = data.ssh[20, 9, 20] = 9999
    with pytest.warns(UserWarning, match="2 gross outliers"):
        assert data.chunk(time=5).spde.to_zarr(store, model=box, patch=PATCH).observations_dropped_outlier == 2


def test_a_resumed_job_uses_the_model_in_the_store(store, real_model, monkeypatch):
    grid, obs = wave(6, 10, 10), scattered(wave(6, 10, 10), 100)
    monkeypatch.setattr("xspde.api.archives.fit_inputs", lambda *_: real_model)
    with pytest.raises(OSError, match="No space"):
        grid.spde.to_zarr(FillingDisk(store, 5), obs)
    monkeypatch.setattr("xspde.api.archives.fit_inputs", None)
    resumed = grid.spde.to_zarr(store, obs)
    xr.testing.assert_allclose(resumed.ssh, grid.spde.interpolate(obs, model=real_model), atol=1e-6)
    assert xspde.load(store / "_xspde" / "model.xspde").token == real_model.token
