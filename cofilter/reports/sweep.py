"""Where the external sensor stops paying, over a grid of links."""

from collections import defaultdict
from urllib.parse import quote

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.outcomes import focus, rows_of
from cofilter.evaluation.results import REPORT, Run
from cofilter.evaluation.wording import default_name, late_words
from cofilter.ingest.tracks.store import credit, marks_of
from cofilter.reports import answer
from cofilter.reports.documents.charts import Chart
from cofilter.reports.documents.document import Document, Table, shown
from cofilter.reports.run_figures import gain_by_delay, gain_panels
from cofilter.reports.study import Study, curve_name
from cofilter.reports.sweep_costs import benefit_by_load, warnings_table
from cofilter.settings import SWEPT, JobSettings
from cofilter.support.storage import records

_WORDS = {
    "noise_var": "noise",
    "external_noise_var": "external noise",
    "penetration": "connected share",
}
_LINK = {name: _WORDS.get(name, name.replace("_", " ")) for name in SWEPT if name != "seed"}
_SHARES = ("loss", "penetration")
_UNITS = {"range": "m", "bias": "m", "message_rate": "Hz", "warmup": "steps"}
_UNITS |= {name: "m²" for name in SWEPT if name.endswith("_var")}
_UNITS |= dict.fromkeys(
    (
        "delay",
        "drift_time",
        "external_drift_time",
        "lag",
        "jitter",
        "train_until",
        "conflict_ttc",
        "alarm_ttc",
    ),
    "s",
)
_KEYS = ["predictor", "inputs", "beta", "delay", "min_delay_s", "max_delay_s", "horizon_s"]


def sweep_study(runs: list[Run]) -> Study:
    """Seeds are averaged. An interval spans those of all seeds."""
    first, step_s = runs[0], runs[0].about["data"]["step_s"]
    each = (
        run.summary.assign(**{key: run.about["settings"].get(key) or 0 for key in (*_LINK, "seed")})
        for run in runs
    )
    every = pd.concat(each, ignore_index=True)
    gains = every[every.gain.notna()]
    links, main = _by_link(gains, list(_LINK)), focus(first)
    delays = sorted(gains.delay.unique())
    sentences, metrics = [], []
    for name, link in links.items():
        near = link[link.horizon_s == link.horizon_s.min()]
        for _, line in near.groupby(["predictor", "beta"], dropna=False, sort=False):
            who = answer.label(line.assign(delay=None).iloc[0], first)
            series = _series(curve_name("gain_by_delay", f"{delays[-1] * step_s:g}s"), who, name)
            metrics += [(series, row.gain, int(row.delay)) for row in line.itertuples()]
            speaks = line.predictor.iloc[0] == main.predictor and line.beta.fillna(0).iloc[0] == (
                main.beta or 0
            )
            if speaks and (line.penetration.iloc[0] == gains.penetration.max()):
                sentences.append(
                    f"{f'With {name}, the' if name else 'The'} external sensor "
                    f"{answer.reach(line)} ({who}, {line.horizon_s.iloc[0]:g} s ahead)."
                )
    varied = [key for key in (*_LINK, "seed") if every[key].nunique() > 1]
    ranking, first_of_all = _ranking(gains, main, [key for key in varied if key != "seed"], step_s)
    said = [answer.overview(run).notes[1:] for run in runs]
    notes = [answer.origin(first, varied), *answer.caveats(first)]
    notes += [note for note in said[0] if all(note in own for own in said)]
    page = Document(
        _title(first, varied, len(delays) > 1, every.seed.nunique()),
        first_of_all + sentences,
        [*ranking, *_by_horizon(links, first, every.seed.nunique()), _runs_table(runs, varied)],
        notes=notes + credit(first.about["data"]),
    )
    own = rows_of(gains, main)
    for seconds, ahead in {
        own.horizon_s.max(): f"_at_{own.horizon_s.max():g}s",
        own.horizon_s.min(): "",
    }.items():
        metrics += [
            (name + ahead, own[name][own.horizon_s == seconds].mean(), 0)
            for name in ("rmse_m", "gain")
        ]
    study = Study(page, {"summary": records(every)}, metrics)
    if first.about["conflicts"]:
        page.tables.insert(-1, warnings_table(_runs_by_link(runs, varied, "seed")))
        named = ({key: run.about["settings"].get(key) for key in varied} for run in runs)
        pairs = zip(named, runs, strict=True)
        study.findings["conflicts"] = [
            own | row for own, run in pairs for row in run.about["conflicts"]
        ]
    if "message_rate" in varied:
        by_link = _runs_by_link(runs, varied, "seed", "message_rate")
        page.charts.append(benefit_by_load(by_link, answer.scope(first)))
    if gains.penetration.nunique() > 1:
        _add_penetration(study, _soonest(gains), first)
        links = _by_link(gains[gains.penetration == gains.penetration.max()], list(_LINK))
    if gains["range"].nunique() > 1:
        page.charts.append(_gain_by_range(_soonest(gains), first))
    if len(delays) > 1 or not page.charts:
        page.charts.append(gain_by_delay(links, first.methods, step_s, answer.scope(first)))
    return study


