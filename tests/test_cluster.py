"""The same calls on worker processes on this machine."""

import os
from collections import Counter

import pytest
import xarray as xr
from distributed import Client, LocalCluster
from doubles import BoxModel, Fatal, gappy, scattered, wave
from zarr.storage import MemoryStore

PATCH = {"time": 6, "lon": 14}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


def test_the_model_travels_once_to_each_worker(client, box):
    data = gappy(wave()).chunk(time=5).to_dataset()
    result = data.spde.interpolate(model=box, patch=PATCH)
    computed = result.compute()
    workers = set(client.run(os.getpid).values())
    copies = Counter(pid for pid in box.solver.notes("unpickle") if pid in workers)
    assert copies and max(copies.values()) == 1
    xr.testing.assert_equal(computed, result.compute(scheduler="threads"))


@pytest.mark.parametrize("dated", [True, False])
def test_observations_persisted_on_the_cluster(client, dated):
    obs = scattered(wave())
    persisted = (obs.swap_dims(point="time") if dated else obs).chunk(400).persist()
    result = wave().spde.interpolate(persisted, model=BoxModel(), patch=PATCH)
    xr.testing.assert_equal(result.compute(), wave().spde.interpolate(obs, model=BoxModel(), patch=PATCH))


def test_a_store_that_the_workers_cannot_reach_is_noticed(client):
    with pytest.raises(ValueError, match="did not reach the store"):
        gappy(wave()).spde.to_zarr(MemoryStore(), model=BoxModel())


def test_a_killed_worker_does_not_change_the_result(client, real_model, tmp_path):
    grid, obs, patch = wave(24, 8, 8).to_dataset(), scattered(wave(24, 8, 8), 200), {"time": 8}
    model = BoxModel(Fatal(real_model.solver, tmp_path / "killed"))
    stored = grid.spde.to_zarr(tmp_path / "out.zarr", obs.chunk(100), model=model, patch=patch, members=2).compute()
    assert (tmp_path / "killed").exists()
    threaded = grid.spde.interpolate(obs, model=real_model, patch=patch)
    xr.testing.assert_allclose(stored.drop_dims("realization"), threaded, atol=1e-6)
    members = grid.ssh.spde.simulate(2, obs, model=real_model, patch=patch)
    xr.testing.assert_allclose(stored.ssh_members, members, atol=1e-6)
