"""Every score that applies to a result and a reference, in one Dataset."""

from contextlib import suppress
from typing import Any

import xarray as xr

from xspde.metrics import ensembles, maps
from xspde.metrics.pairing import MEMBER, at_points, labelled, main_variable, on_one_grid, paired


def score_pairs(pairs: xr.Dataset, noise: float | xr.DataArray = 0.0) -> xr.Dataset:
    """The scores of `estimate`, and of `standard_error` or the members, against `observed`."""
    estimate, observed = pairs["estimate"], pairs["observed"]
    units = estimate.attrs.get("units")
    error = (estimate.mean(MEMBER) if MEMBER in estimate.dims else estimate) - observed
    scores = [
        labelled(error.count(), "count", "values compared"),
        maps.rmse(estimate, observed),
        labelled(error.mean(), "bias", "mean error", units),
        maps.mu(estimate, observed),
    ]
    if estimate.sizes.get(MEMBER, 0) > 1:
        checks = (ensembles.crps, ensembles.spread_skill, ensembles.coverage)
        scores += [check(estimate, observed, noise=float(noise)) for check in checks]
    elif "standard_error" in pairs:
        spread = (pairs["standard_error"] ** 2 + noise**2) ** 0.5
        scores += ensembles.gaussian_scores(error, spread.assign_attrs(estimate.attrs))
    return xr.Dataset({value.name: value for value in scores}).compute()


def _gridded_truth(field: xr.DataArray, reference: Any) -> xr.DataArray | None:
    if isinstance(reference, list | tuple) and len(reference) == 1:
        reference = reference[0]
    if isinstance(reference, xr.Dataset):
        choices = [reference[field.name]] if field.name in reference.data_vars else list(reference.data_vars.values())
        reference = choices[0] if len(choices) == 1 else None
    return reference if on_one_grid(field, reference) else None


def score(
    result: xr.Dataset | xr.DataArray, reference: Any, *, var: str | None = None, noise: float = 0.0
) -> xr.Dataset:
    """Score the result of `interpolate` or `simulate` against a truth on its grid, or against withheld observations.

    There are always `count`, `rmse`, `bias` and `mu`. Members or a standard error add `crps`, `spread_skill` and the
    `coverage` of the 90 % interval; `noise`, the reference's own error, widens the spread for these. A truth on the
    grid adds `sigma`, and `lambda_x` and `lambda_t` where it has a spectrum.

    >>> from xspde import tutorial
    >>> truth = tutorial.drifting(days=8, size=16)
    >>> round(float(score(0.9 * truth, truth).mu), 3)
    0.9
    """
    field = main_variable(result, var)
    truth = _gridded_truth(field, reference)
    if truth is None:
        return score_pairs(at_points(result, reference, var=var), noise)
    estimate, truth = paired(field, truth)
    pairs = xr.Dataset({"estimate": estimate, "observed": truth})
    if isinstance(result, xr.Dataset) and f"{field.name}_standard_error" in result:
        pairs["standard_error"] = result[f"{field.name}_standard_error"]
    scores = score_pairs(pairs, noise)
    if not scores["count"]:
        raise ValueError("The result and the reference have no finite value in one cell. Check their masks.")
    scores["sigma"] = maps.sigma(estimate, truth).compute()
    with suppress(maps.NoSpectrum):
        scores.update(maps.resolved_scales(estimate, truth))
    return scores
