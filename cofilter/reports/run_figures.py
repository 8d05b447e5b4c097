"""Figures over all vehicles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cofilter.catalog import Variant
from cofilter.evaluation.results import Run, loss_curves
from cofilter.reports.answer import WORTHWHILE_GAIN, at_shortest_delay, label, one_step, scope
from cofilter.reports.document import Picture
from cofilter.reports.drawing import LINE_STYLES, colour, panels, picture


def run_pictures(run: Run) -> list[Picture]:
    pictures = []
    if any(variant.baseline for variant in run.variants):
        pictures += [gain_by_delay({"": run.summary}, scope(run)), mean_cumulative_gain(run)]
    if run.summary.horizon_s.nunique() > 1:
        pictures.append(error_by_horizon(run))
    if run.summary.beta.nunique() > 1:
        pictures.append(error_by_beta(one_step(run), scope(run)))
    return pictures


def gain_by_delay(summaries: Mapping[str, pd.DataFrame], about: str) -> Picture:
    """One line style for each named summary."""
    every = pd.concat(summaries.values())
    horizons = sorted({every.horizon_s.min(), every.horizon_s.max()})
    figure, axes = panels(f"Gain against delay: {about}", columns=len(horizons), height=4.2)
    for panel, horizon in zip(axes, horizons, strict=True):
        for number, (name, summary) in enumerate(summaries.items()):
            first_beta = summary.beta.isna() | (summary.beta == summary.beta.min())
            rows = summary[(summary.horizon_s == horizon) & summary.delay.notna() & first_beta]
            for predictor, line in rows.groupby("predictor", sort=False):
                delays, shade = line.delay.to_numpy(int), colour(str(predictor))
                panel.vlines(delays, line.gain_low, line.gain_high, color=shade, linewidth=1)
                panel.plot(
                    delays, line.gain, color=shade, markersize=4, marker="os^Dv"[number % 5],
                    linestyle=LINE_STYLES[number % len(LINE_STYLES)],
                    label=f"{predictor}, {name}" if name else predictor,
                )  # fmt: skip
        panel.axhline(0, color="black", linewidth=0.8)
        panel.axhline(
            WORTHWHILE_GAIN, color="#888888", linewidth=0.8, linestyle="--", label="1% gain"
        )
        panel.set(title=f"{horizon:g} s ahead", xlabel="delay (steps)", ylabel="RMSE saved (%)")
        panel.yaxis.set_major_formatter(PercentFormatter(1, symbol=""))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    caption = "RMSE saved over the same method without external data. Bars are 95% intervals."
    return picture(figure, "gain_by_delay", caption)


def mean_cumulative_gain(run: Run) -> Picture:
    curves, tracks = loss_curves(run), run.about["tracks_scored"]
    gains = {
        variant: np.cumsum(curves[variant.baseline.name] - curves[variant.name]) / tracks
        for variant in run.variants
        if variant.baseline
    }
    drawn = cumulative_gain(gains, run.about["data"]["step_s"], f"mean of {scope(run)}")
    return replace(drawn, caption=f"{drawn.caption} The mean flattens as tracks end.")


def cumulative_gain(gains: Mapping[Variant, np.ndarray], step_s: float, about: str) -> Picture:
    first_beta = min((variant.beta for variant in gains if variant.beta), default=None)
    gains = {variant: gain for variant, gain in gains.items() if variant.beta in (None, first_beta)}
    predictors = list(dict.fromkeys(variant.predictor for variant in gains))
    delays = sorted({variant.delay or 0 for variant in gains})
    figure, axes = panels(
        f"Cumulative gain by delay: {about}", columns=len(predictors), sharey=True
    )
    for variant, gain in gains.items():
        style = LINE_STYLES[delays.index(variant.delay or 0) % len(LINE_STYLES)]
        panel = axes[predictors.index(variant.predictor)]
        panel.plot(
            np.arange(len(gain)) * step_s, gain, color=colour(variant.predictor), linestyle=style
        )
        panel.plot([], color="#444444", linestyle=style, label=f"delay {variant.delay}")
    for panel, predictor in zip(axes, predictors, strict=True):
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(title=predictor, xlabel="time on track (s)")
    axes[0].set_ylabel("one-step loss saved (m²)")
    caption = (
        "The local predictor's squared error less the cooperative one's, summed along the track."
    )
    return picture(figure, "cumulative_gain", caption)


def error_by_horizon(run: Run) -> Picture:
    figure, axes = panels(f"Error against horizon: {scope(run)}", columns=2)
    for variant in at_shortest_delay(run):
        rows = run.by_horizon(variant)
        for panel, metric in (
            zip(axes, ("rmse_m", "rmse_lateral_m"), strict=True) if len(rows) > 1 else ()
        ):
            panel.plot(
                rows.horizon_s, rows[metric], color=colour(variant.predictor), label=label(variant),
                marker="o", markersize=3, linestyle="-" if variant.baseline else "--",
            )  # fmt: skip
    for panel, name in zip(axes, ("RMSE (m)", "lateral RMSE (m)"), strict=True):
        panel.set(xlabel="horizon (s)", ylabel=name, xlim=(0, None), ylim=(0, None))
    return picture(figure, "error_by_horizon", "Dashed lines have no external data.")


def error_by_beta(scores: pd.DataFrame, about: str) -> Picture:
    """From one-step rows of a summary, or of one vehicle's scores."""
    figure, (panel,) = panels(f"Local against cooperative by beta: {about}")
    paper = scores[scores.beta.notna()]
    delays = sorted(paper.delay.dropna().unique())
    for _, line in paper.groupby(["predictor", "delay"], dropna=False):
        row = line.assign(beta=np.nan).iloc[0]
        style = LINE_STYLES[0 if pd.isna(row.delay) else delays.index(row.delay) % len(LINE_STYLES)]
        panel.plot(
            line.beta,
            line.rmse_m,
            marker="o",
            linestyle=style,
            color=colour(row.predictor),
            label=label(row),
        )
    panel.set(xlabel="beta (lags per unit of ln T)", ylabel="one-step RMSE (m)")
    return picture(
        figure, "error_by_beta", "A larger beta means a longer window, and more weights to learn."
    )
