"""The default fit against a tuned OI, on made-up cases that the shipped weights were not trained on.

    python benchmarks/unseen.py [CASE ...]

The OI's covariance, scales and noise are tuned on each case's truth. xspde sees the observations alone.
"""

import argparse

import numpy as np
import xarray as xr
from baselines.optimal import OptimalInterpolation, points_of

import xspde
from xspde import metrics, tutorial

DAYS, SIZE, SEED = 30, 64, 77
HEADER = "| case | error over the OI's | spread over error | 90 % coverage |\n| --- | ---: | ---: | ---: |"


def one_satellite():
    truth = tutorial.jet(2 * DAYS, SIZE, SEED)
    return truth, tutorial.tracks(truth, satellites=1, seed=SEED)


def southern_eddies():
    truth = -tutorial.eddies(DAYS, SIZE, SEED)
    truth = truth.assign_coords(lat=truth.lat.copy(data=truth.lat.values - 80))
    truth = truth.where(tutorial.coast(truth, seed=SEED))
    return truth, tutorial.tracks(truth, satellites=3, seed=SEED)


def current():
    flow = tutorial.jet(DAYS, SIZE, SEED).differentiate("lat")
    truth = (-flow).rename("u").assign_attrs(units="m s-1", standard_name="eastward_sea_water_velocity")
    return truth, tutorial.clouds(truth, cover=0.85, size=8, noise=0.03, seed=SEED)


def fronts():
    truth = tutorial.tracer(DAYS, SIZE, SEED)
    return truth, tutorial.clouds(truth, cover=0.75, size=12, noise=0.1, seed=SEED)


def rain_gauges():
    truth = tutorial.rain(2 * DAYS, SIZE, SEED)
    return truth, tutorial.stations(truth, count=150, noise=0, seed=SEED)


CASES = {case.__name__: case for case in (one_satellite, southern_eddies, current, fronts, rain_gauges)}


def tuned_error(truth: xr.DataArray, obs: xr.DataArray) -> float:
    points = points_of([obs], truth)
    tuned = OptimalInterpolation.tuned(points, truth.values, np.random.default_rng(0))
    return float(np.sqrt(np.nanmean((tuned.map(points, truth.shape) - truth.values) ** 2)))


def figures(truth: xr.DataArray, obs: xr.DataArray, members: int = 0) -> list[float]:
    """The columns of `HEADER`. The spread is that of so many `members`, or else the standard error."""
    grid = xr.zeros_like(truth).where(truth.notnull())
    model = xspde.fit(grid, obs)
    result = xspde.interpolate(grid if members else grid.to_dataset(), obs, model=model)
    if members:
        spread = xspde.simulate(grid, members, obs, model=model).std("realization", ddof=1, skipna=False)
        result = result.to_dataset().assign({f"{result.name}_standard_error": spread})
    scores = metrics.score(result, truth)
    return [float(scores.rmse) / tuned_error(truth, obs), float(scores.spread_skill), float(scores.coverage)]


def row(name: str, truth: xr.DataArray, obs: xr.DataArray) -> str:
    return " | ".join(["", name.replace("_", " "), *(f"{figure:.2f}" for figure in figures(truth, obs)), ""]).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(CASES), help=", ".join(CASES))
    cases = parser.parse_args().cases
    print(HEADER)
    for name in cases:
        print(row(name, *CASES[name]()), flush=True)
