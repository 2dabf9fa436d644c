"""The stationary fit: the prior under which observations are best predicted across gaps like the map's own."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.limits import Limits
from xspde.fitting.moments import Moments
from xspde.fitting.motion import fast_drift, frame
from xspde.fitting.prediction import Batch, Prediction, draw_batch, predict
from xspde.fitting.scarcity import count_values, few_passes, few_tracks, flattery, has_tracks, looks, reach
from xspde.fitting.stations import few_stations
from xspde.fitting.unknowns import DRAWN_OUT, Family, Unknowns
from xspde.patches.hardware import side_by_side
from xspde.prior import passes
from xspde.prior.stationary import Kernel, Stationary, scales
from xspde.problem import Sample

BATCH = 48
HELD_OUT = 0.25
# Problems a round and Adam steps for each family in it. The first round only finds the scales for the second's
# neighbourhoods, and the last polishes the winner on the lattices that it will be solved on.
SCOUTING, CHOOSING, POLISHING = (600, 40), (4000, 80), 100
# The likelihood favours the many small gaps, and the map's error comes from the few large ones. This much of the
# loss is the squared error instead.
ERROR_WEIGHT = 0.5
# The targets alone cannot tell slow eddies from a static map, and the fit may settle on either. The neighbours span
# many times and scales, and their own likelihood has the first weight. A few stations or passes get the second: most
# of their neighbours repeat a place, and so tell little of the gaps. On 47 sets of stations, it cut the error by 1.5 %.
NEIGHBOUR_WEIGHT, STATION_WEIGHT = 1.0, 0.5
# A few stations or passes are too few for the squared error, which their worst handful would rule. The likelihood alone
# fits them, and takes this many times as long to settle.
SLOWER = 3
# Under this many observations, others settle more slowly too. On 30 sets of tracks over six kinds of gap-free field,
# three times the polishing lowered the error by 0.9 % on average, and by up to 6 %. Cloudy images gained 0.3 %.
PLENTY = 30_000
# These are kept if they lower the held-out loss by this much. On plains, the height gains little but harms less. Cycles
# gained up to 0.007 on 12 sets with none, and twice that on a tiny grid. They gained over 0.02 on all 8 sets of tides
# and all 12 of months in gaps.
MARGINS = {"height": 0.01, "coast": 0.03, "cycles": 0.02}
# The shelf is tried with no fit of its own, at this share of the map's error, and must lower the loss by the margin.
# Real tracks gained 0.006, and smoothed products of sea level mostly under half that. A hastier fit must show more.
SHELF_SIZE, SHELF_MARGIN = 0.6, 0.003
# A stream function must lower the loss by the first number if its eddies are round, and else by the second. Real
# currents leave round ones, and gain 0.01 to 0.11. Other drawn-out fields mostly lose, but gain up to 0.015 with round
# eddies and 0.035 without, or more where the data are few.
FLOW_MARGINS = 0.01, 0.03
# At a few stations it must gain at least the first number, as 28 of 30 real currents did and 2 of 78 other fields. Its
# eddies held over three quarters of those currents' variance, and under the second share they count as drawn out.
STATION_FLOW_MARGIN, MOSTLY_FLOW = 0.02, 0.5
# An orbit's tracks shift from day to day, and a few of them can show a drift that is not there. So a drift of over the
# first number of cells a step must lower the loss by the second over the count of looks. With one satellite, 3 false
# ones gained up to 10, and 14 true ones 17 to 98. A slower one changes the map too little to pay for a second fit.
# Beyond the third number of looks, no drift is doubted.
DOUBTED_DRIFT, DRIFT_EVIDENCE, MANY_LOOKS = 0.2, 14.0, 2000
# A few passes hardly tell slow eddies from a static map under a field that is new at each pass. So a fit that forgets
# within the first number of steps must beat a slow one by the second. On two sets of sea level, false ones gained up
# to 0.011, and had up to a fifth more error.
FLEETING, FLEETING_MARGIN = 2.0, 0.015
# Real stations have offsets of 0.2 to 0.8 of the map's error, and white noise of 0.25 to 0.65. Stations made up from a
# gridded field mostly have under this share of one of them, and offsets would then take a rough background for noise.
LEAST_OFFSET = 0.18


@dataclass(frozen=True)
class StationaryFit:
    """`noise` has a level for each source, `error` is the held-out RMSE, and `gap` a typical wide gap in cells.
    `spread` is the factor that brings the predicted error to the held-out one. `offsets` is the size of the stations'
    offsets over their noise."""

    prior: Stationary
    noise: tuple[float, ...]
    error: float
    gap: float
    spread: float
    passes: passes.PassNoise | None
    offsets: float


@dataclass(frozen=True)
class _Loss:
    """The weights of the squared error and of the neighbours' likelihood."""

    error: float
    neighbours: float

    def __call__(self, found: Prediction, log_error: Tensor) -> Tensor:
        return (1 - self.error) * (found.targets + self.neighbours * found.neighbours) + self.error * log_error


