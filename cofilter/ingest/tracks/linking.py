"""Rows that share an id become tracks: unbroken in time, and possible for one vehicle."""

import math

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.support.compiled import Floats, Ints, allocating_kernel

DUPLICATE = -1
# Why a track begins.
FIRST, GAP, JUMP, OVERLAP = range(4)
SPLITS = {GAP: "gap", JUMP: "jump", OVERLAP: "same_time"}
_FASTEST_M_S, _SHORTEST_JUMP_M = 80.0, 5.0
_SAME_PLACE_M = 1e-4
_MOST_AT_ONCE = 100


def sorted_rows(group: np.ndarray, time_ms: np.ndarray, deciders: list[np.ndarray]) -> np.ndarray:
    """By group, time and then `deciders`, so that the order in the file cannot matter."""
    places, instants = pd.factorize(time_ms, sort=True)
    keys = group * len(instants) + places
    order = np.argsort(keys)
    keys = keys[order]
    tied = np.flatnonzero(keys[1:] == keys[:-1])
    deciders = [np.where(np.isnan(values), 0, values) for values in deciders]
    differ = np.any([values[order[tied]] != values[order[tied + 1]] for values in deciders], axis=0)
    if differ.any():
        rivals = np.flatnonzero(np.isin(keys, keys[tied[differ]]))
        columns = [values[order[rivals]] for values in reversed(deciders)]
        order[rivals] = order[rivals][np.lexsort([*columns, keys[rivals]])]
        distinct = np.diff(deciders[0][order[rivals]], prepend=np.nan) != 0
        if np.unique(keys[rivals][distinct], return_counts=True)[1].max() > _MOST_AT_ONCE:
            raise InputError(
                f"More than {_MOST_AT_ONCE} positions share one vehicle id and one time. "
                "Name the right columns with --column id=NAME and --column time=NAME."
            )
    return order


@allocating_kernel
def link(
    order: Ints,  # (rows,), like the four below
    group: Ints,
    time_ms: Floats,
    x: Floats,
    y: Floats,
    soonest_ms: float,  # Rows this close are of one instant.
    latest_ms: float,  # Rows this far apart have a gap between them.
) -> tuple[Ints, np.ndarray]:
    """For rows sorted by group, time and place: each one's track, and why each track begins.

    Where rows compete for a track, the one nearest to where it was heading continues it.
    """
    track = np.empty(len(order), dtype=np.int64)
    begins = np.empty(len(order), dtype=np.int8)
    last, before = np.empty_like(track), np.empty_like(track)  # each track's two newest rows
    alive = np.empty_like(track)
    tracks = living = start = 0
    while start < len(order):
        first, stop = order[start], start + 1
        now = time_ms[first]
        is_new = start == 0 or group[order[start - 1]] != group[first]
        while stop < len(order) and group[order[stop]] == group[first]:
            if time_ms[order[stop]] != now:
                break
            stop += 1
        kept = 0
        for t in alive[: 0 if is_new else living]:
            if now - time_ms[last[t]] < latest_ms:
                alive[kept] = t
                kept += 1
        living, waiting = kept, 0
        for i in range(start, stop):
            row, other = order[i], order[i - 1]
            same = i > start and abs(x[row] - x[other]) + abs(y[row] - y[other]) < _SAME_PLACE_M
            track[i] = DUPLICATE if same else len(order)
            waiting += not same

        while waiting:
            nearest, chosen, at = math.inf, -1, -1
            for t in alive[:living]:
                a, b = last[t], before[t]
                reach = max(_SHORTEST_JUMP_M, _FASTEST_M_S * (now - time_ms[a]) / 1000)
                for i in range(start, stop if now - time_ms[a] > soonest_ms else start):
                    dx, dy = x[order[i]] - x[a], y[order[i]] - y[a]
                    residual = (dx - x[a] + x[b]) ** 2 + (dy - y[a] + y[b]) ** 2
                    if (
                        track[i] == len(order)
                        and dx * dx + dy * dy <= reach**2
                        and residual < nearest
                    ):
                        nearest, chosen, at = residual, t, i
            if chosen < 0:
                break
            track[at], before[chosen], last[chosen] = chosen, last[chosen], order[at]
            waiting -= 1

        for i in range(start, stop if waiting else start):
            if track[i] == len(order):
                why = FIRST if is_new and i == start else GAP
                for t in alive[:living]:
                    why = OVERLAP if now - time_ms[last[t]] <= soonest_ms else JUMP
                    if why == OVERLAP:
                        break
                track[i], begins[tracks], alive[living] = tracks, why, tracks
                last[tracks] = before[tracks] = order[i]
                tracks, living = tracks + 1, living + 1
        start = stop
    return track, begins[:tracks]
