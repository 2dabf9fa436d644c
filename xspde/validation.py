"""How good the map is on a user's own data, judged on observations that it has not seen.

Neighbours along a track or under one clear sky are nearly copies of each other, so single points would flatter the
map. Whole passes, clouds or stations are withheld instead.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray
from scipy import ndimage

from xspde import data
from xspde.api import reading
from xspde.api.models import fit_inputs, model_at_hand, plan_for
from xspde.data.blocks import extent
from xspde.fitting import FitOptions
from xspde.metrics.pairing import gather, sample, units_of
from xspde.metrics.summary import score_pairs
from xspde.model import Model
from xspde.patches.inputs import Inputs
from xspde.patches.solve import Request
from xspde.problem import Points, Window

Labels = NDArray[np.integer]
Index = tuple[int, ...]

KEPT = -1  # the group, and the fold, of points that are never withheld
PAUSE_SECONDS = 600  # longer than a satellite takes over an island, far shorter than its return
PASS_SECONDS = 3000  # half an orbit, at which an unbroken global track is cut
FEWEST_GROUPS = 8  # with fewer passes, clouds or stations, tiles are withheld
TILES = 8  # along each side of the grid
BYTES_PER_POINT = 150


def _rows(*columns: NDArray) -> Labels:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1]


def _passes(seconds: NDArray) -> Labels:
    times, back = np.unique(seconds, return_inverse=True)
    starts = np.diff(times, prepend=-np.inf) > PAUSE_SECONDS
    run = np.cumsum(starts) - 1
    return _rows(run, (times - times[starts][run]) // PASS_SECONDS)[back]


def _clouds(cells: Labels, shape: tuple[int, int], rng: np.random.Generator) -> Labels:
    """Each step is laid under the clouds of another. A group is what one of those clouds hides."""
    steps = rng.permutation(np.unique(cells[:, 0]))
    groups, count = np.full(len(cells), KEPT), 0
    for step, other in zip(steps, np.roll(steps, 1), strict=True):
        cloudy, now = np.ones(shape, bool), cells[:, 0] == step
        cloudy[tuple(cells[cells[:, 0] == other, 1:].T)] = False
        clouds, found = ndimage.label(cloudy)
        under = clouds[tuple(cells[now, 1:].T)]
        groups[now], count = np.where(under, count + under, KEPT), count + found
    return groups


def _groups(points: Points, kind: str, grid: data.Grid, rng: np.random.Generator) -> Labels:
    cells = np.floor(points.position + 0.5).astype(int)
    if kind == "stations":
        groups = _rows(points.position[:, 1:])
    elif kind == "grid":
        groups = _clouds(cells, grid.shape[1:], rng)
    else:
        groups = _passes(points.position[:, 0] * grid.step)
    if len(np.unique(groups[groups != KEPT])) >= FEWEST_GROUPS:
        return groups
    return _rows(cells[:, 1:] * TILES // grid.shape[1:])


def assign_folds(
    points: Points, label: str, grid: data.Grid, folds: int, fraction: float, rng: np.random.Generator
) -> Labels:
    """The fold in which each point of one source is withheld, or `KEPT`. Points off the grid are always kept."""
    fold, inside = np.full(len(points), KEPT), points.inside(Window((0, 0, 0), grid.shape))
    if not inside.any():
        return fold
    names, group, sizes = np.unique(
        _groups(points[inside], label.split("-")[0], grid, rng), return_inverse=True, return_counts=True
    )
    order = rng.permutation(np.flatnonzero(names != KEPT))
    # Sparing the last group leaves something to fit on, however uneven the groups are.
    order = order[: len(names) - 1]
    of_group = np.full(len(names), KEPT)
    of_group[order] = (np.cumsum(sizes[order]) - sizes[order]) // (fraction * inside.sum())
    fold[inside] = np.where(of_group < folds, of_group, KEPT)[group]
    return fold


@dataclass(frozen=True)
class _Part:
    """Stands in for a source, with some of its points."""

    label: str
    points: dict[Index, Points]
    lazy: bool = False

    @property
    def token(self) -> str:
        return tokenize(self.label, [(at, p.position, p.value, p.error) for at, p in self.points.items()])

    def blocks(self, index: Index = ()) -> list[data.Block]:
        points = self.points[index]
        return [data.Block(points, extent(*points.position.T), len(points))] if len(points) else []


@dataclass(frozen=True)
class _Split:
    """A call's observations in memory, by source and slice, each with its points' folds."""

    inputs: Inputs
    parts: dict[str, dict[Index, tuple[Points, Labels]]]

    @classmethod
    def of(cls, inputs: Inputs, folds: int, fraction: float, rng: np.random.Generator) -> _Split:
        count = sum(block.size for part in inputs.slices for block in part.blocks)
        data.require_memory(
            BYTES_PER_POINT * count, "Cross-validation, which loads all observations (select a period),"
        )
        parts: dict[str, dict[Index, tuple[Points, Labels]]] = {source.label: {} for source in inputs.sources}
        dropped = inputs.dropped
        for source in inputs.sources:
            for part in inputs.slices:
                points = gather([source], part.index)
                keep = data.screen(points) if inputs.screen and len(points) else np.ones(len(points), bool)
                dropped["outlier"] += int((~keep).sum())
                fold = assign_folds(points[keep], source.label, inputs.target.grid, folds, fraction, rng)
                parts[source.label][part.index] = points[keep], fold
        data.report_dropped(dropped)
        return cls(inputs, parts)

    def without(self, *folds: int) -> Inputs:
        sources = [
            _Part(label, {index: points[~np.isin(fold, folds)] for index, (points, fold) in slices.items()})
            for label, slices in self.parts.items()
        ]
        return replace(self.inputs, sources=cast(list[data.Source], sources), screen=False)

    def withheld(self, number: int) -> list[tuple[str, Index, Points]]:
        return [
            (label, index, points[fold == number])
            for label, slices in self.parts.items()
            for index, (points, fold) in slices.items()
            if (fold == number).any()
        ]


def _predict(split: _Split, fold: int, model: Model, patch: Mapping[str, int] | None, device: str | None) -> xr.Dataset:
    target = split.inputs.target
    plan = plan_for(split.without(fold), model, patch, device)
    layers = np.where(np.asarray(target.wet), plan.compute(Request(("mean", "standard_error")))[0], np.nan)
    found = []
    for label, index, points in split.withheld(fold):
        mean, error = sample(np.stack([layer[index] for layer in layers]), target, points.position)
        noise = np.where(np.isnan(points.error), model.noise / plan.scale, points.error)
        values = {"observed": points.value, "estimate": mean, "standard_error": error, "noise": noise}
        coords = {"fold": ("point", np.full(len(points), fold)), "source": ("point", np.full(len(points), label))}
        found.append(xr.Dataset({name: ("point", value, units_of(target)) for name, value in values.items()}, coords))
    return xr.concat(found, "point").dropna("point")


def cross_validate(
    obj: reading.Gridded,
    obs: reading.Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: reading.Mask | None = None,
    model: Model | None = None,
    folds: int = 3,
    fraction: float = 0.1,
    seed: int = 0,
    background: reading.Background | None = None,
    noise: reading.Noise | None = None,
    barrier: bool = True,
    screen: bool = True,
    patch: Mapping[str, int] | None = None,
    device: reading.Device | None = None,
    **fit_options: Any,
) -> xr.Dataset:
    """Score the map on whole passes, clouds or stations that are withheld from it.

    Parameters
    ----------
    folds, fraction
        Each of ``folds`` maps is made without another ``fraction`` of the observations.
    model
        Without it, or one stored by ``fit``, a model is fitted on the observations that no fold withholds. A model
        that was fitted on all of them has seen the withheld ones, which flatters it a little.
    seed
        Seeds the choice of what is withheld, and the fit.
    obj, obs, var, mask, background, noise, barrier, screen, patch, device
        As for :func:`interpolate`.
    **fit_options
        ``method``, ``alpha``, ``max_seconds`` and the like, as for :func:`fit`. They ask for a new fit.

    Returns
    -------
    Dataset
        The scores of :func:`xspde.metrics.score`, in which the error includes the observations' noise. Along ``point``
        are the ``observed`` values, their ``noise``, and the map's ``estimate`` and ``standard_error``.
    """
    folds, seed = reading.whole_number("folds", folds, 1), reading.whole_number("seed", seed, 0)
    if not 0 < folds * fraction < 1:
        raise ValueError(f"folds * fraction is the share withheld, between 0 and 1, not {folds} * {fraction}.")
    if model is not None and fit_options:
        raise ValueError(f"Pass model=, or {', '.join(fit_options)} for a new fit, not both.")
    device = reading.device_name(device)
    options = FitOptions(seed=seed, device=device, **fit_options)
    inputs = reading.read_inputs(
        obj, obs, var=var, mask=mask, barrier=barrier, noise=noise, background=background, screen=screen, model=model
    )
    data.require_memory(
        32 * math.prod(inputs.target.shape), "Cross-validation, which loads its maps (select a period),"
    )
    split = _Split.of(inputs, folds, fraction, np.random.default_rng(seed))
    filled = [fold for fold in range(folds) if split.withheld(fold)]
    if not filled:
        raise ValueError(
            f"Too few observations lie on the grid ({inputs.target.grid.describe()}) to withhold some and keep others. "
            "Check their times and positions, or choose a grid that covers more of them."
        )
    model, origin = (None, "") if fit_options else model_at_hand(obj, inputs.target, model)
    if model is None:
        model, origin = fit_inputs(split.without(*filled), options), "fitted without the withheld observations"
    pairs = xr.concat([_predict(split, fold, model, patch, device) for fold in filled], "point")
    return (
        score_pairs(pairs, pairs["noise"]).merge(pairs).assign_attrs(xspde_model_origin=origin, xspde_folds=len(filled))
    )
