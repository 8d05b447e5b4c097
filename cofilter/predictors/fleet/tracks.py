"""The fleet over a caller's tracks, which may have holes and jumps, as a live fleet treats them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError
from cofilter.filtering.arrivals import Measured, steps_to_arrive
from cofilter.filtering.spans import whole_tracks
from cofilter.fleet import continuity
from cofilter.fleet.airwaves import Airwaves
from cofilter.fleet.design import Design
from cofilter.fleet.driver import BatchPool, drive
from cofilter.fleet.knowledge import Knowledge
from cofilter.fleet.memory import Shelf
from cofilter.fleet.rows import Rows
from cofilter.predictors.base import Batch, Tracks, as_floats, as_track, check_width
from cofilter.support.compiled import Floats, Ints


@dataclass(frozen=True)
class Road:
    """What a caller may say beside the two sensors' samples."""

    start_times_s: ArrayLike | None = None
    leaders: Tracks | None = None
    senders: Tracks | None = None
    latencies_s: Tracks | None = None
    leader_latencies_s: Tracks | None = None
    report_latencies_s: Tracks | None = None


class Result(NamedTuple):
    """Each array has the batch's rows, with NaN where there is no value."""

    learned: Knowledge
    positions: Floats  # (rows, horizons, axes), like the next
    semi_axes: Floats
    velocity: Floats  # (rows, axes), like the next two
    settled: Floats  # where the filter placed the vehicle once all messages were in
    settled_var: Floats
    headings: Floats  # (rows, 2), or (rows, 0) on a straight road
    mended: Floats  # (rows, 2, axes): both sensors' samples without their repeats, lag and arm
    is_wild: Floats  # (rows, 2): 1 where the filter did not believe a sensor's sample


def checked_leaders(design: Design, leaders: Any, senders: Any, rows: int) -> tuple[Floats, Ints]:
    """As arrays of shape (rows, leaders, coordinates) and (rows, leaders)."""
    shape = (rows, design.leaders, 1 + design.turns)
    if leaders is None:
        return np.full(shape, np.nan), np.zeros(shape[:2], dtype=np.int64)
    if senders is None:
        raise InputError("senders is missing. A change of leader shows only in the sender's id.")
    ahead, ids = as_track("leaders", flat_leaders(leaders)), as_track("senders", senders)
    check_width("leaders", ahead, shape[1] * shape[2])
    check_width("senders", ids, shape[1])
    if np.count_nonzero(np.isinf(ahead)):
        raise InputError("leaders holds infinity. Mark a lost message with NaN.")
    ahead = np.ascontiguousarray(ahead).reshape(len(ahead), *shape[1:])
    return ahead, np.where(np.isfinite(ids), ids, 0).astype(np.int64, order="C")


def flat_leaders(leaders: Any) -> Any:
    """Leaders that are given as (rows, leaders, 2) get a row of numbers for each step."""
    if isinstance(leaders, list | tuple) and any(row is None for row in leaders):
        return [None if row is None else np.ravel(row) for row in leaders]
    values = as_floats("leaders", leaders)
    return values.reshape(len(values), np.prod(values.shape[1:])) if values.ndim == 3 else values


def run(
    design: Design, batch: Batch, road: Road, prior: Knowledge, may_jump: bool = False
) -> Result:
    """If samples `may_jump`, each track is known to be one vehicle's, and is never cut."""
    limits = (
        continuity.Limits.of(design)._replace(burst_m=np.inf)
        if may_jump
        else continuity.Limits.of(design)
    )
    (measured, report_ages), time_s = _measured(design, batch, road), _times(design, batch, road)
    spans = whole_tracks(batch.bounds)
    verdicts = continuity.judge(spans, batch.local, limits, Shelf(len(spans)))
    kept = np.flatnonzero(verdicts != continuity.WAITS)
    local = np.where((verdicts == continuity.DOUBTED)[:, None], np.nan, batch.local)
    bounds = np.append(np.flatnonzero(verdicts[kept] == continuity.BEGINS), len(kept))
    values: Any = (None if v is None else v[kept] for v in measured._replace(local=local)[1:])
    arrivals, time_s = Measured(bounds, *values).delivered(design.timing), time_s[kept]

    spans = whole_tracks(bounds, np.rint(time_s[bounds[:-1]] / design.step_s).astype(np.int64))
    airwaves = Airwaves(design, report_ages[kept]) if design.traffic else None
    rows = Rows(design, arrivals, spans, design.clock.blocks(time_s), airwaves)
    pool = BatchPool(design, prior, rows.blocks.keys)
    if len(kept):
        drive(rows, pool)

    def in_place(values: np.ndarray, is_there: Any = True) -> Floats:
        whole = np.full((len(verdicts), *values.shape[1:]), np.nan)
        whole[kept] = values
        whole[kept[~np.broadcast_to(is_there, len(kept))]] = np.nan
        return whole

    done, age = Batch(bounds, local, local).steps(), design.waits[0] - design.steps[0]
    settled, has_settled = np.roll(rows.settled, -age, axis=0), np.roll(done, -age) == done + age
    settling = np.where(
        has_settled[:, None], np.roll(rows.arrivals.external[:, 0], -age, axis=0), np.nan
    )
    wild = [settled[f"is_{name}_wild"].any(axis=1) & has_settled for name in ("local", "external")]
    wild[0] |= verdicts[kept] == continuity.DOUBTED
    return Result(
        pool.learned,
        in_place(rows.positions, done >= design.warmup),
        in_place(rows.semi_axes, done >= design.warmup),
        in_place(rows.motion["velocity"]),
        in_place(settled["position"], has_settled),
        in_place(settled["position_var"], has_settled),
        in_place(rows.headings if design.turns else local[kept, :0]),
        in_place(np.stack([rows.arrivals.local, settling], axis=1)),
        in_place(np.stack(wild, axis=1)),
    )


def _times(design: Design, batch: Batch, road: Road) -> Floats:
    """Each row's time since the first sample on the road."""
    lengths = np.diff(batch.bounds)
    starts = np.zeros(len(lengths))
    if road.start_times_s is not None:
        starts = as_track("start_times_s", road.start_times_s).ravel()
        if len(starts) != len(lengths) or not np.isfinite(starts).all():
            raise InputError(f"start_times_s must hold {len(lengths)} finite numbers.")
    return np.repeat(starts - starts.min(), lengths) + batch.steps() * design.step_s


def _measured(design: Design, batch: Batch, road: Road) -> tuple[Measured, Ints]:
    """All that was measured, and the ages of the traffic reports."""

    def ages(name: str, width: int) -> Ints:
        if getattr(road, name) is None:
            return np.zeros((len(batch.local), width), np.int64)
        latencies_s = batch.joined(name, getattr(road, name))
        check_width(name, latencies_s, width)
        return steps_to_arrive(latencies_s, design.step_s)

    leaders, senders = road.leaders, road.senders
    ahead = checked_leaders(
        design,
        None if leaders is None else batch.joined("leaders", map(flat_leaders, leaders)),
        None if senders is None else batch.joined("senders", senders),
        len(batch.local),
    )
    external = None if design.delay is None else batch.external
    late = ages("latencies_s", 1)[:, 0], ages("leader_latencies_s", design.leaders)
    measured = Measured(batch.bounds, batch.local, external, *ahead, *late)
    return measured, ages("report_latencies_s", 1)[:, 0]
