"""Small data, and a solver so cheap and so local that the mechanics around it can be tested exactly."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, uniform_filter

from xspde.model import Model
from xspde.problem import PARAMETER_FIELDS

HALO = (2, 3, 3)


def in_haste():
    """Every stage of the stationary fit in a few steps, for tests of a fit's course and not of what it finds."""
    return mock.patch.multiple("xspde.fitting.likelihood", SCOUTING=(200, 4), CHOOSING=(600, 10), POLISHING=10)


def without_folds():
    """No folds to judge the spread, for fits of the exact solver whose tests use none."""
    return mock.patch("xspde.fitting.folds._set_aside", lambda sample, *_: ([], sample))


def wave(steps=24, rows=20, columns=28, spacing=0.25):
    """A smooth drifting field in metres."""
    t, y, x = np.ogrid[:steps, :rows, :columns]
    values = np.sin((x - 0.4 * t) / 3.5) * np.cos(y / 4 + 0.1 * t) + 0.5 * np.sin((x + y + 0.3 * t) / 6)
    coords = {
        "time": pd.date_range("2020-01-01", periods=steps),
        "lat": 10 + spacing * np.arange(rows),
        "lon": -40 + spacing * np.arange(columns),
    }
    return xr.DataArray(0.2 * values, coords, name="ssh", attrs={"units": "m"})


def eddies(steps=24, rows=20, columns=28):
    """A random field on the same grid, with scales so short that a small grid is several halos wide."""
    values = gaussian_filter(np.random.default_rng(0).standard_normal((steps, rows, columns)), 1.3, mode="wrap")
    return wave(steps, rows, columns).copy(data=0.2 * values / values.std())


def gappy(field, share=0.5, seed=0):
    """The field with this share of its values left."""
    return field.where(np.random.default_rng(seed).random(field.shape) < share)


def scattered(field, count=1500, seed=0, noise=0.01):
    """Noisy observations at random places, in order of time."""
    random = np.random.default_rng(seed)
    where = {dim: field[dim].values[0] + np.ptp(field[dim].values) * random.random(count) for dim in field.dims}
    where["time"] = np.sort(where["time"])
    points = field.interp({dim: xr.DataArray(values, dims="point") for dim, values in where.items()})
    return points.copy(data=points.values + noise * random.standard_normal(count))


@dataclass(frozen=True)
class BoxSolver:
    """Maps the average of the observations within `HALO` of each cell, so any layout gives the same result.

    With `log`, each conditioning and each unpickling adds a line to that file.
    """

    warp = None
    guess = None
    log: Path | None = None
    token: str = "box"

    def halo(self, geometry):
        return HALO

    def steady_steps(self, step):
        return 0

    def condition(self, geometry, window, points, level, device=None, neural=True):
        self.note(f"condition {window.start[0]}")
        outer = window.grow(HALO)
        assert points.inside(outer).all()
        cells = tuple((np.floor(points.position + 0.5).astype(int) - outer.start).T)
        total, count = np.zeros(outer.shape), np.zeros(outer.shape)
        np.add.at(total, cells, points.value - level)
        np.add.at(count, cells, 1)
        size, inner = [2 * reach + 1 for reach in HALO], tuple(slice(reach, -reach) for reach in HALO)
        total, count = (uniform_filter(values, size)[inner] * np.prod(size) for values in (total, count))
        return BoxPosterior(self, window, geometry.shape[1], level + total / (count + 0.01), (count + 1) ** -0.5)

    def note(self, line):
        if self.log:
            with self.log.open("a") as file:
                file.write(f"{line}\n")

    def notes(self, word):
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [int(line.split()[1]) for line in lines if line.startswith(word)]

    def __setstate__(self, state):
        self.__dict__.update(state)
        self.note(f"unpickle {os.getpid()}")


@dataclass(frozen=True)
class BoxPosterior:
    solver: BoxSolver
    window: object
    width: int
    average: np.ndarray
    spread: np.ndarray

    def mean(self):
        return self.average

    def standard_error(self):
        self.solver.note("standard_error 0")
        return self.spread

    def parameters(self):
        self.solver.note("parameters 0")
        return {name: np.full(self.window.shape, i + 1.0) for i, name in enumerate(PARAMETER_FIELDS)}

    def members(self, numbers, seed=0, conditional=True, stream=0, resting=None):
        t, y, x = np.ix_(*map(np.arange, self.window.start, self.window.stop, strict=True))
        phase = 1.3 * t + 2.1 * y + 0.7 * (x % self.width) + seed + 0.37 * stream
        return np.stack([conditional * self.average + self.spread * np.sin(phase + 1.7 * n) for n in numbers])


@dataclass(frozen=True)
class Fatal:
    """A solver that kills the first worker to reach a patch in the middle of the period."""

    warp = None
    guess = None
    solver: object
    flag: Path
    token: str = "fatal"

    def halo(self, geometry):
        return self.solver.halo(geometry)

    def condition(self, geometry, window, *args, **kwargs):
        if window.start[0] == 8 and not self.flag.exists():
            self.flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return self.solver.condition(geometry, window, *args, **kwargs)


class BoxModel(Model):
    """Stands in for a fitted model on the grid of `wave`."""

    name, units, step, cell, attributes, solver, token = "ssh", "m", 86400.0, (27e3, 27e3), None, None, None

    def __init__(self, solver=None, **changes):
        solver = solver or BoxSolver()
        self.__dict__.update(
            solver=solver, token=solver.token, attributes={"xspde_model_token": solver.token}, **changes
        )

    def to_bytes(self):
        return self.token.encode()

    def __repr__(self):
        return f"BoxModel({self.solver})"
