"""Sparse matrices that take values from one grid to other positions."""

import os
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xspde.data.plane import Plane
from xspde.problem import Floats

# Positions this far beyond the outer cells' centres, in cells, are on them but for rounding.
EDGE = 1e-3


def bilinear(plane: Plane, rows: Floats, columns: Floats, reach: float = EDGE) -> sparse.csr_array:
    """Weights of the plane's cells for each fractional position; none beyond `reach` cells outside the plane."""
    height, width = plane.shape
    south = north = reach
    if plane.geographic and plane.periodic and plane.y is not None:
        # A global grid covers the poles although its last rows stop short of them.
        south, north = (max(reach, 1.5 * (90 - abs(a) <= abs(a - b))) for a, b in (plane.y[:2], plane.y[:-3:-1]))
    mapped = (rows >= -south) & (rows <= height - 1 + north) & np.isfinite(columns)
    if not plane.periodic:
        mapped &= (columns >= -reach) & (columns <= width - 1 + reach)
        columns = columns.clip(0, width - 1)
    which, rows, columns = np.flatnonzero(mapped), rows[mapped].clip(0, height - 1), columns[mapped]
    row, column = np.floor(rows).astype(int), np.floor(columns).astype(int)
    corners = [(i, j) for i in (0, 1) for j in (0, 1)]
    weights = [(1 - abs(rows - row - i)) * (1 - abs(columns - column - j)) for i, j in corners]
    cells = [np.minimum(row + i, height - 1) * width + (column + j) % width for i, j in corners]
    entries = np.concatenate(weights), (np.tile(which, 4), np.concatenate(cells))
    return sparse.csr_array(entries, shape=(len(mapped), height * width))


def conservative(source: Plane, destination: Plane) -> sparse.csr_array:
    """First-order conservative weights between the planes' cells, from xESMF."""
    if not (source.on_globe and destination.on_globe):
        raise ValueError("Conservative regridding needs longitudes and latitudes on both grids. Use method='bilinear'.")
    try:
        import xesmf
    except ImportError as error:
        raise ImportError(
            "Conservative regridding needs xESMF and the ESMF library, which pip cannot provide. Install both with "
            "`conda install -c conda-forge xesmf`, pass a weight file as weights=, or use method='bilinear'."
        ) from error
    regridder = xesmf.Regridder(
        _with_corners(source), _with_corners(destination), "conservative", unmapped_to_nan=True, ignore_degenerate=True
    )
    return read_weights(regridder, destination.shape, source.shape)


def _with_corners(plane: Plane) -> xr.Dataset:
    """The grid as xESMF takes it, with the cells' corners halfway between their centres."""
    lat, lon = plane.centres()
    if plane.mesh is None:
        lat_b, lon_b = _corners(lat).clip(-90, 90), _corners(lon)
    else:
        x, y, z = (_corners(part) for part in np.moveaxis(plane.mesh.centres, -1, 0))
        lat_b, lon_b = np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))
    centres, corners = ("y", "x"), ("y_b", "x_b")
    grid = {"lat": (centres, lat), "lon": (centres, lon), "lat_b": (corners, lat_b), "lon_b": (corners, lon_b)}
    # xESMF warns about arrays in any other memory order.
    return xr.Dataset(coords={name: (dims, np.ascontiguousarray(values)) for name, (dims, values) in grid.items()})


def _corners(centres: Floats) -> Floats:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def read_weights(weights: Any, shape_out: tuple[int, ...], shape_in: tuple[int, ...]) -> sparse.csr_array:
    """The matrix of an `xesmf.Regridder`, or of an ESMF weight file given as a path or a Dataset."""
    if isinstance(weights, str | os.PathLike):
        weights = xr.load_dataset(weights)
    shape = int(np.prod(shape_out)), int(np.prod(shape_in))
    if isinstance(weights, xr.Dataset):
        if not {"S", "row", "col"} <= set(weights.variables):
            raise ValueError(f"An ESMF weight file holds S, row and col, but this one holds {list(weights.variables)}.")
        values, rows, columns = weights["S"].values, weights["row"].values - 1, weights["col"].values - 1
        stated = weights.sizes.get("n_b", shape[0]), weights.sizes.get("n_a", shape[1])
    elif hasattr(weights, "weights"):
        matrix = weights.weights.data
        values, (rows, columns), stated = matrix.data, matrix.coords, matrix.shape
    else:
        raise TypeError(f"weights= must be an xesmf.Regridder or an ESMF weight file, not {type(weights).__name__}.")
    if (
        stated != shape
        or (rows >= shape[0]).any()
        or (columns >= shape[1]).any()
        or (np.minimum(rows, columns) < 0).any()
    ):
        raise ValueError(
            f"The weights were not made for a source of shape {shape_in} and a destination of shape {shape_out}. "
            "Pass the grids that they were made for, or leave weights= out."
        )
    known = np.isfinite(values)  # xESMF marks an unmapped cell with a weight of NaN
    return sparse.csr_array((values[known], (rows[known].astype(int), columns[known].astype(int))), shape=shape)


def apply(values: Floats, matrix: sparse.csr_array, shape: tuple[int, ...]) -> Floats:
    """Regrid the last two axes. Missing cells get no weight, and a cell with nothing to draw on is NaN."""
    flat = values.reshape(-1, matrix.shape[1]).T
    known = np.isfinite(flat)
    total, weight = matrix @ np.where(known, flat, 0), matrix @ known.astype(float)
    result = np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 1e-6)
    return result.T.reshape(values.shape[:-2] + shape).astype(values.dtype)
