"""The horizontal grid: its cells' true sizes, and where a position falls on it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr
from dask.base import tokenize

from xspde.data import units
from xspde.data.fields import Field
from xspde.data.layout import Order, fill_nearest, fractional_index
from xspde.data.mesh import EARTH_RADIUS, Mesh, centres_of, orient
from xspde.once import once
from xspde.problem import Floats

# Longitudes closer than this, in degrees, are the same meridian: single precision resolves 3e-5 at 360.
SAME_MERIDIAN = 5e-5


@dataclass(frozen=True)
class Plane:
    """A grid of one of three kinds.

    Latitude-longitude: `y` and `x` are ascending degrees, and `geographic` is true. Projected or plain: `y` and `x`
    are ascending metres, with a `mesh` if the cells' places on the globe are known. Curvilinear: only a `mesh`.
    """

    y: Floats | None = None
    x: Floats | None = None
    mesh: Mesh | None = None
    geographic: bool = False
    periodic: bool = False
    metres_per_unit: float = 1.0

    @once
    def token(self) -> str:
        return tokenize(self.y, self.x, self.mesh and np.ascontiguousarray(self.mesh.centres), self.geographic)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.sizes[0].shape
        return rows, columns

    @property
    def on_globe(self) -> bool:
        return self.geographic or self.mesh is not None

    @once
    def sizes(self) -> tuple[Floats, Floats]:
        """The cells' (dy, dx) in metres."""
        if self.mesh is not None:
            return self.mesh.cell_size(0), self.mesh.cell_size(1)
        assert self.y is not None and self.x is not None
        dy, dx = np.gradient(self.y)[:, None], np.gradient(self.x)
        if self.geographic:
            # A cell on the pole is a wedge, as wide as the grid is a quarter of a row away.
            width = np.cos(np.deg2rad(np.minimum(abs(self.y[:, None]), 90 - dy / 4)))
            dy, dx = EARTH_RADIUS * np.deg2rad(dy), EARTH_RADIUS * np.deg2rad(dx) * width
        shape = len(self.y), len(self.x)
        return np.broadcast_to(dy, shape), np.broadcast_to(dx, shape)

    @once
    def degrees(self) -> tuple[Floats, Floats] | tuple[None, None]:
        """The cells' latitudes and longitudes, if they are known."""
        if not self.on_globe:
            return None, None
        latitude, longitude = self.centres()
        return (fill_nearest(latitude), fill_nearest(longitude)) if self.mesh else (latitude, longitude)

    @property
    def angle(self) -> Floats | None:
        """The angle from east to x where vectors are to be turned to east and north: on a curvilinear grid."""
        return self.mesh.angle if self.mesh is not None and self.x is None else None

    def locate(self, y: Floats, x: Floats, degrees: bool) -> tuple[Floats, Floats]:
        """Fractional rows and columns of finite latitudes and longitudes, or of y and x in metres."""
        if degrees and self.mesh is not None:
            rows, columns = self.mesh.locate(y, x)
        else:
            assert self.y is not None and self.x is not None
            axis = np.append(self.x, self.x[0] + 360) if self.periodic else self.x
            if degrees:
                west = (axis[0] + axis[-1]) / 2 - 180
                x = (x - west) % 360 + west
            rows, columns = fractional_index(y, self.y), fractional_index(x, axis)
        if self.periodic:
            columns = (np.nan_to_num(columns, posinf=0) + 0.5) % self.shape[1] - 0.5
        return rows, columns

    def centres(self) -> tuple[Floats, Floats]:
        """The cells' latitudes and longitudes, or their y and x in metres where those are not known."""
        if self.mesh is not None:
            x, y, z = np.moveaxis(self.mesh.centres, -1, 0)
            return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))
        assert self.y is not None and self.x is not None
        return np.broadcast_to(self.y[:, None], self.shape), np.broadcast_to(self.x, self.shape)

    def describe(self) -> str:
        y, x = self.centres()
        if not self.on_globe:
            return f"y {y.min():g} to {y.max():g}, x {x.min():g} to {x.max():g}"
        west, east = (x[0, [0, -1]] + 180) % 360 - 180 if self.geographic else (np.nanmin(x), np.nanmax(x))
        longitudes = "all longitudes" if self.periodic else f"longitude {west:.4g} to {east:.4g}"
        return f"latitude {np.nanmin(y):.4g} to {np.nanmax(y):.4g}, {longitudes}"


