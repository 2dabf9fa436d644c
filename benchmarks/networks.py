"""The default fit against a tuned OI, on real networks of stations. Each third of them is withheld in turn.

    python benchmarks/networks.py ozone2.rda COmonthlyMet.rda 950318_sao.cdf

The first two files come with the R package fields, and need `pip install rdata`. The last comes with NCAR's NCL.
The OI is tuned on the withheld values of all three turns.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from baselines.optimal import TILE, TUNING_TILES, OptimalInterpolation, points_of
from unseen import HEADER, SEED

import xspde
from xspde import metrics

TURNS, COLUMNS, TRIALS = 3, 64, 80
Series = Iterator[tuple[str, xr.DataArray]]


def series(values: np.ndarray, lon: np.ndarray, lat: np.ndarray, step: str) -> xr.DataArray:
    time = pd.date_range("2000", periods=len(values), freq=step)
    coords = {"time": time, "lat": ("station", lat), "lon": ("station", lon)}
    return xr.DataArray(np.ma.filled(values, np.nan), coords, ("time", "station"), "value").dropna("station", how="all")


def read_r(file: Path) -> dict:
    import rdata

    return rdata.read_rda(file, default_encoding="ascii")


def ozone(file: Path) -> Series:
    data = read_r(file)["ozone2"]
    yield "daily ozone, Midwest", series(data["y"].values, *data["lon.lat"].T, "D")


def colorado(file: Path) -> Series:
    data = read_r(file)
    for key, name in {"ppt": "precipitation", "tmax": "highs", "tmin": "lows"}.items():
        values = data[f"CO.{key}"][-4:].astype(float).reshape(48, -1)
        yield f"monthly {name}, Colorado", series(values, *data["CO.loc"].values.T, "30D")


def airports(file: Path) -> Series:
    reports = xr.load_dataset(file, decode_times=False)[["lat", "lon", "T", "TD", "SPD"]].to_dataframe()
    reports = reports[reports.lat.between(30, 49) & reports.lon.between(-105, -75)]
    for key, name in {"T": "temperature", "TD": "dew point", "SPD": "wind speed"}.items():
        # The OI has no defence against garbled reports.
        table = reports[reports[key].abs() < 40].pivot_table(key, "hour", ["lon", "lat"])
        yield f"hourly {name}, US airports", series(table.values, *np.array(list(table.columns), float).T, "h")


READERS = {"ozone2.rda": ozone, "COmonthlyMet.rda": colorado, "950318_sao.cdf": airports}


def grid_for(obs: xr.DataArray) -> xr.DataArray:
    cell = np.ptp(obs.lon.values) / COLUMNS
    axes = {
        dim: np.arange(obs[dim].values.min() - cell, obs[dim].values.max() + 2 * cell, cell) for dim in ("lat", "lon")
    }
    axes = {"time": obs.time.values, **axes}
    return xr.DataArray(np.zeros([len(axis) for axis in axes.values()]), axes, tuple(axes), obs.name)


def baseline(turns: list[tuple[xr.DataArray, xr.DataArray]], grid: xr.DataArray, rng: np.random.Generator) -> float:
    """The tuned OI's mean square error."""
    tasks = []
    for kept, withheld in turns:
        targets = points_of([withheld], grid)
        tile = np.unique(targets.position // TILE, axis=0, return_inverse=True)[1]
        tasks.append((points_of([kept], grid), [targets[tile == i] for i in rng.permutation(tile.max() + 1)]))

    def error(trial: OptimalInterpolation, most: int | None = TUNING_TILES) -> float:
        found = [values for points, tiles in tasks for values in trial.at(points, [t.position for t in tiles[:most]])]
        true = [tile.value for _, tiles in tasks for tile in tiles[:most]]
        return float(np.mean((np.concatenate(found) - np.concatenate(true)) ** 2))

    return error(OptimalInterpolation.best(error, TRIALS), None)


def row(name: str, obs: xr.DataArray) -> str:
    grid, rng = grid_for(obs), np.random.default_rng(SEED)
    third = rng.permutation(obs.sizes["station"]) % TURNS
    turns, scores = [(obs[:, third != turn], obs[:, third == turn]) for turn in range(TURNS)], []
    for kept, withheld in turns:
        model = xspde.fit(grid, kept)
        found = metrics.score(xspde.interpolate(grid.to_dataset(), kept, model=model), withheld, noise=model.noise)
        scores.append([found["count"], found.rmse**2, (found.rmse * found.spread_skill) ** 2, found.coverage])
    counts, *parts = np.array(scores).T
    squared, variance, coverage = np.average(parts, 1, counts)
    figures = np.sqrt(squared / baseline(turns, grid, rng)), np.sqrt(variance / squared), coverage
    return " | ".join(["", name, *(f"{figure:.2f}" for figure in figures), ""]).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=", ".join(READERS))
    files = parser.parse_args().files
    if unknown := [file.name for file in files if file.name not in READERS]:
        parser.error(f"There is no reader for {unknown[0]}. Give any of {', '.join(READERS)}.")
    print(HEADER)
    for file in files:
        for name, obs in READERS[file.name](file):
            print(row(name, obs), flush=True)
