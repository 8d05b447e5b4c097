"""The fleet over a caller's tracks, which may have holes and jumps, as a live fleet treats them."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cofilter.errors import InputError
from cofilter.predictors import fusion
from cofilter.predictors.base import Batch, Tracks, as_track, check_width, steps_to_arrive
from cofilter.predictors.fleet import batch as fleet_batch
from cofilter.predictors.fleet import continuity, features
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.knowledge import Knowledge
from cofilter.predictors.spans import whole_tracks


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
    """NaN where there is none."""

    positions: np.ndarray  # (H, m, rows), like the next
    semi_axes: np.ndarray
    learned: Knowledge
    speed: np.ndarray  # (m, rows), like the next two
    settled: np.ndarray  # where the filter placed the vehicle once all messages were in
    settled_var: np.ndarray


def checked_leaders(
    leaders: Any, senders: Any, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    if leaders is None:
        return np.full(shape, np.nan), np.zeros(shape, dtype=np.int64)
    if senders is None:
        raise InputError("senders is missing. A change of leader shows only in the sender's id.")
    ahead, ids = as_track("leaders", leaders), as_track("senders", senders)
    check_width("leaders", ahead, shape[1])
    check_width("senders", ids, shape[1])
    if np.isinf(ahead).any():
        raise InputError("leaders holds infinity. Mark a lost message with NaN.")
    return np.ascontiguousarray(ahead), np.nan_to_num(ids).astype(np.int64, order="C")


def run(design: Design, batch: Batch, road: Road, prior: Knowledge) -> Result:
    batch, report_ages = _on_road(design, batch, road)
    spans, axes = whole_tracks(batch.bounds), batch.local.shape[1]
    states = continuity.no_states(len(spans), axes)
    verdicts = continuity.judge(batch.local, spans, design.step_s, states)
    kept = np.flatnonzero(verdicts != continuity.WAITS)
    local = np.where((verdicts == continuity.DOUBTED)[:, None], np.nan, batch.local)
    fields = vars(batch) | {"local": local}
    fields = {name: v[kept] for name, v in fields.items() if v is not None and name != "bounds"}
    bounds = np.append(np.flatnonzero(verdicts[kept] == continuity.BEGINS), len(kept))
    ages = None if report_ages is None else report_ages[kept]

    def in_place(values: np.ndarray) -> np.ndarray:
        whole = np.full((*values.shape[:-1], len(verdicts)), np.nan)
        whole[..., kept] = values
        return whole

    if not len(kept):
        empty = in_place(np.zeros((len(design.horizon_steps), axes, 0)))
        return Result(empty, empty, prior, empty[0], empty[0], empty[0])
    positions, semi_axes, learned, found = fleet_batch.run(
        design, Batch(bounds, **fields), prior, ages
    )
    speed = np.stack([axis.motion[features.SPEED] for axis in found.axes])
    unsettled = np.repeat(bounds[1:], np.diff(bounds)) - np.arange(len(kept)) <= design.target_age
    settled = (
        np.where(unsettled, np.nan, found.estimate(e)) for e in (fusion.SETTLED, fusion.SETTLED_VAR)
    )
    return Result(
        in_place(positions), in_place(semi_axes), learned, *map(in_place, (speed, *settled))
    )


def _on_road(design: Design, batch: Batch, road: Road) -> tuple[Batch, np.ndarray | None]:
    """The batch with its times, leaders and ages; and the ages of its reports."""
    lengths, timing = np.diff(batch.bounds), design.timing
    starts = np.zeros(len(lengths))
    if road.start_times_s is not None:
        starts = as_track("start_times_s", road.start_times_s).ravel()
        if len(starts) != len(lengths) or not np.isfinite(starts).all():
            raise InputError(f"start_times_s must hold {len(lengths)} finite numbers.")
    time_s = np.repeat(starts - starts.min(), lengths) + batch.steps() * design.step_s

    def joined(name: str) -> np.ndarray | None:
        return None if getattr(road, name) is None else batch.joined(name, getattr(road, name))

    ahead, ids = checked_leaders(
        joined("leaders"), joined("senders"), (len(time_s), design.leaders)
    )
    leader_ages, report_ages = (
        None if latency_s is None else steps_to_arrive(latency_s, design.step_s)
        for latency_s in (joined("leader_latencies_s"), joined("report_latencies_s"))
    )
    if leader_ages is not None:
        check_width("leader_latencies_s", leader_ages, design.leaders)
        ahead = np.where(leader_ages > timing.max_age, np.nan, ahead)
    batch = dataclasses.replace(
        batch.arriving(road.latencies_s, timing),
        time_s=time_s,
        leaders=ahead,
        senders=ids,
        leader_ages=leader_ages,
    )
    return batch, None if report_ages is None else report_ages[:, 0]
