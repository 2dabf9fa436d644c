"""How time and memory grow with the length of an archive, and how long a global graph takes to build.

    python benchmarks/scaling.py                        120 against 1,200 steps of 192 x 192
    python benchmarks/scaling.py --steps 20 --cells 48  a quick look

Each size is mapped from Zarr to Zarr in a process of its own, so that its peak memory can be read.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import xspde

# Observations a cell a day: about what four altimeters give at a quarter of a degree.
COVER = 0.03
PERIOD = 60


def archive(steps: int, rows: int, columns: int) -> xr.DataArray:
    """A lazy, sparsely observed field on a quarter-degree grid. The field repeats in time, and its gaps do not."""
    field = gaussian_filter(np.random.default_rng(0).standard_normal((PERIOD, 192, 192)), (3, 4, 4), mode="wrap")
    field = (0.2 * field / field.std()).astype(np.float32)

    def observe(days: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(days[0])
        values = field[np.ix_(days % PERIOD, np.arange(rows) % 192, np.arange(columns) % 192)]
        values += 0.02 * random.standard_normal(values.shape, np.float32)
        return np.where(random.random(values.shape) < COVER, values, np.nan)

    days = da.arange(steps, chunks=max(1_000_000 // (rows * columns), 1))
    values = days.map_blocks(observe, new_axis=(1, 2), chunks=(*days.chunks, rows, columns), meta=field[:0])
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps),
        "lat": 0.25 * (np.arange(rows) - (rows - 1) / 2),
        "lon": 0.25 * np.arange(columns),
    }
    return xr.DataArray(values, coords, name="ssh", attrs={"units": "m"})


def fitted(side: int, method: str) -> xspde.Model:
    """The network gains nothing on a Gaussian field and the fit drops it, so it is switched back on to be timed."""
    model = archive(40, side, side).compute().spde.fit(method=method)
    trust = replace(model.solver.trust, state=1.0, dynamics=1.0, forcing=1.0)
    return replace(model, solver=replace(model.solver, trust=trust))


def run(folder: Path, steps: int, everything: bool) -> tuple[float, float]:
    """The seconds and the peak gigabytes of one job."""
    observed, model = xr.open_zarr(folder / f"{steps}.zarr", consolidated=False).ssh, xspde.load(folder / "model")
    output, start = folder / f"out-{steps}.zarr", time.perf_counter()
    if everything:
        observed.spde.to_zarr(output, model=model)
    else:
        observed.spde.interpolate(model=model).to_zarr(output, consolidated=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=120, help="of the smaller archive")
    parser.add_argument("--cells", type=int, default=192, help="along each side")
    parser.add_argument("--method", choices=["neural", "exact"], default="neural")
    parser.add_argument("--model", type=Path, help="use this model in place of a fit")
    parser.add_argument("--everything", action="store_true", help="also the standard error, which takes far longer")
    options = parser.parse_args()

    # A child's peak memory starts from its parent's, so the server that forks them starts before any work.
    context = multiprocessing.get_context("forkserver")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(int).result()
        folder, results = Path(name), []
        model = xspde.load(options.model) if options.model else fitted(min(options.cells, 96), options.method)
        model.save(folder / "model")
        for steps in (options.steps, 10 * options.steps):
            archive(steps, options.cells, options.cells).to_zarr(folder / f"{steps}.zarr", consolidated=False)
            seconds, peak = pool.submit(run, folder, steps, options.everything).result()
            cost = seconds / (steps * options.cells**2)
            print(f"{steps} steps: {seconds:.1f} s, {cost * 1e6:.2f} us a cell, peak {peak:.2f} GB", flush=True)
            results.append((seconds, peak))
    print("ten times the size: {:.1f} times the time, {:.2f} times the memory".format(*np.divide(*results[::-1])))

    year, start = archive(365, 720, 1440).to_dataset(), time.perf_counter()
    result = year.spde.interpolate(model=model)
    seconds = time.perf_counter() - start
    print(f"graph of a global quarter-degree year: {seconds:.1f} s, patch {result.xspde_patch}")
    print(f"30 such years at the cost above: {30 * year.ssh.size * cost / 3600:.1f} hours on this machine")


if __name__ == "__main__":
    main()
