"""Where the external sensor stops paying, over a grid of links."""

from dataclasses import replace

import pandas as pd

from cofilter.evaluation.results import Run
from cofilter.progress import counted
from cofilter.reports import answer
from cofilter.reports.document import Document, Table, shown
from cofilter.reports.run_figures import gain_by_delay
from cofilter.reports.study import Study
from cofilter.storage import records

_LINK = {"noise_var": "noise", "external_noise_var": "external noise", "loss": "loss"}


def sweep_study(runs: list[Run]) -> Study:
    """Seeds are averaged. An interval spans those of all seeds."""
    every = pd.concat(
        run.summary.assign(**{key: run.about["settings"][key] for key in (*_LINK, "seed")})
        for run in runs
    )
    varied = [key for key in _LINK if every[key].nunique() > 1]
    links = {
        ", ".join(f"{_LINK[key]} {rows[key].iloc[0]:g}" for key in varied): rows.groupby(
            ["predictor", "beta", "delay", "horizon_s"], dropna=False, sort=False, as_index=False
        ).agg({"gain": "mean", "gain_low": "min", "gain_high": "max"})
        for _, rows in every.groupby(list(_LINK))
    }
    delays = sorted(every.delay.dropna().unique())
    rows, sentences, metrics = [], [], []
    for name, link in links.items():
        near = link[(link.horizon_s == link.horizon_s.min()) & link.delay.notna()]
        for _, line in near.groupby(["predictor", "beta"], dropna=False, sort=False):
            who = answer.label(line.assign(delay=None).iloc[0])
            rows.append([who, name or "as set", *(shown(gain, ".1%") for gain in line.gain)])
            series = "/".join(["gain_by_delay", who, *[name] * bool(name)]).replace(",", "")
            metrics += [(series, row.gain, int(row.delay)) for row in line.itertuples()]
            if who == answer.label(replace(answer.focus(runs[0]), delay=None)):
                reach = answer.reach(line, runs[0].about["data"]["step_s"])
                sentences.append(f"With {name or 'this link'}, {who} {reach}.")
    seeds = counted(every.seed.nunique(), "seed")
    page = Document(
        f"Sweep of {answer.scope(runs[0])}",
        sentences,
        [
            Table(
                "One-step gain by delay", ["predictor", "link", *map(str, delays)], rows, 2,
                f"RMSE saved over the same method without external data; mean of {seeds}.",
            )
        ],
        [gain_by_delay(links, answer.scope(runs[0]))],
        answer.overview(runs[0]).notes + answer.credit(runs[0].about["data"]),
    )  # fmt: skip
    return Study(page, {"summary": records(every)}, metrics)
