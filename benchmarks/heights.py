"""Make the shipped map of heights, xspde/prior/heights.npz.

    python benchmarks/heights.py etopo5.cdf

The source is NOAA's ETOPO5 relief, as Ferret's data sets and Debian's ferret-datasets hold it.
"""

import argparse

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from xspde.prior.continents import HEIGHTS

PER_DEGREE, SOURCE_PER_DEGREE = 8, 12
# ETOPO5 lies about this many of its rows and columns off, going by GLOBE's coasts and the heights of US airports.
SHIFT = 0.25, -0.75

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    metres = xr.load_dataset(parser.parse_args().file).ROSE.values.clip(0)
    degrees = (np.indices((180 * PER_DEGREE, 360 * PER_DEGREE)) + 0.5) / PER_DEGREE
    rows, columns = degrees[0] * SOURCE_PER_DEGREE + SHIFT[0], (degrees[1] + 180) * SOURCE_PER_DEGREE + SHIFT[1]
    metres = map_coordinates(metres, [rows, columns], order=1, mode="grid-wrap")
    np.savez_compressed(HEIGHTS, root=np.rint(np.sqrt(metres)).astype(np.uint8))
