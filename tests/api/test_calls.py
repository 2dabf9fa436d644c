"""The doors: which model a call uses, what it refuses, and what it records."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from doubles import BoxModel, gappy, scattered, wave

import xspde
from xspde.problem import PARAMETER_FIELDS


@pytest.fixture
def fits(monkeypatch):
    """Puts a cheap model in place of a fitted one, and lists the samples of each fit."""
    seen = []
    monkeypatch.setattr("xspde.api.models.fit_solver", lambda samples, *_: (seen.append(samples), None))
    monkeypatch.setattr("xspde.api.models.Model", lambda solver, report, **scales: BoxModel(**scales))
    return seen


def test_the_three_bare_calls_share_one_fit(fits):
    ds = gappy(wave()).to_dataset()
    before = ds.copy(deep=True)
    ds.spde.fit()
    maps, members = ds.spde.interpolate(), ds.spde.simulate(3)
    assert len(fits) == 1 and maps.xspde_model_origin == members.xspde_model_origin == "stored by an earlier fit"
    assert list(maps) == ["ssh", "ssh_standard_error", *(f"ssh_{name}" for name in PARAMETER_FIELDS)]
    assert members.ssh.dims == ("realization", "time", "lat", "lon")
    xr.testing.assert_identical(ds, before)


def test_a_stored_model_survives_selection_and_pickling_and_is_not_written(fits, tmp_path):
    ds = gappy(wave()).to_dataset()
    ds.spde.fit()
    for kept in (
        ds.ssh,
        ds.isel(time=slice(9)),
        ds.ssh[0],
        ds.chunk(),
        ds.copy(deep=True),
        pickle.loads(pickle.dumps(ds)),
    ):
        assert kept.spde.interpolate(scattered(wave()), mask=True).xspde_model_origin == "stored by an earlier fit"
    ds.to_netcdf(tmp_path / "ds.nc")
    assert xr.load_dataset(tmp_path / "ds.nc").spde.interpolate().xspde_model_origin == "fitted in this call"


def test_a_real_model_can_be_copied_with_its_array(real_model, monkeypatch):
    monkeypatch.setattr("xspde.api.calls.fit_inputs", lambda *_, **__: real_model)
    data = gappy(wave(4, 8, 8), 0.9)
    data.spde.fit()
    for copy in (data.copy(deep=True), pickle.loads(pickle.dumps(data))):
        assert copy.spde.interpolate().xspde_model_token == real_model.token


def test_only_an_explicit_fit_stores_a_model_and_the_argument_wins(fits, box):
    data = gappy(wave())
    data.spde.interpolate()
    assert not data.encoding
    data.spde.fit()
    assert data.spde.interpolate(model=box).xspde_model_origin == "passed as model="
    assert box.solver.notes("condition")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.rename("sla"), "name"),
        (lambda data: data.assign_attrs(units="cm"), "units"),
        (lambda data: data[:, ::2, ::2], "cells of"),
        (lambda data: data[::2], "steps of"),
    ],
)
def test_a_stored_model_that_no_longer_matches_is_fitted_anew(fits, change, cause):
    data = gappy(wave())
    data.spde.fit()
    with pytest.warns(UserWarning, match=f"no longer matches.*{cause}"):
        assert change(data).spde.interpolate().xspde_model_origin == "fitted in this call"
    assert len(fits) == 2


def test_what_a_fit_learns_from(fits):
    truth, tracks = wave(), scattered(wave())
    gappy(truth).spde.fit(), truth.spde.fit(tracks), truth.spde.fit(), truth.spde.fit(sampling=tracks)
    kinds = [(sample.truth is not None, sample.points is not None) for (sample,) in fits]
    assert kinds == [(False, True), (False, True), (True, False), (True, True)]


def test_a_fit_says_what_it_dropped(fits):
    obs = scattered(wave())
    obs[7] = 9999
    with pytest.warns(UserWarning, match="1 gross outlier"):
        wave().spde.fit(obs)


def test_the_grids_values_are_never_used_with_obs(box):
    obs = scattered(wave())
    xr.testing.assert_equal(wave().spde.interpolate(obs, model=box), (0 * wave()).spde.interpolate(obs, model=box))


def test_a_model_applies_in_other_units_or_is_refused(real_model):
    grid, obs = wave(6, 10, 10).to_dataset(), scattered(wave(6, 10, 10), 100)
    metres = grid.spde.interpolate(obs, model=real_model)
    centimetres = grid.assign(ssh=grid.ssh.assign_attrs(units="cm")).spde.interpolate(obs, model=real_model)
    for name, factor in {"ssh": 100, "ssh_standard_error": 100, "ssh_forcing": 100, "ssh_damping": 1}.items():
        np.testing.assert_allclose(centimetres[name] / factor, metres[name], atol=1e-3 * abs(metres[name]).max())
    with pytest.raises(ValueError, match="fitted on ssh in 'm'.*'K'"):
        gappy(wave()).assign_attrs(units="K").spde.interpolate(model=real_model)


def test_a_model_of_another_resolution_warns(box):
    with pytest.warns(UserWarning, match="another resolution"):
        gappy(wave(spacing=1.0)).spde.interpolate(model=box)


@pytest.mark.parametrize("call", [xspde.fit, lambda *args: xspde.interpolate(*args, model=BoxModel())])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda obs: obs * np.nan, "no observations"),
        (lambda obs: obs[:0], "no observations"),
        (lambda obs: obs.assign_coords(time=obs.time + np.timedelta64(400, "D")), "inside the grid and its period"),
        (lambda obs: obs.assign_coords(lon=obs.lon + 14), "inside the grid and its period"),
        (lambda obs: obs.assign_coords(lon=obs.lon + 120), "inside the grid and its period"),
    ],
)
def test_useless_observations_are_refused(call, spoil, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        call(wave(), spoil(scattered(wave())))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda data: data.spde.simulate(0), ValueError, "at least 1"),
        (lambda data: data.spde.simulate(data), TypeError, "number of members"),
        (lambda data: data.spde.simulate(2, seed=-1), ValueError, "seed"),
        (lambda data: data.spde.interpolate(model="model.xspde"), TypeError, "xspde.load"),
        (lambda data: data.spde.interpolate(patch={"depth": 3}), ValueError, "'depth'"),
        (lambda data: data.spde.interpolate(patch={"time": 0}), ValueError, "positive"),
        (lambda data: data.spde.interpolate(patch=30), TypeError, "for example"),
        (lambda data: data.spde.interpolate(device="gpu"), ValueError, "cuda"),
        (lambda data: data.spde.fit(sampling=scattered(wave())), ValueError, "gap-free"),
        (lambda data: data.spde.fit(data, sampling=data), ValueError, "not both"),
        (lambda data: xspde.interpolate(pd.DataFrame()), TypeError, "xspde.grid"),
        (lambda data: data.spde.simulate(10**9), ValueError, "chunk the input"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(fits, call, error, message):
    with pytest.raises(error, match=message):
        call(gappy(wave()))
    assert not fits


def test_a_patch_too_large_for_memory_is_refused(box):
    coords = {
        "time": pd.date_range("2020", periods=20_000),
        "lat": np.arange(-80, 80, 0.25),
        "lon": np.arange(0, 300, 0.25),
    }
    grid = xr.DataArray(da.zeros((20_000, 640, 1200), chunks=(5000, -1, -1)), coords, name="ssh")
    with pytest.raises(ValueError, match="smaller patch"):
        grid.spde.interpolate(scattered(wave()), model=box, patch=dict(grid.sizes))
