"""The cycles that the sun and the moon force on a field, and which of them a record can show."""

import math

DAY = 86400.0
YEAR = 365.25 * DAY
# Periods in seconds, with their overtones. The half year doubles the gain on monthly SST, and a third adds nothing.
FORCINGS = (
    {"annual cycle": YEAR, "semi-annual cycle": YEAR / 2},
    {"daily cycle": DAY, "half-daily cycle": DAY / 2},
    {"lunar tide": 44714.2},
)
# A cycle takes this many steps. With fewer, its phase cannot be told, and with more, a patch would not hold it twice.
FEWEST_STEPS, MOST_STEPS = 3, 100
# The record must span this many periods.
REPEATS = 1.5
# Steps within this share of a twelfth of a year are months, of which every calendar has twelve.
MONTH_WITHIN = 0.02


def cycles_within(steps: float, step: float) -> tuple[float, ...]:
    """The periods, in steps, that a record of that many `steps` of `step` seconds both resolves and repeats."""
    if math.isclose(step, YEAR / 12, rel_tol=MONTH_WITHIN):
        step = YEAR / 12
    repeated = (group for group in FORCINGS if max(group.values()) / step <= min(MOST_STEPS, steps / REPEATS))
    return tuple(period / step for group in repeated for period in group.values() if period / step >= FEWEST_STEPS)


def cycle_name(seconds: float) -> str:
    """The name of the cycle whose period is nearest to that."""
    periods = {name: period for group in FORCINGS for name, period in group.items()}
    return min(periods, key=lambda name: abs(periods[name] - seconds))
