"""Figures of tracks that were forecast again."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.replay import Replay
from cofilter.reports.documents.charts import OBSERVED, RECORDED, Chart, Panel, Series
from cofilter.reports.run_figures import cumulative_gain

_ZOOM_STEPS = 30
_WINDOW_S, _MOST_POINTS = 300.0, 30_000
_ACROSS, _ALONG = "across the road (m)", "along the road (m)"
_MAP = "x (m)", "y (m)"
_MOST_ARROWS = 4000
_SQUARE_M, _MOST_SQUARES = 4.0, 100
_SENSOR_COLOURS = ("#D55E00", "#CC79A7", "#000000", "#882255", "#E69F00", "#332288", "#999999")


def vehicle_gain(track: Replay, about: str) -> Chart:
    gains = {
        variant: track.cumulative_gain(variant) for variant in track.forecasts if variant.baseline
    }
    return cumulative_gain(gains, track.step_s, about)


def trajectory(track: Replay, variants: list[Variant], about: str, turns: bool = False) -> Chart:
    scored = track.truth[:, track.warmup + 1 :]
    width = min(_ZOOM_STEPS, scored.shape[1] - 1)
    sideways = np.abs(scored[0, width:] - scored[0, : scored.shape[1] - width])
    first = track.warmup + 1 + int(sideways.argmax())

    def panel(steps: slice, title: str, size: float) -> Panel:
        def path(label: str, positions: np.ndarray, colour: str, **style: Any) -> Series:
            right, up = positions[:: 1 if turns else -1, steps]
            return Series(label, right, up, colour, **style)

        series = [
            path("local sensor", track.local, OBSERVED, dash="", mark=".", width=2 * size),
            path("external sensor", track.external, OBSERVED, dash="", mark="x", width=1.3 * size),
            *(path(v.name, track.one_step(v), v.method.colour, width=0.3 + size) for v in variants),
            path("recorded", track.truth, RECORDED, width=1.2),
        ]
        return Panel(*_MAP if turns else (_ALONG, _ACROSS), series, title, equal=turns)

    panels = [
        panel(slice(None), "the whole track", 0.4),
        panel(slice(first, first + width + 1), f"{width * track.step_s:g} s of it", 1.0),
    ]
    caption = "One-step forecasts." + ("" if turns else " The lateral axis is stretched.")
    return Chart(
        "trajectory", f"Recorded and forecast path: {about}", caption, panels, stacked=True
    )


def time_space(tracks: list[Replay], variant: Variant, name: str, about: str, turns: bool) -> Chart:
    """The busiest five minutes of these tracks, which share a clock. Where roads turn, a map."""
    step_s, warmup = tracks[0].step_s, tracks[0].warmup
    usual = np.median([len(track.time_s) for track in tracks])
    steps = tracks[0].horizon_steps[: len(tracks[0].forecasts[variant].horizons_s)]
    h = max(place for place, n in enumerate(steps) if not place or warmup + 2 * n <= usual)
    columns = []
    for track in tracks:
        count, half = len(track.time_s), max(1, round(0.5 / step_s))
        before, after = (np.clip(np.arange(count) + shift, 0, count - 1) for shift in (-half, half))
        speed = np.hypot(*(track.truth[:, after] - track.truth[:, before])) / (
            step_s * (after - before)
        )
        error = np.full(count, np.nan)
        error[: -steps[h]] = np.hypot(
            *(track.forecasts[variant].positions[: -steps[h], h].T - track.truth[:, steps[h] :])
        )
        columns.append(np.stack([track.road_time_s, *track.truth, speed, error]))
    points = np.hstack(columns)
    times = np.sort(points[0])
    start = times[(np.searchsorted(times, times + _WINDOW_S) - np.arange(len(times))).argmax()]
    columns = [own[:, (start <= own[0]) & (own[0] < start + _WINDOW_S)] for own in columns]
    points, each_second = np.hstack(columns), max(1, round(1 / step_s))
    lines = [
        (
            track.track_id,
            *own[[int(turns), 2]][:, [*range(0, own.shape[1], each_second), -1]],
            round(own[0, 0] - track.road_time_s[0], 3),
        )
        for track, own in zip(tracks, columns, strict=True)
        if own.size
    ]
    time_s, across, along, speed, error = points[:, :: -(-points.shape[1] // _MOST_POINTS)]
    scales = [
        (speed, "speed (m/s)", "viridis"),
        (error, f"error {steps[h] * step_s:g} s ahead (m)", "magma_r"),
    ]
    panels = [
        Panel(
            *_MAP if turns else ("time on the road (s)", _ALONG),
            [Series("", across if turns else time_s, along, shade=values)],
            equal=turns,
            shade=what,
            palette=palette,
        )
        for values, what, palette in scales
    ]
    caption = (
        f"The busiest {np.ptp(time_s):.0f} s among the vehicles drawn, all lanes together. The "
        f"error is that of {name}, where the forecast was made."
    )
    title = "Speeds and errors on the map" if turns else "Time and space"
    return Chart(
        "time_space", f"{title}: {about}", caption, panels, stacked=not turns, tracks=lines
    )


def learned_paths(cells: pd.DataFrame, about: str) -> Chart:
    """Of the road with the most cells, from `FleetCoFilter.paths`."""
    cells = cells[cells.road == cells.road.mode()[0]].nlargest(_MOST_ARROWS, "vehicles")
    x, y, heading, speed = cells[["x_m", "y_m", "heading_deg", "speed_m_s"]].to_numpy().T
    arrows = Series("", x, y, heading=heading, shade=speed)
    caption = (
        "Each arrow is a place that vehicles have passed, with their mean heading and speed. "
        f"The {len(cells):,} busiest are drawn."
    )
    panel = Panel(*_MAP, [arrows], shade="speed (m/s)", equal=True)
    return Chart("paths", f"The paths that were learned: {about}", caption, [panel])


def unit_marks(
    sensors: list[dict[str, Any]], site: str, roads: np.ndarray
) -> tuple[list[Series], list[str]]:
    """Each unit's place and range; and the names of those that would shrink the site to a dot."""
    circle, series, remote = np.linspace(0, 2 * np.pi, 91), [], []
    extent_m = max(_SQUARE_M * _MOST_SQUARES, np.ptp(roads, axis=1).max())
    for sensor, colour in zip(sensors, cycle(_SENSOR_COLOURS)):
        if not (place := sensor["places_m"].get(site)):
            continue
        (x, y), reach_m = place, sensor["range_m"] or 0
        if np.hypot(roads[0] - x, roads[1] - y).min() > extent_m:
            remote.append(sensor["name"])
            continue
        series.append(Series(sensor["name"], [x], [y], colour, "", "^", 3))
        if reach_m < 2 * extent_m:
            series.append(
                Series("", x + reach_m * np.cos(circle), y + reach_m * np.sin(circle), colour)
            )
    return series, remote


