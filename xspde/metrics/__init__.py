"""Scores of maps and ensembles, on xarray objects. `score` gives all that apply at once.

Cells where either side is NaN are left out, and the reference is converted to the estimate's units.
"""

from xspde.metrics.ensembles import coverage, crps, rank_histogram, spread_skill
from xspde.metrics.maps import mu, resolved_scales, rmse, sigma, spectra
from xspde.metrics.pairing import at_points
from xspde.metrics.summary import score

__all__ = [
    "at_points",
    "coverage",
    "crps",
    "mu",
    "rank_histogram",
    "resolved_scales",
    "rmse",
    "score",
    "sigma",
    "spectra",
    "spread_skill",
]
