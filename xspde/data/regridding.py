"""Bring gridded data to another grid, or to scattered points."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xspde.data import weights as matrices
from xspde.data.axes import AxisFinder
from xspde.data.coordinates import cf_coordinates
from xspde.data.fields import REFERENCES, Field, as_dataset, candidates, key_of, positions_only
from xspde.data.land import stated_sea
from xspde.data.layout import Order
from xspde.data.mesh import EARTH_RADIUS, unit_vectors
from xspde.data.plane import Plane, read_plane
from xspde.data.positions import positions_on

type Destination = xr.DataArray | xr.Dataset | pd.DataFrame

# Weights that fetch values from further away than this many source cells were made for other grids.
MAX_MISS = 3.0


def regrid[Gridded: (xr.DataArray, xr.Dataset)](
    data: Gridded,
    to: Destination | None = None,
    method: Literal["bilinear", "conservative"] = "bilinear",
    weights: Any = None,
) -> Gridded:
    """Bring gridded data to the horizontal grid, or the points, of `to`. Chunked data stay lazy.

    Missing cells and land get no weight, so land does not bleed into the sea. Cells that the source does not
    cover, and those that a mask in `to` calls land, are NaN. Times and other dimensions are left as they are.

    Parameters
    ----------
    data
        The array, or a Dataset whose gridded variables are all regridded.
    to
        Anything with longitudes and latitudes, or x and y. A Regridder brings its own.
    method
        "bilinear" needs no other package. "conservative" asks xESMF for its weights.
    weights
        An `xesmf.Regridder`, or an ESMF weight file as a path or a Dataset. It replaces `method`.

    Examples
    --------
    >>> coarse = xr.DataArray([[0.0, 2.0], [4.0, 6.0]], coords={"lat": [0, 1], "lon": [10, 11]}, name="sst")
    >>> regrid(coarse, xr.Dataset(coords={"lat": [0.0, 0.5], "lon": [10.5, 12.0]})).values
    array([[ 1., nan],
           [ 3., nan]])
    """
    if method not in ("bilinear", "conservative"):
        raise ValueError(f"method must be 'bilinear' or 'conservative', not {method!r}. For others, pass weights=.")
    to = getattr(weights, "out_coords", None) if to is None else to
    if to is None:
        raise TypeError("regrid needs the grid to go to: pass it as `to`. A weight file does not hold it.")
    dataset, destination = as_dataset(data), _destination(to)
    first = [key_of(data)] if isinstance(data, xr.DataArray) else candidates(dataset)
    source: Field = Field.of(dataset, first[0]) if first else positions_only(dataset)
    dims, new_dims = _horizontal(source), _horizontal(destination)
    shape = tuple(destination.variable.sizes[dim] for dim in new_dims)
    matrix = _matrix(source, destination, method, weights)

    def moved(key: Hashable) -> xr.Variable:
        field = Field(dataset, key, source.axes)
        variable = field.variable if field.variable.dtype.kind == "f" else field.variable.astype(float)
        if (sea := stated_sea(field, None)) is not None:
            variable = variable.where(sea)
        result = xr.apply_ufunc(
            matrices.apply,
            variable if variable.chunks is None else variable.chunk(dict.fromkeys(dims, -1)),
            kwargs={"matrix": matrix, "shape": shape},
            input_core_dims=[dims],
            output_core_dims=[new_dims],
            exclude_dims=set(dims),
            dask="parallelized",
            output_dtypes=[variable.dtype],
            dask_gufunc_kwargs={"output_sizes": dict(zip(new_dims, shape, strict=True))},
        )
        if (sea := stated_sea(destination, None)) is not None:
            result = result.where(sea)
        stale = set(REFERENCES) - ({"ancillary_variables"} if isinstance(data, xr.Dataset) else set()) | {"coordinates"}
        result.attrs = {name: value for name, value in field.variable.attrs.items() if name not in stale}
        result.attrs |= {"grid_mapping": destination.grid_mapping} if destination.grid_mapping else {}
        return result

    placing = {*source.axes.names - {source.axes.time, source.axes.level}, source.grid_mapping}
    keys = [key for key, v in dataset.data_vars.items() if set(dims) <= set(v.dims) and v.dtype.kind in "iuf"]
    keys = [key for key in keys if key in first or key not in placing and not _describes_cells(dataset, key)]
    result = dataset.drop_dims(dims).drop_vars(placing - {None}, errors="ignore")
    result = result.drop_vars([name for name, v in result.variables.items() if v.attrs.get("counted")])
    result = result.assign({key: moved(key) for key in keys}).assign_coords(cf_coordinates(destination))
    if isinstance(data, xr.Dataset):
        return result
    array = result[first[0]].rename(data.name)
    for name in cf_coordinates(destination).keys() & array.coords.keys():
        array[name].encoding.pop("bounds", None)
    return array


def _describes_cells(dataset: xr.Dataset, key: Hashable) -> bool:
    """Masks, corners and areas are true only of the grid that they came with."""
    named = (
        str(v.attrs.get(kind, "")).split() for v in dataset.variables.values() for kind in ("bounds", "cell_measures")
    )
    return "mask" in str(key).lower() or "flag_meanings" in dataset[key].attrs or any(key in names for names in named)


def _destination(to: Destination) -> Field:
    """The horizontal positions of `to`, without its times."""
    dataset = as_dataset(to)
    field = positions_only(dataset)
    dims = set(_horizontal(field))
    dataset = dataset.drop_vars(list(AxisFinder(dataset).ranks["time"]))
    kept = [
        name
        for name, v in dataset.variables.items()
        if name == field.grid_mapping or name not in dataset.coords or (v.ndim and set(v.dims) & dims)
    ]
    return positions_only(dataset.drop_vars(set(dataset.variables) - set(kept)))


def _horizontal(field: Field) -> tuple[Hashable, ...]:
    """The horizontal dimensions in the order in which ESMF counts cells: the last runs fastest."""
    return field.dims_of(*field.axes.horizontal)[-2:]


def _matrix(source: Field, destination: Field, method: str, weights: Any) -> sparse.csr_array:
    """The weights between the two fields' cells, each in its own order."""
    plane, rows, columns = read_plane(source)
    sizes = {dim: destination.variable.sizes[dim] for dim in _horizontal(destination)}
    if weights is not None:
        shape = tuple(source.variable.sizes[dim] for dim in _horizontal(source))
        matrix = matrices.read_weights(weights, tuple(sizes.values()), shape)
        _require_fit(matrix, source, destination, plane)
        return matrix
    if method == "conservative":
        new_plane, *orders = read_plane(destination)
        matrix = matrices.conservative(plane, new_plane)[_canonical_cells(destination, *orders)]
    else:
        frame, y, x = positions_on(plane, destination)
        matrix = matrices.bilinear(plane, *frame.cells(plane, *_flat(sizes, y, x)).T)
    # Where a global grid repeats a column, the first copy stands for both.
    own_cell = np.unique(_canonical_cells(source, rows, columns), return_index=True)[1]
    width = len(rows.give) * len(columns.give)
    return sparse.csr_array((matrix.data, own_cell[matrix.indices], matrix.indptr), shape=(matrix.shape[0], width))