def read_plane(field: Field) -> tuple[Plane, Order, Order]:
    """The field's horizontal grid in canonical orientation, and the orders of its y and x dimensions."""
    axes = field.axes
    y, x = (_static(field, name) for name in (axes.y, axes.x))
    lat, lon = (_static(field, name) for name in (axes.lat, axes.lon))
    if lat is None and y is not None and x is not None:
        lat, lon = to_degrees(field, y, x) or (None, None)
    if lat is None or lon is None:
        assert y is not None and x is not None
        _require_grid(field, y, x, separable=True)
        return _projected(y, x, None)
    _require_grid(field, lat, lon)
    lat, lon = _separated(lat, lon)
    if lat.ndim == lon.ndim == 1:
        return _geographic(lat, lon)
    lat, lon = (v.set_dims(dict(lat.sizes) | dict(lon.sizes)) for v in (lat, lon))
    centres = xr.Variable((*lat.dims, "_xyz"), centres_of(lat.values, lon.transpose(*lat.dims).values))
    if np.isnan(centres.values).mean() > 0.9:
        raise ValueError(f"The positions of {field.key!r} are missing or impossible. Give them in degrees.")
    if y is not None and x is not None and y.dims + x.dims in (lat.dims, lat.dims[::-1]) and _is_length(x):
        return _projected(y, x, centres)
    mesh, rows, columns = orient(centres.values, *(Order.of(dim, np.arange(n)) for dim, n in lat.sizes.items()))
    return Plane(mesh=mesh, periodic=mesh.periodic), rows, columns


def metres_per_unit(variable: xr.Variable, default: float = 1.0) -> float:
    unit = variable.attrs.get("units")
    return units.conversion(unit, "m")[0] if units.convertible(unit, "m") else default


def to_degrees(field: Field, y: xr.Variable, x: xr.Variable) -> tuple[xr.Variable, xr.Variable] | None:
    """The latitudes and longitudes of these y and x, if the field's grid mapping or their units tell them."""
    if field.grid_mapping is None:
        rotated = x.attrs.get("standard_name") == "grid_longitude" or str(field.axes.x).lower() == "rlon"
        return (y, x) if str(x.attrs.get("units", "")).lower().startswith("deg") and not rotated else None
    try:
        crs = pyproj.CRS.from_cf(field.dataset.variables[field.grid_mapping].attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The grid mapping {field.grid_mapping!r} cannot be read ({error}). "
            "Mend its attributes, drop it, or add 2-D longitude and latitude coordinates."
        ) from error
    if crs.is_geographic and not crs.is_derived:
        return y, x
    scale = 1.0
    if crs.is_projected:
        own = crs.axis_info[0].unit_conversion_factor
        height = field.dataset.variables[field.grid_mapping].attrs.get("perspective_point_height", own)
        scale = metres_per_unit(x, float(height) if "rad" in str(x.attrs.get("units")) else own) / own
    globe = crs.source_crs if crs.is_geographic else crs.geodetic_crs
    sizes = dict(y.sizes) | dict(x.sizes)
    transformer = pyproj.Transformer.from_crs(crs, globe, always_xy=True)
    lon, lat = transformer.transform(*(v.set_dims(sizes).values.astype(float) * scale for v in (x, y)))
    return xr.Variable(tuple(sizes), lat), xr.Variable(tuple(sizes), lon)


def _static(field: Field, name: Hashable | None) -> xr.Variable | None:
    """A coordinate in memory, without the time dimension that joining files can give it."""
    if name is None:
        return None
    variable = field.dataset.variables[name].to_base_variable()
    if variable.ndim == 3:
        variable = variable.isel({(field.dims_of(field.axes.time) or variable.dims)[0]: 0}, missing_dims="ignore")
    return xr.Variable(variable.dims, variable.values.astype(float), variable.attrs)


