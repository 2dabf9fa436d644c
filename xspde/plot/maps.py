"""Pictures of a result on its grid."""

from __future__ import annotations  # so that signatures can be read without matplotlib

from typing import Any

import numpy as np
import xarray as xr
lazy from matplotlib.animation import FuncAnimation
lazy from matplotlib.axes import Axes
lazy from matplotlib.collections import EllipseCollection
lazy from matplotlib.figure import Figure

from xspde.metrics.pairing import MEMBER, main_variable, paired
from xspde.plot.canvas import Canvas, caption, colour_bar, colours, pale_colours, plain
from xspde.problem import PARAMETER_FIELDS, Floats

Result = xr.Dataset | xr.DataArray
GLYPHS = 13  # arrows or ellipses along the longer side
SAMPLED_FRAMES = 8  # enough to set an animation's colours without loading it all


def _mean(field: xr.DataArray) -> xr.DataArray:
    return field.mean(MEMBER, keep_attrs=True) if MEMBER in field.dims else field


def _standard_error(result: Result, field: xr.DataArray) -> xr.DataArray | None:
    if field.sizes.get(MEMBER, 0) > 1:
        return field.std(MEMBER, ddof=1, skipna=False, keep_attrs=True)
    return result.get(f"{field.name}_standard_error") if isinstance(result, xr.Dataset) else None


def _like(field: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """The truth on the field's grid and in its units."""
    return field.copy(data=paired(field, truth)[1].reindex_like(field).transpose(*field.dims).data)


def overview(
    result: Result,
    obs: Any = None,
    *,
    truth: xr.DataArray | None = None,
    time: Any = None,
    steps: int = 1,
    var: str | None = None,
) -> Figure:
    """The observations, the map, any truth and the standard error side by side, at `time` or at `steps` times."""
    field = main_variable(result, var)
    canvas, mean, error = Canvas.of(field), _mean(field), _standard_error(result, field)
    chosen, units = canvas.steps(time, steps), field.attrs.get("units")
    shown = {"Map": mean, "Truth": None if truth is None else _like(mean, truth), "Standard error": error}
    columns = {
        title: [canvas.at(array, step) for step in chosen] for title, array in shown.items() if array is not None
    }
    titles = ["Observations"] * (obs is not None) + list(columns)
    figure, axes = canvas.panels(len(chosen), len(titles))
    style = colours("field", *columns["Map"])
    for column, title in zip(axes.T, titles, strict=True):
        column[0].set_title(title)
        if title == "Standard error":
            style = colours("size", *columns[title])
        for row, (ax, step) in enumerate(zip(column, chosen, strict=True)):
            if title == "Observations":
                canvas.observations(ax, obs, columns["Map"][row], step, style)
            else:
                mesh = canvas.mesh(ax, columns[title][row], style)
                caption(ax, canvas.date(step) if title == "Map" else "")
        if title == "Map":
            colour_bar(mesh, axes[:, : len(titles) - (error is not None)], field.name, units)
        elif title == "Standard error":
            colour_bar(mesh, column, "standard error", units)
    return figure


def members(result: Result, count: int = 3, *, time: Any = None, steps: int = 1, var: str | None = None) -> Figure:
    """The mean of the members from `simulate`, and the departures of the first `count` from it."""
    field = main_variable(result, var)
    if field.sizes.get(MEMBER, 0) < 2 or count < 1:
        raise ValueError("This plot needs count >= 1 and two or more members: call it on the result of simulate(n).")
    canvas, count, units = Canvas.of(field), min(count, field.sizes[MEMBER]), field.attrs.get("units")
    chosen = canvas.steps(time, steps)
    drawn = np.stack([canvas.at(field, step) for step in chosen])
    mean = drawn.mean(axis=1, keepdims=True)
    departures = drawn[:, :count] - mean
    styles = [colours("field", mean)] + [colours("difference", departures)] * count
    figure, axes = canvas.panels(len(chosen), 1 + count)
    for row, step, maps in zip(axes, chosen, np.concatenate([mean, departures], axis=1), strict=True):
        meshes = [canvas.mesh(ax, values, style) for ax, values, style in zip(row, maps, styles, strict=True)]
        caption(row[0], canvas.date(step))
    for ax, title in zip(axes[0], ["Mean", *(f"Member {i} − mean" for i in field[MEMBER].values)], strict=False):
        ax.set_title(plain(title))
    colour_bar(meshes[0], axes[:, 0], field.name, units)
    colour_bar(meshes[1], axes[:, 1:], "departure", units)
    return figure


def spread(result: Result, truth: xr.DataArray, *, time: Any = None, var: str | None = None) -> Figure:
    """The members' spread, or the standard error, beside the size of the map's error, in the same colours."""
    field = main_variable(result, var)
    mean, expected = _mean(field), _standard_error(result, field)
    if expected is None:
        raise ValueError("This plot needs members or a standard error: use simulate(n), or interpolate on a Dataset.")
    canvas = Canvas.of(field)
    (step,) = canvas.steps(time)
    maps = {
        "Spread": canvas.at(expected, step),
        "|Error|": abs(canvas.at(mean, step) - canvas.at(_like(mean, truth), step)),
    }
    figure, axes = canvas.panels(1, 2)
    for ax, (title, values) in zip(axes[0], maps.items(), strict=True):
        mesh = canvas.mesh(ax, values, colours("size", *maps.values()))
        ax.set_title(title)
    caption(axes[0, 0], canvas.date(step))
    colour_bar(mesh, axes, field.name, field.attrs.get("units"))
    return figure


def _ellipses(ax: Axes, centres: Floats, tensor: Floats, east: Floats, longest: float) -> None:
    xx, xy, yy = tensor
    mean, excess = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    major, minor = np.sqrt(mean + excess), np.sqrt((mean - excess).clip(0))
    scale, angles = longest / (major.max(initial=0) or 1), np.degrees(east + np.arctan2(2 * xy, xx - yy) / 2)
    style: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.7}
    ax.add_collection(
        EllipseCollection(
            scale * major, scale * minor, angles, units="width", offsets=centres, offset_transform=ax.transData, **style
        ),
        autolim=False,
    )


