"""Figures, colours and the drawing of one field on its own grid, curvilinear or not."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
lazy import cmocean
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from xspde.data import Target, read_sources, read_target
from xspde.metrics.pairing import MEMBER, gather
from xspde.problem import Floats

PANEL = 3.1  # inches
MARKER = 1.3  # cells: a panel grows by about this much when the figure is laid out
LAND = "0.8"
CLIPPED = 0.5  # percent of the values at each end of a colour bar, so that one outlier does not wash a map out


class MissingPlotExtra(ImportError):
    """matplotlib or cmocean is not installed."""


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    try:
        import cmocean  # noqa: F401  (registers the "cmo." colour maps)
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingPlotExtra("Plots need the extra named plot: pip install matplotlib cmocean") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def plain(text: object) -> str:
    """A user's words, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def label(what: object, units: str | None) -> str:
    return plain(f"{what} [{units or 'no units'}]")


def colours(kind: str, *values: Floats) -> dict[str, Any]:
    """The colour map and limits that these values share: a "field", a signed "difference" or a positive "size"."""
    finite = np.concatenate([part[np.isfinite(part)] for part in values])
    low, high = np.percentile(finite, [CLIPPED, 100 - CLIPPED]) if finite.size else (0.0, 1.0)
    if kind == "difference":
        high = max(-low, high) or 1.0
        return {"cmap": "cmo.balance", "vmin": -high, "vmax": high}
    if kind == "size":
        return {"cmap": "cmo.matter", "vmin": 0.0, "vmax": high or 1.0}
    return {"cmap": "cmo.thermal", "vmin": low, "vmax": high}


def pale_colours(values: Floats) -> dict[str, Any]:
    """Colours on which black arrows can be read, over the values' range, but not so narrow as to show noise."""
    high = colours("size", values)["vmax"]
    low = min(colours("field", values)["vmin"], 0.8 * high)
    return {"cmap": cmocean.tools.crop_by_percent(cmocean.cm.deep, 45, "max"), "vmin": low, "vmax": high}


def _horizontal_coordinates(field: xr.DataArray, target: Target) -> list[xr.DataArray]:
    """(x, y): the grid's own axes if they have units, else its longitudes and latitudes, else the cells' numbers."""
    axes, own = target.field.axes, [field[target.dims[2]], field[target.dims[1]]]
    if axes.lon is None or axes.lat is None or all("units" in axis.attrs for axis in own):
        return own
    return [field[axes.lon], field[axes.lat]]


