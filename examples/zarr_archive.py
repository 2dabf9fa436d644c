"""How do I process a Zarr archive on a Dask cluster, in a job that resumes if it is killed?"""

import os
import tempfile
from pathlib import Path

import xarray as xr
from dask.distributed import Client

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 36))


def main(folder: Path) -> None:
    truth = xspde.tutorial.tracer(days=24, size=SIZE)
    xspde.tutorial.clouds(truth, noise=0.05).chunk(time=8).to_zarr(folder / "cloudy.zarr", consolidated=False)

    archive = xr.open_zarr(folder / "cloudy.zarr", consolidated=False)
    model = archive.isel(time=slice(12)).spde.fit()

    # On a real cluster: Client("tcp://scheduler:8786"), and stores that every worker can reach.
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        # After a crash, the same call writes only the regions that are missing.
        archive.spde.to_zarr(folder / "filled.zarr", model=model, members=4, patch={"time": 12})
        filled = xr.open_zarr(folder / "filled.zarr", consolidated=False)
        print(filled)
        print(f"RMSE: {float(xspde.metrics.rmse(filled.sst, truth)):.2f} °C")


if __name__ == "__main__":  # the cluster's processes import this file
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
