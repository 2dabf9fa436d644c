"""How do I train on a gap-free simulation, and apply the model to observations of another period?"""

import os
from pathlib import Path

import xarray as xr

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 64))
SECONDS = SIZE**2 / 32  # two minutes at the full size; half an hour or more pays on real work
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

ocean = xspde.tutorial.jet(days=200, size=SIZE)
simulation, truth = ocean.isel(time=slice(150)), ocean.isel(time=slice(170, None))
tracks = xspde.tutorial.tracks(truth)

# `sampling` lends its pattern and its noise: the network learns to map the simulation as these satellites would see it.
model = simulation.spde.fit(sampling=tracks, max_seconds=SECONDS)
model.save(OUTPUT / "jet.xspde")
xspde.plot.training(model).savefig(OUTPUT / "training.png")

grid = xr.zeros_like(truth)
trained = grid.spde.interpolate(tracks, model=xspde.load(OUTPUT / "jet.xspde"))
exact = grid.spde.interpolate(tracks, model=grid.spde.fit(tracks, method="exact"))
trained.spde.plot.spectra(truth).savefig(OUTPUT / "spectra.png")
print(f"RMSE of the exact solver, fitted to the tracks: {100 * xspde.metrics.rmse(exact, truth).item():.1f} cm")
print(f"RMSE of the neural solver, trained on the simulation: {100 * xspde.metrics.rmse(trained, truth).item():.1f} cm")