def parameters(result: Result, *, time: Any = None, var: str | None = None) -> Figure:
    """The prior's fields: damping, forcing, advection as arrows, and diffusion as ellipses of the distance spread."""
    field = main_variable(result, var)
    if not isinstance(result, xr.Dataset) or any(f"{field.name}_{name}" not in result for name in PARAMETER_FIELDS):
        raise ValueError("The parameter fields come from interpolate on a Dataset: use .to_dataset() before it.")
    canvas = Canvas.of(field)
    (step,) = canvas.steps(time)
    values = {name: canvas.at(result[f"{field.name}_{name}"], step) for name in PARAMETER_FIELDS}
    u, v, xx, xy, yy = (values[name] for name in PARAMETER_FIELDS if name.startswith(("advection", "diffusion")))
    panels = [
        ("Damping κ²", values["damping"], "damping", "damping"),
        ("Forcing τ", values["forcing"], "forcing", "forcing"),
        ("Advection m", np.hypot(u, v), "speed", "advection_x"),
        ("Diffusion H", (xx + yy) / 2, "mean diffusivity", "diffusion_xx"),
    ]
    figure, axes = canvas.panels(1, 4)
    for ax, (title, size, what, name) in zip(axes[0], panels, strict=True):
        colour_bar(
            canvas.mesh(ax, size, pale_colours(size)), ax, what, result[f"{field.name}_{name}"].attrs.get("units")
        )
        ax.set_title(title)
    caption(axes[0, 0], canvas.date(step))

    stride = max(max(u.shape) // GLYPHS, 1)
    glyphs = np.zeros(u.shape, bool)
    glyphs[stride // 2 :: stride, stride // 2 :: stride] = True
    glyphs &= np.isfinite(u)
    x, y, room = canvas.x[glyphs], canvas.y[glyphs], stride / u.shape[1]
    arrows = ((u + 1j * v) * np.exp(1j * canvas.east))[glyphs]
    fastest = np.abs(arrows).max(initial=0) or 1.0
    axes[0, 2].quiver(x, y, arrows.real, arrows.imag, pivot="middle", scale=fastest / (1.3 * room), scale_units="width")
    _ellipses(axes[0, 3], np.column_stack([x, y]), np.stack([xx, xy, yy])[:, glyphs], canvas.east[glyphs], 0.9 * room)
    return figure


def animate(result: Result, *, interval: float = 150, var: str | None = None) -> FuncAnimation:
    """The map and any standard error over time, `interval` ms a step. Use its `.save("map.gif")` or `.to_jshtml()`."""
    field = main_variable(result, var)
    canvas, error = Canvas.of(field), _standard_error(result, field)
    shown = [(_mean(field), "field", field.name)] + ([] if error is None else [(error, "size", "standard error")])
    figure, axes = canvas.panels(1, len(shown))
    meshes = []
    for ax, (array, kind, what) in zip(axes[0], shown, strict=True):
        frames = [canvas.at(array, step) for step in canvas.steps(None, SAMPLED_FRAMES)]
        meshes.append(canvas.mesh(ax, frames[0], colours(kind, *frames)))
        colour_bar(meshes[-1], ax, what, field.attrs.get("units"))
    date = caption(axes[0, 0], "")

    def draw(step: int) -> list[Any]:
        for mesh, (array, *_) in zip(meshes, shown, strict=True):
            mesh.set_array(canvas.at(array, step))
        date.set_text(canvas.date(step))
        return [*meshes, date]

    return FuncAnimation(figure, draw, canvas.target.shape[-3], interval=interval)
