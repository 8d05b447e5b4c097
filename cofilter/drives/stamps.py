"""Faults of a log's clocks: stray stamps, and an offset between the two sensors."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from cofilter.fleet.drivers.time_grid import Samples
from cofilter.support.compiled import Floats

# Loggers write a little out of order. A stamp is stray if it is this far from its neighbours',
# and at least this many of their intervals. Up to three in a row are found.
_STRAY_S, _STRAY_INTERVALS, _NEIGHBOURS = 2.0, 10, 7
# A file with more such stamps than this share is in no order, which is no fault.
_MOST_STRAY = 0.05
# One or two samples that lie this far from all others of a longer series are stray too.
_ALONE_S, _FEW = 60.0, 2
# A sample is far from its neighbours beyond what they move, plus what a wild fix usually jumps.
_FAR_M = 30.0

# All offsets up to this size are tried, first coarsely. The fleet finds those under a second
# itself.
_LARGEST_S, _COARSE_S, _FINE_S, SMALLEST_S = 120.0, 0.25, 0.02, 1.0
# Larger ones are taken from when the local sensor passed the same places, the commonest first.
_PASSINGS = 100
# The first samples on the move decide, so that the rest of the log cannot change the result.
_DECIDING, _FEWEST_MATCHED, _MOVING_M_S = 300, 20, 2.0
# An offset must leave less than this share of a disagreement of over this many metres.
_LEFT, _DISAGREEING_M = 0.35, 3.0
# The local sensor is interpolated over no longer gap than this.
_LONGEST_GAP_S = 2.5


def stray_stamps(samples: Samples) -> np.ndarray:
    """Which of one sensor's rows, in the file's order, carry a stamp that cannot be theirs."""
    series, time_s = samples.series, samples.time_s
    is_stray = np.zeros(len(series), bool)
    order = np.argsort(series, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        if len(rows) > _NEIGHBOURS:
            is_stray[rows] = _out_of_order(time_s[rows]) | _alone(time_s[rows])
            rows = rows[~is_stray[rows]][np.argsort(time_s[rows[~is_stray[rows]]], kind="stable")]
            is_stray[rows] = _of_another_time(time_s[rows], samples.values[rows])
    return is_stray


def _out_of_order(time_s: Floats) -> np.ndarray:
    limit_s = max(_STRAY_S, _STRAY_INTERVALS * np.median(np.abs(np.diff(time_s))))
    # The median leaves a rising sequence as it is, whatever its gaps.
    is_off = np.abs(time_s - median_filter(time_s, _NEIGHBOURS, mode="nearest")) > limit_s
    is_off[-1] = time_s[-1] < time_s[-2] - limit_s and time_s[-2] >= time_s[-3]
    is_off[0] = time_s[0] > time_s[1] + limit_s and time_s[1] <= time_s[2]
    is_rising = (np.diff(time_s) >= 0).mean() > 1 - 4 * _MOST_STRAY
    # A stamp beside a stray one and a gap can be off the median, and yet be in order.
    before = np.maximum.accumulate(np.where(is_off, -np.inf, time_s))
    after = np.minimum.accumulate(np.where(is_off, np.inf, time_s)[::-1])[::-1]
    is_off &= (time_s < before) | (time_s > after)
    return is_off & (is_rising and is_off.mean() <= _MOST_STRAY)


def _of_another_time(time_s: Floats, values: Floats) -> np.ndarray:
    """In a file that was sorted by its stamps: which samples lie far from their neighbours in time,
    and on the drive at another time or beside a sample with their own stamp.
    """
    usual_m = np.quantile(np.linalg.norm(np.diff(values, axis=0), axis=1), 0.95)
    off_m = np.linalg.norm(values - median_filter(values, (_NEIGHBOURS, 1), mode="nearest"), axis=1)
    is_far = off_m > _FAR_M + _NEIGHBOURS * usual_m
    if not 0 < is_far.mean() <= _MOST_STRAY:
        return np.zeros(len(values), bool)
    is_twin = np.isin(time_s[is_far], time_s[~is_far])
    is_far[is_far] = is_twin | (KDTree(values[~is_far]).query(values[is_far])[0] < usual_m + 1)
    return is_far


def _alone(time_s: Floats) -> np.ndarray:
    order = np.argsort(time_s, kind="stable")
    gaps_s = np.diff(time_s[order], prepend=time_s.min())
    cluster = np.cumsum(gaps_s > max(_ALONE_S, _STRAY_INTERVALS * np.median(gaps_s)))
    return (np.bincount(cluster) <= _FEW)[cluster][np.argsort(order)]


def clock_offset(local: Samples, external: Samples, *, any_size: bool = False) -> float:
    """How many seconds late the external stamps are, or 0. Both are sorted by series and time.

    It is the shift in time that brings the two sensors' positions closest together.
    """
    local, external = (
        s.of(np.flatnonzero(np.diff(s.values, axis=0, prepend=np.nan).any(axis=1)))
        for s in (local, external)
    )
    back = np.searchsorted(_keys(external, 0), _keys(external, 2.0))
    elapsed_s = np.maximum(external.time_s - external.time_s[back], _FINE_S)
    speeds = np.linalg.norm(external.values - external.values[back], axis=1) / elapsed_s
    is_telling = speeds > _MOVING_M_S
    if min(is_telling.sum(), len(local.series)) < _FEWEST_MATCHED:
        return 0.0
    path = KDTree(_places(local)) if any_size else None
    if path is not None:  # One logger may have been started long before the other.
        is_on_path = is_telling & (
            path.query(_places(external), distance_upper_bound=_FAR_M)[0] < _FAR_M
        )
        is_telling = is_on_path if is_on_path.sum() >= _FEWEST_MATCHED else is_telling
    telling = np.flatnonzero(is_telling)
    heard = external.of(
        np.sort(telling[np.argsort(external.time_s[telling], kind="stable")[:_DECIDING]])
    )
    known = _keys(local, 0)

    def apart_m(shift_s: float) -> float:
        after = np.clip(np.searchsorted(known, _keys(heard, shift_s)), 1, len(known) - 1)
        gap_s = local.time_s[after] - local.time_s[after - 1]
        share = (heard.time_s - shift_s - local.time_s[after - 1]) / np.maximum(
            gap_s, _FINE_S / 100
        )
        is_same = (local.series[after] == heard.series) & (local.series[after - 1] == heard.series)
        matched = is_same & (gap_s < _LONGEST_GAP_S) & (share >= 0) & (share <= 1)
        own = local.values[after - 1] + share[:, None] * (
            local.values[after] - local.values[after - 1]
        )
        distances = np.linalg.norm(own - heard.values, axis=1)[matched]
        return float(np.median(distances)) if len(distances) >= _FEWEST_MATCHED else np.inf

    if (as_stamped_m := apart_m(0)) < _DISAGREEING_M:
        return 0.0
    shifts_s = np.arange(-_LARGEST_S, _LARGEST_S, _COARSE_S)
    if path is not None:
        passed = path.query(_places(heard), _FEWEST_MATCHED)[1]
        seconds, counts = np.unique(
            np.rint(heard.time_s[:, None] - local.time_s[passed]), return_counts=True
        )
        likeliest_s = seconds[np.argsort(-counts, kind="stable")[:_PASSINGS]]
        shifts_s = np.union1d(shifts_s, likeliest_s[:, None] + np.arange(-1, 1, _COARSE_S))
    found_m = np.array([*map(apart_m, shifts_s)])
    # On a circuit, a lap's time fits too. The smallest shift that fits is taken.
    fitting_s = shifts_s[found_m <= 1.5 * found_m.min()]
    near_s = fitting_s[np.abs(fitting_s).argmin()] + np.arange(-1, 1, _FINE_S)
    best_s = min(near_s, key=apart_m)
    if abs(best_s) < SMALLEST_S or not apart_m(best_s) < _LEFT * min(
        as_stamped_m, 10 * _DISAGREEING_M
    ):
        return 0.0
    # Clocks mostly differ by whole seconds, and a drift moves the best fit by a little.
    return float(round(best_s) if abs(best_s - round(best_s)) < _COARSE_S else round(best_s, 1))


def _places(samples: Samples) -> Floats:
    """Positions, with the series far apart on an axis of their own."""
    return np.column_stack([samples.values, 1e7 * samples.series])


def _keys(samples: Samples, shift_s: float) -> np.ndarray:
    """Complex numbers sort by series, and then by time."""
    return samples.series + 1j * (samples.time_s - shift_s)
