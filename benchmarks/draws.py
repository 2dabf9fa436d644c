"""Draws from the prior alone, against the gap-free field that the fit saw.

    python benchmarks/draws.py
    python benchmarks/draws.py Tstorm.cdf t --select 18:
    python benchmarks/draws.py --sweep FOLDER --seeds 270:274

With no file it takes made-up fields, and with `--sweep` the truths of `sweep.py`. Each figure is the draws' over the
field's: the variance overall and in time, and the mean square of the differences along each axis. The network has no
part in such draws, so none is trained.
"""

import argparse
from itertools import product
from pathlib import Path

import sweep
import xarray as xr
from fields import read, slices
from unseen import DAYS, SEED

import xspde
from xspde import tutorial

SIZE, MEMBERS = 48, 32


def statistics(field: xr.DataArray) -> list[float]:
    squares = ((field.diff(dim) ** 2).mean() for dim in field.dims[-3:])
    return [float(value) for value in (field.var(), field.var("time").mean(), *squares)]


def row(name: str, truth: xr.DataArray) -> str:
    draws = xspde.simulate(truth, MEMBERS, model=xspde.fit(truth, method="exact"), conditional=False)
    ratios = (drawn / true for drawn, true in zip(statistics(draws), statistics(truth), strict=True))
    return " | ".join(["", name, *(f"{ratio:.2f}" for ratio in ratios), ""]).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="*", metavar="FILE VARIABLE")
    parser.add_argument("--select", type=slices, default=(), help="steps, rows and columns, such as :24,85:140,135:180")
    parser.add_argument("--sweep", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=sweep.seeds, default=range(270, 274))
    arguments = parser.parse_args()
    print("| field | variance | in time | steps | rows | columns |\n| --- | ---: | ---: | ---: | ---: | ---: |")
    if arguments.source:
        file, variable = arguments.source
        print(row(variable, read(file, variable, arguments.select)))
    elif arguments.sweep:
        one_of_each = {kind.split(",")[0]: kind for kind in sweep.FROM_FILES}
        for seed, (name, kind) in product(arguments.seeds, one_of_each.items()):
            print(row(f"{name} {seed}", sweep.make(arguments.sweep, kind, seed)[0]), flush=True)
    else:
        for make in (tutorial.jet, tutorial.eddies, tutorial.tracer, tutorial.drifting, tutorial.rain):
            print(row(make.__name__, make(DAYS, SIZE, SEED)), flush=True)
        print(row("current", tutorial.eddies(DAYS, SIZE, SEED).differentiate("lon")))
