"""A run's result in a few sentences and one table."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.externals import LOAD_WORDS, load_kbit_s
from cofilter.evaluation.mode_metrics import MODE_METRICS
from cofilter.evaluation.outcomes import Outcomes, at_shortest_delay, focus
from cofilter.evaluation.wording import late_words, link_words
from cofilter.ingest.tracks.store import INTERPOLATED, is_finer_than_recorded, marks_of
from cofilter.reports import conflicts
from cofilter.reports.documents.document import Document, Table, gain_text, shown
from cofilter.support.progress import counted
from cofilter.support.storage import records

WORTHWHILE_GAIN = 0.01
_MORE = {"traffic": "messages from all traffic ahead", "leaders": "messages from the vehicle ahead"}


def overview(run: Outcomes) -> Document:
    page = Document(run.about["name"], _sentences(run), [main_table(run)], notes=_notes(run))
    if run.about["conflicts"]:
        page.answer += conflicts.sentences(run)
        main = conflicts.warner(run)
        own = [v for v in run.variants if v.predictor == main.predictor or v == main.baseline]
        others = [v for v in headliners(run) if v.predictor != main.predictor]
        page.tables.append(conflicts.table(run, own + others))
    page.tables += [externals_table(run)] if run.experiment.sensing.has_units else []
    page.answer += caveats(run)
    page.details = _modes(run)
    return page


def findings(run: Outcomes) -> dict[str, Any]:
    """What --json prints."""
    keys = "tracks_scored tracks_too_short notes starved summary situations externals warnings"
    found = {name: run.about["data"][name] for name in ("tracks", "simulated")}
    found |= {key: run.about[key] for key in (*keys.split(), "conflicts")}
    return found | {"sensors": records(run.sensors)}


def large_figures(run: Outcomes) -> list[tuple[str, str]]:
    """The answer as three or four numbers, each with what it is."""
    main = focus(run)
    first, last = (run.by_horizon(main).iloc[place] for place in (0, -1))
    ahead = f"{first.horizon_s:g} s ahead"
    if not (main.baseline and shown(first.gain)):
        return [(f"{first.rmse_m:.3g} m", f"RMSE of {main.predictor}, {ahead}")]
    alone = run.by_horizon(main.baseline).rmse_m.iloc[0]
    found = [
        (
            shown(first.gain, ".1%"),
            f"of {main.predictor}'s error {ahead} is saved, {lateness(first)}",
        ),
        (f"{first.rmse_m:.3g} m", f"RMSE, against {alone:.3g} m with the local sensor alone"),
    ]
    for paper in (v for v in headliners(run) if v.predictor == "cofilter" and v != main):
        own = run.by_horizon(paper).iloc[0]
        against = f"{own.rmse_m:.3g} m against {own.rmse_m / (1 - own.gain):.3g} m"
        found.append((shown(own.gain, ".1%"), f"saved by the paper's co-Filter: {against}"))
    if run.about["conflicts"] and (warner := conflicts.warner(run)).baseline:
        own, base = (
            conflicts.row_of(run, v).false_alarms_per_hour for v in (warner, warner.baseline)
        )
        found.append((f"{own:.0f}", f"false alarms an hour, against {base:.0f} alone"))
    if last.horizon_s > first.horizon_s:
        found.append((shown(last.gain, ".1%"), f"of the error {last.horizon_s:g} s ahead is saved"))
    return found[:4]


def _modes(run: Outcomes) -> list[Table]:
    """A table for each number of modes, since more guesses always come nearer."""
    far = {v: run.by_horizon(v).iloc[-1] for v in run.variants}
    with_modes = [v for v in headliners(run) if far[v].get("modes", 1) > 1]
    tables = []
    for count in sorted({far[variant].modes for variant in with_modes}):
        rows = []
        for variant in (v for v in with_modes if far[v].modes == count):
            own, base = far[variant], far[variant.baseline or variant]
            is_fair = variant.baseline and base.modes == count
            rows.append(
                [
                    variant.predictor,
                    own.inputs,
                    *(shown(own[name], one.style) for name, one in MODE_METRICS.items()),
                    shown(own.region_area_m2, ",.0f"),
                    *(
                        shown(1 - own[n] / base[n], ".1%") if is_fair and base[n] else ""
                        for n in ("min_ade_m", "min_fde_m")
                    ),
                ]
            )
        header = [
            "predictor",
            "inputs",
            *(one.title for one in MODE_METRICS.values()),
            "ellipse, area (m²)",
            "gain, minADE",
            "gain, minFDE",
        ]
        note = (
            "The best of the futures is the one that ends nearest to the recorded position. A gain "
            "is over the same predictor with the local sensor alone, and as many futures. "
            "The mixture's region is the smallest that should hold 90%."
            + " Futures are scored once a second."
            * (run.about["mode_stride"] > 1)
        )
        tables.append(
            Table(f"The best of {count} futures, {own.horizon_s:g} s ahead", header, rows, 2, note)
        )
    return tables


def externals_table(run: Outcomes) -> Table:
    step_s = run.about["data"]["step_s"]
    found = run.externals.astype(
        {"gain": float, "gain_low": float, "gain_high": float, "messages_per_s": float}
    )
    rows = [
        [
            row.name,
            row.measures,
            f"{row.range_m:g} m" if pd.notna(row.range_m) else "everywhere",
            f"{row.delay * step_s:g} s" if pd.notna(row.delay) else "",
            f"{row.seen:.1%}",
            shown(row.messages_per_s, ",.0f"),
            shown(load_kbit_s(sensor, row.messages_per_s, step_s), ",.0f"),
            gain_text(row),
        ]
        for row, sensor in zip(found.itertuples(), run.experiment.sensing.externals, strict=False)
    ]
    header = [
        "sensor",
        "measures",
        "range",
        "late by",
        "rows seen",
        "messages a second",
        "kbit/s",
        "gain (95% interval)",
    ]
    note = (
        f"A sensor's gain is the share of {found.predictor[0]}'s error, {step_s:g} s ahead, that "
        "it saves beside all the others."
    )
    return Table(
        "The external sensors", header, rows, 2, note * bool(found.predictor[0]) + LOAD_WORDS
    )


def scope(run: Outcomes) -> str:
    return counted(run.about["tracks_scored"], " ".join([*marks_of(run.about["data"]), "track"]))


def caveats(run: Outcomes) -> list[str]:
    """What makes the scores look better than they are, or is wrong with a predictor."""
    flattering = [INTERPOLATED] if is_finer_than_recorded(run.about["data"]) else []
    return flattering + run.about["warnings"]


def headliners(run: Outcomes) -> list[Variant]:
    every = at_shortest_delay(run)
    return [variant for variant in every if variant.method.headline] or every


def one_step(run: Outcomes) -> pd.DataFrame:
    return run.summary[run.summary.horizon_s == run.summary.horizon_s.min()]


def reach(by_delay: pd.DataFrame) -> str:
    """Up to the delay before the first at which the gain is small, or may be chance."""
    rows, worth = by_delay.sort_values("delay"), f"{WORTHWHILE_GAIN:.0%} or more"
    is_large = rows.gain.round(3) >= WORTHWHILE_GAIN  # It is judged as the tables show it.
    is_clear = is_large & ~(rows.gain_low <= 0)
    pays = is_clear.cummin()

    def at(place: object) -> str:
        gain, doubt = rows.gain[place], is_large[place] and not is_clear[place]
        return f"{shown(gain, '.1%')} at {lateness(rows.loc[place])}" + (
            ", which may be chance" if doubt else ""
        )

    if pays.all():
        if len(rows) == 1:
            return f"saves {at(rows.index[0])}"
        return f"saves {worth} at every delay tried, and still {at(rows.index[-1])}"
    first = at(pays.idxmin())
    again = f", and {at(later[0])}" if len(later := rows.index[is_clear & ~pays]) else ""
    if not pays.any():
        return f"saves {first}{again}"
    return f"saves {worth} up to {lateness(rows[pays].iloc[-1])}, but {first}{again}"


def lateness(row: Any) -> str:
    """Of a summary row that hears anything: how late that really was."""
    return late_words(row.min_delay_s, row.max_delay_s)


def label(row: Any, run: Outcomes) -> str:
    """Of a variant, or of a row with a variant's keys."""
    beta = None if pd.isna(row.beta) else row.beta
    delay = ""
    if not pd.isna(row.delay):
        delay = f", {lateness(run.by_horizon(Variant(row.predictor, row.delay, beta)).iloc[0])}"
    return row.predictor + delay + ("" if beta in (None, 1) else f", beta {beta:g}")


