"""Choose the variable that is meant, and gather what places it."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xspde.data.axes import Axes, AxisFinder, words
from xspde.data.tables import table_to_dataset

type Data = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series
UNNAMED = "field"
PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# Words in the names of variables that describe a measurement or label it, and are not one.
ANCILLARY = {"mask", "lsm", "qc", "flag", "flags", "quality", "error", "err", "uncertainty", "sigma", "std", "noise"}
LABELS = {"id", "index", "unnamed", "station", "platform", "cycle", "track", "pass", "orbit", "number", "wmo"}
REFERENCES = ("bounds", "ancillary_variables", "cell_measures", "grid_mapping", "formula_terms")


@dataclass(frozen=True)
class Field:
    """One variable of a Dataset, and the names of its axes there."""

    dataset: xr.Dataset
    key: Hashable
    axes: Axes

    @classmethod
    def of(cls, dataset: xr.Dataset, key: Hashable) -> Self:
        if dataset[key].dtype.kind not in "iufb":
            raise TypeError(f"{key!r} holds {dataset[key].dtype} values, not real numbers. Choose another with var=.")
        axes = AxisFinder(dataset).axes_of(key)
        if not axes.horizontal:
            raise _no_axes(dataset, f"for {key!r}")
        return cls(dataset, key, axes)

    @property
    def variable(self) -> xr.Variable:
        return self.dataset.variables[self.key]

    @property
    def units(self) -> str | None:
        return str(self.variable.attrs.get("units", self.variable.attrs.get("unit", ""))).strip() or None

    @property
    def is_difference(self) -> bool:
        """Whether the values are anomalies, which change between K and °C with no offset."""
        said = " ".join(
            str(self.variable.attrs.get(key, "")) for key in ("units_metadata", "standard_name", "long_name")
        )
        return bool(re.search(r"anomal|temperature: difference", f"{self.key} {said}".lower()))

    @property
    def grid_mapping(self) -> Hashable | None:
        stated = self.variable.attrs.get("grid_mapping") or self.variable.encoding.get("grid_mapping") or ""
        present = [
            name for name, v in self.dataset.variables.items() if {"grid_mapping_name", "crs_wkt"} & set(v.attrs)
        ]
        name = str(stated).partition(":")[0].strip()
        return name if name in present else present[0] if len(present) == 1 else None

    def dims_of(self, *names: Hashable | None) -> tuple[Hashable, ...]:
        """The dimensions that these variables span."""
        return tuple(dict.fromkeys(d for name in names if name is not None for d in self.dataset.variables[name].dims))


def as_dataset(data: Data) -> xr.Dataset:
    """Any accepted container as a Dataset with decoded values. The input is not changed."""
    if isinstance(data, pd.Series):
        data = data.to_frame(UNNAMED if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return table_to_dataset(data)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=key_of(data))
    if not isinstance(data, xr.Dataset):
        hint = " Open files with xspde.open_observations." if isinstance(data, str) or hasattr(data, "suffix") else ""
        raise TypeError(f"Expected a DataArray, a Dataset or a DataFrame, but got {type(data).__name__}.{hint}")
    stacked = [dim for dim, index in data.indexes.items() if isinstance(index, pd.MultiIndex) and dim in data.dims]
    data = _unpacked_rows(data.reset_index(stacked) if stacked else data)
    packed = {name: v for name, v in data.variables.items() if PACKING & set(v.attrs) and v.dtype.kind in "iuf"}
    if packed:
        bare = {name: xr.Variable(v.dims, v.data, v.attrs) for name, v in packed.items()}
        decoded = xr.decode_cf(xr.Dataset(bare), decode_times=False, decode_coords=False, decode_timedelta=False)
        data = data.assign(decoded.variables)
    counted = [dim for dim in data.dims if dim not in data.variables and str(dim).lower() in ("x", "y", "time")]
    return data.assign_coords({dim: (dim, np.arange(data.sizes[dim]), {"counted": 1}) for dim in counted})


def _unpacked_rows(dataset: xr.Dataset) -> xr.Dataset:
    """CF's ragged arrays with each station's or trajectory's variables repeated for each of its observations."""
    for name, variable in dataset.variables.items():
        rows, instances = variable.attrs.get("sample_dimension"), variable.attrs.get("instance_dimension")
        if rows in dataset.dims and variable.ndim == 1:
            counts = np.nan_to_num(variable.values).astype(int)
            instances, index = variable.dims[0], np.repeat(np.arange(len(counts)), counts)
        elif instances in dataset.dims and variable.ndim == 1:
            rows, index = variable.dims[0], variable.values.astype(int)
        else:
            continue
        if len(index) != dataset.sizes[rows]:
            raise ValueError(
                f"{name!r} counts {len(index)} observations but {rows!r} has {dataset.sizes[rows]}. "
                "Open the ragged file whole, and select from it by setting values to NaN."
            )
        return _unpacked_rows(dataset.drop_vars([name]).isel({instances: xr.Variable([rows], index)}))
    return dataset


def key_of(array: xr.DataArray) -> Hashable:
    return UNNAMED if array.name is None or array.name in array.coords else array.name


