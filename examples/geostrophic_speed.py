"""How uncertain is a quantity derived from the map, such as the geostrophic speed?

Compute it for each member. The map is smoother than the sea, so the map's own speed is too low.
"""

import os
from pathlib import Path

import numpy as np
import xarray as xr

import xspde

SIZE = int(os.environ.get("EXAMPLE_SIZE", 64))
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)
GRAVITY, ROTATION, METRES_PER_DEGREE = 9.81, 7.292e-5, 111_195.0


def geostrophic_speed(ssh: xr.DataArray) -> xr.DataArray:
    latitude = np.radians(ssh.lat)
    slope = np.hypot(ssh.differentiate("lat"), ssh.differentiate("lon") / np.cos(latitude)) / METRES_PER_DEGREE
    speed = slope * GRAVITY / abs(2 * ROTATION * np.sin(latitude))
    return speed.rename("speed").drop_attrs(deep=False).assign_attrs(units="m s-1", long_name="geostrophic speed")


truth = xspde.tutorial.jet(days=30, size=SIZE)
tracks = xspde.tutorial.tracks(truth)
members = xr.zeros_like(truth).spde.simulate(30, tracks, seed=0)

speeds, true_speed = geostrophic_speed(members), geostrophic_speed(truth)
print(f"True mean speed: {true_speed.mean().item():.3f} m/s")
print(f"From the members: {speeds.mean().item():.3f} m/s")
print(f"From their mean map: {geostrophic_speed(members.mean('realization')).mean().item():.3f} m/s")
print(f"True speed inside the 90 % interval: {xspde.metrics.coverage(speeds, true_speed).item():.0%}")

members.spde.plot.members().savefig(OUTPUT / "members.png")
members.spde.plot.rank_histogram(truth).savefig(OUTPUT / "ranks.png")
speeds.spde.plot.spread(true_speed).savefig(OUTPUT / "speed.png")
