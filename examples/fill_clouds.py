"""How do I fill the clouds in sea surface temperature near a coast?"""

import os
from pathlib import Path

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 64))
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

truth = xspde.tutorial.tracer(days=20, size=SIZE)
sea = xspde.tutorial.coast(truth, land=0.25)
truth = truth.where(sea)
ds = xspde.tutorial.clouds(truth, cover=0.6, noise=0.05).to_dataset()

# The finite values are the observations. The mask tells land, which stays NaN and which nothing crosses, from cloud.
result = ds.spde.interpolate(mask=sea)
result.spde.plot.overview(ds.sst, truth=truth).savefig(OUTPUT / "clouds.png")

hidden = truth.where(ds.sst.isnull())
time_mean = ds.sst.mean("time", keep_attrs=True).broadcast_like(truth)
print(f"RMSE under the clouds: {xspde.metrics.rmse(result.sst, hidden).item():.2f} °C")
print(f"With each cell's mean instead: {xspde.metrics.rmse(time_mean, hidden).item():.2f} °C")
