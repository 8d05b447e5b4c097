"""The tables of a run that lie below its answer."""

from typing import Any

from cofilter.evaluation.metrics import METRICS
from cofilter.evaluation.outcomes import focus, rows_of
from cofilter.evaluation.results import Run, saved_model
from cofilter.evaluation.wording import setting_text
from cofilter.reports.answer import headliners, label
from cofilter.reports.documents.document import Table, gain_text, shown


def run_details(run: Run) -> list[Table]:
    tables = [_situations(run), _sensors(run), _all_metrics(run)]
    return [table for table in tables if table.rows]


def _situations(run: Run) -> Table:
    rows = []
    for variant in headliners(run) if len(run.situations) else ():
        own = rows_of(run.situations, variant)
        rows += [
            [
                row.situation, label(row, run), run.experiment.inputs(variant.method),
                f"{row.horizon_s:g}", f"{row.forecasts:,}",
                f"{row.tracks:,}", shown(row.rmse_m), gain_text(row), shown(row.coverage_90, ".1%"),
            ]
            for row in own[own.horizon_s == own.horizon_s.max()].itertuples()
        ]  # fmt: skip
    header = ["situation", "predictor", "inputs", "horizon (s)", "forecasts", "tracks", "RMSE (m)"]
    return Table(
        "By situation",
        [*header, "gain (95% interval)", "in 90% region"],
        sorted(rows, key=lambda row: row[0]),
        3,
        "What the vehicle did in the 2 s before the forecast, by its recorded positions.",
    )


def _sensors(run: Run) -> Table:
    def beside(row: Any, name: str) -> str:
        estimated, true = (shown(getattr(row, prefix + name), ".3g") for prefix in ("", "true_"))
        return f"{estimated or '-'} ({true or '-'})"

    found = run.sensors_in_brief()
    columns = {"noise_var": "white noise (m²)", "drift_var": "drift (m²)"}
    columns |= {"drift_time_s": "drift's time (s)", "offset_var": "offset (m²)"}
    rows = [[r.sensor, r.axis, *(beside(r, name) for name in columns)] for r in found.itertuples()]
    note = (
        "Variances, as the fleet estimated them from the two streams. The true ones are in "
        "brackets."
    )
    return Table("Sensors", ["sensor", "axis", *columns.values()], rows, 2, note)


def _all_metrics(run: Run) -> Table:
    columns = {
        "horizon (s)": ("horizon_s", "g"),
        **{one.title: (name, one.style) for name, one in METRICS.items() if name in run.summary},
        "gaining": ("share_gaining", ".0%"),
        "in 90% region": ("coverage_90", ".1%"),
        "region (m²)": ("region_area_m2", ".2f"),
    }
    rows = [
        [
            label(row, run),
            row.inputs,
            *(shown(getattr(row, name), style) for name, style in columns.values()),
            gain_text(row),
        ]
        for row in run.summary.itertuples()
    ]
    return Table(
        "Every metric at every horizon",
        ["predictor", "inputs", *columns, "gain (95% interval)"],
        rows,
        2,
    )


def weight_tables(run: Run) -> list[Table]:
    """Of the widest model that the run saved."""
    if not (saved := saved_model(run, [*reversed(headliners(run)), focus(run)])):
        return []
    variant, table = saved[0], saved[1].weights()
    rows = [
        [*names, *map(shown, values)]
        for names, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    header = ["axis", "feature", *(f"{seconds:g} s" for seconds in table)]
    return [
        Table(
            f"Weights of {variant.name}",
            header,
            rows,
            2,
            "Metres of correction for a unit of each feature.",
        )
    ]


def settings_table(run: Run) -> Table:
    used = [
        [key, setting_text(v)]
        for key, v in run.about["settings"].items()
        if v not in (None, {}, [])
    ]
    used += [
        [source["name"], f"SHA-256 {source['sha256']}"] for source in run.about["data"]["sources"]
    ]
    return Table("Settings and sources", ["name", "value"], used, 2)
