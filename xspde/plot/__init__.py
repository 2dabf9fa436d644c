"""Pictures of results, also reached as `result.spde.plot`. They need the extra named `plot`.

Each returns its matplotlib figure. `time` is a date or a step's number, and by default the middle of the period.
"""

from __future__ import annotations  # so that signatures can be read without matplotlib

from types import MethodType
from typing import TYPE_CHECKING, Any

from xspde.plot.diagnostics import rank_histogram, spectra, training
from xspde.plot.maps import Result, animate, members, overview, parameters, spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["animate", "members", "overview", "parameters", "rank_histogram", "spectra", "spread", "training"]


class Plots:
    """The functions of `xspde.plot`, bound to one result. Calling it draws the `overview`."""

    def __init__(self, result: Result) -> None:
        self.overview = MethodType(overview, result)
        self.members = MethodType(members, result)
        self.spread = MethodType(spread, result)
        self.parameters = MethodType(parameters, result)
        self.spectra = MethodType(spectra, result)
        self.rank_histogram = MethodType(rank_histogram, result)
        self.animate = MethodType(animate, result)
        self.training = training

    def __call__(self, obs: Any = None, **options: Any) -> Figure:
        return self.overview(obs, **options)
