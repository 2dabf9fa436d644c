"""The `spde` accessor of xarray's Dataset and DataArray."""

from typing import Any

import xarray as xr

from xspde import api, validation
from xspde.api.reading import Gridded, Observations
from xspde.model import Model
from xspde.patches.ledger import StoreLike
from xspde.plot import Plots


@xr.register_dataset_accessor("spde")
@xr.register_dataarray_accessor("spde")
class SpdeAccessor:
    """The package's functions as methods: ``ds.spde.interpolate(obs)`` is ``xspde.interpolate(ds, obs)``."""

    def __init__(self, obj: Gridded) -> None:
        self._obj: Any = obj

    def fit(self, obs: Observations | None = None, **options: Any) -> Model:
        """Fit a model, and leave it in the variable's encoding for later calls. See :func:`xspde.fit`."""
        return api.fit(self._obj, obs, **options)

    def interpolate(self, obs: Observations | None = None, **options: Any) -> Gridded:
        """Map the observations onto this grid. See :func:`xspde.interpolate`."""
        return api.interpolate(self._obj, obs, **options)

    def simulate(self, n: int, obs: Observations | None = None, **options: Any) -> Gridded:
        """Draw ``n`` members. See :func:`xspde.simulate`."""
        return api.simulate(self._obj, n, obs, **options)

    def to_zarr(self, store: StoreLike, obs: Observations | None = None, **options: Any) -> xr.Dataset:
        """Write maps and members to a Zarr store, as a job that resumes. See :func:`xspde.to_zarr`."""
        return api.to_zarr(self._obj, store, obs, **options)

    def cross_validate(self, obs: Observations | None = None, **options: Any) -> xr.Dataset:
        """Score the map on observations withheld from it. See :func:`xspde.cross_validate`."""
        return validation.cross_validate(self._obj, obs, **options)

    @property
    def plot(self) -> Plots:
        """Pictures of a result. They need the ``plot`` extra."""
        return Plots(self._obj)
