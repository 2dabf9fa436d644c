"""The paper's table on a made-up jet, seen by four nadir altimeters and a swath.

    python benchmarks/comparison.py --seconds 600

Every learned method trains for the same time on the same gap-free days, which end well before the 42 test days.
The OI's scales and noise are tuned on those days too.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from baselines import networks, training
from baselines.optimal import OptimalInterpolation, in_boxes, points_of

import xspde
from xspde import metrics, tutorial
from xspde.problem import Points

TEST_DAYS = 42
MARGIN = 10  # days of observations on either side of the test period
GAP = 25  # days between the training period and the first of those observations
NOISE = {"tracks": 0.02, "swath": 0.01}


@dataclass(frozen=True)
class Period:
    """The truth, and the tracks and the swath that observe it."""

    truth: xr.DataArray
    obs: list[xr.DataArray]

    @classmethod
    def observed(cls, truth: xr.DataArray, seed: int) -> Period:
        # One seed is one set of orbits, so training and test share their pattern, as in the data challenge.
        tracks = tutorial.tracks(truth, satellites=4, noise=NOISE["tracks"], seed=seed)
        return cls(truth, [tracks, tutorial.swath(truth, noise=NOISE["swath"], seed=seed)])

    @property
    def points(self) -> Points:
        return points_of(self.obs, self.truth)


Mapper = Callable[[Period], np.ndarray]


def optimal_interpolation(train: Period, seconds: float, seed: int) -> Mapper:
    tuned = OptimalInterpolation.tuned(in_boxes(train.points), train.truth.values, np.random.default_rng(seed))
    return lambda test: tuned.map(in_boxes(test.points), test.truth.shape)


def learned(build: Callable[[], torch.nn.Module], train: Period, seconds: float, seed: int) -> Mapper:
    torch.manual_seed(seed)
    noise = np.average(list(NOISE.values()), weights=[source.size for source in train.obs])
    observed = training.binned(train.points, train.truth.shape)
    model = training.train(build(), train.truth.values, observed, noise, seconds, seed)
    return lambda test: model.map(training.binned(test.points, test.truth.shape))


def spde(train: Period, seconds: float, seed: int, **options: Any) -> Mapper:
    model = xspde.fit(train.truth, sampling=train.obs, max_seconds=seconds, seed=seed, **options)
    return lambda test: xspde.interpolate(xr.zeros_like(test.truth), test.obs, model=model).values


METHODS: dict[str, tuple[str, Callable[[Period, float, int], Mapper]]] = {
    "oi": ("OI, tuned", optimal_interpolation),
    "exact": ("Exact SPDE solver", partial(spde, method="exact")),
    "unet": ("UNet, direct", partial(learned, networks.DirectUNet)),
    "unet-time": ("UNet, time-dependent", partial(learned, networks.TimeDependentUNet)),
    "4dvarnet-unet": (
        "4DVarNet, UNet prior",
        partial(learned, lambda: networks.FourDVarNet(networks.UNet(networks.WINDOW, networks.WIDTH // 2))),
    ),
    "4dvarnet-bilinear": (
        "4DVarNet, bilinear residual prior",
        partial(learned, lambda: networks.FourDVarNet(networks.BilinearResidual())),
    ),
    "paper": ("Neural SPDE, the paper's set-up", partial(spde, network="paper")),
    "default": ("Neural SPDE, xspde's default", spde),
}
HEADER = (
    "| method | μ | σ | λx (degree) | λt (days) | RMSE (cm) | training (s) | map (s) |\n"
    "| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |"
)


def row(key: str, train: Period, test: Period, seconds: float, seed: int) -> str:
    label, prepare = METHODS[key]
    start = time.perf_counter()
    mapper = prepare(train, seconds, seed)
    ready = time.perf_counter()
    estimate = test.truth.copy(data=mapper(test))
    done = time.perf_counter()
    scores = metrics.score(estimate.isel(time=slice(MARGIN, -MARGIN)), test.truth)
    mu, sigma, length, period, rmse = (float(scores[name]) for name in ("mu", "sigma", "lambda_x", "lambda_t", "rmse"))
    return (
        f"| {label} | {mu:.3f} | {sigma:.3f} | {length:.2f} | {period:.1f} | {100 * rmse:.2f} "
        f"| {ready - start:.0f} | {done - ready:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600, help="training time of each learned method")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--size", type=int, default=96, help="cells along each side")
    parser.add_argument("--days", type=int, default=300, help="length of the training period")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output/comparison.md"))
    options = parser.parse_args()
    if options.seconds <= 0 or options.days < training.VALIDATION_DAYS + networks.WINDOW:
        parser.error(f"--seconds must be positive and --days at least {training.VALIDATION_DAYS + networks.WINDOW}")

    truth = tutorial.jet(options.days + GAP + TEST_DAYS + 2 * MARGIN, options.size, options.seed)
    train = Period.observed(truth[: options.days], options.seed)
    test = Period.observed(truth[options.days + GAP :], options.seed)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    lines = [HEADER]
    print(HEADER, flush=True)
    for key in options.methods:
        lines.append(row(key, train, test, options.seconds, options.seed))
        print(lines[-1], flush=True)
        options.output.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