def gain_by_place(
    tracks: list[Replay],
    turns: np.ndarray,
    variant: Variant,
    sensors: list[dict[str, Any]],
    site: str,
) -> Chart:
    """A map with each sensor's reach. `turns` take each track's axes to the map's."""
    assert variant.baseline
    rows = pd.DataFrame(
        np.hstack(
            [
                [
                    *(turn @ track.truth),
                    *(
                        ((track.one_step(v) - track.truth) ** 2).sum(axis=0)
                        for v in (variant, variant.baseline)
                    ),
                ]
                for track, turn in zip(tracks, turns, strict=True)
            ]
        ).T,
        columns=["x", "y", "own", "alone"],
    ).dropna()
    side_m = max(_SQUARE_M, max(np.ptp(rows.x), np.ptp(rows.y)) / _MOST_SQUARES)
    squares = rows.groupby([rows.x // side_m, rows.y // side_m]).mean()
    series = [
        Series("", squares.x, squares.y, shade=100 * (1 - (squares.own / squares.alone) ** 0.5))
    ]
    units, remote = unit_marks(sensors, site, rows[["x", "y"]].to_numpy().T)
    series += units
    caption = (
        f"The share of the one-step error that {variant.predictor} saves in each square of "
        f"{side_m:.0f} m, among the vehicles drawn. A loss is drawn as 0. Circles are the "
        "sensors' ranges, unless they are far larger than the site."
    )
    caption += f" Too far away to draw: {', '.join(remote)}." if remote else ""
    panel = Panel(*_MAP, series, shade="RMSE saved (%)", equal=True)
    return Chart("gain_by_place", f"Gain by place: {site}", caption, [panel])
