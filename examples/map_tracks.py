"""How do I turn altimeter tracks into daily maps, and how good are they?"""

import os
from pathlib import Path

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 64))
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

# For real data: tracks = xspde.open_observations("altimetry/*.nc")
tracks = xspde.tutorial.tracks(xspde.tutorial.jet(days=30, size=SIZE), satellites=4)

grid = xspde.grid(tracks, resolution=0.1, freq="1D").to_dataset()
model = grid.spde.fit(tracks)
print(model)

result = grid.spde.interpolate(tracks, model=model)
result.to_netcdf(OUTPUT / "tracks.nc")
result.spde.plot.overview(tracks, steps=3).savefig(OUTPUT / "tracks.png")
result.spde.plot.parameters().savefig(OUTPUT / "tracks_parameters.png")

# With no truth at hand, withheld passes say how good the map is.
scores = grid.spde.cross_validate(tracks, model=model)
print(f"RMSE on withheld passes, their noise included: {100 * scores.rmse.item():.1f} cm")
print(f"Inside the 90 % interval: {scores.coverage.item():.0%}")
