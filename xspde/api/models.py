"""Where a call's model comes from: the argument, an earlier `fit`, or a fit on the spot."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xspde.api.reading import MODEL_KEY, Gridded
from xspde.data import Source, Target, conversion, report_dropped
from xspde.fitting import FitOptions, fit_solver
from xspde.model import Model
from xspde.patches.graph import Plan, lay_patches
from xspde.patches.inputs import Inputs
from xspde.patches.samples import observed_samples, truth_samples

# Resolutions within this ratio are alike: it passes another region's cells, and not every second cell.
LIKE_RESOLUTION = 1.7


def fit_inputs(
    inputs: Inputs,
    options: FitOptions,
    own_values: bool = False,
    sampling: Sequence[Source] | None = None,
    warn: bool = False,
) -> Model:
    """Fit on the sources. If they are the target's `own_values` and have no gaps, the training is supervised.

    `warn` reports dropped observations, which a call that goes on to map them does itself.
    """
    target = inputs.target
    samples = truth_samples(inputs, sampling) if own_values else None
    if samples is None and sampling is not None:
        raise ValueError(
            f"sampling= trains on a gap-free field, but {target.name} has gaps at sea. Leave sampling= out to fit on "
            "these values as observations, or pass mask= if the gaps are land."
        )
    solver, report = fit_solver(samples or observed_samples(inputs, warn), options, inputs.background is not None)
    return Model(solver, report, name=target.name, units=target.units, step=target.grid.step, cell=target.grid.cell)


def encoding_of(obj: Gridded, target: Target) -> dict[Any, Any]:
    return obj.encoding if target.key is None else obj[target.key].encoding


def model_at_hand(obj: Gridded, target: Target, given: Model | None) -> tuple[Model | None, str]:
    """The model to use, or None if one must be fitted, and the words that say so in the attributes."""
    if given is not None:
        if differences := _other_resolution(given, target):
            warnings.warn(
                f"The model was fitted on another resolution ({'; '.join(differences)}), so the map and its errors "
                "may be poor. Fit on this grid if you can.",
                stacklevel=4,
            )
        return given, "passed as model="
    stored = encoding_of(obj, target).get(MODEL_KEY)
    if stored is not None:
        pairs = {"name": (stored.name, target.name), "units": (stored.units, target.units)}
        differences = [f"{what} {old!r}, now {new!r}" for what, (old, new) in pairs.items() if old != new]
        differences += _other_resolution(stored, target)
        if not differences:
            return stored, "stored by an earlier fit"
        warnings.warn(
            f"The model that fit() stored no longer matches the data ({'; '.join(differences)}), so a new one is "
            "fitted. Call fit() again, or pass model= to use the old one.",
            stacklevel=4,
        )
    return None, "fitted in this call"


def plan_for(
    inputs: Inputs, model: Model, patch: Mapping[str, int] | None, device: str | None = None, growing: bool = False
) -> Plan:
    target = inputs.target
    try:
        scale, offset = conversion(target.units, model.units)
    except ValueError as error:
        raise ValueError(
            f"The model was fitted on {model.name} in {model.units!r}, and cannot map {target.name} in "
            f"{target.units!r}. Fit a model for this variable, or correct its units attribute."
        ) from error
    # A model holds no mean, so an offset such as that between kelvin and Celsius matters only to a warp.
    if offset and model.solver.warp:
        raise ValueError(
            f"The model counts {model.name} as an amount above 0 {model.units}, but {target.name} is in "
            f"{target.units!r}, whose zero lies elsewhere. Convert it to {model.units!r}, or fit a model for it."
        )
    if model.solver.warp and inputs.background is not None:
        raise ValueError(
            f"The model counts {model.name} as an amount above 0, which departures from a background are not. Leave "
            "background= out, or give it to fit() as well."
        )
    solver = model.solver
    # A background may hold the climate already, so only the departures' own values can tell their slope on it.
    if solver.guess and inputs.background is not None:
        solver = replace(solver, guess=replace(solver.guess, slope=0.0))
    return Plan(inputs, solver, lay_patches(target, solver, patch, growing), scale, device)


def provenance(plan: Plan, model: Model, origin: str) -> dict[str, Any]:
    return {
        **model.attributes,
        "xspde_model_origin": origin,
        "xspde_patch": ", ".join(f"{dim}: {size}" for dim, size in plan.core.items()),
        "observation_sources": " ".join(source.label for source in plan.inputs.sources),
    }


def count_attributes(inputs: Inputs, fates: Counter[str]) -> dict[str, int]:
    """The counts of the observations as attributes. Warns if any were dropped."""
    counts = inputs.dropped + fates
    return {"observations_used": counts.pop("used", 0), **report_dropped(counts)}


def _other_resolution(model: Model, target: Target) -> list[str]:
    grid = target.grid
    differences = []
    if not _alike(model.cell, grid.cell):
        old, new = (f"{dy / 1000:.3g} by {dx / 1000:.3g} km" for dy, dx in (model.cell, grid.cell))
        differences.append(f"cells of {old}, now {new}")
    if not _alike(model.step, grid.step):
        differences.append(f"steps of {model.step / 3600:.3g} h, now {grid.step / 3600:.3g} h")
    return differences


def _alike(old: Any, new: Any) -> bool:
    return bool((abs(np.log(np.divide(old, new))) < np.log(LIKE_RESOLUTION)).all())