def candidates(dataset: xr.Dataset, ignore: Sequence[Hashable] = ()) -> list[Hashable]:
    """The variables that could be the measurement: placed numbers that do not merely describe another."""
    finder = AxisFinder(dataset)
    positions = {*finder.ranks["lon"], *finder.ranks["lat"], *ignore}
    numeric = [key for key, v in dataset.data_vars.items() if v.dtype.kind in "iuf" and v.ndim and key not in positions]
    placed = {key: axes for key in numeric if (axes := finder.axes_of(key)).horizontal}
    placing = {name for axes in placed.values() for name in axes.names - {axes.level}} | set(finder.ranks["x"])
    keys = [key for key in placed if key not in placing and key not in finder.ranks["y"]]
    referenced = {
        word for v in dataset.variables.values() for key in REFERENCES for word in str(v.attrs.get(key, "")).split()
    }
    for wanted in (
        lambda key: key not in referenced and not _is_ancillary(key, dataset.variables[key]),
        lambda key: placed[key].time is not None and dataset.variables[placed[key].time].ndim > 0,
        lambda key: not any(words(key)[:1] == [word] for word in ("depth", "level")),
    ):
        keys = [key for key in keys if wanted(key)] or keys
    return keys


def _is_ancillary(key: Hashable, variable: xr.Variable) -> bool:
    parts, attrs = set(words(key)), variable.attrs
    return (
        bool(parts & ANCILLARY or "flag_meanings" in attrs or str(key).lower().endswith("mask"))
        or bool(parts) and parts - {"0", "no"} <= LABELS
        or str(attrs.get("standard_name", "")).endswith(("binary_mask", "standard_error", "status_flag", "cell_area"))
    )  # fmt: skip


def spelled_like(name: Hashable | None, keys: Collection[Hashable]) -> Hashable | None:
    """The key that is this name, else the only one that differs from it in case and separators alone."""
    if name is None or name in keys:
        return name
    alike = {
        key for key in keys if re.sub(r"[\s_-]+", "_", str(key).lower()) == re.sub(r"[\s_-]+", "_", str(name).lower())
    }
    return alike.pop() if len(alike) == 1 else None


def choose(
    dataset: xr.Dataset,
    names: Sequence[Hashable | None] = (),
    standard_name: str | None = None,
    ignore: Sequence[Hashable] = (),
) -> Hashable | None:
    """The variable with one of these names, else with this standard name, else the only candidate, if any."""
    for name in names:
        if (key := spelled_like(name, dataset.data_vars)) is not None:
            return key
    keys = candidates(dataset, ignore)
    keys = [key for key in keys if standard_name and dataset[key].attrs.get("standard_name") == standard_name] or keys
    if len(keys) > 1:
        raise ValueError(
            f"Several variables could be meant: {', '.join(map(repr, keys))}. Choose one with var={keys[0]!r}."
        )
    return keys[0] if keys else None


def positions_only(dataset: xr.Dataset) -> Field:
    """A field of NaN on a Dataset that has positions but no values."""
    finder = AxisFinder(dataset)
    best = {role: max(ranks, key=ranks.__getitem__) for role, ranks in finder.ranks.items() if ranks}
    pair = next((pair for pair in (("lat", "lon"), ("y", "x")) if set(pair) <= best.keys()), None)
    if pair is None:
        raise _no_axes(dataset, "in the data")
    sizes = {dim: n for role in ("time", *pair) if role in best for dim, n in dataset[best[role]].sizes.items()}
    empty = np.broadcast_to(np.float64("nan"), tuple(sizes.values()))
    return Field.of(dataset.assign({UNNAMED: (tuple(sizes), empty)}), UNNAMED)


def read_field(
    data: Data,
    names: Sequence[Hashable | None] = (),
    standard_name: str | None = None,
    ignore: Sequence[Hashable] = (),
    needs_values: bool = True,
) -> Field:
    """The variable that is meant (see `choose`), with its axes."""
    dataset = as_dataset(data)
    key = key_of(data) if isinstance(data, xr.DataArray) else choose(dataset, names, standard_name, ignore)
    if key is not None:
        return Field.of(dataset, key)
    field = positions_only(dataset)
    if needs_values and field.variable.size:
        raise ValueError(
            f"There are no observations: none of {list(dataset.data_vars)} holds numbers at the positions. "
            "Add the measured variable, or convert it with pd.to_numeric."
        )
    return field


def _no_axes(dataset: xr.Dataset, where: str) -> ValueError:
    if not dataset.variables:
        return ValueError("There are no observations: the table or Dataset is empty. Check the selection that made it.")
    if any(";" in str(name) or "\t" in str(name) for name in dataset.variables):
        return ValueError(
            f"No longitude and latitude were found: the columns {list(dataset.variables)} were split at the wrong "
            "delimiter. Read the file with xspde.open_observations."
        )
    return ValueError(
        f"No longitude and latitude axes (or x and y) were found {where}, among the variables "
        f"{list(dataset.variables)} and the dimensions {list(dataset.dims)}. Rename the coordinates to 'lon' and "
        "'lat', or give them the units 'degrees_east' and 'degrees_north'. If they are data variables, pass the whole "
        "Dataset with var=, or use ds.set_coords."
    )
