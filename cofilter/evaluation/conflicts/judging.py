"""Each variant's warnings, pooled over a run."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.conflicts import pairing
from cofilter.evaluation.conflicts.collision import REACH_M
from cofilter.evaluation.conflicts.episodes import (
    Episodes,
    Timeline,
    are_false,
    episodes,
    leads,
    on_one_line,
)
from cofilter.evaluation.conflicts.pairing import Flags
from cofilter.evaluation.conflicts.states import RECORDED, kept_states
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.gains import resampled_weights
from cofilter.ingest.tracks.store import TrackStore
from cofilter.support.compiled import Floats

# With fewer conflicts, a share says little, and only the counts are shown.
FEWEST_CONFLICTS = 20
# Vehicles are missing if this share of those that the data name as leaders is.
_MISSING_LEADERS = 0.2

Row = dict[str, Any]


class Judged(NamedTuple):
    rows: list[Row]  # one for each variant
    curves: list[Row]  # and for each of the alarm's thresholds
    events: pd.DataFrame  # a row for each conflict, and a column of leads for each variant
    warnings: list[str]


def judged(plan: Plan) -> Judged:
    experiment, step_s = plan.experiment, plan.store.step_s
    second, block = max(1, round(1 / step_s)), pairing.block_steps(step_s)
    recorded, driven, pairs = pairing.kept_flags(plan, RECORDED)
    hours = driven.to_numpy() * step_s / 3600

    def by_block(ticks: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(driven.index, ticks // block), minlength=len(driven))

    line = on_one_line(recorded, recorded, second)[0]
    conflicts = episodes(line, experiment.conflict_ttc, second)
    events, began = _events(plan, recorded, line, conflicts), recorded.ticks[conflicts.flags]
    curves, counts = [], {}
    for variant in pairing.warning_variants(plan):
        forecast = pairing.kept_flags(plan, variant.name)[0]
        unsafe, line = on_one_line(recorded, forecast, second)
        conflicts = episodes(unsafe, experiment.conflict_ttc, second)
        for below_s in pairing.thresholds_s(experiment):
            alarms = episodes(line, below_s, second)
            lead_s = leads(conflicts, alarms, second) * step_s
            warned = by_block(began[~np.isnan(lead_s)])
            false = by_block(forecast.ticks[alarms.flags[are_false(alarms, unsafe, second)]])
            point = {
                "warned": _ratio(warned, by_block(began)),
                "false_alarms_per_hour": _ratio(false, hours),
            }
            curves.append(variant.key | {"alarm_ttc_s": below_s} | point)
            if below_s == experiment.alarm_ttc:
                counts[variant], events[variant.name] = (warned, false), lead_s
    weights = np.vstack([*resampled_weights(len(hours), experiment.sensing.seed)])
    rows = [
        _row(plan, v, counts, (by_block(began), hours), weights, events[v.name]) for v in counts
    ]
    return Judged(rows, curves, events, _warnings(plan, pairs))


def _ratio(top: Floats, bottom: Floats, weights: Floats | None = None) -> Any:
    """Of their sums over the blocks of time, or over each resample of those."""
    weights = np.ones(len(top)) if weights is None else weights
    with np.errstate(divide="ignore", invalid="ignore"):
        return (weights @ top) / (weights @ bottom)


def _row(
    plan: Plan,
    variant: Variant,
    counts: dict[Variant, tuple[Floats, Floats]],
    totals: tuple[Floats, Floats],
    weights: Floats,
    lead_s: pd.Series,
) -> Row:
    """All variants get the same resamples, so each is paired with its baseline."""
    (warned, false), (conflicts, hours) = counts[variant], totals
    row = variant.key | plan.experiment.described(variant, plan.store.step_s)
    row |= {"conflicts": int(conflicts.sum()), "warned_conflicts": int(warned.sum())}
    row |= {
        "lead_s": lead_s.dropna().median(),
        "false_alarms": int(false.sum()),
        "hours": hours.sum(),
    }
    warned_alone, false_alone = counts.get(variant.baseline or variant, (warned, false))
    is_paired = 1.0 if variant.baseline in counts else np.nan
    figures = {
        "warned": (warned, conflicts),
        "false_alarms_per_hour": (false, hours),
        "warned_gain": (is_paired * (warned - warned_alone), conflicts),
        "false_alarms_saved": (is_paired * (false_alone - false), false_alone),
    }
    for name, (top, bottom) in figures.items():
        resampled = _ratio(top, bottom, weights)
        resampled = resampled[np.isfinite(resampled)]
        is_enough = np.count_nonzero(bottom) > 1 and len(resampled)
        is_enough = is_enough and (bottom is not conflicts or conflicts.sum() >= FEWEST_CONFLICTS)
        low, high = np.quantile(resampled, [0.025, 0.975]) if is_enough else (np.nan, np.nan)
        value = _ratio(top, bottom) if bottom.any() else np.nan
        row |= {name: value, f"{name}_low": low, f"{name}_high": high}
    return row


def _events(plan: Plan, recorded: Flags, line: Timeline, conflicts: Episodes) -> pd.DataFrame:
    """Where and when each conflict began, and its least time to collision."""
    index, step_s = plan.store.index, plan.store.step_s
    spans = np.searchsorted(line.at, [conflicts.starts, conflicts.ends + 1]).T
    found: dict[str, Any] = {"ttc_s": np.array([line.time_s[a:b].min() for a, b in spans], float)}
    place = np.zeros(len(spans), complex)
    for side, every in (("a", recorded.first), ("b", recorded.second)):
        tracks = index.iloc[every[conflicts.flags]]
        steps = recorded.ticks[conflicts.flags] - pairing.first_ticks(plan.store)[tracks.index]
        speeds = np.zeros(len(tracks))
        for partition in tracks.partition.unique():
            own = (tracks.partition == partition).to_numpy()
            states = kept_states(plan, RECORDED, partition)[(tracks.offset + steps)[own]]
            speeds[own], place[own] = (
                np.abs(states["velocity"]),
                place[own] + states["position"] / 2,
            )
        found |= {f"track_{side}": tracks.track_id.to_numpy(str), f"speed_{side}_m_s": speeds}
        found |= {
            f"vehicle_{side}": tracks.vehicle_id.to_numpy(str),
            f"on_track_{side}_s": plan.seconds(steps),
        }
    where = {
        "site": tracks.site.to_numpy(str),
        "time_s": tracks.start_s.to_numpy() + steps * step_s,
    }
    return pd.DataFrame(where | {"x_m": place.real, "y_m": place.imag} | found)


def _warnings(plan: Plan, pairs: int) -> list[str]:
    store, found = TrackStore(plan.store.folder), []
    if not any(np.ptp(store.positions(partition)[0]) for partition in store.partitions):
        found.append(
            "The data have no lateral position, so all vehicles are taken to share a lane. "
            "Conflicts and alarms hold only if they do."
        )
    if not pairs:
        found.append(
            f"No two vehicles come within {REACH_M:g} m of each other, so there is no conflict."
        )
    elif (share := _missing_leaders(store)) > _MISSING_LEADERS:
        found.append(
            f"The data lack {share:.0%} of the vehicles that they name as leaders, so they hold "
            "fewer conflicts and false alarms than the road did."
        )
    return found


def _missing_leaders(store: TrackStore) -> float:
    if "preceding" not in store.manifest["columns"]:
        return 0.0
    named: set[tuple[int, int]] = set()
    for partition in store.partitions:
        tracks, ahead = (
            store.tracks_in(partition),
            store.read(partition, ["preceding"])["preceding"],
        )
        rows = {
            "in": np.repeat(store.recordings[tracks.index].to_numpy(), tracks["rows"]),
            "key": ahead.fill_null(0),
        }
        named |= set(
            pd.DataFrame(rows).query("key > 0").drop_duplicates().itertuples(index=False, name=None)
        )
    return len(named - set(zip(store.recordings, store.index.key, strict=True))) / max(
        len(named), 1
    )
