"""Make the shipped map of the sea's mean temperature, xspde/prior/climate.npz.

    python benchmarks/climate.py levitus_climatology.cdf coads_climatology.cdf

The sources are NOAA's Levitus atlas of 1982 and its COADS climatology of ships' reports, as Ferret's data sets and
Debian's ferret-datasets hold them. The first covers all seas and the second has sharper fronts, so the map is their
mean. It runs on smoothly over land.
"""

import argparse

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter, zoom

from xspde.data.layout import fill_nearest
from xspde.prior.continents import CLIMATE, CLIMATE_LEVELS

# Both files begin at this longitude, and the map at 180° W.
WEST = 20
SWEEPS = 200


def filled(image: np.ndarray) -> np.ndarray:
    missing, width = np.isnan(image), image.shape[1]
    image = fill_nearest(np.tile(image.astype(float), 3))[:, width:-width]
    for _ in range(SWEEPS):
        image = np.where(missing, uniform_filter(image, 3, mode=("nearest", "wrap")), image)
    return image


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("levitus")
    parser.add_argument("coads")
    files = parser.parse_args()
    atlas = filled(xr.load_dataset(files.levitus, decode_times=False).TEMP.values[0])
    ships = xr.load_dataset(files.coads, decode_times=False).SST.values.mean(0)
    excess = filled(ships - atlas.reshape(len(ships), 2, -1, 2).mean((1, 3)))
    degrees = np.roll(atlas + zoom(excess, 2, mode="grid-wrap", grid_mode=True) / 2, 180 + WEST, 1)
    np.savez_compressed(CLIMATE, temperature=np.rint(CLIMATE_LEVELS * degrees).astype(np.int16))
