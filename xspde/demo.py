"""Maps made-up altimeter tracks with the neural solver, and compares the map with the truth."""

import time
from os import PathLike
from pathlib import Path

import xarray as xr

from xspde import api, metrics, plot, tutorial
from xspde.plot.canvas import MissingPlotExtra


def run(folder: str | PathLike[str] = "output", *, days: int = 40, size: int = 96) -> xr.Dataset:
    """Write `demo.nc` and `demo.png` into `folder`, and print and return the map's scores."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()

    print(f"Simulating {days} days of an ocean jet on {size} x {size} cells of 10 km.", flush=True)
    truth = tutorial.jet(days, size)
    tracks = tutorial.tracks(truth, satellites=4, noise=0.02)
    grid = xr.zeros_like(truth).to_dataset()

    print(f"Fitting to {tracks.size:,} points from four altimeters, with 2 cm of noise.", flush=True)
    model = api.fit(grid, tracks)
    result = api.interpolate(grid, tracks, model=model)
    scores = metrics.score(result, truth)
    print(
        f"\n{model}\n\n"
        f"RMSE against the truth: {100 * scores.rmse.item():.1f} cm "
        f"(the truth's standard deviation is {100 * truth.std().item():.1f} cm)\n"
        f"Truth inside the 90 % interval: {100 * scores.coverage.item():.0f} % of cells\n"
    )

    result.to_netcdf(folder / "demo.nc")
    print(f"Wrote {folder / 'demo.nc'}")
    try:
        plot.overview(result, tracks, truth=truth, steps=2).savefig(folder / "demo.png", dpi=110)
    except MissingPlotExtra as error:
        print(f"No figure was drawn. {error}")
    else:
        print(f"Wrote {folder / 'demo.png'}")
    print(f"Done in {time.perf_counter() - start:.0f} s.")
    return scores