def origin(run: Outcomes, varied: Collection[str] = ()) -> str:
    """What a run simulated, less the settings that are `varied` around it."""
    if run.about["own_streams"]:
        return "The sensors' samples are the table's own. This run simulated none."
    return link_words(run.experiment.sensing, varied)


def _sentences(run: Outcomes) -> list[str]:
    near, main = one_step(run), focus(run)
    rows = run.by_horizon(main)
    best, first = near.loc[near.rmse_m.idxmin()], rows.iloc[0]
    if not (main.baseline and shown(first.gain)):
        return [
            f"On {scope(run)}, {label(best, run)} is best {best.horizon_s:g} s ahead, with an RMSE "
            f"of {best.rmse_m:.3f} m."
        ]
    same = near[(near.predictor == main.predictor) & (near.beta.isna() | (near.beta == main.beta))]
    sentences = [
        f"On {scope(run)}, {_source(main, run)} {gain_text(first, '95% interval ')} of "
        f"{main.predictor}'s error {first.horizon_s:g} s ahead, and {first.share_gaining:.0%} of "
        "the vehicles gain."
        + (
            f" {'The list' if len(run.experiment.sensing.externals) > 1 else 'It'} {reach(same)}."
            if len(same) > 1
            else ""
        )
    ]
    far = run.summary[run.summary.horizon_s == run.summary.horizon_s.max()]
    if len(rows) > 1:
        wider = [
            v
            for v in headliners(run)
            if v.family == main.family and len(v.method.hears) > len(main.method.hears)
        ]
        gains = [
            f"with {_extra(v)} too, {shown(run.by_horizon(v).gain.iloc[-1], '.1%')}" for v in wider
        ]
        own = (
            f"At {rows.horizon_s.iloc[-1]:g} s ahead, the gain is "
            f"{shown(rows.gain.iloc[-1], '.1%')}"
        )
        sentences.append("; ".join([own, *gains]) + ".")
    winners = [best, far.loc[far.rmse_m.idxmin()]][: 1 + (far.horizon_s.iloc[0] > best.horizon_s)]
    sentences.append(
        "The least error is "
        + ", and ".join(
            f"{w.rmse_m:.3g} m at {w.horizon_s:g} s ahead ({label(w, run)})" for w in winners
        )
        + "."
    )
    if starved := [v.predictor for v in headliners(run) if v.name in run.about["starved"]]:
        instead = (
            "take all figures as rough"
            if main.predictor in starved
            else f"the gain above is measured with {main.predictor}"
        )
        sentences.append(
            f"There is too little traffic for {', '.join(starved)} to learn from, so {instead}."
        )
    return sentences


