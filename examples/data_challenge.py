"""How do I run the paper's experiment, the SSH mapping data challenge 2020a?

    python data_challenge.py [FOLDER]

FOLDER holds the challenge's `dc_obs` and `dc_ref`, from
https://github.com/ocean-data-challenges/2020a_SSH_mapping_NATL60. Without it, small stand-ins of the same layout are
made from a simulated jet; their scores say nothing about the challenge.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 48))
TEST = slice("2012-10-22", "2012-12-02")
OBSERVED = slice("2012-10-01", "2012-12-22")
TRAINING = slice("2013-01-02", None)  # the challenge allows training on the truth from this day
NADIRS = ("envisat", "geosat2", "jason1", "topex-poseidon_interleaved")
OBS_FILE = "dc_obs/2020a_SSH_mapping_NATL60_{}.nc"


def write_stand_ins(folder: Path) -> None:
    truth = xspde.tutorial.jet(days=200, size=SIZE).assign_coords(time=xr.date_range("2012-10-01", periods=200))
    for name in ("dc_obs", "dc_ref"):
        (folder / name).mkdir()
    truth.rename("sossheig").to_netcdf(folder / "dc_ref/NATL60-CJM165_GULFSTREAM.nc")

    def as_file(obs: xr.DataArray) -> xr.Dataset:
        obs = obs.swap_dims(obs="time").to_dataset(name="ssh_model").reset_coords()
        noise = np.random.default_rng(0).normal(0, 0.02, obs.sizes["time"])
        return obs.assign(lon=obs.lon % 360, ssh_obs=obs.ssh_model + noise)

    for seed, name in enumerate(NADIRS):
        nadir = as_file(xspde.tutorial.tracks(truth, satellites=1, noise=0, seed=seed))
        nadir.assign(ncycle=("cycle", [1])).to_netcdf(folder / OBS_FILE.format(name))

    # The pixels of one line share a time. Lines that the region's edge cuts short end in NaN, also in their positions.
    pixels = as_file(xspde.tutorial.swath(truth, noise=0)).to_dataframe()
    pixels["nC"] = pixels.groupby("time").cumcount().values
    swath = pixels.set_index("nC", append=True).swaplevel().to_xarray()
    swath.to_netcdf(folder / OBS_FILE.format("karin_swot"))


def observations(path: Path) -> xr.Dataset:
    obs = xr.load_dataset(path)[["lon", "lat", "ssh_model"]]
    return obs.sortby("time").sel(time=OBSERVED).rename(ssh_model="ssh")


def main(folder: Path, seconds: float) -> None:
    reference = xr.open_mfdataset(sorted((folder / "dc_ref").glob("*.nc"))).sossheig.rename("ssh")
    thinning = max(reference.sizes["lon"] // 200, 1)  # from 1/60° to the paper's 1/20°
    daily = reference.coarsen(lon=thinning, lat=thinning, boundary="trim").mean().resample(time="1D").mean()
    # A daily mean stands for the middle of the times that went into it.
    daily = daily.assign_coords(time=reference.time.resample(time="1D").mean().values).compute()
    obs = [observations(path) for path in sorted((folder / "dc_obs").glob("*.nc"))]

    model = daily.sel(time=TRAINING).spde.fit(sampling=obs, max_seconds=seconds)
    truth = daily.sel(time=TEST)
    scores = xspde.metrics.score(xr.zeros_like(truth).spde.interpolate(obs, model=model), truth)
    print("μ = {mu:.2f}, σ = {sigma:.2f}, λx = {lambda_x:.2f}°, λt = {lambda_t:.2f} days".format(**scores))


if len(sys.argv) > 1:
    if not all(any(Path(sys.argv[1], name).glob("*.nc")) for name in ("dc_obs", "dc_ref")):
        sys.exit(f"{sys.argv[1]} must hold the folders dc_obs and dc_ref, with the challenge's NetCDF files.")
    main(Path(sys.argv[1]), seconds=3600)
else:
    print("No folder was given, so these scores are on stand-ins.")
    with tempfile.TemporaryDirectory() as scratch:
        write_stand_ins(Path(scratch))
        main(Path(scratch), seconds=SIZE**2 / 32)