def _score(unknowns: Unknowns, batch: Batch, like: Tensor, loss: _Loss) -> tuple[float, float, float]:
    """The loss, the error, and the error over its prediction."""
    with torch.no_grad():
        kernel = Kernel(unknowns.prior(), like)
        parts = [torch.stack(predict(kernel, unknowns, batch[i : i + 200])) for i in range(0, len(batch), 200)]
    found = Prediction(*torch.stack(parts).mean(0))
    error, expected = (math.sqrt(max(float(value), 1e-12)) for value in (found.squared, found.expected))
    return float(loss(found, like.new_tensor(error).log())), error, error / expected


@torch.enable_grad()
def _descend(
    unknowns: Unknowns,
    batch: Batch,
    steps: int,
    rate: float,
    go_on: Callable[[], bool],
    moments: Moments | None,
    loss: _Loss,
) -> None:
    optimiser = torch.optim.Adam([unknowns.free], rate, betas=(0.8, 0.95))
    like = batch.value
    typical: Tensor | None = None
    for step in range(steps):
        if not go_on():
            return
        rows = (torch.arange(min(BATCH, len(batch)), device=like.device) + step * BATCH) % len(batch)
        kernel = Kernel(unknowns.prior(), like)
        found = predict(kernel, unknowns, batch[rows])
        typical = found.squared.detach() if typical is None else torch.lerp(typical, found.squared.detach(), 0.15)
        penalty = unknowns.penalty(len(batch)) + (moments.penalty(kernel) if moments else 0)
        total = loss(found, found.squared / (2 * typical + 1e-12)) + penalty
        (gradient,) = torch.autograd.grad(total, unknowns.free)
        gradient = gradient.nan_to_num(0, 0, 0)
        unknowns.free.grad = gradient / gradient.norm().clamp(min=1)
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimiser.step()


def search_scales(prior: Stationary) -> tuple[float, float]:
    """The main component's correlation time and length, within the range that neighbourhoods are drawn for."""
    time, length = np.clip(scales(prior.main), (1, 2), (30, 60))
    return time, length


def flow_margin(flow: Stationary, effort: float = 1.0, stations: bool = False) -> float:
    """What a stream function must gain to be kept. It is evidence if it alone explains why the field is drawn out.

    A hastier fit must show more, except at a few `stations` in a field that is mostly flow. There the eddies are held
    round, which is no evidence where they are a small part of the field.
    """
    margin = FLOW_MARGINS[abs(flow.stretch) >= DRAWN_OUT]
    if not stations:
        return margin / effort
    plain = [component for component in flow.components if not component.covariate]
    share = sum(c.std**2 for c in plain if c.flow) / sum(c.std**2 for c in plain)
    return max(margin, STATION_FLOW_MARGIN) if share >= MOSTLY_FLOW else FLOW_MARGINS[1] / effort


def drift_margin(samples: list[Sample], prior: Stationary, length: float) -> float:
    """What the prior's drift must gain over having none, or 0 where it is beyond doubt."""
    if not has_tracks(samples) or np.hypot(*prior.drift) < DOUBTED_DRIFT:
        return 0.0
    count = looks(samples, length)
    return DRIFT_EVIDENCE / count if count < MANY_LOOKS else 0.0


def like_real_sites(noise: float, offsets: float) -> bool:
    """Whether to keep `offsets` of that many times the white `noise`, which counts in the map's errors. A site that
    differs from its cell for good also does so from step to step."""
    return min(noise, noise * offsets) >= LEAST_OFFSET


