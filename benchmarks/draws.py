"""Draws from the prior alone, against the gap-free field that the default fit saw.

    python benchmarks/draws.py
    python benchmarks/draws.py Tstorm.cdf t --select 18:

With no file it takes made-up fields. Each figure is the draws' over the field's: the variance overall and in time, and
the mean square of the differences along each axis.
"""

import argparse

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
    draws = xspde.simulate(truth, MEMBERS, model=xspde.fit(truth), conditional=False)
    ratios = (drawn / true for drawn, true in zip(statistics(draws), statistics(truth), strict=True))
    return " | ".join(["", name, *(f"{ratio:.2f}" for ratio in ratios), ""]).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", nargs="*", metavar="FILE VARIABLE")
    parser.add_argument("--select", type=slices, default=(), help="steps, rows and columns, such as :24,85:140,135:180")
    arguments = parser.parse_args()
    print("| field | variance | in time | steps | rows | columns |\n| --- | ---: | ---: | ---: | ---: | ---: |")
    if arguments.source:
        file, variable = arguments.source
        print(row(variable, read(file, variable, arguments.select)))
    else:
        for make in (tutorial.jet, tutorial.eddies, tutorial.tracer, tutorial.drifting, tutorial.rain):
            print(row(make.__name__, make(DAYS, SIZE, SEED)), flush=True)
        print(row("current", tutorial.eddies(DAYS, SIZE, SEED).differentiate("lon")))
