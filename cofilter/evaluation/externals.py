"""What each external sensor saw, and what the forecast loses without it."""

from dataclasses import replace
from typing import Any

import numpy as np

from cofilter.catalog import Variant
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.gains import gain, gain_interval
from cofilter.sensors.own_streams import has_own_streams
from cofilter.sensors.places import as_in_file, place_of
from cofilter.settings import External


def recommended(variants: tuple[Variant, ...]) -> Variant | None:
    """The variant that speaks for the external sensors, at the shortest delay."""
    able = (variant for variant in variants if variant.baseline)
    return min(able, key=lambda v: (len(v.method.hears) > 1, v.method.rank), default=None)


def with_ablations(plan: Plan) -> Plan:
    """With the recommended variant once more for each sensor of a list, which it then lacks."""
    listed, main = plan.settings.listed, recommended(plan.variants)
    blind = tuple(one.name for one in listed if not plan.streams.counts[one.name][1])
    heard = [one.name for one in listed if one.name not in blind]
    more = [replace(main, without=name) for name in heard] if main and len(heard) > 1 else []
    return replace(plan, blind=blind, variants=(*plan.variants, *more))


def external_rows(
    plan: Plan, squares: dict[Variant, np.ndarray], untrained: set[Variant]
) -> list[dict[str, Any]]:
    """`squares` are each variant's summed errors one step ahead, by track."""
    main, rows, store = recommended(plan.variants), [], plan.store
    for sensor in plan.settings.listed or [External()]:
        seen = plan.streams.counts[sensor.name][0] / store.manifest["rows_kept"]
        row: dict[str, Any] = {"name": sensor.name, "seen": seen, "measures": sensor.measures}
        row |= dict.fromkeys(("predictor", "delay", "gain", "gain_low", "gain_high"))
        if main and main.baseline and main not in untrained:
            own = squares[main]
            lacking = squares.get(replace(main, without=sensor.name), squares[main.baseline])
            lacking = own if sensor.name in plan.blind else lacking
            low, high = gain_interval(own[:, None], lacking[:, None], plan.settings.seed)[:, 0]
            row |= {
                "gain": float(gain(own.sum(), lacking.sum())),
                "gain_low": low,
                "gain_high": high,
            }
            row |= {"predictor": main.predictor, "delay": main.delay}
        row |= {} if sensor.delay is None else {"delay": sensor.delay}
        is_placed = (sensor.range or sensor.occlusion) and not has_own_streams(store)
        sites = store.manifest["sites"] if is_placed else ()
        places = {site: place_of(sensor, store, site) for site in sites}
        row |= dict(
            zip("xy", as_in_file(places[min(places)], store) if places else [None] * 2, strict=True)
        )
        row |= {"range_m": sensor.range, "occlusion": sensor.occlusion}
        rows.append(row | {"places_m": {site: place.tolist() for site, place in places.items()}})
    return rows


def external_notes(plan: Plan, rows: list[dict[str, Any]]) -> list[str]:
    notes, manifest = [], plan.store.manifest
    unit = "feet" if manifest.get("metres_per_unit", 1.0) < 1 else "metres"
    unit = "degrees" if manifest.get("projection") else unit
    for sensor, row in zip(plan.settings.listed, rows, strict=False):
        where = f"x={row['x']}, y={row['y']}, in the file's {unit}"
        if row["places_m"] and sensor.x is None:
            notes.append(
                f"{sensor.name} stands at the busiest point of {min(row['places_m'])}: {where}."
            )
        if sensor.x is not None and not row["places_m"]:
            notes.append(f"The place of {sensor.name} is not used, as nothing limits what it sees.")
        if sensor.name in plan.blind:
            why = "none of its samples arrives"
            if row["places_m"] and not row["seen"]:
                why = f"it sees no vehicle from {where}"
            notes.append(f"{sensor.name} gains nothing, as {why}.")
    if (
        plan.settings.listed
        and len(plan.settings.delay) > 1
        and all(sensor.delay is not None for sensor in plan.settings.listed)
    ):
        notes.append("Each sensor has its own delay, so --delay is only that of other vehicles.")
    return notes
