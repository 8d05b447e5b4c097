"""What `cofilter compare` says."""

from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.comparing import compare, differing_settings
from cofilter.evaluation.results import Run, find_result
from cofilter.evaluation.wording import setting_text
from cofilter.reports import answer
from cofilter.reports.documents.document import Document, Table, shown
from cofilter.reports.study import STUDY_FILE, runs_of
from cofilter.support.storage import records
from cofilter.workspace import RUN_FILE

_KEYS = ["a", "b", "inputs_a", "inputs_b", "late_a", "late_b", "delay", "horizon_s"]


def comparison(
    names: list[str], predictor: str | None, workspace: Path | None
) -> tuple[Document, dict[str, Any]]:
    """Of RUN A B, of RUN RUN, or of A B in the newest result. Returns the page and the JSON."""
    if len(names) not in (2, 3):
        raise InputError("Name a run and two of its predictors, or two runs.")
    if len(names) == 2 and not _are_predictors(names, workspace):
        first, second = (Run(find_result(name, workspace, {"runs": RUN_FILE})) for name in names)
        rows = compare(first, predictor, second, predictor)
        differing = differing_settings(first, second)
        called = [
            f"{rows[side][0]} in {run.folder.name}" for side, run in (("a", first), ("b", second))
        ]
    else:
        if predictor:
            raise InputError("--predictor is for two runs. Leave it out.")
        runs = _runs(names[0] if len(names) == 3 else None, workspace)
        first, called, differing = runs[0], names[-2:], {}
        rows = _over_seeds([compare(run, called[0], run, called[1]) for run in runs])
    notes = [
        f"{name} differs: {setting_text(one)} in A, and {setting_text(other)} in B."
        for name, (one, other) in differing.items()
    ]
    page = Document(
        "Comparison",
        [
            f"A is {called[0]}, and B is {called[1]}, on {answer.scope(first)}.",
            *_verdicts(rows),
            *_unlike(rows),
        ],
        [_table(rows)],
        notes=notes,
    )
    return page, {"comparison": records(rows), "settings": differing, "warnings": _unlike(rows)}


def _runs(wanted: str | None, workspace: Path | None) -> list[Run]:
    """One run, or those of a sweep over seeds."""
    folder = find_result(wanted, workspace, {"runs": RUN_FILE, "studies": STUDY_FILE})
    if (folder / RUN_FILE).exists():
        return [Run(folder)]
    runs = [*map(Run, runs_of(folder))]
    if not runs or any(differing_settings(runs[0], run).keys() - {"seed"} for run in runs):
        raise InputError(
            f"{folder.name} is no run, and no sweep over seeds alone. Name one of its runs."
        )
    return runs


def _are_predictors(names: list[str], workspace: Path | None) -> bool:
    try:
        newest = Run(find_result(None, workspace, {"runs": RUN_FILE}))
    except InputError:
        return False
    return bool(set(names) & {name for v in newest.variants for name in (v.predictor, v.name)})


def _over_seeds(each: list[pd.DataFrame]) -> pd.DataFrame:
    if len(each) == 1:
        return each[0]
    by_row = pd.concat(each).groupby(_KEYS, dropna=False, sort=False)
    return by_row.mean().assign(spread_m=by_row.difference_m.std(), seeds=len(each)).reset_index()


def _verdicts(rows: pd.DataFrame) -> list[str]:
    first = rows[rows.delay.fillna(0) == rows.delay.fillna(0).min()]
    verdicts = []
    for row in first.iloc[sorted({0, len(first) - 1})].itertuples():
        who = "A" if row.high_m < 0 else "B" if row.low_m > 0 else ""
        said = (
            f"{who} is better by {abs(row.difference_m):.3g} m"
            if who
            else "neither is clearly better"
        )
        verdicts.append(f"At {row.horizon_s:g} s ahead, {said}.")
    return verdicts


def _unlike(rows: pd.DataFrame) -> list[str]:
    a, b = rows.inputs_a[0], rows.inputs_b[0]
    cure = " For a learner without the leader's messages, run with --leaders 0."
    return [
        f"Their inputs differ, which may explain the difference: A has {a}, and B has {b}."
        + cure * (("leader" in a) != ("leader" in b))
    ] * (a != b)


def _table(rows: pd.DataFrame) -> Table:
    header = [
        "delay",
        "ahead (s)",
        "A (m)",
        "B (m)",
        "A less B (m)",
        "95% interval",
        "A wins",
        "B wins",
    ]
    cells = [
        [
            ", ".join(dict.fromkeys(filter(None, (row.late_a, row.late_b)))),
            f"{row.horizon_s:g}",
            *map(shown, (row.rmse_a_m, row.rmse_b_m)),
            shown(row.difference_m, ".4f")
            + (f" ± {row.spread_m:.4f}" if "spread_m" in rows else ""),
            f"{row.low_m:z.4f} to {row.high_m:z.4f}" if shown(row.low_m) else "",
            *(f"{share:.0%}" for share in (row.wins, row.losses)),
        ]
        for row in rows.itertuples()
    ]
    note = (
        "The interval resamples tracks and blocks of time. A win is a track with the lower error."
    )
    if "seeds" in rows:
        note += f" Figures are means over {rows.seeds[0]} seeds, and ± is their standard deviation."
    return Table("RMSE on the rows that both forecast", header, cells, 0, note)
