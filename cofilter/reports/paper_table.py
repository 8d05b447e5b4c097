"""One table for a paper: predictors by horizon, each paired with one reference."""

from contextlib import suppress
from typing import Any

import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.comparing import compare
from cofilter.evaluation.outcomes import focus
from cofilter.evaluation.results import Run
from cofilter.reports import answer
from cofilter.reports.documents.document import Table, shown

_NAMES = ["predictor", "inputs", "reference"]
_PAIRED = ["difference_m", "low_m", "high_m"]
# The numbers at each horizon, and what the CSV calls them.
_COLUMNS = {
    "rmse_m": "rmse",
    "spread_m": "rmse_sd",
    "difference_m": "difference",
    "low_m": "difference_low",
    "high_m": "difference_high",
}


def of_runs(runs: list[Run], reference: str | None) -> pd.DataFrame:
    """A row for each variant and horizon. Several runs differ in their seeds, and are averaged."""
    main = focus(runs[0])
    reference = reference or (main.baseline or main).name
    _check(reference, [name for v in runs[0].variants for name in (v.predictor, v.name)])
    parts = []
    for run, variant in ((one, variant) for one in runs for variant in one.variants):
        own = run.by_horizon(variant).assign(predictor=answer.label(variant, run))
        with suppress(InputError):  # The reference may lack this delay.
            paired = compare(run, variant.name, run, reference).drop_duplicates("horizon_s")
            if paired.difference_m.any():
                own = own.merge(paired[["horizon_s", *_PAIRED]], "left", "horizon_s")
        parts.append(
            own.assign(reference=reference).reindex(
                columns=[*_NAMES, "horizon_s", "rmse_m", *_PAIRED]
            )
        )
    by_row = pd.concat(parts).groupby([*_NAMES, "horizon_s"], sort=False)
    return by_row.mean().assign(spread_m=by_row.rmse_m.std()).reset_index()


def of_benchmark(about: dict[str, Any], reference: str | None) -> pd.DataFrame:
    summary, paired = (pd.DataFrame(about[key]) for key in ("summary", "paired"))
    reference = reference or summary.predictor[0]
    _check(reference, paired.reference.tolist())
    rows = summary.assign(reference=reference, spread_m=float("nan"))
    return rows.merge(paired, "left", ["predictor", "reference", "horizon_s"])


def _check(reference: str, names: list[str]) -> None:
    if reference not in names:
        raise InputError(
            f"There is no --reference {reference}. Choose from {', '.join(dict.fromkeys(names))}."
        )


def as_numbers(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each predictor, and a column for each number at each horizon."""
    columns = {
        f"{called}_at_{seconds:g}s_m": own.set_index(_NAMES)[name]
        for seconds, own in rows.groupby("horizon_s")
        for name, called in _COLUMNS.items()
        if rows[name].notna().any()
    }
    order = pd.MultiIndex.from_frame(rows[_NAMES].drop_duplicates())
    return pd.DataFrame({name: own.reindex(order) for name, own in columns.items()}).reset_index()


def as_table(rows: pd.DataFrame) -> Table:
    horizons, cells = sorted(rows.horizon_s.unique()), []
    for (name, inputs, _), own in rows.groupby(_NAMES, sort=False):
        errors = {
            row.horizon_s: shown(row.rmse_m) + f" ± {row.spread_m:.3f}" * bool(shown(row.spread_m))
            for row in own.itertuples()
        }
        last = own.iloc[-1]
        interval = f" ({last.low_m:z.3f} to {last.high_m:z.3f})" * bool(shown(last.low_m))
        cells.append(
            [
                name,
                inputs,
                *(errors.get(s, "") for s in horizons),
                shown(last.difference_m) + interval,
            ]
        )
    reference = rows.reference.iloc[0]
    header = [
        "predictor",
        "inputs",
        *(f"{s:g} s" for s in horizons),
        f"less {reference} (95% interval)",
    ]
    note = (
        f"The last column is the RMSE less that of {reference} on the same samples, at the row's "
        "longest horizon. Its interval resamples tracks and blocks of time."
    )
    note += (
        " Figures are means over seeds, and ± is their standard deviation."
        * rows.spread_m.notna().any().item()
    )
    return Table("RMSE (m) by predictor and horizon", header, cells, 2, note)
