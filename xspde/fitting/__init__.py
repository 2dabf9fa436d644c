"""Fitting a solver to observations, or to a gap-free simulation."""

from xspde.fitting.options import FitOptions, Report
from xspde.fitting.procedure import fit_solver

__all__ = ["FitOptions", "Report", "fit_solver"]
