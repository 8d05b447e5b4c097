"""The plots of a log: the drive, the sensors' disagreement, and each sensor's estimated error."""

from typing import Any

import numpy as np
import pandas as pd

from cofilter.reports.documents.charts import RECORDED, Chart, Panel, Series

_SENSORS = {"local": "#E69F00", "external": "#0072B2"}
_FAULTS = {
    "wild_fixes": "#CC3311",
    "frozen": "#33BBEE",
    "outage": "#999999",
    "restart": "#AA4499",
    "disagreement": "#EE7733",
}
_MOST_POINTS, _MOST_BANDS = 6000, 200
# A scale reaches this multiple of the 90th percentile, so that a few huge values hide nothing.
_REACH = 3.0
_ROOM = 1.5
_CLIPPED = " Points beyond the scale are drawn at its edge."


def drawn_first(course: pd.DataFrame, findings: list[dict[str, Any]]) -> list[Any]:
    """The series: those with a fault of their own, and then by how much their sensors overlap."""
    faulty = course.group.isin([row["group"] for row in findings])
    ranks = (
        pd.DataFrame({"faulty": faulty, "pairs": course.apart.notna()})
        .groupby(course.series)
        .agg({"faulty": "any", "pairs": "sum"})
    )
    return ranks.sort_values(["faulty", "pairs"], ascending=False, kind="stable").index.tolist()


def log_charts(
    course: pd.DataFrame, findings: list[dict[str, Any]], most_points: int = _MOST_POINTS
) -> list[Chart]:
    """Of one series."""
    findings = [row for row in findings if row["group"] == course.group.iloc[0]]
    course = course.iloc[:: 1 + 2 * (len(course) // (2 * most_points))]
    axes = course.filter(like="position_").shape[1]
    first_s, last_s = course.time_s.agg(["min", "max"])
    bands = [
        (f"{row['sensor']}: {row['kind'].replace('_', ' ')}", _FAULTS[row["kind"]], start, end)
        for row in findings
        for start, end in row["periods"][:_MOST_BANDS]
        if row["kind"] in _FAULTS and first_s <= start <= last_s
    ]
    drive = [_drive(course)] if axes == 2 else []
    # The scale reaches every fault that is named.
    least_m = _ROOM * np.nanmax([0, *(row["size"] for row in findings if row["unit"] == "m")])
    apart = [_disagreement(course, bands, least_m)] if course.apart.notna().any() else []
    return [*drive, *apart, _errors(course, axes)]


def _drive(course: pd.DataFrame) -> Chart:
    origin = course[["position_0", "position_1"]].dropna().iloc[0].to_numpy()
    is_break = course.track.diff().fillna(0).to_numpy()[:, None] != 0

    def path(name: str, label: str, colour: str, **style: Any) -> Series:
        x, y = np.where(is_break, np.nan, course[[f"{name}_0", f"{name}_1"]].to_numpy() - origin).T
        return Series(label, x, y, colour, **style)

    series = [path(n, f"{n} sensor", c, dash="", mark=".", width=1.2) for n, c in _SENSORS.items()]
    series.append(path("position", "estimated position", RECORDED, width=0.6))
    panel = Panel("x or east (m)", "y or north (m)", series, equal=True)
    return Chart("path", "The drive", "Positions are from its start, on equal axes.", [panel])


def _disagreement(course: pd.DataFrame, bands: list[Any], least_m: float) -> Chart:
    top, clipped = _scale(course.apart.to_numpy(), least_m)
    series = [Series("", course.time_s, course.apart, "#444444", "", ".", 1.2)]
    panel = Panel("time (s)", "distance (m)", series, zero=True, y_range=(0, top), bands=bands)
    caption = "The distance between the two sensors, before a lag or lever arm is corrected."
    return Chart("disagreement", "How far the sensors disagree", caption + clipped, [panel])


def _errors(course: pd.DataFrame, axes: int) -> Chart:
    names = (
        ["across the heading", "along the heading"]
        if axes == 2
        else [f"axis {n + 1}" for n in range(axes)]
    )
    top, clipped = _scale(course.filter(like="_error_").to_numpy())
    panels = []
    for axis, name in enumerate(names):
        region = course[f"region_{axis}"]
        series = [
            Series(
                "the forecast's 90% region",
                course.time_s,
                0 * region,
                "#555555",
                width=0.5,
                low=-region,
                high=region,
            ),
            *(
                Series(f"{n} sensor", course.time_s, course[f"{n}_error_{axis}"], c, "", ".", 1.2)
                for n, c in _SENSORS.items()
            ),
        ]
        panels.append(Panel("time (s)", f"{name} (m)", series, y_range=(-top, top)))
    caption = (
        "Each sample that was used, after any correction, less the vehicle's estimated position."
        + clipped
    )
    return Chart("sensor_errors", "The sensors' estimated errors", caption, panels, stacked=True)


def _scale(values: np.ndarray, least: float = 0.0) -> tuple[float, str]:
    sizes = np.abs(values[np.isfinite(values)])
    top = max(least, _REACH * float(np.quantile(sizes, 0.9))) if len(sizes) else 0.0
    return top or 1.0, _CLIPPED * bool((sizes > (top or 1.0)).any())
