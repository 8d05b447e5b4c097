"""A sweep's collision warnings, and its benefit against the load on the channel."""

from collections.abc import Mapping

import pandas as pd

from cofilter.evaluation.conflicts.judging import FEWEST_CONFLICTS
from cofilter.evaluation.externals import LOAD_WORDS, load_kbit_s
from cofilter.evaluation.outcomes import focus
from cofilter.evaluation.results import Run
from cofilter.reports import answer, conflicts
from cofilter.reports.documents.charts import DASHES, Chart, Panel, Series
from cofilter.reports.documents.document import Table, shown


def load_of(run: Run) -> float:
    """In kbit/s, of all external sensors together."""
    each = zip(run.experiment.sensing.externals, run.about["externals"], strict=False)
    step_s = run.about["data"]["step_s"]
    return sum(load_kbit_s(one, row["messages_per_s"] or 0.0, step_s) for one, row in each)


def warnings_table(runs: Mapping[str, list[Run]]) -> Table:
    """`runs` are those of each link, one for each seed."""
    rows = []
    for link, own in runs.items():
        every = pd.concat(run.conflicts for run in own)
        means = every.groupby(["predictor", "inputs", "delay"], dropna=False, sort=False).mean()
        rows += [
            [
                answer.label(row, own[0]),
                row.inputs,
                link or "as set",
                conflicts.warned_text(row),
                shown(row.lead_s, ".1f"),
                shown(row.false_alarms_per_hour, ".0f"),
            ]
            for row in means.reset_index().itertuples()
        ]
    header = ["predictor", "inputs", "link", "warned", "lead (s)", "false alarms an hour"]
    note = (
        f"Below {FEWEST_CONFLICTS} conflicts, counts are given. Each run's page has the intervals."
    )
    return Table("Collision warnings", header, rows, 3, note)


def benefit_by_load(runs: Mapping[str, list[Run]], about: str) -> Chart:
    """`runs` are those of each link, which differ in their message rates and seeds."""
    first = next(iter(runs.values()))[0]
    main = conflicts.warner(first) if first.about["conflicts"] else focus(first)
    panels = {"RMSE saved (%)": list[Series]()}
    for number, (link, own) in enumerate(runs.items()):
        points = pd.DataFrame(
            {"load": load_of(run), "RMSE saved (%)": 100 * run.by_horizon(main).gain.iloc[0]}
            | {"rate": run.about["settings"]["message_rate"] or 0}
            | (
                {"false alarms an hour": conflicts.row_of(run, main).false_alarms_per_hour}
                if run.about["conflicts"]
                else {}
            )
            for run in own
        )
        means = points.groupby("rate").mean().sort_values("load")
        for name in means.columns.drop("load"):
            style = main.method.colour, DASHES[number % len(DASHES)], "o"
            line = Series(link or main.predictor, means.load, means[name], *style)
            panels.setdefault(name, []).append(line)
    drawn = [Panel("load (kbit/s)", name, series, zero=True) for name, series in panels.items()]
    caption = f"Of {answer.label(main, first)}, with a dot for each message rate.{LOAD_WORDS}"
    return Chart("benefit_by_load", f"Benefit against load: {about}", caption, drawn)