def _flat(sizes: dict, *variables: xr.Variable) -> list[np.ndarray]:
    return [variable.set_dims(sizes).transpose(*sizes).values.ravel() for variable in variables]


def _canonical_cells(field: Field, rows: Order, columns: Order) -> np.ndarray:
    """The number in the canonical plane of each of the field's cells."""
    cells = xr.Variable([rows.dim, columns.dim], rows.give[:, None] * len(columns.take) + columns.give)
    return cells.transpose(*_horizontal(field)).values.ravel()


def _require_fit(matrix: sparse.csr_array, source: Field, destination: Field, plane: Plane) -> None:
    """A weight file does not say which grids it is for, but it must take positions to themselves."""
    if source.axes.lon is None or destination.axes.lon is None:
        return
    old, new = (
        unit_vectors(
            *_flat(
                {dim: field.variable.sizes[dim] for dim in _horizontal(field)},
                *(field.dataset.variables[name] for name in field.axes.horizontal),
            )
        )
        for field in (source, destination)
    )
    fetched = matrix @ old
    length = np.linalg.norm(fetched, axis=1)
    miss = np.linalg.norm(fetched[length > 0] / length[length > 0, None] - new[length > 0], axis=1) * EARTH_RADIUS
    if miss.size and np.nanmedian(miss) > MAX_MISS * max(size.max() for size in plane.sizes):
        raise ValueError(
            f"These weights would move values by about {np.nanmedian(miss) / 1e3:.0f} km, so they were made for other "
            "grids, or for another order of latitudes or longitudes. Pass the grids as they were, or omit weights=."
        )
