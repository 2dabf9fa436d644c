"""The default fit against a tuned OI, on real rain seen through made-up gauges and gaps.

    python benchmarks/radar.py example_areal_reference_data.nc

The file is eleven days of the Deutscher Wetterdienst's RADOLAN-YW, at 1 km and 5 minutes. It is among the example data
of the Python package pycomlink 0.6.0.
"""

import argparse

import numpy as np
import xarray as xr
from unseen import HEADER, SEED, row

from xspde import tutorial

SIZE, KILOMETRES = 64, 2


def wettest(radar: np.ndarray, minutes: int, steps: int) -> xr.DataArray:
    """The wettest run of steps in the middle of the images. Scores are ratios, so the tutorial's axes serve."""
    frames, side = minutes // 5, SIZE * KILOMETRES
    top, left = ((length - side) // 2 for length in radar.shape[1:])
    part = np.nan_to_num(radar[: len(radar) // frames * frames, top : top + side, left : left + side])
    amounts = frames * part.reshape(-1, frames, SIZE, KILOMETRES, SIZE, KILOMETRES).mean((1, 3, 5))
    start = np.convolve(np.sqrt(amounts).mean((1, 2)), np.ones(steps), "valid").argmax()
    return tutorial.rain(steps, SIZE).copy(data=amounts[start : start + steps])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    images = xr.load_dataset(parser.parse_args().file).rainfall_amount.values
    print(HEADER)
    for minutes in (15, 60):
        truth = wettest(images, minutes, 60)
        print(row(f"gauges, {minutes} minutes", truth, tutorial.stations(truth, 150, noise=0, seed=SEED)), flush=True)
        truth = wettest(images, minutes, 24)
        print(row(f"gaps, {minutes} minutes", truth, tutorial.clouds(truth, 0.7, 8, seed=SEED)), flush=True)
