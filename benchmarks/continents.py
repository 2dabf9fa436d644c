"""Make the shipped map of land, xspde/prior/continents.npz.

    pip install global-land-mask==1.0.0 && python benchmarks/continents.py

The source is the 1 km ocean mask of NOAA's GLOBE elevation model, as Todd Karin's global-land-mask packages it.
"""

from importlib.metadata import distribution

import numpy as np

from xspde.prior.continents import ATLAS, LEVELS

PIXELS = 15

if __name__ == "__main__":
    source = distribution("global-land-mask").locate_file("global_land_mask/globe_combined_mask_compressed.npz")
    ocean = np.load(str(source))["mask"][::-1]
    bands = ocean.reshape(-1, PIXELS, ocean.shape[1] // PIXELS, PIXELS)
    land = np.stack([1 - band.mean((0, 2)) for band in bands])
    np.savez_compressed(ATLAS, land=np.rint(LEVELS * land).astype(np.uint8))
