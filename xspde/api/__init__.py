"""The package's calls as typed functions. The `spde` accessor offers the same ones."""

from xspde.api.archives import to_zarr
from xspde.api.calls import fit, interpolate, simulate

__all__ = ["fit", "interpolate", "simulate", "to_zarr"]
