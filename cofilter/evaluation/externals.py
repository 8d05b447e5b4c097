"""What each external sensor saw, and what the forecast loses without it."""

from dataclasses import replace
from typing import Any

import numpy as np

from cofilter.catalog import Variant
from cofilter.evaluation.engines.base import Findings
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.gains import gain, gain_interval
from cofilter.experiment import Sensor
from cofilter.ingest.tracks.store import TrackStore
from cofilter.sensors.places import as_in_file

# About the sizes of a collective perception message, by ETSI TR 103 562.
_PACKET_BYTES, _OBJECT_BYTES = 121, 35
LOAD_WORDS = (
    " A message is one vehicle's sample. The load assumes that those of one instant share a packet "
    f"of {_PACKET_BYTES} bytes, plus {_OBJECT_BYTES} for each vehicle."
)


def load_kbit_s(sensor: Sensor, messages_per_s: float, step_s: float) -> float:
    packets_per_s = min(sensor.rate_hz or np.inf, 1 / step_s, messages_per_s)
    return (_PACKET_BYTES * packets_per_s + _OBJECT_BYTES * messages_per_s) * 8 / 1000


def recommended(variants: tuple[Variant, ...]) -> Variant | None:
    """The variant that speaks for the external sensors, at the shortest delay."""
    able = (variant for variant in variants if variant.baseline)
    return min(able, key=lambda v: (len(v.method.hears) > 1, v.method.rank), default=None)


def with_ablations(plan: Plan) -> Plan:
    """With the recommended variant once more for each sensor of a list, which it then lacks."""
    listed, main = plan.experiment.sensing.externals, recommended(plan.variants)
    blind = tuple(one.name for one in listed if not plan.streams.counts[one.name][1])
    heard = [one.name for one in listed if one.name not in blind]
    more = [replace(main, without=name) for name in heard] if main and len(heard) > 1 else []
    return replace(plan, blind=blind, variants=(*plan.variants, *more))


def external_rows(
    plan: Plan, squares: dict[Variant, np.ndarray], findings: dict[Variant, Findings]
) -> list[dict[str, Any]]:
    """`squares` are each variant's summed errors one step ahead, by track."""
    main, rows, store = recommended(plan.variants), [], plan.store
    for sensor in plan.experiment.sensing.externals:
        arriving = 1 - sensor.loss or 1.0  # A message that is lost has loaded the channel too.
        seen = plan.streams.counts[sensor.name][0] / store.manifest["rows_kept"]
        row: dict[str, Any] = {"name": sensor.name, "seen": seen, "measures": sensor.measures}
        row |= dict.fromkeys(("predictor", "delay", "gain", "gain_low", "gain_high"))
        if main and main.baseline and not findings[main].is_untrained:
            own = squares[main]
            lacking = squares.get(replace(main, without=sensor.name), squares[main.baseline])
            lacking = own if sensor.name in plan.blind else lacking
            low, high = gain_interval(own[:, None], lacking[:, None], plan.experiment.sensing.seed)[
                :, 0
            ]
            row |= {
                "gain": float(gain(own.sum(), lacking.sum())),
                "gain_low": low,
                "gain_high": high,
            }
            row |= {"predictor": main.predictor, "delay": main.delay}
        row |= {} if sensor.delay is None else {"delay": sensor.delay}
        places = sensor.places_m
        x, y = as_in_file(np.array(places[min(places)]), store) if places else (None, None)
        row |= {"x": x, "y": y, "range_m": sensor.range_m, "occlusion": sensor.occlusion}
        row["messages_per_s"] = plan.streams.counts[sensor.name][1] / arriving / recorded_s(store)
        surveys = (findings[v].registrations.get(sensor.name) for v in (main, *findings) if v)
        row["registration"] = next((one for one in surveys if one and one["is_undone"]), None)
        rows.append(row | {"places_m": places})
    return rows


def external_notes(plan: Plan, rows: list[dict[str, Any]]) -> list[str]:
    notes, manifest = [], plan.store.manifest
    unit = "feet" if manifest.get("metres_per_unit", 1.0) < 1 else "metres"
    unit = "degrees" if manifest.get("projection") else unit
    for sensor, row in zip(plan.experiment.sensing.externals, rows, strict=True):
        where = f"x={row['x']}, y={row['y']}, in the file's {unit}"
        if row["places_m"] and not sensor.stated_place:
            notes.append(f"{sensor.name} was placed by itself in {min(row['places_m'])}: {where}.")
        if sensor.stated_place and not row["places_m"]:
            notes.append(f"The place of {sensor.name} is not used, as nothing limits what it sees.")
        if sensor.name in plan.blind:
            why = "none of its samples arrives"
            if row["places_m"] and not row["seen"]:
                why = f"it sees no vehicle from {where}"
            notes.append(f"{sensor.name} gains nothing, as {why}.")
    return notes


def recorded_s(store: TrackStore) -> float:
    """How long the recordings last together."""
    index = store.index.assign(end_s=store.index.start_s + store.index["rows"] * store.step_s)
    each = index.groupby(["site", "recording"])
    return float((each.end_s.max() - each.start_s.min()).sum())
