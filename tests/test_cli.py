import os
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from doubles import BoxModel, eddies, gappy, scattered

import xspde
from xspde.cli import main

FIELD = eddies(12, 10, 10)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FIELD.to_netcdf("truth.nc")
    gappy(FIELD).to_netcdf("gappy.nc")
    scattered(FIELD, 200).to_netcdf("tracks.nc")
    scattered(FIELD, 200).to_dataframe().to_csv("tracks.csv", index=False)


@pytest.fixture
def model_file(real_model):
    real_model.save("model.xspde")


@pytest.fixture
def cheap_model(monkeypatch, box):
    monkeypatch.setattr("xspde.cli.load", lambda path: box)
    return box


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def test_fit_interpolate_and_score(hasty):
    assert run("fit tracks.csv --grid truth.nc --method exact --alpha 2 --order 1 -o m.xspde").exit_code == 0
    result = run("interpolate tracks.csv --grid truth.nc --model m.xspde -o out.zarr")
    assert (result.exit_code, result.output) == (0, "")
    stored = xr.open_zarr("out.zarr")
    assert "realization" not in stored.dims
    expected = FIELD.spde.interpolate(scattered(FIELD, 200), model=xspde.load("m.xspde"))
    xr.testing.assert_allclose(stored.ssh, expected, atol=1e-3)
    scores = dict(line.split()[:2] for line in run("score out.zarr truth.nc").output.splitlines())
    assert float(scores["rmse"]) == pytest.approx(np.sqrt(np.mean((expected - FIELD).values ** 2)), rel=0.05)


def test_gridded_files_are_their_own_grid_and_netcdf_is_not_written_twice(cheap_model, tmp_path):
    gappy(FIELD)[:5].to_netcdf("a.nc"), gappy(FIELD)[5:].to_netcdf("b.nc")
    line = "interpolate b.nc a.nc --model m --members 2 --patch time=5 -o out.nc"
    assert run(line).exit_code == run(line).exit_code == 0
    assert len(cheap_model.solver.notes("condition")) == 2 * 2
    assert [path.name for path in tmp_path.glob("out*")] == ["out.nc"]
    written, expected = xr.load_dataset("out.nc"), gappy(FIELD).to_dataset().spde.interpolate(model=BoxModel())
    xr.testing.assert_allclose(written.drop_dims("realization"), expected, atol=1e-9)
    assert written.ssh_members.shape == (2, *FIELD.shape) and "_FillValue" not in written.lat.encoding
    assert run(f"{line} --seed 1").exit_code == 1 and run(f"{line} --seed 1 --overwrite").exit_code == 0


def test_tracks_are_mapped_with_the_gridded_input(cheap_model):
    assert run("interpolate tracks.nc gappy.nc --model m -o out.zarr").exit_code == 0
    assert xr.open_zarr("out.zarr").observations_used == 200 + gappy(FIELD).count()


def test_simulate_on_a_grid_made_from_a_table(cheap_model):
    assert run("simulate tracks.csv --resolution 0.25 --freq 1D --model m -n 3 -o out.nc").exit_code == 0
    members = xr.load_dataset("out.nc").ssh
    assert members.sizes["realization"] == 3 and members.notnull().all()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("interpolate absent.nc -o out.zarr", "absent.nc"),
        ("interpolate tracks.csv -o out.zarr", "--grid"),
        ("interpolate tracks.nc -o out.zarr", "--grid"),
        ("interpolate gappy.nc -o out.txt", ".zarr"),
        ("interpolate gappy.nc", "--output"),
        ("interpolate gappy.nc --var sst -o out.zarr", "sst"),
        ("interpolate gappy.nc --model truth.nc -o out.zarr", "truth.nc"),
        ("interpolate gappy.nc --members -1 -o out.zarr", "--members"),
        ("interpolate gappy.nc --patch 30 -o out.zarr", "time=30"),
        ("interpolate gappy.nc --device gpu -o out.zarr", "cuda"),
        ("interpolate gappy.nc --grid truth.nc --resolution 1 -o out.zarr", "either"),
        ("interpolate gappy.nc -o truth.nc", "--overwrite"),
        ("interpolate gappy.nc -o gappy.nc --overwrite", "destroy"),
        ("fit gappy.nc -o truth.nc", "--overwrite"),
        ("fit gappy.nc -o absent/m.xspde", "absent"),
        ("--bogus", "--bogus"),
    ],
)
def test_a_mistake_ends_with_one_line(line, words, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(line)
    assert result.exit_code != 0
    assert len(result.output.splitlines()) == 1 and words in result.output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_killed_job_resumes_with_the_same_result(model_file, tmp_path):
    line = "interpolate gappy.nc --patch time=3 -o out.zarr"
    command = [sys.executable, "-m", "xspde", *line.split(), "--model", "model.xspde"]
    done = tmp_path / "out.zarr/_xspde/done"
    with subprocess.Popen(command, env={**os.environ, "DASK_SCHEDULER": "synchronous"}) as job:
        while job.poll() is None and not list(done.glob("maps.?.?.?")):
            time.sleep(0.01)
        job.kill()
    partial = xr.open_zarr("out.zarr").load()
    assert 0 < partial.ssh.notnull().mean() < 1
    # Without --model, the one in the store is used.
    assert run(line).output == ""
    expected = gappy(FIELD).to_dataset().spde.interpolate(model=xspde.load("model.xspde"), patch={"time": 3})
    xr.testing.assert_allclose(xr.open_zarr("out.zarr"), expected, atol=1e-6)
    xr.testing.assert_allclose(partial.fillna(expected), expected, atol=1e-6)


def test_local_workers(cheap_model):
    assert run("interpolate gappy.nc --model m --workers 1 -o out.nc").exit_code == 0
    assert cheap_model.solver.notes("unpickle")
    xr.testing.assert_allclose(xr.load_dataset("out.nc").ssh, gappy(FIELD).spde.interpolate(model=BoxModel()))
