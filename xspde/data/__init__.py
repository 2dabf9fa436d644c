"""Between users' xarray and pandas objects and the plain arrays of `xspde.problem`, in and out."""

from xspde.data.background import read_background
from xspde.data.blocks import UNBOUNDED, Block, report_dropped
from xspde.data.files import open_observations
from xspde.data.grids import Grid
from xspde.data.memory import require_memory
from xspde.data.output import to_array, to_dataset
from xspde.data.regridding import regrid
from xspde.data.screening import on_land, screen
from xspde.data.sources import Source, read_sources
from xspde.data.target import Target, read_target
from xspde.data.template import make_grid
from xspde.data.units import conversion

__all__ = [
    "UNBOUNDED",
    "Block",
    "Grid",
    "Source",
    "Target",
    "conversion",
    "make_grid",
    "on_land",
    "open_observations",
    "read_background",
    "read_sources",
    "regrid",
    "read_target",
    "report_dropped",
    "require_memory",
    "screen",
    "to_array",
    "to_dataset",
]
