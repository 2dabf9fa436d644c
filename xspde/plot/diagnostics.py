"""Curves that say how good a map, an ensemble or a training is."""

from __future__ import annotations  # so that signatures can be read without matplotlib

from textwrap import fill

import numpy as np
import xarray as xr
lazy from matplotlib import ticker
lazy from matplotlib.axis import Axis
lazy from matplotlib.figure import Figure

from xspde import metrics
from xspde.metrics.maps import RESOLVED, shortest_scales
from xspde.metrics.pairing import main_variable
from xspde.model import Model
from xspde.plot.canvas import colour_bar, label, plain, subplots
from xspde.plot.maps import Result

CURVES = {"truth": "black", "estimate": "tab:blue", "error": "tab:red"}


def _plain_log_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def spectra(result: Result, truth: xr.DataArray, *, var: str | None = None) -> Figure:
    """Spectra along x of the truth, the map and its error, and the score by wavelength and period, with λx and λt."""
    field = main_variable(result, var)
    power = metrics.spectra(field, truth)
    scales, length = shortest_scales(power), power["wavelength"].attrs["units"]
    figure, ((curves, plane),) = subplots(1, 2, (9.5, 4.2))
    for name, colour in CURVES.items():
        # The sum over positive frequencies, counted for all four quadrants, is a one-sided density in wavenumber.
        density = 4 * power[name].sum("period") / power["period"].max()
        curves.loglog(power["wavelength"], density, color=colour, label="map" if name == "estimate" else name)
    curves.set(ylabel=label("power", f"({field.attrs.get('units', '1')})² {length}"), title="Spectra along x")

    axes = power["wavelength"], power["period"], power["score"]
    colour_bar(plane.contourf(*axes, np.linspace(0, 1, 11), cmap="cmo.tempo", extend="min"), plane, "score", "1")
    plane.set(xscale="log", yscale="log", ylabel=label("period", "day"), title="1 − error power / true power")
    if np.isfinite(scales["lambda_x"]):
        plane.contour(*axes, [RESOLVED], colors="black", linewidths=1)
        for ax in (curves, plane):
            ax.axvline(
                scales["lambda_x"], color="tab:orange", ls="--", label=plain(f"λx = {scales.lambda_x:.3g} {length}")
            )
        plane.axhline(scales["lambda_t"], color="tab:purple", ls="--", label=f"λt = {scales.lambda_t:.3g} day")
        plane.legend(loc="upper right")
    curves.legend()
    for ax in (curves, plane):
        ax.set_xlabel(label("wavelength", length))
        ax.invert_xaxis()
    _plain_log_ticks(curves.xaxis, plane.xaxis, plane.yaxis)
    return figure


def rank_histogram(result: Result, truth: xr.DataArray, *, noise: float = 0.0, var: str | None = None) -> Figure:
    """Where the truth falls among the members. Flat is calibrated, a U is too sure, and a dome too unsure."""
    counts = metrics.rank_histogram(main_variable(result, var), truth, noise=noise)
    figure, ((ax,),) = subplots(1, 1, (5.5, 3.6))
    ax.bar(counts["rank"], 100 * counts / counts.sum(), width=0.9)
    ax.axhline(100 / len(counts), color="black", linestyle="--", label="calibrated")
    ax.set(xlabel="rank of the truth among the members", ylabel=label("share", "%"), title="Rank histogram")
    ax.locator_params(axis="x", integer=True)
    ax.margins(y=0.25)
    ax.legend(loc="upper center")
    return figure


def training(model: Model) -> Figure:
    """The training loss and the validation score of a neural model, against the step."""
    history = model.history
    if not history.sizes.get("step", 0):
        raise ValueError('This model has no training curve: fit with method="neural", and max_seconds= to train it.')
    figure, axes = subplots(1, 2, (9.0, 3.4), sharex=True)
    for ax, name, title in zip(axes[0], ("loss", "validation"), ("Training", "Validation"), strict=True):
        curve = history[name].dropna("step")
        ax.plot(curve["step"], curve, marker="o" if len(curve) < 50 else None, markersize=4)
        ax.set(xlabel="step", ylabel=fill(plain(curve.attrs.get("long_name", name)), 30), title=title)
        ax.locator_params(axis="x", integer=True)
        ax.grid(alpha=0.3)
    return figure
