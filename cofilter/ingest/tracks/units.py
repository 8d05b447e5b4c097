"""Feet or metres? Converted files often keep NGSIM's names, and convert only some columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.ingest.tables.schema import FOOT_M, unit_in_name
from cofilter.ingest.tracks.ngsim import FREEWAYS
from cofilter.ingest.tracks.spill import Spilled
from cofilter.settings import ReadSettings

METRES_PER = {"feet": FOOT_M, "metres": 1.0}
_SPEED_UNITS = (FOOT_M, 1.0, 0.44704, 1 / 3.6)
# California's and Georgia's state planes, on which NGSIM's Global_X lies.
_GLOBAL_X = {"feet": ((6.0e6, 6.5e6), (2.2e6, 2.3e6)), "metres": ((1.8e6, 2.0e6), (6.7e5, 7e5))}
_FEWEST_ROWS = 10
_LONGEST_CAR_M, _LANE_M, _LONGEST_FREEWAY_M = 6.5, 3.66, 720


@dataclass(frozen=True)
class Units:
    """Metres in one unit of each group of columns."""

    position: float
    global_position: float
    size: float
    speed: float
    headway: float


def read_units(
    table: Spilled, pairs: pd.DataFrame, step_s: float, settings: ReadSettings, notes: list[str]
) -> Units:
    """`pairs` comes from `read_clock`."""
    if "lat" in table.written:
        stated = METRES_PER[settings.units or "metres"]
        return Units(1.0, stated, stated, stated, stated)
    steady = pairs[pairs.d_t < 1.5 * step_s]
    steady = steady.assign(pace=np.hypot(steady.d_x, steady.d_y) / steady.d_t)
    steady = steady[steady.pace > 2]
    global_unit = _global_unit(pairs)
    evidence = _evidence(table, pairs, steady, global_unit)
    unit = settings.units or _decide(table, pairs, evidence, settings, notes)
    if settings.units and evidence and unit not in evidence.values():
        notes.append(f"Read in {unit} as you set, although {next(iter(evidence))} disagrees.")
    position = METRES_PER[unit]

    size = position if "length" not in pairs else 1.0 if _has_metric_cars(pairs) else FOOT_M
    speed = _nearest(_ratio(steady.pace * position, steady.get("speed")), _SPEED_UNITS)
    if speed is None and "speed" in pairs and "time" not in table.written:
        _check_frame_rate(table, steady, position, settings)
    speed = speed or size
    headway = position if "headway" in settings.column else speed if speed in (1, FOOT_M) else size
    if "headway" in steady and "time_headway" in steady:
        pace = steady.headway / steady.time_headway.where(steady.time_headway.between(0.1, 50))
        headway = _nearest(_ratio(steady.pace * position, pace), (1.0, FOOT_M)) or headway
    found = {"length": size, "speed": speed, "headway": headway}
    for name in found:
        found[name] = METRES_PER.get(unit_in_name(table.with_unit(name)) or "", found[name])
    others = [table.written[n] for n in found if n in pairs and found[n] != position]
    if others:
        notes.append(f"{', '.join(others)} are not in {unit}, and were converted by themselves.")
    return Units(position, METRES_PER[global_unit or unit], *found.values())


def _evidence(
    table: Spilled, pairs: pd.DataFrame, steady: pd.DataFrame, global_unit: str | None
) -> dict[str, str]:
    """The positions' unit, by each column that tells."""
    votes = {f"the name {table.with_unit('y')}": unit_in_name(table.with_unit("y"))}
    if global_unit and "global_y" in steady:
        pace = np.hypot(steady.d_global_x, steady.d_global_y) / steady.d_t
        votes["Global_X"] = _unit(_ratio(pace * METRES_PER[global_unit], steady.pace))
    if "speed" in steady:  # Where both share a unit, the ratio is 1 and tells nothing.
        ratio = _nearest(_ratio(steady.pace, steady.speed), (FOOT_M, 1 / FOOT_M))
        votes[table.written["speed"]] = {FOOT_M: "metres", 1 / FOOT_M: "feet"}.get(ratio or 0)
    return {source: unit for source, unit in votes.items() if unit and unit in METRES_PER}


