"""Where the external sensor stops paying, over a grid of links."""

import pandas as pd

from cofilter.documents.charts import Chart
from cofilter.documents.document import Document, Table, shown
from cofilter.evaluation import answer
from cofilter.evaluation.results import Run
from cofilter.reports.run_figures import gain_by_delay, gain_panels
from cofilter.reports.study import Study
from cofilter.support.progress import counted
from cofilter.support.storage import records

_LINK = {
    "noise_var": "noise",
    "external_noise_var": "external noise",
    "loss": "loss",
    "penetration": "penetration",
}
_KEYS = ["predictor", "beta", "delay", "horizon_s"]


def sweep_study(runs: list[Run]) -> Study:
    """Seeds are averaged. An interval spans those of all seeds."""
    first, step_s = runs[0], runs[0].about["data"]["step_s"]
    every = pd.concat(
        run.summary.assign(**{key: run.about["settings"].get(key, 1.0) for key in (*_LINK, "seed")})
        for run in runs
    )
    gains = every[every.gain.notna()]
    links, main = _by_link(gains, list(_LINK)), answer.focus(first)
    delays, seeds = sorted(gains.delay.unique()), counted(every.seed.nunique(), "seed")
    rows, sentences, metrics = [], [], []
    for name, link in links.items():
        near = link[link.horizon_s == link.horizon_s.min()]
        for _, line in near.groupby(["predictor", "beta"], dropna=False, sort=False):
            who = answer.label(line.assign(delay=None).iloc[0], first)
            rows.append([who, name or "as set", *(shown(gain, ".1%") for gain in line.gain)])
            series = "/".join(["gain_by_delay", who, *[name] * bool(name)]).replace(",", "")
            metrics += [(series, row.gain, int(row.delay)) for row in line.itertuples()]
            speaks = line.predictor.iloc[0] == main.predictor and line.beta.fillna(0).iloc[0] == (
                main.beta or 0
            )
            if speaks and (line.penetration.iloc[0] == gains.penetration.max()):
                sentences.append(f"With {name or 'this link'}, {who} {answer.reach(line, step_s)}.")
    header = ["predictor", "link", *(f"{delay * step_s:g} s late" for delay in delays)]
    note = f"RMSE saved over the same method without external data; mean of {seeds}."
    notes = [
        f"What follows is of the sweep's first run, {first.folder.name}.",
        *answer.caveats(first),
        *answer.overview(first).notes,
    ]
    page = Document(
        f"Sweep of {answer.scope(first)}",
        sentences,
        [Table("One-step gain by delay", header, rows, 2, note)],
        notes=notes + answer.credit(first.about["data"]),
    )
    study = Study(page, {"summary": records(every)}, metrics)
    if gains.penetration.nunique() > 1:
        _add_penetration(study, gains[gains.delay == delays[0]], first)
        links = _by_link(gains[gains.penetration == gains.penetration.max()], list(_LINK))
    if len(delays) > 1 or not page.charts:
        page.charts.append(gain_by_delay(links, first.methods, step_s, answer.scope(first)))
    return study


def _by_link(gains: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
    varied = [key for key in keys if gains[key].nunique() > 1]
    return {
        ", ".join(f"{_LINK[key]} {rows[key].iloc[0]:g}" for key in varied): rows.groupby(
            [*_KEYS, "penetration"], dropna=False, sort=False, as_index=False
        ).agg({"gain": "mean", "gain_low": "min", "gain_high": "max"})
        for _, rows in gains.groupby(keys)
    }


def _add_penetration(study: Study, gains: pd.DataFrame, first: Run) -> None:
    links = _by_link(gains, [key for key in _LINK if key != "penetration"])
    links = {name: link.assign(percent=100 * link.penetration) for name, link in links.items()}
    panels = gain_panels(
        links, first.methods, "percent", "connected (% of the vehicles in the data)"
    )
    caption = (
        "The share is of the vehicles in the data, which may be only a part of the road's. "
        "Bars are 95% intervals."
    )
    title = f"Gain against the share of connected vehicles: {answer.scope(first)}"
    study.page.charts.append(Chart("gain_by_penetration", title, caption, panels))
    rows, sentences, far_s = [], [], gains.horizon_s.max()
    for name, link in links.items():
        far = link[link.horizon_s == far_s].pivot_table("gain", "predictor", "percent", sort=False)
        far = far.sort_index(axis=1)
        for who, line in far.iterrows():
            rows.append([str(who), name or "as set", *(shown(gain, ".1%") for gain in line)])
            series = "/".join(["gain_by_penetration", str(who), *[name] * bool(name)]).replace(
                ",", ""
            )
            study.metrics.extend((series, gain, round(percent)) for percent, gain in line.items())
        best = far.loc[far.iloc[:, -1].idxmax()]
        shares = ", ".join(
            f"{shown(gain, '.1%')} at {percent:g}%" for percent, gain in best.items()
        )
        sentences.append(
            f"{f'With {name}, ' * bool(name)}{far_s:g} s ahead, {best.name} gains {shares} of the "
            "vehicles in the data connected."
        )
    header = ["predictor", "link", *(f"{percent:g}%" for percent in far)]
    study.page.answer[:0] = sentences
    study.page.details, study.page.tables = (
        study.page.tables,
        [
            Table(
                f"Gain {far_s:g} s ahead, by the share connected",
                header,
                rows,
                2,
                caption.split(" Bars")[0],
            )
        ],
    )