@dataclass(frozen=True)
class Canvas:
    """A field's grid. `x` and `y` are its cells' positions in the plot, with the axes (y, x) of the package.

    `east` is the angle, in the plot, of the direction along which the x components of vectors point.
    """

    target: Target
    times: xr.DataArray | None
    x: Floats
    y: Floats
    labels: tuple[str, str]
    east: Floats
    aspect: float = 1.0

    @classmethod
    def of(cls, field: xr.DataArray) -> Canvas:
        field = field.isel({MEMBER: 0}, missing_dims="ignore", drop=True)
        target = read_target(field, mask=True)
        if np.prod(list(target.slices.values())) > 1:
            raise ValueError(f"A plot shows one slice, not {target.slices}: select it first, with .isel or .sel.")
        steps, rows, columns = target.layout.time.take, target.layout.y.take, target.layout.x.take
        axes = _horizontal_coordinates(field, target)
        x, y = (part.transpose(*target.dims[1:]).values[np.ix_(rows, columns)] for part in xr.broadcast(*axes))
        labels = [label(a.name, a.attrs["units"]) if "units" in a.attrs else plain(a.name) for a in axes]
        time = target.dims[0] and field[target.field.axes.time or target.dims[0]]
        times = time[steps] if isinstance(time, xr.DataArray) and time.ndim == 1 else None
        canvas = cls(target, times, x.astype(float), y.astype(float), (labels[0], labels[1]), np.zeros(x.shape))
        return canvas._on_globe() if axes[0].name == target.field.axes.lon else canvas

    def _on_globe(self) -> Canvas:
        """Longitudes without jumps, or a view from above the pole for a regional grid that contains it."""
        lon, lat = np.unwrap(self.x, period=360, axis=1), self.y
        middle = lon[:, lon.shape[1] // 2]
        lon += (np.unwrap(middle, period=360) - middle)[:, None]
        if np.abs(np.diff(lon, axis=0)).max() > 180 and lat.min() * lat.max() > 0:
            distance, east = 90 - np.abs(lat), np.sign(lat) * np.radians(lon)
            x, y = np.sign(lat) * distance * np.sin(east), -np.sign(lat) * distance * np.cos(east)
            return replace(self, x=x, y=y, labels=(label("from the pole", "degree"),) * 2, east=east)
        return replace(self, x=lon, aspect=1 / max(np.cos(np.radians(lat.min() + lat.max()) / 2), 0.2))

    def steps(self, time: Any, count: int = 1) -> list[int]:
        """The step at or nearest to `time`, a label or a step's number; by default `count` steps evenly spread."""
        total = self.target.shape[-3]
        if time is None:
            if count < 1:
                raise ValueError(f"steps must be at least 1, not {count}.")
            return sorted({int((part + 0.5) * total / count) for part in range(count)})
        if isinstance(time, int | np.integer):
            if not -total <= time < total:
                raise ValueError(f"time={time} is not one of the {total} steps. Give a step's number or a date.")
            return [int(time) % total]
        if self.times is None:
            raise ValueError("The result has no time axis: leave time= out.")
        numbers = xr.DataArray(np.arange(total), {"time": self.times.values})
        return [int(numbers.sel(time=time, method="nearest").values.flat[0])]

    def date(self, step: int) -> str:
        if self.times is None:
            return ""
        if self.times.dtype.kind not in "MO":
            return plain(f"{self.times.name} {self.times.values[step]:g}")
        return str(self.times[step].dt.strftime("%Y-%m-%d" + " %H:%M" * (self.target.grid.step < 86400)).item())

    def at(self, field: xr.DataArray, step: int) -> Floats:
        """The (y, x) values of one step, or (member, y, x). Only that step of a lazy field is computed."""
        leading = [MEMBER] * (MEMBER in field.dims)
        values = read_target(field.transpose(*leading, ...), mask=True).values[..., step, :, :]
        return np.asarray(values).reshape(*[-1] * len(leading), *self.x.shape)

    def panels(self, rows: int, columns: int) -> tuple[Figure, Any]:
        shape = np.clip(self.aspect * np.ptp(self.y) / (np.ptp(self.x) or 1), 0.35, 1.4)
        width = PANEL / np.sqrt(np.minimum(shape, 1))
        size = (columns * width + 0.7, rows * (width * shape + 0.2) + 1.3)
        figure, axes = subplots(rows, columns, size, sharex=True, sharey=True)
        for ax in axes.flat:
            ax.set(facecolor=LAND, aspect=self.aspect, xlabel=self.labels[0], ylabel=self.labels[1])
            ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
            ax.label_outer()
        return figure, axes

    def mesh(self, ax: Axes, values: Floats, style: dict[str, Any]) -> Any:
        return ax.pcolormesh(_corners(self.x), _corners(self.y), values, rasterized=True, **style)

    def observations(self, ax: Axes, obs: Any, sea: Floats, step: int, style: dict[str, Any]) -> None:
        """The observations of one step on a white sea; of a few steps around it if they are sparse."""
        self.mesh(ax, np.where(np.isfinite(sea), 0.0, np.nan), {"cmap": "Greys", "vmin": 0, "vmax": 1})
        points = gather(read_sources(obs, self.target), (0,) * len(self.target.slices))
        points = points[
            (np.abs(points.position[:, 1:] + 0.5 - np.divide(sea.shape, 2)) <= np.divide(sea.shape, 2)).all(1)
        ]
        lag = np.abs(points.position[:, 0] - self.target.grid.steps[step])
        reach = 0 if (lag <= 0.5).sum() > sea.size / 8 or self.times is None else 2
        points = points[lag <= reach + 0.5]
        x, y = (
            ndimage.map_coordinates(a, points.position[:, 1:].T, float, 1, mode="nearest") for a in (self.x, self.y)
        )
        side = max(MARKER * 72 * ax.bbox.width / ax.figure.dpi / sea.shape[1], 1.5)
        ax.scatter(x, y, side**2, points.value, marker="s", linewidths=0, rasterized=True, **style)
        note = f"{self.date(step)} ± {reach} steps" if reach else self.date(step)
        caption(ax, note)


def _corners(centres: Floats) -> Floats:
    """Matplotlib's own guess warns on grids that are not monotonic."""
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[:-1, 1:] + padded[1:, :-1] + padded[:-1, :-1]) / 4


def caption(ax: Axes, text: str) -> Any:
    box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 2}
    return ax.text(0.03, 0.97, text, transform=ax.transAxes, va="top", fontsize="small", bbox=box)


def colour_bar(artist: Any, axes: Any, what: object, units: str | None) -> None:
    axes = list(np.ravel(axes))
    columns = len({ax.get_subplotspec().colspan for ax in axes})
    bar = axes[0].figure.colorbar(
        artist, ax=axes, location="bottom", label=label(what, units), aspect=22 * columns, shrink=0.9, pad=0.02
    )
    bar.ax.locator_params(nbins=4 * columns)
    bar.formatter.set_powerlimits((-3, 4))