def _title(first: Run, varied: list[str], has_delays: bool, seeds: int) -> str:
    data = first.about["data"]
    name = default_name(JobSettings(source=first.about["settings"]["source"]), marks_of(data))
    if varied == ["seed"]:
        return f"{name}, {seeds} seeds"
    words = [_LINK.get(key, key) for key in varied] + ["delay"] * has_delays
    return f"Sweep of {name}" + f" by {', '.join(words)}" * bool(words)


def _runs_by_link(runs: list[Run], varied: list[str], *but: str) -> dict[str, list[Run]]:
    found = defaultdict(list)
    for run in runs:
        values = ((key, run.about["settings"][key] or 0) for key in varied if key not in but)
        found[", ".join(f"{_LINK[key]} {value:g}" for key, value in values)].append(run)
    return found


def _soonest(gains: pd.DataFrame) -> pd.DataFrame:
    """Each predictor at its shortest delay."""
    return gains[gains.delay == gains.groupby("predictor").delay.transform("min")]


def _with_unit(key: str, value: float) -> str:
    return f"{100 * value:g}%" if key in _SHARES else f"{value:g} {_UNITS.get(key, '')}".strip()


def _ranking(
    gains: pd.DataFrame, main: Variant, varied: list[str], step_s: float
) -> tuple[list[Table], list[str]]:
    """The settings by how far each moves the gain, on average over the others; and a sentence."""
    own = gains[(gains.predictor == main.predictor) & (gains.beta.fillna(0) == (main.beta or 0))]
    own = own.assign(delay=(own.delay * step_s).round(6))
    tables, sentences, names = [], [], _LINK | {"delay": "delay"}
    keys = [key for key in ("delay", *varied) if own[key].nunique() > 1]
    for seconds in sorted({own.horizon_s.min(), own.horizon_s.max()}) if len(keys) > 1 else ():
        means = {key: own[own.horizon_s == seconds].groupby(key).gain.mean() for key in keys}
        rows = [
            [
                names[key],
                *(
                    f"{shown(gain[at], '.1%')} at {_with_unit(key, at)}"
                    for at in (gain.idxmax(), gain.idxmin())
                ),
                f"{100 * np.ptp(gain):.1f}",
            ]
            for key, gain in sorted(means.items(), key=lambda pair: -np.ptp(pair[1]))
        ]
        header = ["setting", "most gain", "least gain", "difference (points)"]
        note = f"For {main.predictor}. Each gain is the mean over the other settings' values."
        tables.append(Table(f"What matters most, {seconds:g} s ahead", header, rows, 1, note))
        sentences.append(
            f"Of the settings tried, the {rows[0][0]} matters most {seconds:g} s ahead: the gain "
            f"goes from {rows[0][1]} to {rows[0][2]}."
        )
    return tables, sentences[:1]


