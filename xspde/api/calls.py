"""Fit a model, map the observations, and draw members."""

import math
from collections.abc import Hashable, Mapping
from os import PathLike
from typing import Any, Literal

import numpy as np
import xarray as xr

from xspde.api.models import count_attributes, encoding_of, fit_inputs, model_at_hand, plan_for, provenance
from xspde.api.reading import (
    MODEL_KEY,
    Background,
    Device,
    Gridded,
    Mask,
    Noise,
    Observations,
    device_name,
    read_inputs,
    whole_number,
)
from xspde.data import read_sources, report_dropped, require_memory, to_array, to_dataset
from xspde.fitting import FitOptions
from xspde.model import Model
from xspde.patches.graph import Plan, member_requests, patch_sizes
from xspde.patches.inputs import Inputs
from xspde.patches.solve import ALL_FIELDS, Request


def fit(
    obj: Gridded,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    sampling: Observations | None = None,
    method: Literal["neural", "exact"] = "neural",
    alpha: float | None = None,
    order: int | None = None,
    network: Literal["untrained", "paper"] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: int = 0,
    device: Device | None = None,
    progress: bool | None = None,
    background: Background | None = None,
    noise: Noise | None = None,
    barrier: bool = True,
    screen: bool = True,
) -> Model:
    """Fit a model to observations, or train it on a gap-free field.

    Observations, and values with gaps, teach the model by hiding some of them. Values without gaps are taken as the
    truth, from which pseudo-observations are drawn. Of large data, only a few windows are read.

    Parameters
    ----------
    obj, obs, var, mask, background, noise, barrier, screen, device
        As for :func:`interpolate`.
    sampling
        For a gap-free field: observations, from any period, whose pattern and noise the training is to imitate. The
        default is a mix of made-up tracks, swaths, clouds and stations.
    method
        ``"neural"`` for the neural solver, or ``"exact"`` for optimal interpolation under a stationary prior.
    alpha, order
        The prior's smoothness in space, from 1 to 4, and in time, 1 or 2. By default α is 2, with coloured
        forcing that makes the field as smooth as the data are, and the held-out score picks the order.
    network
        By default the training starts from the weights that come with the package. ``"untrained"`` starts without
        them, and ``"paper"`` is the paper's own set-up.
    max_seconds
        Train for this long. Without it the amount of work is fixed, and one seed gives one model.
    checkpoint
        A file that keeps the state of the training, from which the same call resumes.
    seed
        Seeds all that is random in the fit.
    progress
        Whether to show a progress bar. By default it shows on a terminal.

    Returns
    -------
    Model
        It is also left in the variable's ``encoding``, where later calls without ``model=`` find it.
    """
    if obs is not None and sampling is not None:
        raise ValueError(
            "Pass obs= to fit on observations, or sampling= to train on the array's own gap-free values, not both."
        )
    options = FitOptions(
        method=method,
        alpha=alpha,
        order=order,
        max_seconds=max_seconds,
        seed=whole_number("seed", seed, 0),
        device=device_name(device),
        checkpoint=checkpoint,
        progress=progress,
        network=network,
    )
    # On a gap-free field, the noise that the user knows of is that of the observations to come.
    own_noise = noise if sampling is None else None
    inputs = read_inputs(
        obj, obs, var=var, mask=mask, barrier=barrier, noise=own_noise, background=background, screen=screen
    )
    pattern = None if sampling is None else read_sources(sampling, inputs.target, noise=noise, pattern=True)
    model = fit_inputs(inputs, options, obs is None, pattern, warn=True)
    encoding_of(obj, inputs.target)[MODEL_KEY] = model
    return model


