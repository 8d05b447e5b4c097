"""What `cofilter predict` found, in words, tables and plots."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from cofilter.documents.charts import RECORDED, Chart, Panel, Series
from cofilter.documents.document import Document, Table, gain_text, shown
from cofilter.logs.outcome import Outcome
from cofilter.settings import PredictSettings

_LOCAL, _EXTERNAL, _MOST_STEPS = "#E69F00", "#0072B2", 3000


def log_page(name: str, outcome: Outcome, settings: PredictSettings, notes: list[str]) -> Document:
    found = outcome.found
    page = Document(name, _by_rows(found) if outcome.course is None else _by_time(found, settings))
    if truth := found.get("truth"):
        page.answer.insert(
            1, f"Measured against {', '.join(settings.truth or ())}: {_errors(truth)}"
        )
    page.notes = [
        f"{found['forecasts']:,} forecasts in {found['groups']:,} series "
        f"({found['groups_too_short']:,} too short). Messages lost: {found['lost_messages']:,}.",
        *notes,
    ]
    if outcome.course is not None:
        page.tables = [_sensors(found), *[_horizons(found)] * (len(found["horizons"]) > 1)]
        page.charts = _charts(outcome.course)
    return page


def _gain(scores: dict[str, Any]) -> str:
    return gain_text(SimpleNamespace(**scores), "95% interval ")


def _errors(scores: dict[str, Any]) -> str:
    return (
        f"{scores['rmse_m']:.3g} m from the vehicle with the external sensor, and "
        f"{scores['rmse_local_m']:.3g} m without: a gain of {_gain(scores)}."
    )


def _by_rows(found: dict[str, Any]) -> list[str]:
    interval = ""
    if np.isfinite(found["gain_low"]):
        bounds = f"{found['gain_low']:z.1%} to {found['gain_high']:z.1%}"
        interval = f" (95% interval {bounds}, over {found['resampled']})"
    return [
        f"Gain over the local predictor: {found['gain']:z.1%} of the RMSE{interval}.",
        f"Mean squared error against the local sensor: {found['mse']:.5g} with the external "
        f"sensor at delay {found['delay']}, and {found['mse_local']:.5g} without.",
    ]


def _by_time(found: dict[str, Any], settings: PredictSettings) -> list[str]:
    names = {"local": ", ".join(settings.local), "external": ", ".join(settings.external)}
    error, worse, latency = found["sensor_error_m"], found["worse_sensor"], found["latency_s"]
    sentences = [
        f"Estimated, without ground truth: {found['step_s']:g} s ahead, forecasts are "
        f"{_errors(found)}"
    ]
    steady = found["outside_local_outages"]
    if 0 < steady["forecasts"] < 0.995 * found["forecasts"]:
        share = 1 - steady["forecasts"] / found["forecasts"]
        sentences.append(
            f"For {share:.0%} of them, the local sensor had been silent for over 1 s. The "
            "others are " + _errors(steady)
        )
    if apart := found["disagreement"]:
        mean, own, other = (
            np.linalg.norm(apart[f"{n}_m"])
            for n in ("mean", "charged_to_local", "charged_to_external")
        )
        untrusted = "external" if found["trust"] == "local" else "local"
        sentences += [
            (
                f"The {worse} sensor ({names[worse]}) is the one that errs most"
                if worse
                else "The sensors err alike"
            )
            + f": by an estimated {error['local']:.2g} m for the local one, and "
            f"{error['external']:.2g} m for the external one.",
            f"Measured: they disagree by {apart['rms_m']:.2g} m RMS, and by {mean:.2g} m in "
            "the mean. "
            f"Of that mean, {own:.2g} m is charged to the local sensor and {other:.2g} m to the "
            f"external one. No log can tell whose a constant offset is: it goes to the {untrusted} "
            f"sensor, unless you give --trust {untrusted}.",
        ]
    if found["external_samples"]:
        sentences.append(
            f"Latency, {found['latency_is']}: {1000 * latency['median']:.0f} ms"
            + f" in the median, and {1000 * latency['longest']:.0f} ms at most"
            * bool(settings.arrival)
            + "."
        )
    return sentences


def _sensors(found: dict[str, Any]) -> Table:
    def size(variance: float | None) -> str:
        return "" if variance is None else f"{variance**0.5:.3f}"

    rows = [
        [
            row["sensor"], row["axis"], size(row["noise_var"]), size(row["drift_var"]),
            shown(row["drift_time_s"] if (row["drift_var"] or 0) > 1e-4 else None, ".3g"),
            size(row["offset_var"]),
        ]
        for row in found["sensors"]
    ]  # fmt: skip
    header = ["sensor", "axis", "white noise (m)", "drift (m)", "drift's time (s)", "offset (m)"]
    return Table("The sensors, estimated", header, rows, 2, "Standard deviations.")


def _horizons(found: dict[str, Any]) -> Table:
    def cells(scores: dict[str, Any]) -> list[str]:
        return [
            shown(scores["rmse_m"]),
            shown(scores["rmse_local_m"]),
            shown(scores["gain"], ".1%"),
        ]

    header = ["ahead", "estimated", "without external", "gain"]
    header += ["measured", "without external", "gain", "in 90% region"] * ("truth" in found)
    rows = [
        [f"{row['horizon_s']:g} s", *cells(row)]
        + (
            [*cells(row["truth"]), shown(row["truth"].get("coverage_90"), ".0%")]
            if "truth" in row
            else []
        )
        for row in found["horizons"]
    ]
    return Table("RMSE (m) by horizon", header, rows)


def _charts(course: pd.DataFrame) -> list[Chart]:
    """Of the track in which the sensors overlap most."""
    overlap = (course.local_0 + course.external_0).notna().groupby(course.track).sum()
    own = course[course.track == overlap.idxmax()]
    own = own[own.position_0.notna().cummax()].head(_MOST_STEPS)
    axes, time_s = own.filter(like="position_").shape[1], own.time_s - own.time_s.min()
    names = (
        ["across the road", "along the road"]
        if axes == 2
        else [f"axis {n + 1}" for n in range(axes)]
    )
    sensors = (("local", _LOCAL), ("external", _EXTERNAL))
    panels = []
    for axis, name in enumerate(names):
        region, where = own[f"region_{axis}"], own[f"position_{axis}"]
        series = [
            Series(
                "size of the 90% region",
                time_s,
                0 * region,
                "#555555",
                width=0.5,
                low=-region,
                high=region,
            )
        ]
        series += [
            Series(f"{n} sensor", time_s, own[f"{n}_{axis}"] - where, c, "", ".", 1.2)
            for n, c in sensors
        ]
        panels.append(Panel("time (s)", f"{name} (m)", series))
    caption = (
        "Each sample less the vehicle's estimated position, on the track where the sensors "
        "overlap most."
    )
    charts = [
        Chart("sensor_errors", "The sensors' estimated errors", caption, panels, stacked=True)
    ]
    if axes == 2:
        origin = own[["position_1", "position_0"]].iloc[0].to_numpy()

        def path(name: str, label: str, colour: str, **style: Any) -> Series:
            along, across = (own[[f"{name}_1", f"{name}_0"]].to_numpy() - origin).T
            return Series(label, along, across, colour, **style)

        series = [path(n, f"{n} sensor", c, dash="", mark=".", width=1.2) for n, c in sensors]
        series.append(path("position", "estimated position", RECORDED, width=1))
        panel = Panel(f"{names[1]} (m)", f"{names[0]} (m)", series)
        charts.append(Chart("path", "The same track", "The axes have different scales.", [panel]))
    return charts