def _extra(variant: Variant) -> str:
    return next((_MORE[name] for name in variant.method.hears if name in _MORE), "")


def _source(variant: Variant, run: Outcomes) -> str:
    """The subject and the verb of the first sentence."""
    count, late = len(run.experiment.sensing.externals), lateness(run.by_horizon(variant).iloc[0])
    extra = f" with {_extra(variant)}" if _extra(variant) else ""
    if count > 1:
        return f"the {count} external sensors{extra}, {late}, save"
    return f"the external sensor{extra}, {late}, saves"


def main_table(run: Outcomes) -> Table:
    near, variants = one_step(run), headliners(run)
    near_s, far_s = near.horizon_s.iloc[0], run.summary.horizon_s.max()
    gains = {variant: _gains_by_lateness(near, variant) for variant in variants}
    lates = list(dict.fromkeys(late for own in gains.values() for late in own))
    header = ["predictor", "inputs", "alone", *["with"] * bool(lates), *lates]
    header += [f"{far_s:g} s ahead", *["gain"] * bool(lates)] * bool(far_s > near_s)
    rows = []
    for variant in variants:
        own = run.by_horizon(variant)
        first, last = own.iloc[0], own.iloc[-1]
        alone = variant.baseline or (None if variant.method.hears else variant)
        cells = [variant.predictor, first.inputs]
        cells.append(shown(run.by_horizon(alone).rmse_m.iloc[0]) if alone else "")
        cells += [shown(first.rmse_m) if variant.method.hears else ""] * bool(lates)
        cells += [gains[variant].get(late, "") for late in lates]
        cells += [shown(last.rmse_m, ".2f"), shown(last.gain, ".1%")] if len(own) > 1 else ["", ""]
        rows.append(cells[: len(header)])
    note = "The error is the root mean square distance (RMSE) from the recorded position." + (
        " It is given for the local sensor alone, and with all inputs at the shortest delay. A "
        "gain is the share of the error that those save." * bool(lates)
    )
    legend = [f"{variant.predictor}: {variant.method.summary}" for variant in variants]
    title = f"RMSE (m) {near_s:g} s ahead{', and the gain by delay' * bool(lates)}"
    marked = variants.index(focus(run)) if focus(run) in variants else None
    return Table(title, header, rows, 2, note, legend, marked=marked)


def _gains_by_lateness(near: pd.DataFrame, variant: Variant) -> dict[str, str]:
    """At the predictor's shortest delay, its middle one and its longest."""
    own = near[(near.predictor == variant.predictor) & near.delay.notna()]
    own = own[own.beta.isna() | (own.beta == variant.beta)].sort_values("delay")
    picked = own.iloc[sorted({0, len(own) // 2, len(own) - 1})] if len(own) else own
    return {lateness(row): shown(row.gain, ".1%") for row in picked.itertuples()}


def _notes(run: Outcomes) -> list[str]:
    about = run.about
    short = [f"Too short to score: {counted(about['tracks_too_short'], 'track')}."]
    others = [note for note in about["notes"] if note not in caveats(run)]
    return [origin(run), *short * bool(about["tracks_too_short"]), *others]
