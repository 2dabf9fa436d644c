"""The default fit against a tuned OI, on random parts of real fields seen by random made-up instruments.

    python benchmarks/sweep.py FOLDER --seeds 270:275 --results sweep.jsonl

Each seed makes one set of each kind. A set's figures are added to the results as it ends, and are not computed again,
so a run can be resumed, or shared out by seeds. The table sums up the chosen seeds. `--kinds` takes other pairs of a
field and an instrument, such as "jet, one satellite". FOLDER holds these files:

    dt_med_allsat_phy_l4_2005T2.nc     pyEddyTracker 3.6.1   E.U. Copernicus Marine Service
    ostia_monthly.nc                   iris-sample-data      Met Office
    tos_O1_2001-2002.nc                r-spatial/stars       IPSL
    Tstorm.cdf, Ustorm.cdf             NCL                   NCAR
    example_areal_reference_data.nc    pycomlink 0.6.0       Deutscher Wetterdienst
    test_stageiv_xyt.nc                r-spatial/stars       NOAA's Stage IV
    norkyst800_subset_16Nov2015.nc     opendrift 1.14.13     MET Norway
    arome_subset_16Nov2015.nc          opendrift 1.14.13     MET Norway
    monthly_navy_winds.cdf             ferret-datasets       US Navy's FNOC
"""

import argparse
import json
from pathlib import Path

import numpy as np
import xarray as xr
from fields import noise_of, on_tutorial_axes, read
from unseen import figures

from xspde import tutorial

# A part has at least this share of sea, or of wet values.
SEA, WET = 0.6, 0.2
MEMBERS = 30
MONTH = 365.25 * 24 / 12
HEADER = (
    "| kind | sets | error over the OI's | worst | spread over error | 90 % coverage | calibrated |\n"
    "| --- | ---: | ---: | ---: | ---: | ---: | ---: |"
)


def part(field: xr.DataArray, shape: tuple[int, int, int], rng: np.random.Generator, usable=None) -> xr.DataArray:
    """A random box of at most that shape, which is mostly sea or else `usable`."""
    size = np.minimum(shape, field.shape)
    while True:
        start = rng.integers(field.shape - size + 1)
        box = field[tuple(map(slice, start, start + size, strict=True))]
        if usable(box) if usable else box.notnull().mean() > SEA:
            return box


def mediterranean(folder: Path) -> xr.DataArray:
    height = xr.load_dataset(folder / "dt_med_allsat_phy_l4_2005T2.nc").adt.rename(latitude="lat", longitude="lon")
    return height.where(height.notnull().all("time"))


