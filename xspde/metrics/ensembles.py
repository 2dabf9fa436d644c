"""Whether an ensemble's spread matches its error. Members lie along `realization`.

`noise` is the standard deviation of the reference's own error. Give it when scoring against real observations.
"""

import numpy as np
import xarray as xr
from scipy import stats

from xspde.metrics.maps import Dims, rms
from xspde.metrics.pairing import MEMBER, labelled, paired

LEVEL = 0.9


def _ensemble(members: xr.DataArray, truth: xr.DataArray, noise: float) -> tuple[xr.DataArray, xr.DataArray]:
    members, truth = paired(members, truth)
    if members.sizes.get(MEMBER, 0) < 2:
        raise ValueError(f"Expected two or more members along {MEMBER!r}, not {dict(members.sizes)}: use simulate(n).")
    if not noise >= 0:
        raise ValueError(f"noise is a standard deviation, at least 0, not {noise}.")
    if noise:
        members = members.copy(data=members.data + np.random.default_rng(0).normal(0, noise, members.shape))
    return members, truth


def crps(members: xr.DataArray, truth: xr.DataArray, dim: Dims = None, *, noise: float = 0.0) -> xr.DataArray:
    """The fair continuous ranked probability score, E|X − y| − E|X − X′| / 2, averaged over `dim`. 0 is perfect.

    >>> float(crps(xr.DataArray([1.0, 3.0], dims="realization"), xr.DataArray(5.0)))
    2.0
    """
    members, truth = _ensemble(members, truth, noise)
    count = members.sizes[MEMBER]
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    half_difference = xr.apply_ufunc(
        lambda values: np.sort(values) @ weights,
        members,
        input_core_dims=[[MEMBER]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    value = (abs(members - truth).mean(MEMBER) - half_difference).mean(dim)
    return labelled(value, "crps", "continuous ranked probability score", members.attrs.get("units"))


def spread_skill(members: xr.DataArray, truth: xr.DataArray, dim: Dims = None, *, noise: float = 0.0) -> xr.DataArray:
    """The spread over the error of the members' mean, corrected for their number. 1 is calibrated; less is too sure."""
    members, truth = _ensemble(members, truth, noise)
    spread = members.std(MEMBER, ddof=1, skipna=False) * np.sqrt(1 + 1 / members.sizes[MEMBER])
    return labelled(rms(spread, dim) / rms(members.mean(MEMBER) - truth, dim), "spread_skill", "spread over error")


def coverage(
    members: xr.DataArray, truth: xr.DataArray, dim: Dims = None, *, level: float = LEVEL, noise: float = 0.0
) -> xr.DataArray:
    """The share of the truth inside the central interval of probability `level`, from the members' mean and spread.

    The interval is Student's, so that a calibrated Gaussian ensemble of any size covers `level`.
    """
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.9, not {level}.")
    members, truth = _ensemble(members, truth, noise)
    count = members.sizes[MEMBER]
    width = stats.t.ppf((1 + level) / 2, count - 1) * np.sqrt(1 + 1 / count) * members.std(MEMBER, ddof=1, skipna=False)
    return _covered(members.mean(MEMBER) - truth, width, level, dim)


def _covered(error: xr.DataArray, width: xr.DataArray, level: float, dim: Dims = None) -> xr.DataArray:
    inside = (abs(error) <= width).where(error.notnull())
    return labelled(inside.mean(dim), "coverage", f"share inside the {100 * level:g} % interval")  # type: ignore[arg-type]


def rank_histogram(members: xr.DataArray, truth: xr.DataArray, *, noise: float = 0.0) -> xr.DataArray:
    """How often the truth has each `rank` among the members, ties falling at random. Flat is calibrated."""
    members, truth = _ensemble(members, truth, noise)
    ranks = xr.Dataset({"below": (members < truth).sum(MEMBER), "tied": (members == truth).sum(MEMBER)})
    ranks = ranks.where(truth.notnull()).compute()
    below, tied = (ranks[name].values[ranks[name].notnull().values].astype(int) for name in ("below", "tied"))
    counts = np.bincount(below + np.random.default_rng(0).integers(tied + 1), minlength=members.sizes[MEMBER] + 1)
    return labelled(xr.DataArray(counts, {"rank": np.arange(len(counts))}), "rank_histogram", "count")


def gaussian_scores(error: xr.DataArray, spread: xr.DataArray) -> list[xr.DataArray]:
    """CRPS, spread over skill and coverage of a Gaussian with this standard deviation."""
    spread = spread.where(error.notnull())
    z = error / spread
    cdf, pdf = (
        xr.apply_ufunc(f, z, dask="parallelized", output_dtypes=[float]) for f in (stats.norm.cdf, stats.norm.pdf)
    )
    value = (error * (2 * cdf - 1) + spread * (2 * pdf - 1 / np.sqrt(np.pi))).mean()
    return [
        labelled(value, "crps", "continuous ranked probability score", spread.attrs.get("units")),
        labelled(rms(spread) / rms(error), "spread_skill", "spread over error"),
        _covered(error, stats.norm.ppf((1 + LEVEL) / 2) * spread, LEVEL),
    ]
