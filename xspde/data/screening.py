"""Find gross outliers and undeclared fill values, and leave real extremes alone."""

import numpy as np
from numpy.typing import NDArray

from xspde.nearby import Tree
from xspde.problem import Floats, Geometry, Points

Flags = NDArray[np.bool_]

NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
FILL_VALUES = np.array([*NINES, 99.99, 32767, 32768, 65535, 2147483647], np.float32)
NEGATIVE_FILL_VALUES = np.array([-99, -99.9], np.float32)
HUGE = 1e19
# With fewer values than this, nothing can be said about their tails.
MIN_VALUES = 20
# A value is suspect this many times (97th - 85th percentile) beyond the 97th: 6 standard deviations of a Gaussian,
# and further for a long tail such as rain's. Up to 3 % of outliers on each side leave this fence in place.
FENCE = 5.0
# A suspect is real if at least SUPPORTERS of its NEIGHBOURS depart the same way by the share SUPPORT of its own
# departure. Two is what a feature crossed by a single track has.
NEIGHBOURS, SUPPORTERS, SUPPORT = 8, 2, 1 / 3
# Values that reach this many times further above their median than below it have a long tail, as showers do. A gauge
# may then see a real extreme alone, and only a leap by the second factor between sorted values ends the tail.
LOPSIDED, LEAP = 4.0, 2.0
# One value repeated this many times the data's range away from them is a fill value, even in a solid block.
FAR = 50.0


def screen(points: Points) -> Flags:
    """Which points to keep: not fill values, lone spikes or exact repeats. The points' order does not matter."""
    keep = first_of_each(points) & ~_fill_values(points.value)
    keep[keep] = ~_spikes(points[keep])
    return keep


def on_land(points: Points, geometry: Geometry) -> Flags:
    """The points with land in all the cells around them, which act on nothing."""
    rows, columns = (np.array([np.floor(v), np.ceil(v)], int) for v in points.position[:, 1:].T)
    return np.asarray(~geometry.sea[geometry.index(rows[:, None], columns[None])].any(axis=(0, 1)))


def _fingerprint(points: Points) -> NDArray[np.uint64]:
    """A hash of each point's position and value, to sort by."""
    key = np.zeros(len(points), np.uint64)
    for column in (*points.position.T, points.value):
        key = (key ^ (column.astype(float) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    return key


def first_of_each(points: Points) -> Flags:
    """False for points with the position and value of an earlier one. Counted twice, they would seem free of noise."""
    keep = np.zeros(len(points), bool)
    keep[np.unique(_fingerprint(points), return_index=True)[1]] = True
    return keep


def _fill_values(value: Floats) -> Flags:
    single = value.clip(-HUGE, HUGE).astype(np.float32)
    usual = np.isin(abs(single), FILL_VALUES) | np.isin(single, NEGATIVE_FILL_VALUES) | (abs(value) >= HUGE)
    if usual.all():
        return ~usual
    distinct, counts = np.unique(value[~usual], return_counts=True)
    low, high = _inner_quantiles(distinct, 0.02)
    distance = np.maximum(low - value, value - high)
    fill = usual & (distance > max(high - low, 0.05 * min(abs(low), abs(high))))
    if len(distinct) >= MIN_VALUES:
        # Zero is a real value where it is common, as in rain.
        repeated = distinct[(counts > 2) & ((distinct != 0) | (counts < 0.2 * len(value)))]
        far = distance > FAR * (high - low)
        fill[far] |= np.isin(value[far], repeated)
    return fill


def _inner_quantiles(ordered: Floats, share: float) -> tuple[float, float]:
    """The values at `share` from each end of a sorted array, rounded inward."""
    skip = min(int(np.ceil(share * (len(ordered) - 1))), (len(ordered) - 1) // 2) if len(ordered) > 4 else 0
    return float(ordered[skip]), float(ordered[-1 - skip])


def _tail_end(departures: Floats) -> float:
    """How far a long upper tail runs unbroken, in sorted departures from the median. It is 0 if there is none."""
    low, high = _inner_quantiles(departures, 0.03)
    if high <= -LOPSIDED * low:
        return 0.0
    tail = departures[departures >= high]
    return float(tail[np.argmax(np.append(tail[1:] > LEAP * tail[:-1], True))])


def _spikes(points: Points) -> Flags:
    value, spikes = points.value, np.zeros(len(points), bool)
    if len(value) < MIN_VALUES:
        return spikes
    ordered = np.sort(value)
    centre = ordered[len(ordered) // 2]
    reach = _tail_end(ordered - centre)
    if (ordered == centre).mean() > 0.3:  # dry cells or ice say nothing about the size of the other values
        ordered = ordered[ordered != centre]
    if len(ordered) < MIN_VALUES:
        return spikes
    (low, high), (lower_mid, upper_mid) = _inner_quantiles(ordered, 0.03), _inner_quantiles(ordered, 0.15)
    suspect = (value > high + FENCE * (high - upper_mid)) | (value < low - FENCE * (lower_mid - low))
    in_tail = (value >= centre) & (value - centre <= reach)
    suspects = np.flatnonzero(suspect & ~in_tail & (abs(value - centre) > high - low))
    if not len(suspects):
        return spikes

    order = np.argsort(_fingerprint(points))  # ties between equally near neighbours must not depend on the order
    tree = Tree(points.position[order])
    near = order[tree.query(points.position[suspects], NEIGHBOURS + 1)[1]]
    departure = value[suspects] - centre
    supports = ((value[near] - centre) / departure[:, None] >= SUPPORT) & (near != suspects[:, None])
    lone = supports.sum(axis=1) < SUPPORTERS
    if lone.mean() < 0.5:
        # Most extremes are borne out, so the field has a long tail, and a lone value within its reach is real too.
        lone &= abs(departure) > 2 * np.quantile(abs(departure[~lone]), 0.98)
    spikes[suspects[lone]] = True
    # Spikes that happen to lie together do not vouch for each other.
    lost = (supports & spikes[near]).any(axis=1) & ((supports & ~spikes[near]).sum(axis=1) < SUPPORTERS)
    spikes[suspects[lost]] = True
    return spikes
