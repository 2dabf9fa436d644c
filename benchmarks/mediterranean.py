"""The default fit against a tuned OI, on real sea level and its geostrophic currents, seen by made-up instruments.

    python benchmarks/mediterranean.py dt_med_allsat_phy_l4_2005T2.nc

The file is the E.U. Copernicus Marine Service's daily map of the Mediterranean for April to June 2005. It is among the
sample data of the Python package pyEddyTracker 3.6.1.
"""

import argparse

import xarray as xr
from fields import noise_of
from unseen import HEADER, SEED, row

from xspde import tutorial

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    height = xr.load_dataset(parser.parse_args().file).adt.rename(latitude="lat", longitude="lon")
    height = height.where(height.notnull().all("time"))
    print(HEADER)
    truth = height[20:80, :60, 200:320]
    print(row("sea level, one satellite", truth, tutorial.tracks(truth, 1, 0.015, SEED)), flush=True)
    # Scores are ratios, so the slopes serve as currents.
    truth = -height.differentiate("lat")[30:90, 45:95, 50:120]
    print(row("eastward, stations", truth, tutorial.stations(truth, 200, noise=noise_of(truth), seed=SEED)), flush=True)
    truth = height.differentiate("lon")[:30, :60, 170:290]
    print(row("northward, gaps", truth, tutorial.clouds(truth, 0.85, 12, noise_of(truth), SEED)), flush=True)
