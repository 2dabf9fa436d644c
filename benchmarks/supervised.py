"""Train on a gap-free simulation, and write the model with parts of its network switched off.

    python benchmarks/supervised.py SIMULATION.nc OBSERVATIONS.nc [MORE.nc ...] --seconds 1200

The observations only give the sampling pattern. Score each model on a later period to see what each part is worth.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import xarray as xr

import xspde

ABLATIONS = {
    "trained": {},
    "frozen-parameters": {"dynamics": 0.0, "forcing": 0.0},
    "no-gradient": {"gradient": False},
    "no-network": {"state": 0.0, "dynamics": 0.0, "forcing": 0.0},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("simulation", type=Path)
    parser.add_argument("observations", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=1200)
    parser.add_argument("--output", type=Path, default=Path("output/supervised"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    model = xspde.fit(
        xr.load_dataarray(options.simulation),
        sampling=[xr.load_dataarray(path) for path in options.observations],
        max_seconds=options.seconds,
        checkpoint=options.output / "checkpoint",
    )
    print(model, model.history.to_dataframe(), sep="\n\n")
    for name, changes in ABLATIONS.items():
        solver = replace(model.solver, trust=replace(model.solver.trust, **changes))
        replace(model, solver=solver).save(options.output / f"{name}.xspde")