def sea_level(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    return part(mediterranean(folder), (45, 56, 90), rng)


def currents(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    """Scores are ratios, so the slopes serve as currents."""
    return part(mediterranean(folder).differentiate(rng.choice(["lat", "lon"])), (24, 44, 60), rng)


def sst(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    if rng.random() < 0.5:
        return part(read(folder / "ostia_monthly.nc", "surface_temperature", (), True, MONTH), (40, 18, 100), rng)
    return part(read(folder / "tos_O1_2001-2002.nc", "tos", np.s_[:, 25:140], True, MONTH), (24, 50, 50), rng)


def weather(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    name = rng.choice(["T", "U"])
    storm = read(folder / f"{name}storm.cdf", name.lower(), np.s_[18 * (name == "T") :,], hours=6)
    return part(storm, (40, 33, 36), rng)


def tides(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    """The surface currents off a coast, from hour to hour."""
    flow = read(folder / "norkyst800_subset_16Nov2015.nc", rng.choice(["u", "v"]), np.s_[:, 0, ::2, ::2], hours=1)
    return part(flow, (48, 44, 44), rng)


def hourly_wind(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    wind = read(folder / "arome_subset_16Nov2015.nc", f"{rng.choice(['x', 'y'])}_wind_10m", (), hours=1)
    return part(wind, (40, 48, 48), rng)


def monthly_wind(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    wind = read(folder / "monthly_navy_winds.cdf", rng.choice(["UWND", "VWND"]), np.s_[:, 10:-10], hours=MONTH)
    return part(wind, (48, 36, 48), rng)


def rain(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    if rng.random() < 0.3:
        amounts = read(folder / "test_stageiv_xyt.nc", "Total_precipitation_surface_1_Hour_Accumulation", (), hours=1)
    else:
        radar = xr.load_dataset(folder / "example_areal_reference_data.nc").rainfall_amount.fillna(0)
        scans = int(rng.choice([3, 6, 12]))
        amounts = on_tutorial_axes(radar.coarsen(time=scans, y=2, x=2).mean().values, hours=scans / 12)
    return part(amounts, (24, 48, 48), rng, lambda box: (box > 0).mean() > WET)


def simulated(model, rng: np.random.Generator) -> xr.DataArray:
    """So small a box gets only a few passes of one satellite."""
    return model(int(rng.choice([24, 45])), int(rng.choice([48, 64])), int(rng.integers(1000, 9000)))


def jet(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    return simulated(tutorial.jet, rng)


def eddies(folder: Path, rng: np.random.Generator) -> xr.DataArray:
    return simulated(tutorial.eddies, rng)


def one_satellite(truth: xr.DataArray, noise: float, rng: np.random.Generator) -> xr.DataArray:
    return tutorial.tracks(truth, 1, rng.uniform(0.01, 0.025), rng.integers(1000))


def satellites(truth: xr.DataArray, noise: float, rng: np.random.Generator) -> xr.DataArray:
    return tutorial.tracks(truth, rng.integers(2, 5), rng.uniform(0.01, 0.025), rng.integers(1000))


def gaps(truth: xr.DataArray, noise: float, rng: np.random.Generator) -> xr.DataArray:
    return tutorial.clouds(truth, rng.uniform(0.65, 0.92), rng.uniform(4, 12), noise, rng.integers(1000))


def stations(truth: xr.DataArray, noise: float, rng: np.random.Generator) -> xr.DataArray:
    return tutorial.stations(truth, rng.integers(70, 220), noise=noise, seed=rng.integers(1000))


HEIGHTS = sea_level, jet, eddies
KINDS = {
    f"{field.__name__}, {instrument.__name__}".replace("_", " "): (field, instrument)
    for field in (*HEIGHTS, currents, tides, sst, weather, hourly_wind, monthly_wind, rain)
    for instrument in ((one_satellite, satellites) if field in HEIGHTS else (gaps, stations))
}
FROM_FILES = [kind for kind, (field, _) in KINDS.items() if field not in (jet, eddies)]


def make(folder: Path, kind: str, seed: int) -> tuple[xr.DataArray, xr.DataArray]:
    """A set's truth and observations."""
    (field, instrument), rng = KINDS[kind], np.random.default_rng([seed, *kind.encode()])
    truth = field(folder, rng)
    return truth, instrument(truth, 0 if field is rain else noise_of(truth), rng)


def summary(name: str, rows: list[list[float]]) -> str:
    error, spread, coverage = np.transpose(rows)
    calibrated = np.sum((abs(spread - 1) <= 0.15) & (abs(coverage - 0.9) <= 0.05))
    ranges = (f"{values.min():.2f} to {values.max():.2f}" for values in (spread, coverage))
    return f"| {name} | {len(rows)} | {error.mean():.2f} | {error.max():.2f} | {' | '.join(ranges)} | {calibrated} |"


def seeds(text: str) -> range:
    return range(*map(int, text.split(":")))


def recorded(results: Path) -> dict[tuple[str, int], list[float]]:
    lines = results.read_text().splitlines() if results.exists() else []
    return {(kind, seed): values for kind, seed, *values in map(json.loads, lines)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=seeds, default=range(270, 275))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=FROM_FILES, metavar="KIND")
    parser.add_argument("--results", type=Path, default=Path("sweep.jsonl"))
    arguments = parser.parse_args()
    sets = [(kind, seed) for seed in arguments.seeds for kind in arguments.kinds]
    for key in sets:
        if key not in recorded(arguments.results):
            line = json.dumps([*key, *figures(*make(arguments.folder, *key), MEMBERS)])
            with arguments.results.open("a") as file:
                print(line, file=file)
    found = recorded(arguments.results)
    print(HEADER)
    for kind in arguments.kinds:
        print(summary(kind, [found[kind, seed] for seed in arguments.seeds]))
    print(summary("all", [found[key] for key in sets]))