def interpolate[Result: (xr.DataArray, xr.Dataset)](
    obj: Result,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    model: Model | None = None,
    background: Background | None = None,
    noise: Noise | None = None,
    barrier: bool = True,
    screen: bool = True,
    patch: Mapping[str, int] | None = None,
    device: Device | None = None,
) -> Result:
    """Map observations onto a grid, without gaps.

    Parameters
    ----------
    obj
        The grid, the land, the variable's name and its units. Without ``obs``, its finite values are the
        observations. With ``obs`` they are never used; pass ``[obj, obs]`` to use both.
    obs
        A DataArray, a Dataset, a DataFrame or a list of them: gridded with gaps, along a track, a swath or stations.
    var
        The variable's name, where several could be meant.
    mask
        True at sea, or the name of a mask variable. The default is a CF mask in the Dataset, or else the solid areas
        that are missing at every time. Land stays NaN.
    model
        From :func:`fit` or :func:`load`. The default is the one that ``fit`` stored in ``obj``, or else a new fit.
    background
        A first guess on any grid, such as a climatology. The departures from it are mapped, and it is added back.
    noise
        The observations' standard error where you know it: a number, a variable's name or an array, or a list with
        one of these, or None, for each source. The default is the model's.
    barrier
        False lets observations act across land, as for air temperature.
    screen
        False keeps gross outliers.
    patch
        The size of a patch's core by dimension, such as ``{"time": 30, "lat": 96, "lon": 96}``. The cores are the
        chunks of a lazy result.
    device
        A torch device. The default is CUDA where present.

    Returns
    -------
    DataArray or Dataset
        For a DataArray, the map. For a Dataset, also its standard error and the prior's parameter fields. The result
        is lazy if any input is chunked.
    """
    inputs = read_inputs(
        obj, obs, var=var, mask=mask, barrier=barrier, noise=noise, background=background, screen=screen, model=model
    )
    names = ALL_FIELDS if isinstance(obj, xr.Dataset) else ("mean",)
    plan, attrs = _prepare(obj, inputs, obs is None, model, patch, device, len(names))
    if inputs.lazy:
        # The standard error costs many maps, so it gets tasks of its own, which run only if it is asked for.
        fields: dict[str, Any] = plan.fields([name for name in names if name != "standard_error"])
        if "standard_error" in names:
            fields |= plan.fields(["standard_error"])
        attrs |= report_dropped(inputs.dropped)
    else:
        layers, counts = _compute(plan, Request(names))
        fields, attrs = dict(zip(names, layers, strict=True)), attrs | counts
    return _result(obj, plan, {name: fields[name] for name in names}, attrs)


def simulate[Result: (xr.DataArray, xr.Dataset)](
    obj: Result,
    n: int,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    model: Model | None = None,
    seed: int = 0,
    conditional: bool = True,
    background: Background | None = None,
    noise: Noise | None = None,
    barrier: bool = True,
    screen: bool = True,
    patch: Mapping[str, int] | None = None,
    device: Device | None = None,
) -> Result:
    """Draw members: fields that are each as rough as the truth, and agree with the observations.

    Parameters
    ----------
    n
        The number of members.
    seed
        With one seed, the first members stay the same when ``n`` grows.
    conditional
        False draws from the stationary prior alone, around the observations' mean, their cycles and the background.
    obj, obs, var, mask, model, background, noise, barrier, screen, patch, device
        As for :func:`interpolate`.

    Returns
    -------
    DataArray or Dataset
        The members along a first dimension ``realization``, lazy if any input is chunked.
    """
    n, seed = whole_number("n, the number of members,", n, 1), whole_number("seed", seed, 0)
    inputs = read_inputs(
        obj, obs, var=var, mask=mask, barrier=barrier, noise=noise, background=background, screen=screen, model=model
    )
    plan, attrs = _prepare(obj, inputs, obs is None, model, patch, device, n)
    members: Any
    if inputs.lazy:
        members, counts = plan.layers(member_requests(n, seed, bool(conditional))), report_dropped(inputs.dropped)
    else:
        members, counts = _compute(plan, Request((), range(n), seed, bool(conditional)))
    attrs |= counts | {"xspde_seed": seed, "xspde_conditional": bool(conditional)}
    return _result(obj, plan, {"members": members}, attrs)


def _prepare(
    obj: Gridded,
    inputs: Inputs,
    own_values: bool,
    model: Model | None,
    patch: Mapping[str, int] | None,
    device: Device | None,
    layers: int,
) -> tuple[Plan, dict[str, Any]]:
    """Refuse what cannot work before any time goes into a fit, then find the model and lay the patches."""
    target, device = inputs.target, device_name(device)
    patch_sizes(target, patch)
    if not inputs.lazy:
        # The fields, the patches' pieces of them, and their copies with the land masked.
        require_memory(3 * layers * math.prod(target.shape) * np.dtype(target.dtype).itemsize, "The result")
    model, origin = model_at_hand(obj, target, model)
    model = model or fit_inputs(inputs, FitOptions(device=device), own_values)
    plan = plan_for(inputs, model, patch, device)
    return plan, provenance(plan, model, origin)


def _compute(plan: Plan, request: Request) -> tuple[np.ndarray, dict[str, Any]]:
    layers, fates = plan.compute(request)
    return layers, count_attributes(plan.inputs, fates)


def _result[Result: (xr.DataArray, xr.Dataset)](
    obj: Result, plan: Plan, fields: Mapping[str, Any], attrs: Mapping[str, Any]
) -> Result:
    result: Any = (to_dataset if isinstance(obj, xr.Dataset) else to_array)(plan.inputs.target, fields, attrs)
    return plan.in_even_chunks(result) if plan.inputs.lazy else result
