"""What `cofilter predict` found, in words and tables."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlencode

import numpy as np

from cofilter.drives.figures import drawn_first, log_charts
from cofilter.drives.outcome import LogOutcome
from cofilter.drives.sensor_errors import ALL_HELD, MOSTLY_HELD
from cofilter.drives.settings import PredictSettings
from cofilter.reports.answer import WORTHWHILE_GAIN
from cofilter.reports.documents.document import Document, Table, gain_text, plotly_script, shown

_MOST_PERIODS, _MOST_FINDINGS, _MOST_VEHICLES, _ALL_POINTS = 4, 40, 500, 30_000


def log_page(
    name: str, outcome: LogOutcome, settings: PredictSettings, notes: list[str]
) -> Document:
    found = outcome.found
    page = Document(name, _by_rows(found) if outcome.course is None else _by_time(found, settings))
    if truth := found.get("truth"):
        page.answer.insert(int(outcome.course is None), _measured(truth, settings))
    twice = (
        f" Received twice: {found.get('duplicate_messages'):,}."
        if found.get("duplicate_messages")
        else ""
    )
    page.notes = [
        f"{found['forecasts']:,} forecasts in {found['groups']:,} series "
        f"({found['groups_too_short']:,} too short). Messages lost: "
        f"{found['lost_messages']:,}.{twice}",
        *found.get("chosen", ()),
        *notes,
    ]
    page.tables = [_findings(found)] if found["findings"] else []
    if outcome.course is not None:
        page.answer.insert(0 if found["findings"] else len(page.answer), _count_of(found))
        page.tables += [
            *([_horizons(found)] if len(found["horizons"]) > 1 else []),
            _sensors(found),
        ]
        if "externals" in found:
            page.answer += _on_several(found)
            page.tables.insert(bool(found["findings"]), _externals(found))
            page.notes.insert(
                0, f"The figures, latency and losses are those of {found['drawn_sensor']}."
            )
        else:
            page.notes[:0] = _on_sensors(found, settings)
        course = outcome.course
        own = course[course.series == drawn_first(course, found["findings"])[0]]
        page.charts = log_charts(own, found["findings"])
        if len(found["vehicles"]) > 1:
            page.tables.append(_vehicles(found))
            page.charts = [
                replace(c, title=f"{c.title}: vehicle {own.group.iloc[0]}") for c in page.charts
            ]
    return page


def log_html(page: Document, outcome: LogOutcome) -> str:
    """With several vehicles, the page holds each one's charts, which the browser draws."""
    found, course = outcome.found, outcome.course
    first = int(bool(found["findings"]))  # Faults come before the answer.
    if course is None or len(found["vehicles"]) < 2:
        return page.html(first=first)
    listed = {row["group"] for row in _listed(found)}
    points, vehicles = min(1000, max(40, _ALL_POINTS // len(listed))), []
    for name, own in course[course.group.isin(listed)].groupby("group"):
        charts = [chart.to_json(digits=2) for chart in log_charts(own, found["findings"], points)]
        texts = [row["text"] for row in found["findings"] if row["group"] == name]
        vehicles.append([str(name), {"charts": charts, "findings": texts}])
    return page.html("log.html", first=first, vehicles=vehicles, plotly=plotly_script())


def _listed(found: dict[str, Any]) -> list[dict[str, Any]]:
    return sorted(found["vehicles"], key=lambda row: not row["findings"])[:_MOST_VEHICLES]


def _vehicles(found: dict[str, Any]) -> Table:
    header = ["vehicle", "faults", "estimated RMSE (m)", "estimated alone (m)", "estimated gain"]
    header += ["measured RMSE (m)", "measured alone (m)", "measured gain"] * ("truth" in found)
    rows = [
        [str(row["group"]), ", ".join(row["findings"]).replace("_", " ") or "none", *_cells(row)]
        + (_cells(row["truth"]) if "truth" in row else [])
        for row in _listed(found)
    ]
    note = "One step ahead. On the page, a vehicle's name opens its figures."
    note += f" These are {len(rows):,} of {len(found['vehicles']):,}. --json gives all." * (
        len(rows) < len(found["vehicles"])
    )
    return Table(
        "Vehicles",
        header,
        rows,
        2,
        note,
        links=[f"#{urlencode({'vehicle': row[0]})}" for row in rows],
    )


def _cells(scores: dict[str, Any]) -> list[str]:
    gain = shown(scores["gain"], ".1%") or "unknown"
    return [shown(scores["rmse_m"]), shown(scores["rmse_local_m"]), gain]


def _gain(scores: dict[str, Any]) -> str:
    return gain_text(SimpleNamespace(**scores), "95% interval ")


def _errors(scores: dict[str, Any]) -> str:
    heard, alone = scores["rmse_m"], scores["rmse_local_m"]
    return f"{heard:.3g} m with the external sensor, and {alone:.3g} m without"


def _measured(truth: dict[str, Any], settings: PredictSettings) -> str:
    columns = ", ".join(settings.truth or ())
    said = f"Measured against {columns}: an RMSE of {_errors(truth)}, a gain of {_gain(truth)}."
    if "median_m" in truth:
        median, p95 = truth["median_m"], truth["p95_m"]
        said += f" The median is {median:.3g} m, and the 95th percentile {p95:.3g} m."
    if unmade := truth.get("rows_without_forecast"):
        said += f" {unmade:,} row(s) with a reference have no forecast, as in a warm-up."
    return said


def _count_of(found: dict[str, Any]) -> str:
    kinds = dict.fromkeys(row["kind"].replace("_", " ") for row in found["findings"])
    said = f"Faults found: {', '.join(kinds)}." if kinds else "No fault was found in the log."
    if found["held_back"]:
        said += (
            f" The sensors disagreed, so {max(found['held_back'], 0.001):.1%} of the forecasts "
            f"follow the {found['trust']} sensor alone. The gain is of the forecasts as given."
        )
    return said


def _findings(found: dict[str, Any]) -> Table:
    findings = found["findings"]
    listed = sorted(findings, key=lambda f: f["kind"] != "disagreement")[:_MOST_FINDINGS]

    def when(periods: list[tuple[float, float]]) -> str:
        listed = [
            f"{a:.1f}" + (f" to {b:.1f}" if b > a else "") for a, b in periods[:_MOST_PERIODS]
        ]
        more = f" and {len(periods) - _MOST_PERIODS:,} more" if len(periods) > _MOST_PERIODS else ""
        return ", ".join(listed) + more or "throughout"

    rows = [
        [
            f["kind"].replace("_", " "),
            str(f["group"]) if f["group"] is not None else "all",
            f["text"],
            when(f["periods"]),
            f["flag"] or "",
        ]
        for f in listed
    ]
    header = ["fault", "vehicle", "what was found", "when (s from the start)", "state it with"]
    if all(f["group"] is None for f in findings):
        header, *rows = ([row[0], *row[2:]] for row in (header, *rows))
    more = f"These are {len(rows)} of {len(findings):,}. --json gives all." * (
        len(rows) < len(findings)
    )
    links = [
        f"#{urlencode({'vehicle': f['group']})}"
        if f["group"] is not None and len(found.get("vehicles", ())) > 1
        else "#chart-disagreement" * bool(found.get("external_samples") and "horizons" in found)
        for f in listed
    ]
    return Table("Findings", header, rows, len(header), more, links=links)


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
    ahead = f"{found['step_s']:g} s ahead"
    if found["held_back"] > ALL_HELD:
        verdict = (
            "There is no gain to tell, as the sensors disagree and the forecasts were held back "
            "throughout. If they do not measure the same position, give --predictor cofilter "
            "and --delay."
        )
    elif not shown(found["gain"]) and "truth" in found:
        verdict = "Without the reference, this log would not have shown the gain."
    elif not shown(found["gain"]):
        verdict = (
            "This log cannot tell what the external sensor is worth. The sensors disagree, and it "
            "does not show which of them is right. A longer drive, a reference for --truth, or a "
            "third sensor would settle it."
        )
    elif found["gain"] < WORTHWHILE_GAIN:
        verdict = f"The external sensor did not help. Its estimated gain {ahead} is {_gain(found)}."
    else:
        doubt = " That may be chance." if found["gain_low"] <= 0 else ""
        verdict = (
            f"The external sensor saves an estimated {_gain(found)} of the error {ahead}.{doubt}"
        )
    if found["held_back"] > MOSTLY_HELD:
        floor = (
            f"The true errors may be far larger: the {found['trust']} sensor was mostly alone, and "
            "its drift then looks like motion."
        )
    elif settings.shared_error:
        floor = f"That counts the {settings.shared_error:g} m that both sensors share."
    else:
        floor = (
            "That is a floor, since an error that both sensors share looks like motion. If you "
            "know of one, give --shared-error."
        )
    sentences = [verdict, f"Estimated without ground truth, the RMSE is {_errors(found)}. {floor}"]
    steady = found["outside_local_outages"]
    if 0 < steady["forecasts"] < 0.995 * found["forecasts"]:
        share = 1 - steady["forecasts"] / found["forecasts"]
        sentences.append(
            f"For {share:.0%} of the forecasts, the local sensor was silent or had only just come "
            f"back. The others have {_errors(steady)}."
        )
    return sentences


def _on_sensors(found: dict[str, Any], settings: PredictSettings) -> list[str]:
    names = {"local": ", ".join(settings.local), "external": ", ".join(settings.external)}
    error, worse, latency = found["sensor_error_m"], found["worse_sensor"], found["latency_s"]
    sentences = []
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
            f"In the samples that were used, the sensors disagree by {apart['rms_m']:.2g} m RMS, "
            f"and by {mean:.2g} m in the mean. Of that mean, {own:.2g} m is charged to the local "
            f"sensor and {other:.2g} m to the external one. A log cannot show which sensor has a "
            f"constant offset, so it is charged to the {untrusted} sensor, unless you give "
            f"--trust {untrusted}.",
        ]
    if found["external_samples"]:
        sentences.append(
            f"Latency, {found['latency_is']}: {1000 * latency['median']:.0f} ms"
            + (
                f" in the median, and {1000 * latency['longest']:.0f} ms at most"
                if settings.arrival
                else ""
            )
            + "."
        )
    return sentences


def _on_several(found: dict[str, Any]) -> list[str]:
    if len(found["externals"]) < 2:
        return []
    said = [f"These figures are for the {len(found['externals'])} external sensors together."]
    if worst := found["worse_sensor"]:
        error_m = found["sensor_error_m"][worst]
        cure = f" State that with --local-error {error_m:.2g}." * (
            worst == "local" and bool(found["held_back"])
        )
        said.append(f"The sensor that errs most is {worst}, by about {error_m:.2g} m.{cure}")
    return [" ".join(said)]


def _externals(found: dict[str, Any]) -> Table:
    header = ["sensor", "measures", "error", "steps seen", "set aside", "estimated gain"]
    rows = [
        [
            row["name"],
            row["measures"],
            f"{row['error_m']:.2g} m" + "/s" * (row["measures"] == "velocity"),
            f"{row['seen']:.0%}",
            f"{row['held_back']:.0%}",
            shown(row["gain"], ".1%") or "unknown",
            *([shown(row["measured_gain"], ".1%")] if "truth" in found else []),
        ]
        for row in found["externals"]
    ]
    note = (
        "A sensor's gain is the share of the one-step error that it saves beside all the others. "
        f"The local sensor errs by about {found['sensor_error_m']['local']:.2g} m."
    )
    return Table(
        "The external sensors", header + ["measured gain"] * ("truth" in found), rows, 2, note
    )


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
    return Table("The sensors, estimated", header, rows, 2, "The sizes are standard deviations.")


def _horizons(found: dict[str, Any]) -> Table:
    header = ["ahead", "estimated", "without external", "gain"]
    header += ["measured", "without external", "gain", "in 90% region"] if "truth" in found else []
    rows = [
        [f"{row['horizon_s']:g} s", *_cells(row)]
        + (
            [*_cells(row["truth"]), shown(row["truth"].get("coverage_90"), ".0%")]
            if "truth" in row
            else []
        )
        for row in found["horizons"]
    ]
    return Table("RMSE (m) by horizon", header, rows)
