"""Collision warnings in words, tables and figures."""

from typing import Any
from urllib.parse import urlencode

import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.conflicts.judging import FEWEST_CONFLICTS
from cofilter.evaluation.outcomes import Outcomes, at_shortest_delay, focus, rows_of
from cofilter.evaluation.wording import late_words
from cofilter.reports.documents.charts import OBSERVED, Chart, Panel, Series
from cofilter.reports.documents.document import Table, shown
from cofilter.support.progress import counted

MOST_LISTED = 100


def warner(run: Outcomes) -> Variant:
    """The variant whose warnings speak for the run."""
    able = (v for v in (focus(run), *at_shortest_delay(run)) if v.method.looks_ahead)
    return min(able, key=lambda variant: not variant.baseline)


def row_of(run: Outcomes, variant: Variant) -> Any:
    return rows_of(run.conflicts, variant).iloc[0]


def warned_text(row: Any, with_interval: bool = False) -> str:
    if row.conflicts < FEWEST_CONFLICTS:
        return f"{row.warned_conflicts:g} of {row.conflicts:g}"
    return _with_interval(row, "warned", ".0%") if with_interval else shown(row.warned, ".0%")


def _with_interval(row: Any, name: str, style: str) -> str:
    value, low, high = (shown(getattr(row, name + end), style) for end in ("", "_low", "_high"))
    return value + f" ({low} to {high})" * bool(low)


def sentences(run: Outcomes) -> list[str]:
    main = warner(run)
    own, alone = row_of(run, main), row_of(run, main.baseline or main)
    few = ", which is too few for a percentage" * bool(0 < own.conflicts < FEWEST_CONFLICTS)
    said = f"The data hold {counted(own.conflicts, 'conflict')}{few}. {main.predictor} "
    said += f"warns of {warned_text(own)} and " * bool(own.conflicts)
    said += f"gives {own.false_alarms_per_hour:.0f} false alarms for each hour of driving."
    if main.baseline:
        warned = f"{warned_text(alone)} and " * bool(own.conflicts)
        said += f" With the local sensor alone that is {warned}{alone.false_alarms_per_hour:.0f}."
    return [said]


def table(run: Outcomes, variants: list[Variant]) -> Table:
    rows = [
        [
            row.predictor,
            row.inputs,
            "" if pd.isna(row.delay) else late_words(row.min_delay_s, row.max_delay_s),
            warned_text(row, with_interval=True),
            shown(row.lead_s, ".1f"),
            _with_interval(row, "false_alarms_per_hour", ".0f"),
            _with_interval(row, "false_alarms_saved", ".0%"),
        ]
        for row in (row_of(run, variant) for variant in variants if variant.method.looks_ahead)
    ]
    header = [
        "predictor",
        "inputs",
        "delay",
        "warned",
        "lead (s)",
        "false alarms an hour",
        "fewer by",
    ]
    note = (
        f"A conflict is a recorded time to collision under {run.experiment.conflict_ttc:g} s, and "
        f"an alarm is a forecast one under {run.experiment.alarm_ttc:g} s. Brackets hold 95% "
        "intervals from resampled blocks of time. The last column is paired with the predictor's "
        "own baseline."
    )
    return Table("Collision warnings", header, rows, 3, note)


def curve_chart(run: Outcomes, variants: list[Variant], about: str) -> Chart:
    curves = pd.DataFrame(run.about["alarm_curves"]).astype({"delay": "Int64", "warned": float})
    count = run.conflicts.conflicts[0]
    scale, y = (
        (100, "conflicts warned of (%)")
        if count >= FEWEST_CONFLICTS
        else (count, f"warned of, out of {count}")
    )
    series = []
    for variant in (v for v in variants if v.method.looks_ahead):
        own, colour = rows_of(curves, variant), variant.method.colour
        chosen = own[own.alarm_ttc_s == run.experiment.alarm_ttc]
        x, dash = "false_alarms_per_hour", "-" if variant.method.hears else "--"
        series.append(Series(variant.predictor, own[x], scale * own.warned, colour, dash, "."))
        series.append(Series("", chosen[x], scale * chosen.warned, colour, "", "o", 2.5))
    caption = (
        f"Along each line the alarm's threshold goes from {curves.alarm_ttc_s.min():g} to "
        f"{curves.alarm_ttc_s.max():g} s, and the large dot is {run.experiment.alarm_ttc:g} s. "
        "Dashed lines have the local sensor alone. At equal false alarms, higher is better."
    )
    panel = Panel("false alarms for each hour of driving", y, series)
    return Chart("warnings", f"Warnings against false alarms: {about}", caption, [panel])


def map_chart(
    events: pd.DataFrame, variant: Variant, roads: Any, units: list[Series], site: str
) -> Chart:
    """`roads` are positions (2, n) at which vehicles drove."""
    own = events[events.site == site]
    is_warned = own[variant.name].notna()
    series = [
        Series("", roads[0], roads[1], OBSERVED, "", ".", 0.5),
        *units,
        Series("warned of", own.x_m[is_warned], own.y_m[is_warned], "#0072B2", "", "o", 2.2),
        Series("missed", own.x_m[~is_warned], own.y_m[~is_warned], "#D55E00", "", "X", 3),
    ]
    caption = f"Where each conflict began, and whether {variant.predictor} warned of it."
    panel = Panel("x (m)", "y (m)", series, equal=True)
    return Chart(
        "conflicts",
        f"Conflicts: {site}",
        caption + " Circles are the units' ranges." * bool(units),
        [panel],
    )


def closest(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values(["ttc_s", "time_s"]).head(MOST_LISTED)


def events_table(events: pd.DataFrame, variant: Variant) -> Table:
    listed, rows, links = closest(events), [], []
    for _, row in listed.iterrows():
        speeds = f"{row.speed_a_m_s:.1f} and {row.speed_b_m_s:.1f}"
        lead = shown(row[variant.name], ".1f") or "missed"
        place = f"{row.x_m:.0f}, {row.y_m:.0f}"
        rows.append(
            [f"{row.vehicle_a} and {row.vehicle_b}", place, speeds, f"{row.ttc_s:.1f}", lead]
        )
        moment = {"vehicle": row.track_a, "other": row.track_b, "t": max(row.on_track_a_s - 1, 0)}
        links.append(f"#{urlencode(moment)}")
    header = [
        "vehicles",
        "x, y (m)",
        "speeds (m/s)",
        "least time to collision (s)",
        "warned before (s)",
    ]
    note = f"The warnings are {variant.predictor}'s. On the page, a click plays both vehicles."
    note += f" These are the closest {len(listed)} of {len(events):,}." * (
        len(listed) < len(events)
    )
    return Table("Each conflict", header, rows, 1, note, links=links)
