"""Figures of one vehicle."""

import numpy as np
from matplotlib.patches import Ellipse

from cofilter.catalog import Variant
from cofilter.evaluation.replay import Replay
from cofilter.reports.answer import label
from cofilter.reports.document import Picture
from cofilter.reports.drawing import OBSERVED, RECORDED, colour, panels, picture
from cofilter.reports.run_figures import cumulative_gain

_ZOOM_STEPS, _INSTANTS = 30, 3
_ACROSS, _ALONG = "lateral (m)", "longitudinal (m)"


def vehicle_pictures(track: Replay, variants: list[Variant]) -> list[Picture]:
    pictures = [trajectory(track, variants), errors(track, variants)]
    if any(variant.baseline for variant in track.forecasts):
        pictures.append(vehicle_gain(track))
    far = [variant for variant in variants if len(track.forecasts[variant]) > 1]
    if far and track.warmup + track.horizon_steps[1] < len(track.time_s):
        pictures.append(regions(track, far))
    return pictures


def vehicle_gain(track: Replay) -> Picture:
    gains = {
        variant: track.cumulative_gain(variant) for variant in track.forecasts if variant.baseline
    }
    return cumulative_gain(gains, track.step_s, track.track_id)


def trajectory(track: Replay, variants: list[Variant]) -> Picture:
    figure, (whole, close) = panels(
        f"Recorded and forecast path: {track.track_id}", rows=2, height=5.4
    )
    scored = track.truth[:, track.warmup + 1 :]
    width = min(_ZOOM_STEPS, scored.shape[1] - 1)
    sideways = np.abs(scored[0, width:] - scored[0, : scored.shape[1] - width])
    first = track.warmup + 1 + int(sideways.argmax())
    zoom = slice(first, first + width + 1)
    for panel, steps, size in ((whole, slice(None), 2), (close, zoom, 6)):
        panel.plot(
            *track.local[::-1, steps], ".", color=OBSERVED, markersize=size, label="local sensor"
        )
        panel.plot(
            *track.external[::-1, steps],
            "x",
            color=OBSERVED,
            markersize=size * 0.7,
            label="external sensor",
        )
        for variant in variants:
            made = track.one_step(variant)[::-1, steps]
            panel.plot(
                *made,
                color=colour(variant.predictor),
                linewidth=size / 6 + 0.3,
                label=label(variant),
            )
        panel.plot(*track.truth[::-1, steps], color=RECORDED, linewidth=1.2, label="recorded")
        panel.set(xlabel=_ALONG, ylabel=_ACROSS)
    whole.axvspan(*track.truth[1, zoom][[0, -1]], color="#F0E442", alpha=0.25, linewidth=0)
    close.set_title(f"the marked {width * track.step_s:g} s", fontsize=10)
    return picture(figure, "trajectory", "One-step forecasts. The lateral axis is stretched.")


def errors(track: Replay, variants: list[Variant]) -> Picture:
    figure, axes = panels(
        f"One-step error over time: {track.track_id}", rows=2, height=4.6, sharex=True
    )
    for axis, (panel, name) in enumerate(zip(axes, ("lateral", "longitudinal"), strict=True)):
        noise = (track.local - track.truth)[axis]
        panel.plot(track.time_s, noise, ".", color=OBSERVED, markersize=2, label="local sensor")
        for variant in variants:
            miss = (track.one_step(variant) - track.truth)[axis]
            panel.plot(
                track.time_s,
                miss,
                color=colour(variant.predictor),
                linewidth=0.8,
                label=label(variant),
            )
        panel.axhline(0, color=RECORDED, linewidth=0.8)
        panel.set_ylabel(f"{name} error (m)")
    axes[1].set_xlabel("time on track (s)")
    return picture(figure, "errors", "Forecast less recorded position.")


def regions(track: Replay, variants: list[Variant]) -> Picture:
    steps = np.array([n for n in track.horizon_steps if track.warmup + n < len(track.time_s)])
    last = len(track.time_s) - 1 - steps[-1]
    instants = np.unique(np.linspace(track.warmup, last, 2 * _INSTANTS + 1)[1::2].astype(int))
    title = f"Forecasts up to {steps[-1] * track.step_s:g} s ahead: {track.track_id}"
    figure, axes = panels(title, rows=len(instants), height=1 + 1.8 * len(instants))
    outlined = [variant for variant in variants if variant in track.semi_axes][-1:]
    for panel, now in zip(axes, instants, strict=True):
        for variant in variants:
            made, shade = (
                track.forecasts[variant][: len(steps), ::-1, now],
                colour(variant.predictor),
            )
            panel.plot(*made.T, "o-", color=shade, markersize=4, linewidth=1, label=label(variant))
            if variant in outlined:
                for centre, (across, along) in zip(
                    made, track.semi_axes[variant][..., now], strict=False
                ):
                    region = Ellipse(
                        centre,
                        2 * along,
                        2 * across,
                        color=shade,
                        alpha=0.13,
                        label="its 90% region",
                    )
                    panel.add_patch(region)
        past = track.truth[::-1, max(0, now - track.warmup) : now + steps[-1] + 1]
        panel.plot(*past, color=RECORDED, linewidth=1)
        panel.plot(*track.truth[::-1, now + steps], "x", color=RECORDED, label="recorded")
        panel.set_title(f"made at {track.time_s[now]:g} s", fontsize=10)
        panel.set_ylabel(_ACROSS)
    axes[-1].set_xlabel(_ALONG)
    return picture(
        figure, "regions", "A dot for each horizon, and a cross where the vehicle then was."
    )