def _is_length(variable: xr.Variable) -> bool:
    projection = str(variable.attrs.get("standard_name", "")).startswith("projection_")
    return projection or units.convertible(variable.attrs.get("units"), "m")


def _require_grid(field: Field, y: xr.Variable, x: xr.Variable, separable: bool = False) -> None:
    sizes = dict(y.sizes) | dict(x.sizes)
    if len(sizes) != 2 or not y.ndim or not x.ndim or separable and y.ndim + x.ndim != 2:
        raise ValueError(
            f"{field.key!r} is not on a grid: its positions {field.axes.horizontal} span the dimensions {list(sizes)}, "
            "and a grid has two. To map these observations, make a grid first: "
            "xspde.grid(obs, resolution=..., freq=...).spde.interpolate(obs)."
        )
    if min(sizes.values()) < 2:
        raise ValueError(f"A grid needs at least two cells each way, but this one has {sizes}. Select a larger region.")


def _separated(lat: xr.Variable, lon: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """1-D axes in place of 2-D coordinates that only repeat them."""
    if lat.ndim == lon.ndim == 2:
        for rows, columns in (lat.dims, lat.dims[::-1]):
            y, x = lat.isel({columns: 0}), lon.isel({rows: 0})
            if (abs(lat - y) < 1e-6).all() and (abs(lon - x) < 1e-6).all():
                return y, x
    return lat, lon


def _ascending(axis: xr.Variable) -> tuple[Floats, Order]:
    order = Order.of(axis.dims[0], np.argsort(axis.values))
    values = axis.values[order.take]
    if not (np.diff(values) > 0).all():
        raise ValueError(
            f"The axis along {order.dim!r} has repeated or missing values. "
            f"Mend it, or drop them with .drop_duplicates({order.dim!r})."
        )
    return values, order


def _projected(y: xr.Variable, x: xr.Variable, centres: xr.Variable | None) -> tuple[Plane, Order, Order]:
    (northing, rows), (easting, columns) = _ascending(y), _ascending(x)
    mesh = None
    if centres is not None:
        mesh = Mesh(centres.transpose(rows.dim, columns.dim, ...).values[np.ix_(rows.take, columns.take)])
    scale = metres_per_unit(x)
    return Plane(northing * metres_per_unit(y), easting * scale, mesh, metres_per_unit=scale), rows, columns


def _geographic(lat: xr.Variable, lon: xr.Variable) -> tuple[Plane, Order, Order]:
    latitudes, rows = _ascending(lat)
    if abs(latitudes).max() > 90.001 or not (abs(lon.values) <= 720).all():
        raise ValueError(
            f"The grid's latitudes run from {latitudes[0]:g} to {latitudes[-1]:g} and its longitudes from "
            f"{lon.values.min():g} to {lon.values.max():g}, which are not degrees. If they are swapped, rename them; "
            "if they are distances, name them 'y' and 'x' and give their units."
        )
    wrapped = (lon.values + SAME_MERIDIAN) % 360 - SAME_MERIDIAN
    take = np.argsort(wrapped, kind="stable")
    distinct = np.diff(wrapped[take], prepend=-np.inf) > SAME_MERIDIAN  # 0 and 360 may both be there
    give = (np.cumsum(distinct) - 1)[np.argsort(take)]
    take = take[distinct]
    gaps = np.diff(wrapped[take], append=wrapped[take[0]] + 360)
    widest = int(gaps.argmax())
    periodic = len(take) > 3 and gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)])
    first = 0 if periodic else (widest + 1) % len(take)
    columns = Order(lon.dims[0], np.roll(take, -first), (give - first) % len(take))
    longitudes = wrapped[columns.take]
    longitudes = np.where(longitudes < longitudes[0], longitudes + 360, longitudes)
    return Plane(latitudes.clip(-90, 90), longitudes, geographic=True, periodic=bool(periodic)), rows, columns
