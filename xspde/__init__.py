"""Gap-free space-time maps and ensembles from sparse observations.

Importing the package adds the `spde` accessor to xarray's Dataset and DataArray.
"""

from importlib.metadata import version

from xspde import accessor as accessor
from xspde import metrics, plot, tutorial
from xspde.api import fit, interpolate, simulate, to_zarr
from xspde.data import make_grid as grid
from xspde.data import open_observations, regrid
from xspde.model import Model, load
from xspde.validation import cross_validate

__version__ = version("xspde")

__all__ = [
    "Model",
    "cross_validate",
    "fit",
    "grid",
    "interpolate",
    "load",
    "metrics",
    "open_observations",
    "plot",
    "regrid",
    "simulate",
    "to_zarr",
    "tutorial",
]