def _hints(pairs: pd.DataFrame) -> dict[str, str]:
    """Weaker evidence, from the shape of NGSIM's freeways."""
    road = pairs[pairs.site.isin(FREEWAYS)]
    votes = {}
    if "lane_id" in road:
        lanes = road[road.lane_id.between(1, 5)]
        votes["the lanes' width"] = _unit(_ratio(_LANE_M * (lanes.lane_id - 0.5), lanes.x), 1.4)
    if "total_frames" in road:
        whole = road[road.groupby("who").d_t.transform("sum") * 10 > 0.9 * road.total_frames]
        if len(whole) > 100:
            votes["the road's length"] = "metres" if whole.y.max() < _LONGEST_FREEWAY_M else "feet"
    return {source: unit for source, unit in votes.items() if unit}


def _decide(
    table: Spilled, pairs: pd.DataFrame, evidence: dict[str, str], settings: ReadSettings,
    notes: list[str],
) -> str:  # fmt: skip
    votes = evidence or _hints(pairs)
    if len(set(votes.values())) == 1:
        source, unit = next(iter(votes.items()))
        if unit == "metres":
            notes.append(f"Positions are in metres, by {source}; --units overrides.")
        return unit
    if votes:
        doubt = " but ".join(f"{source} suggests {unit}" for source, unit in votes.items())
    elif "y" in settings.column:
        doubt = "nothing in it tells"
    elif "length" in pairs and _has_metric_cars(pairs):
        doubt = f"NGSIM uses feet, but {table.written['length']} is in metres"
    else:
        notes.append("Positions are taken as feet, as in NGSIM; --units overrides.")
        return "feet"
    raise InputError(
        f"The units of the positions in {table.label} are unclear: {doubt}. "
        "Say which with --units feet or --units metres."
    )


def _check_frame_rate(
    table: Spilled, steady: pd.DataFrame, position: float, settings: ReadSettings
) -> None:
    ratio = _ratio(steady.pace * position / FOOT_M, steady.speed)
    if ratio and not settings.frame_rate:
        raise InputError(
            f"At 10 frames a second, the vehicles in {table.label} do not move at the speed in "
            f"{table.written['speed']}. Give the rate with --frame-rate (about {10 / ratio:.2g}?)."
        )


def _global_unit(pairs: pd.DataFrame) -> str | None:
    x = pairs.global_x.max() if "global_x" in pairs else np.nan
    return next((u for u, spans in _GLOBAL_X.items() if any(a < x < b for a, b in spans)), None)


def _has_metric_cars(pairs: pd.DataFrame) -> bool:
    """A lorry in metres is as long as a car in feet, but only as wide as a motorcycle."""
    if pairs.length.quantile(0.5) < _LONGEST_CAR_M:
        return True
    lorries = "vehicle_class" in pairs and pairs.vehicle_class.min() == 3
    return bool(lorries and "width" in pairs and pairs.width.max() < 3.5)


def _ratio(top: pd.Series, bottom: pd.Series | None) -> float | None:
    if bottom is None:
        return None
    ratios = (top / bottom.where(bottom > 0)).dropna()
    return float(ratios.median()) if len(ratios) >= _FEWEST_ROWS else None


def _nearest(ratio: float | None, known: tuple[float, ...], within: float = 1.2) -> float | None:
    if not ratio:
        return None
    best = min(known, key=lambda value: abs(np.log(ratio / value)))
    return best if 1 / within < ratio / best < within else None


def _unit(metres_per_unit: float | None, within: float = 1.2) -> str | None:
    return {FOOT_M: "feet", 1.0: "metres"}.get(_nearest(metres_per_unit, (FOOT_M, 1), within) or 0)
