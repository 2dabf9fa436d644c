"""What a fit's observations can tell of the prior: which parts to try, and over what scales."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xspde.prior.continents import COVARIATES, covariate_at
from xspde.prior.cycles import cycles_within
from xspde.prior.passes import has_passes
from xspde.prior.sites import at_sites
from xspde.problem import Floats, Sample

# Land and sea are told apart where this share of the observations is on land, and their contrast varies this much.
ASHORE, VARIED = 0.1, 0.2
# The ground's height is tried there too, if it varies by this many kilometres among the observations.
HILLY = 0.04
# At sea, the shelf is tried if its map varies this much among the observations.
SHELVING = 0.15


def is_ashore(contrast: Floats) -> bool:
    """Whether observations with these values of the covariate "coast" are of a field that covers land."""
    return bool(np.mean(contrast > 0.3) > ASHORE)


@dataclass(frozen=True)
class Limits:
    """What the data can tell: their extent in cells, their period in steps, and once they are known the map's
    error and the main component's correlation length. They may follow `coast`, `height` and `shelf`, and `passes` is
    true if some lie on tracks. `cells` is the size of their windows, and `drift` is where the search for one starts.
    `places` is the number of stations, if they are few, and with `sites` each station has an offset. A `still` field
    has no drift. `looks` is their number, if the data are a few passes. They may repeat after `cycles` of steps."""

    extent: float
    period: float
    sources: int
    coast: bool
    passes: bool
    cells: float = math.inf
    drift: tuple[float, float] = (0.0, 0.0)
    error: float = 0.03
    length: float = 5.0
    places: float = math.inf
    sites: bool = False
    height: bool = False
    shelf: bool = False
    still: bool = False
    looks: float = math.inf
    cycles: tuple[float, ...] = ()

    @classmethod
    def of(cls, samples: list[Sample], unit: float) -> Limits:
        points = [sample.points for sample in samples if sample.points is not None]
        period = float(max(np.ptp(p.position[:, 0]) for p in points))
        extent = max(16, *(max(s.window.shape[1:]) for s in samples))
        some = [(s.geometry, s.points.position[:: len(s.points) // 20_000 + 1]) for s in samples if s.points]

        def felt(name: str) -> Floats:
            return np.concatenate([covariate_at(name, geometry, position, unit) for geometry, position in some])

        contrast = felt("coast")
        ashore = is_ashore(contrast)
        coast, height = bool(ashore and contrast.std() > VARIED), bool(ashore and felt("height").std() > HILLY)
        cells = sum(math.prod(sample.window.shape) for sample in samples)
        passes, sites = any(map(has_passes, points)), any(at_sites(p).any() for p in points)
        limits = cls(extent, period, len(points[0].sources), coast, passes, cells, sites=sites, height=height)
        shelf = bool(not ashore and felt("shelf").std() > SHELVING)
        return replace(limits, shelf=shelf, cycles=cycles_within(period, float(samples[0].geometry.step)))

    @property
    def covariates(self) -> list[str]:
        return [name for name in COVARIATES if getattr(self, name)]

    @property
    def few_stations(self) -> bool:
        return self.places < math.inf

    @property
    def first_guess(self) -> tuple[float, float]:
        return 4.0, min(8.0, self.extent / 6)
