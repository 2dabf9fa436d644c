"""The default fit against a tuned OI, on any gap-free field seen through made-up clouds and stations.

    python benchmarks/fields.py Tstorm.cdf t --select 18:64

The variable has the axes (time, y, x). A cell that is ever missing counts as land.
"""

import argparse

import numpy as np
import xarray as xr
from unseen import HEADER, SEED, row

from xspde import tutorial

# The noise, as a share of the field's changes in time.
NOISE = 0.05


def on_tutorial_axes(values: np.ndarray, hours: float = 24) -> xr.DataArray:
    """Scores are ratios, so square cells and even steps of that many `hours` serve. Both methods then work in cells."""
    steps, rows, columns = values.shape
    axes = tutorial.drifting(steps, max(rows, columns))[:, :rows, :columns]
    times = axes.time.values[0] + np.arange(steps) * np.timedelta64(round(3600 * hours), "s")
    return axes.copy(data=np.where(np.isnan(values).any(0), np.nan, values)).assign_coords(time=times)


def noise_of(field: xr.DataArray) -> float:
    return NOISE * float(field.std("time").mean())


def read(file: str, variable: str, part: tuple, placed: bool = False, hours: float = 24) -> xr.DataArray:
    """A `placed` field keeps its latitudes and longitudes."""
    with xr.open_dataset(file, decode_times=False) as dataset:
        source = dataset[variable][part]
        field = on_tutorial_axes(source.values.astype(float), hours)
    own = zip(field.dims[1:], source.dims[1:], strict=True) if placed else ()
    return field.assign_coords({ours: field[ours].copy(data=source[theirs].values) for ours, theirs in own})


def slices(text: str) -> tuple[slice, ...]:
    return tuple(slice(*(int(end) if end else None for end in part.split(":"))) for part in text.split(","))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("variable")
    parser.add_argument("--select", type=slices, default=(), help="steps, rows and columns, such as :24,85:140,135:180")
    parser.add_argument("--stations", type=int, default=100, help="their number, before those on land are left out")
    parser.add_argument("--seed", type=int, default=SEED)
    arguments = parser.parse_args()
    truth = read(arguments.file, arguments.variable, arguments.select)
    noise, seed = noise_of(truth), arguments.seed
    print(HEADER)
    print(row("clouds", truth, tutorial.clouds(truth, 0.78, 6, noise, seed=seed)), flush=True)
    print(row("stations", truth, tutorial.stations(truth, arguments.stations, noise=noise, seed=seed)), flush=True)
