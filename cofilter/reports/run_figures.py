"""Figures over all vehicles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from cofilter.catalog import Method, Variant
from cofilter.evaluation.outcomes import at_shortest_delay, rows_of
from cofilter.evaluation.results import Run, loss_curves
from cofilter.reports.answer import headliners, label, one_step, scope
from cofilter.reports.documents.charts import DASHES, Chart, Panel, Series

_FEWEST_MODES = 100
_SAVED = "RMSE saved (%)"
_GAINS = "RMSE saved over the same method without external data. Bars are 95% intervals."


def run_charts(run: Run) -> list[Chart]:
    charts = []
    if any(variant.baseline for variant in run.variants):
        step_s = run.about["data"]["step_s"]
        charts.append(gain_by_delay({"": run.summary}, run.methods, step_s, scope(run)))
    if run.summary.horizon_s.nunique() > 1:
        charts.append(error_by_horizon(run))
    if any(variant.baseline for variant in run.variants):
        charts.append(mean_cumulative_gain(run))
    if run.about["calibration"]:
        charts.append(calibration(run))
    if run.summary.beta.nunique() > 1:
        charts.append(error_by_beta(one_step(run), run.methods, scope(run)))
    return charts


def gain_panels(
    summaries: Mapping[str, pd.DataFrame], methods: Mapping[str, Method], column: str, x: str
) -> list[Panel]:
    """Against one column, at the nearest and the farthest horizon. Each summary has a dash."""
    every, panels = pd.concat(summaries.values()), []
    for horizon in sorted({every.horizon_s.min(), every.horizon_s.max()}):
        series = []
        for number, (name, summary) in enumerate(summaries.items()):
            first_beta = summary.beta.isna() | (summary.beta == summary.beta.min())
            rows = summary[(summary.horizon_s == horizon) & summary.gain.notna() & first_beta]
            series += [
                Series(
                    f"{predictor}, {name}" if name else str(predictor),
                    line[column].to_numpy(float),
                    100 * line.gain,
                    methods[str(predictor)].colour,
                    DASHES[number % len(DASHES)],
                    "os^Dv"[number % 5],
                    low=100 * line.gain_low,
                    high=100 * line.gain_high,
                )
                for predictor, line in rows.sort_values(column, kind="stable").groupby(
                    "predictor", sort=False
                )
            ]
        panels.append(Panel(x, _SAVED, series, f"{horizon:g} s ahead", zero=True))
    return [panel for panel in panels if panel.series] or panels[:1]


def gain_by_delay(
    summaries: Mapping[str, pd.DataFrame], methods: Mapping[str, Method], step_s: float, about: str
) -> Chart:
    timed = {
        name: rows.assign(delay_s=rows.delay.astype(float) * step_s)
        for name, rows in summaries.items()
    }
    panels = gain_panels(timed, methods, "delay_s", "delay (s)")
    is_mixed = any((rows.min_delay_s < rows.max_delay_s).any() for rows in timed.values())
    caption = _GAINS + " A sensor with a delay of its own keeps that at every point." * is_mixed
    return Chart("gain_by_delay", f"Gain against delay: {about}", caption, panels)


def mean_cumulative_gain(run: Run) -> Chart:
    curves, tracks = loss_curves(run), run.about["tracks_scored"]
    gains = {
        variant: np.cumsum(curves[variant.baseline.name] - curves[variant.name]) / tracks
        for variant in run.variants
        if variant.baseline
    }
    drawn = cumulative_gain(gains, run.about["data"]["step_s"], f"mean of {scope(run)}")
    return replace(drawn, caption=f"{drawn.caption} The mean flattens as tracks end.")


def cumulative_gain(gains: Mapping[Variant, np.ndarray], step_s: float, about: str) -> Chart:
    first_beta = min((variant.beta for variant in gains if variant.beta), default=None)
    delays = sorted({variant.delay or 0 for variant in gains})
    panels = [
        Panel(
            "time on track (s)",
            "one-step loss saved (m²)",
            [
                Series(
                    variant.predictor, np.arange(len(gain)) * step_s, gain, variant.method.colour
                )
                for variant, gain in gains.items()
                if variant.delay == delay and variant.beta in (None, first_beta)
            ],
            f"{delay * step_s:g} s late",
            zero=True,
        )
        for delay in sorted({*delays[:3], delays[-1]})
    ]
    caption = (
        "The local predictor's squared error against the local sensor, less the cooperative "
        "one's, summed along the track. This is the paper's loss. If the local sensor drifts, a "
        "forecast that is nearer the vehicle is further from that sensor, and its curve falls."
    )
    return Chart(
        "cumulative_gain", f"Cumulative gain by delay: {about}", caption, panels, shared_y=True
    )


def error_by_horizon(run: Run) -> Chart:
    lines = {variant: run.by_horizon(variant) for variant in at_shortest_delay(run)}
    panels = [
        Panel(
            "horizon (s)",
            name,
            [
                Series(
                    label(v, run),
                    rows.horizon_s,
                    rows[metric],
                    v.method.colour,
                    "-" if v.baseline else "--",
                    "o",
                    1.2,
                )
                for v, rows in lines.items()
                if len(rows) > 1
            ],
            zero=True,
        )
        for metric, name in (("rmse_m", "RMSE (m)"), ("rmse_lateral_m", "lateral RMSE (m)"))
    ]
    title = f"Error against horizon: {scope(run)}"
    return Chart("error_by_horizon", title, "Dashed lines have no external data.", panels)


def calibration(run: Run) -> Chart:
    every = pd.DataFrame(run.about["calibration"]).astype({"delay": "Int64"})
    series = [Series("", [0, 100], [0, 100], "#999999", ":")] + [
        Series(
            v.predictor,
            100 * own.probability,
            100 * own.nearest,
            v.method.colour,
            mark="o",
            width=1.2,
        )
        for v in headliners(run)
        if len(own := rows_of(every[every["count"] >= _FEWEST_MODES], v))
    ]
    caption = (
        f"Futures {run.summary.horizon_s.max():g} s ahead, grouped by the probability that they "
        "were given. On the dotted line, probabilities mean what they say."
    )
    panel = Panel("probability given (%)", "was the nearest (%)", series)
    return Chart(
        "calibration", f"How often a future was the nearest: {scope(run)}", caption, [panel]
    )


def error_by_beta(scores: pd.DataFrame, methods: Mapping[str, Method], about: str) -> Chart:
    """From one-step rows of a summary, or of one vehicle's scores."""
    paper, series = scores[scores.beta.notna()], []
    delays = sorted(paper.delay.dropna().unique())
    for row in paper.drop_duplicates(["predictor", "delay"]).itertuples():
        variant = Variant(row.predictor, None if pd.isna(row.delay) else row.delay)
        line = rows_of(paper, variant)
        dash = 0 if variant.delay is None else delays.index(row.delay)
        colour = methods[row.predictor].colour
        series.append(
            Series(variant.name, line.beta, line.rmse_m, colour, DASHES[dash % len(DASHES)], "o")
        )
    return Chart(
        "error_by_beta",
        f"Local against cooperative by beta: {about}",
        "A larger beta means a longer window, and more weights to learn.",
        [Panel("beta (lags per unit of ln T)", "one-step RMSE (m)", series)],
    )
