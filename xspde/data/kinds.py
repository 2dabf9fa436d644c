"""Name the kind of a source of observations, under which a model keeps its noise level."""

import numpy as np
import pandas as pd

from xspde.data.fields import Field

# A table holds stations or grid cells if each position comes back this often, and a swath if this many share a time.
REPEATS = 3
# Stations fill far less than this share of the crossings of their latitudes and longitudes; a gappy grid fills more.
LATTICE = 0.3
# Fewer distinct times than this are dates of surveys, not the lines of a swath.
MIN_LINES = 50


def kind_of(field: Field) -> str:
    """One of "grid", "swath", "stations" and "track", whether the source comes as an array or as rows of a table."""
    y, x = (field.dataset.variables[name] for name in field.axes.horizontal)
    space, time = set(field.dims_of(*field.axes.horizontal)), set(field.dims_of(field.axes.time))
    if len(space) > 1:
        return "swath" if time and time <= space and y.ndim == 2 else "grid"
    if not space or time - space:
        return "stations"
    if y.chunks is not None or x.chunks is not None or not y.size or y.dims != x.dims:
        return "track"
    (rows, latitudes), (columns, longitudes) = pd.factorize(y.values), pd.factorize(x.values)
    places = len(pd.unique(rows * np.int64(len(longitudes) + 1) + columns))
    lattice = places > LATTICE * len(latitudes) * len(longitudes) and min(len(latitudes), len(longitudes)) > REPEATS
    if lattice or y.size >= REPEATS * places:
        return "grid" if lattice else "stations"
    times = field.dataset.variables[field.axes.time] if time else None
    lines = 0 if times is None or times.chunks is not None else len(pd.unique(times.values))
    return "swath" if MIN_LINES <= lines < places / REPEATS else "track"
