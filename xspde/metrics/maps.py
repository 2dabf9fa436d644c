"""The scores of the SSH mapping data challenge 2020a, which the paper reports: μ, σ, λx and λt."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from scipy import fft, ndimage, signal

from xspde.data import Target, read_target
from xspde.metrics.pairing import MEMBER, labelled, paired
from xspde.problem import Floats

Dims = Hashable | Sequence[Hashable] | None
RESOLVED = 0.5  # a scale is resolved where the error has under half the power of the truth
FEWEST_FOR_SPECTRUM = 5  # steps or columns: fewer have under two positive frequencies


def rms(values: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    return (values**2).mean(dim) ** 0.5  # type: ignore[arg-type]


def _mean_and_truth(estimate: xr.DataArray, truth: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    estimate, truth = paired(estimate, truth)
    return estimate.mean(MEMBER, keep_attrs=True) if MEMBER in estimate.dims else estimate, truth


def rmse(estimate: xr.DataArray, truth: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """The root-mean-square error over `dim` (default: everything). Members are averaged first.

    >>> float(rmse(xr.DataArray([1.0, 5.0]), xr.DataArray([3.0, 3.0])))
    2.0
    """
    estimate, truth = _mean_and_truth(estimate, truth)
    return labelled(rms(estimate - truth, dim), "rmse", "root-mean-square error", estimate.attrs.get("units"))


def mu(estimate: xr.DataArray, truth: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """μ = 1 − RMS(error) / RMS(truth), pooled over `dim` (default: everything), with no mean removed. 1 is perfect."""
    estimate, truth = _mean_and_truth(estimate, truth)
    return labelled(1 - rms(estimate - truth, dim) / rms(truth, dim), "mu", "RMSE score")


def sigma(estimate: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """σ, the standard deviation over time of each step's μ. Steps that are all zero, such as dry days, have none."""
    time = read_target(estimate, mask=True).dims[0]
    by_step = mu(estimate, truth, [dim for dim in truth.dims if dim != time])
    return labelled(
        by_step.where(np.isfinite(by_step)).std(), "sigma", "standard deviation of the RMSE score over time"
    )


def _column_spacing(field: xr.DataArray, target: Target) -> tuple[float, str]:
    """In the units of the x coordinate, so degrees as in the paper, or in km on a curvilinear grid."""
    x = field[target.dims[2]]
    if units := x.attrs.get("units"):
        return float(np.median(np.abs(np.diff(x)))), "degree" if units.startswith("deg") else units
    return target.grid.cell[1] / 1e3, "km"


def _power(rows: Floats) -> Floats:
    """The mean over rows of the (time, x) periodogram, at positive frequencies, for a Hann window of unit variance."""
    _, steps, columns = rows.shape
    window = np.outer(signal.get_window("hann", steps), signal.get_window("hann", columns))
    power = np.zeros((steps, columns // 2 + 1))
    for row in rows:
        power += np.abs(fft.rfft2((row - row.mean()) * window)) ** 2
    return power[1 : (steps + 1) // 2, 1 : (columns + 1) // 2] / (len(rows) * (window**2).sum())


class NoSpectrum(ValueError):
    """The fields are too short or too gappy for a spectrum."""


def spectra(estimate: xr.DataArray, truth: xr.DataArray) -> xr.Dataset:
    """Power spectral densities of the `truth`, the `estimate` and the `error`, and `score` = 1 − error / truth.

    They are taken over (time, x) in each row, with the mean removed and a Hann window, and averaged over the rows that
    have no gap. The axes are `period`, in days, and `wavelength`.
    """
    estimate, truth = _mean_and_truth(estimate, truth)
    target = read_target(estimate, mask=True)
    steps, _, columns = target.shape[-3:]
    ours, theirs = (
        np.moveaxis(np.asarray(values), -2, 0).reshape(-1, steps, columns)
        for values in (
            target.values,
            read_target(estimate.copy(data=truth.transpose(*estimate.dims).data), mask=True).values,
        )
    )
    whole = np.isfinite(ours).all(axis=(1, 2))
    if min(steps, columns) < FEWEST_FOR_SPECTRUM or not whole.any() or (np.diff(target.grid.steps) != 1).any():
        raise NoSpectrum(
            f"A spectrum needs {FEWEST_FOR_SPECTRUM} even steps, as many columns and a row with no gap; there are "
            f"{steps} steps, {columns} columns and {whole.sum()} such rows. Select even steps and a box of open sea."
        )
    days, (spacing, units) = target.grid.step / 86400, _column_spacing(estimate, target)
    coords = {
        "period": ("period", steps * days / np.arange(1, (steps + 1) // 2), {"units": "day"}),
        "wavelength": ("wavelength", columns * spacing / np.arange(1, (columns + 1) // 2), {"units": units}),
    }
    rows = {"truth": theirs[whole], "estimate": ours[whole], "error": ours[whole] - theirs[whole]}
    power = xr.Dataset({name: (tuple(coords), _power(part) * days * spacing) for name, part in rows.items()}, coords)
    return power.assign(score=1 - power["error"] / power["truth"].where(power["truth"] > 0))


def shortest_scales(power: xr.Dataset) -> xr.Dataset:
    """`resolved_scales` from the result of `spectra`."""
    # Where the truth has no power the score is noise, so only the contour around the strongest signal counts.
    regions, count = ndimage.label(power["score"].values >= RESOLVED)
    signal_in = ndimage.sum_labels(power["truth"].values, regions, np.arange(1, count + 1))
    resolved = regions == 1 + np.argmax(signal_in) if count else regions > 0

    def shortest(dim: str, name: str) -> xr.DataArray:
        axis, scale = power["score"].get_axis_num(dim), power[dim].values
        inside, score = np.moveaxis(resolved, axis, 0), np.moveaxis(power["score"].values, axis, 0)
        step, line = np.nonzero(inside[:-1] & ~inside[1:] & np.isfinite(score[1:]))
        share = (score[step, line] - RESOLVED) / (score[step, line] - score[step + 1, line])
        found = [*(scale[step] + share * np.diff(scale)[step]), *scale[inside.any(axis=1)]]
        return labelled(min(found, default=np.nan), name, f"shortest {dim} resolved", power[dim].attrs["units"])

    return xr.Dataset({"lambda_x": shortest("wavelength", "lambda_x"), "lambda_t": shortest("period", "lambda_t")})


def resolved_scales(estimate: xr.DataArray, truth: xr.DataArray) -> xr.Dataset:
    """`lambda_x` and `lambda_t`: the shortest wavelength and period on the 0.5 contour of the score of `spectra`.

    They are the grid's shortest if every scale is resolved, and NaN if none is.
    """
    return shortest_scales(spectra(estimate, truth))