def fit_stationary(
    samples: list[Sample],
    unit: float,
    families: list[Family],
    rng: np.random.Generator,
    like: Tensor,
    go_on: Callable[[], bool],
    effort: float = 1.0,
    moments: Moments | None = None,
    flows: bool = True,
) -> StationaryFit:
    """Fit to samples whose values have about unit spread and share their sources. `go_on` is asked before each step,
    and `effort` scales the work. With `flows`, the field may turn out to be the flow of a stream function."""
    limits = replace(Limits.of(samples, unit), places=few_stations(samples) or math.inf)
    if few_passes(samples) and not (limits.few_stations or moments):
        limits = replace(limits, looks=looks(samples, limits.first_guess[1]))
    if min(limits.places, limits.looks) < math.inf:
        loss, polishing = _Loss(0.0, STATION_WEIGHT), float(SLOWER * POLISHING)
    else:
        slower = min(max(PLENTY / count_values(samples), 1), SLOWER)
        loss, polishing = _Loss(ERROR_WEIGHT, NEIGHBOUR_WEIGHT), POLISHING * slower
    shelving, limits = limits.shelf, replace(limits, shelf=False)
    if moments:
        loss, limits = replace(loss, neighbours=0.0), replace(limits, passes=False, sites=False)
    descend = partial(_descend, go_on=go_on, moments=moments, loss=loss)
    score = partial(_score, like=like, loss=loss)

    def scout(limits: Limits, rng: np.random.Generator) -> tuple[Unknowns, Batch]:
        unknowns = Unknowns.start(families[0], limits)
        batch, _ = draw_batch(samples, unit, limits.first_guess, SCOUTING[0], rng, like, limits)
        descend(unknowns, batch, SCOUTING[1], 0.3)
        return unknowns, batch

    # A copy of the generator gives both scouts the same targets.
    drift = fast_drift(samples, unit)
    starts = [(replace(limits, drift=drift), copy.deepcopy(rng))] if drift else []
    scouts = side_by_side(lambda start: scout(*start), [*starts, (limits, rng)])
    unknowns, _ = min(scouts, key=lambda found: score(*found)[1]) if drift else scouts[0]
    metric = search_scales(unknowns.frozen())
    limits = replace(limits, drift=frame(unknowns.frozen().drift, metric[1]))

    problems = round(effort * CHOOSING[0])
    batch, gap = draw_batch(samples, unit, reach(samples, metric), problems, rng, like, replace(limits, shelf=shelving))
    split = int(len(batch) * HELD_OUT)
    held_out, training = batch[:split], batch[split:]
    limits = replace(limits, error=score(unknowns, held_out)[1], length=metric[1])

    def tried(candidate: Unknowns) -> tuple[tuple[float, float, float], Unknowns]:
        descend(candidate, training, round(effort * CHOOSING[1]), 0.2)
        return score(candidate, held_out), candidate

    candidates = [unknowns.as_family(family, limits) for family in families]
    (least, error, _), best = min(side_by_side(tried, candidates), key=lambda pair: pair[0])
    if few_tracks(samples) and scales(best.frozen().main)[0] < FLEETING:
        slow = Unknowns.slow_start(families[0], limits)
        scores, lasting = tried(slow.as_family(families[-1], limits))
        if score(lasting, batch)[0] < score(best, batch)[0] + FLEETING_MARGIN:
            (least, error, _), best, unknowns = scores, lasting, slow
    start = unknowns.as_family(best.family, limits)
    for name, margin in MARGINS.items():
        if getattr(limits, name):
            (without, *_), plain = tried(start.without(name))
            if without < least + margin:
                least, best, start = without, plain, start.without(name)
    if flows and (flow := best.as_flow(families[-1])):
        descend(flow, training, round(effort * CHOOSING[1]), 0.2)
        # A wrong choice is dear, so all the problems judge it.
        flowing, plainly = side_by_side(lambda candidate: score(candidate, batch)[0], [flow, best])
        best = flow if flowing < plainly - flow_margin(flow.frozen(), effort, limits.few_stations) else best
    if shelving:
        # A new start moves parameters off their bounds, so the rival is made in the same way.
        pair = [best.with_shelf(size) for size in (SHELF_SIZE, 0.0)]
        shelved, level = side_by_side(lambda candidate: score(candidate, batch)[0], pair)
        best = pair[0] if shelved < level - SHELF_MARGIN / effort else best
    # Shared noise slows the solver, and below the white noise it changes no map.
    if limits.passes and best.pass_noise()[0] < best.noise().min():
        best = best.without("passes")
    if limits.sites and not like_real_sites(best.noise().max().item() / error, best.offsets().item()):
        best = best.without("sites")

    def polished(candidate: Unknowns) -> Unknowns:
        descend(candidate, training[torch.arange(len(training) - 1, -1, -1)], round(effort * polishing), 0.08)
        return candidate

    # The start at rest is smoother than it will end, and would choose too coarse a lattice of its own.
    best = best.on_lattices(error)
    if margin := drift_margin(samples, best.frozen(), metric[1]):
        drifting, still = side_by_side(polished, [best, best.at_rest()])
        best = drifting if score(drifting, batch)[0] < score(still, batch)[0] - margin else still
    else:
        best = polished(best)
    error = max(score(best, held_out)[1], 1e-3)
    spread = float(np.clip(score(best, batch)[2], 0.5, 2)) * flattery(samples, metric[1])
    shared = passes.PassNoise(*best.pass_noise().tolist()) if best.limits.passes else None
    return StationaryFit(best.frozen(), tuple(best.noise().tolist()), error, gap, spread, shared, best.offsets().item())
