"""Make the shipped maps of heights and of shelves, xspde/prior/heights.npz.

    python benchmarks/heights.py etopo5.cdf

The source is NOAA's ETOPO5 relief, as Ferret's data sets and Debian's ferret-datasets hold it.
"""

import argparse

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from xspde.prior.continents import HEIGHTS, SHELF_LEVELS

PER_DEGREE, SOURCE_PER_DEGREE = 8, 12
# ETOPO5 lies about this many of its rows and columns off, going by GLOBE's coasts and the heights of US airports.
SHIFT = 0.25, -0.75
# The shelf fades over this depth in metres, which is that of the continental slope.
SLOPE = 1000

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    metres = xr.load_dataset(parser.parse_args().file).ROSE.values
    degrees = (np.indices((180 * PER_DEGREE, 360 * PER_DEGREE)) + 0.5) / PER_DEGREE
    rows, columns = degrees[0] * SOURCE_PER_DEGREE + SHIFT[0], (degrees[1] + 180) * SOURCE_PER_DEGREE + SHIFT[1]
    above, shelf = (
        map_coordinates(values, [rows, columns], order=1, mode="grid-wrap")
        for values in (metres.clip(0), np.exp(metres.clip(None, 0) / SLOPE))
    )
    root, shelf = (np.rint(values).astype(np.uint8) for values in (np.sqrt(above), SHELF_LEVELS * shelf))
    np.savez_compressed(HEIGHTS, root=root, shelf=shelf)
