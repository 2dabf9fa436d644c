"""A call's arguments, checked and turned into the inputs of the patches."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xspde.data import read_background, read_sources, read_target
from xspde.model import Model
from xspde.patches.inputs import Inputs

Gridded = xr.DataArray | xr.Dataset  # `isinstance` takes a union, but not the alias that `type` makes
type Observations = Gridded | pd.DataFrame | Sequence[Gridded | pd.DataFrame]
type Mask = xr.DataArray | np.ndarray | str | bool
type Noise = float | str | xr.DataArray | Sequence[float | str | xr.DataArray | None]
type Background = float | Gridded
type Device = str | torch.device

# Where `fit` leaves its model in a variable's encoding. Writers ignore keys that they do not know.
MODEL_KEY = "xspde_model"


def read_inputs(
    obj: Gridded,
    obs: Observations | None = None,
    *,
    var: Hashable | None = None,
    mask: Mask | None = None,
    barrier: bool = True,
    noise: Noise | None = None,
    background: Background | None = None,
    screen: bool = True,
    model: Model | None = None,
) -> Inputs:
    """Read the grid and the observations. A grid with a single time takes the length of a step from the model."""
    if not isinstance(obj, Gridded):
        raise TypeError(
            f"The grid must be an xarray DataArray or Dataset, but is a {type(obj).__name__}. With observations "
            "alone, make one with xspde.grid(obs, resolution=..., freq=...)."
        )
    if model is not None and not isinstance(model, Model):
        raise TypeError(
            f"model= must be an xspde.Model, but is a {type(model).__name__}. Get one from fit, or from a file with "
            "xspde.load(path)."
        )
    holders = [obj, *obj.data_vars.values()] if isinstance(obj, xr.Dataset) else [obj]
    model = model or next((holder.encoding[MODEL_KEY] for holder in holders if MODEL_KEY in holder.encoding), None)
    target = read_target(obj, obs, var=var, mask=mask, barrier=barrier, step=model.step if model else None)
    sources = read_sources(obs, target, noise=noise)
    return Inputs(target, sources, None if background is None else read_background(background, target), screen)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        came = repr(value) if np.isscalar(value) or value is None else f"a {type(value).__name__}"
        raise TypeError(f"{name} must be a whole number, but is {came}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def device_name(device: Device | None) -> str | None:
    """Check the spelling only: the GPUs may be on other machines, and only a task may touch them."""
    try:
        return None if device is None else str(torch.device(device))
    except RuntimeError:
        raise ValueError(f'device={device!r} is not a torch device. Use "cpu", "cuda" or "cuda:0".') from None