def _by_horizon(links: dict[str, pd.DataFrame], first: Run, seeds: int) -> list[Table]:
    """At each horizon that was asked for, or else at the nearest and the farthest."""
    every = pd.concat(link.assign(link=name or "as set") for name, link in links.items())
    every["late"] = [answer.lateness(row) for row in every.itertuples()]
    horizons, lates = sorted(every.horizon_s.unique()), every.sort_values("delay").late.unique()
    header = ["predictor", "inputs", "link", "RMSE (m)", *(f"gain, {late}" for late in lates)]
    note = "The RMSE is at the shortest delay. A gain is the share saved of that without messages."
    note += f" Each figure is the mean of {seeds} seeds, and ± their standard deviation." * (
        seeds > 1
    )

    def cell(mean: float, spread: float, style: str) -> str:
        return shown(mean, style) + f" ± {shown(spread, style)}" * (seeds > 1)

    def gains(line: pd.DataFrame) -> dict[str, str]:
        return {row.late: cell(row.gain, row.gain_spread, ".1%") for row in line.itertuples()}

    tables = []
    for seconds in (
        horizons if first.about["settings"]["horizon"] else sorted({horizons[0], horizons[-1]})
    ):
        lines = every[every.horizon_s == seconds].groupby(
            ["link", "predictor", "beta"], dropna=False, sort=False
        )
        rows = [
            [
                answer.label(line.assign(delay=None).iloc[0], first),
                line.inputs.iloc[0],
                line.link.iloc[0],
                cell(line.rmse_m.iloc[0], line.rmse_spread_m.iloc[0], ".3f"),
                *(gains(line).get(late, "") for late in lates),
            ]
            for _, line in lines
        ]
        tables.append(Table(f"Gain {seconds:g} s ahead, by delay", header, rows, 3, note))
    return tables


def _gain_by_range(gains: pd.DataFrame, first: Run) -> Chart:
    links = _by_link(gains, [key for key in _LINK if key != "range"])
    panels = gain_panels(links, first.methods, "range", "the external sensors' range (m)")
    title = f"Gain against range: {answer.scope(first)}"
    return Chart("gain_by_range", title, "Bars are 95% intervals.", panels)


def _runs_table(runs: list[Run], varied: list[str]) -> Table:
    names, main, rows = _LINK | {"seed": "seed"}, focus(runs[0]), []
    for run in runs:
        own = run.by_horizon(main).iloc[0]
        settings = (_with_unit(key, run.about["settings"][key] or 0) for key in varied)
        rows.append([run.folder.name, *settings, shown(own.rmse_m), shown(own.gain, ".1%")])
    pages = [f"../../runs/{quote(run.folder.name)}/{REPORT}" for run in runs]
    note = f"The result is of {answer.label(main, runs[0])}, one step ahead."
    header = ["run", *map(names.get, varied, varied), "RMSE (m)", "gain"]
    return Table("The runs", header, rows, note=note, links=pages)


def _series(curve: str, who: object, link: str) -> str:
    return "/".join(filter(None, [curve, str(who), link])).replace(",", "")


def _by_link(gains: pd.DataFrame, keys: list[str]) -> dict[str, pd.DataFrame]:
    varied = [key for key in keys if gains[key].nunique() > 1]
    return {
        ", ".join(f"{_LINK[key]} {rows[key].iloc[0]:g}" for key in varied): rows.groupby(
            [*_KEYS, "penetration", "range"], dropna=False, sort=False, as_index=False
        ).agg(
            gain=("gain", "mean"),
            gain_low=("gain_low", "min"),
            gain_high=("gain_high", "max"),
            gain_spread=("gain", "std"),
            rmse_m=("rmse_m", "mean"),
            rmse_spread_m=("rmse_m", "std"),
        )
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
    late = late_words(gains.min_delay_s.min(), gains.max_delay_s.max())
    for name, link in links.items():
        far = link[link.horizon_s == far_s].pivot_table("gain", "predictor", "percent", sort=False)
        far = far.sort_index(axis=1)
        for who, line in far.iterrows():
            rows.append([str(who), name or "as set", *(shown(gain, ".1%") for gain in line)])
            series = _series(curve_name("gain_by_penetration", f"{far.columns[-1]:g}"), who, name)
            study.metrics.extend((series, gain, round(percent)) for percent, gain in line.items())
        best = far.loc[far.iloc[:, -1].idxmax()]
        shares = ", and ".join(
            f"{shown(gain, '.1%')} if {percent:g}% are" for percent, gain in best.items()
        ).replace(" are", " of the vehicles are connected", 1)
        sentences.append(
            f"{f'With {name}, ' * bool(name)}{best.name} saves {shares} "
            f"({far_s:g} s ahead, {late})."
        )
    header = ["predictor", "link", *(f"{percent:g}%" for percent in far)]
    study.page.answer[:0] = sentences
    title = f"Gain {far_s:g} s ahead and {late}, by the share connected"
    study.page.tables.insert(0, Table(title, header, rows, 2, caption.split(" Bars")[0]))
