"""Uneven clocks: stamps that jitter around even samples, and samples that are uneven themselves."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cofilter.support.compiled import Floats, Ints, allocating_kernel
from cofilter.support.indexing import ranges

LONGEST_GAP_S = 0.5
_INTERPOLATED = ("x_m", "y_m", "latitude", "longitude")
_ROUNDING_MS, _LOOK_AHEAD = 0.02, 4
# A track is continued this far, so that jitter does not cost its first and last rows.
_REACH_MS = 35.0


def steadied(time_ms: Floats, vehicle: Ints, step_ms: float) -> Floats:
    """The even times that these stamps jitter around. A row that is really missing stays so."""
    order, even = np.lexsort((time_ms, vehicle)), np.empty(len(time_ms))
    times, owners = time_ms[order], vehicle[order]
    distinct = (np.diff(times, prepend=np.nan) != 0) | (np.diff(owners, prepend=-1) != 0)
    times, owners = times[distinct], owners[distinct]
    steps = _counted(times, owners, step_ms)
    run = np.cumsum(steps == 0) - 1
    firsts, sizes = times[steps == 0][run], np.bincount(run)

    def centred(values: Floats) -> Floats:
        return values - (np.bincount(run, values) / sizes)[run]

    late, middle = times - firsts - steps * step_ms, centred(steps.astype(float))
    rate = np.bincount(run, middle * late) / np.maximum(np.bincount(run, middle**2), 1)
    rate *= np.abs(rate) * sizes > 0.5 * step_ms  # A clock that runs fast or slow is followed.
    even[order] = (times - centred(late) + rate[run] * middle)[np.cumsum(distinct) - 1]
    return even.round(2)


@allocating_kernel
def _counted(
    times: Floats,  # (rows,), rising for each owner
    owners: Ints,  # (rows,)
    step: float,
) -> Ints:
    """Each row's step since its run began. A step is missing only if the next rows stay late."""
    steps, level, seen = np.zeros(len(times), np.int64), 0.0, 0
    for i in range(len(times)):
        if i == 0 or owners[i] != owners[i - 1] or times[i] - times[i - 1] > 20 * step:
            level, seen = times[i], 1
            continue
        late, rows = np.inf, 0
        while rows < _LOOK_AHEAD and i + rows < len(times) and owners[i + rows] == owners[i]:
            late, rows = min(late, (times[i + rows] - level) / step - 1 - rows), rows + 1
        doubt = 0.45 if min(seen, rows) >= 3 else 0.9
        moved = 1 + (max(1, round(late + 0.15)) if late > doubt else 0)
        steps[i], seen = steps[i - 1] + moved, seen + 1
        level += moved * step + (times[i] - level - moved * step) / min(seen, 20)
    return steps


class Resampled(NamedTuple):
    rows: pa.Table  # track after track
    lengths: np.ndarray  # 0 for a track that lies between two steps
    interpolated: int


def resampled(rows: pa.Table, lengths: np.ndarray, step_ms: float) -> Resampled:
    """At the multiples of the step. Columns other than positions keep their latest value."""
    time_ms, ends = rows["time_ms"].to_numpy(), np.cumsum(lengths)
    starts = ends - lengths
    reach_ms = np.where(lengths > 1, min(_REACH_MS, 0.35 * step_ms), _ROUNDING_MS)
    first = np.ceil((time_ms[starts] - reach_ms) / step_ms).astype(np.int64)
    counts = np.floor((time_ms[ends - 1] + reach_ms) / step_ms).astype(np.int64) - first + 1
    wanted = np.round(ranges(first, counts) * step_ms, 2)
    track = np.repeat(np.arange(len(counts)), counts)
    # Complex numbers sort by track, and then by time.
    known = np.repeat(np.arange(len(lengths)), lengths) + 1j * time_ms
    latest = np.searchsorted(known, track + 1j * (wanted + _ROUNDING_MS), side="right") - 1
    latest = np.maximum(latest, starts[track])
    between = np.abs(wanted - time_ms[latest]) > _ROUNDING_MS
    before = latest - (between & (latest == ends[track] - 1))
    after = before + between
    share = (
        between
        * (wanted - time_ms[before])
        / np.maximum(time_ms[after] - time_ms[before], _ROUNDING_MS)
    )
    taken = rows.take(latest)
    columns = {name: taken[name] for name in rows.column_names} | {"time_ms": wanted}
    for name in set(_INTERPOLATED) & set(columns):
        values = rows[name].to_numpy()
        columns[name] = values[before] + share * (values[after] - values[before])
    return Resampled(pa.table(columns), counts, int(between.sum()))
