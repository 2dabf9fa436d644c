"""Data made on the spot, with no download: gap-free fields, and what instruments would see of them.

>>> from xspde import tutorial
>>> truth = tutorial.jet(days=10, size=32)
>>> tutorial.tracks(truth, satellites=4).dims
('obs',)
"""

from xspde.tutorial.datasets import drifting, eddies, jet, rain, tracer
from xspde.tutorial.instruments import clouds, coast, stations, swath, tracks

__all__ = ["clouds", "coast", "drifting", "eddies", "jet", "rain", "stations", "swath", "tracer", "tracks"]
