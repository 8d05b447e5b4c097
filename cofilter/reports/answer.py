"""A run's result in a few sentences and one table."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.mode_metrics import MODE_METRICS
from cofilter.evaluation.outcomes import Outcomes, at_shortest_delay, focus
from cofilter.evaluation.wording import link_words
from cofilter.ingest.tracks.store import INTERPOLATED, is_finer_than_recorded, marks_of
from cofilter.reports.documents.document import Document, Table, gain_text, shown
from cofilter.settings import External, LinkSettings, Settings
from cofilter.support.progress import counted
from cofilter.support.storage import records

WORTHWHILE_GAIN = 0.01
_MORE = {"traffic": "messages from all traffic ahead", "leaders": "messages from the vehicle ahead"}


def overview(run: Outcomes) -> Document:
    tables = [_table(run), *([_externals(run)] if _listed(run) else []), *_modes(run)]
    return Document(run.about["name"], _sentences(run) + caveats(run), tables, notes=_notes(run))


def findings(run: Outcomes) -> dict[str, Any]:
    """What --json prints."""
    keys = "tracks_scored tracks_too_short notes starved summary situations externals warnings"
    found = {name: run.about["data"][name] for name in ("tracks", "simulated")}
    return found | {key: run.about[key] for key in keys.split()} | {"sensors": records(run.sensors)}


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
            Table(f"The best of {count} futures, {own.horizon_s:g} s ahead", header, rows, 1, note)
        )
    return tables


def _listed(run: Outcomes) -> tuple[External, ...]:
    return Settings(**run.about["settings"]).listed


def _externals(run: Outcomes) -> Table:
    step_s = run.about["data"]["step_s"]
    found = run.externals.astype({"gain": float, "gain_low": float, "gain_high": float})
    rows = [
        [
            row.name,
            row.measures,
            f"{row.range_m:g} m" if pd.notna(row.range_m) else "everywhere",
            f"{row.delay * step_s:g} s" if pd.notna(row.delay) else "",
            f"{row.seen:.1%}",
            gain_text(row),
        ]
        for row in found.itertuples()
    ]
    header = ["sensor", "measures", "range", "late by", "rows seen", "gain (95% interval)"]
    note = (
        f"A sensor's gain is the share of {found.predictor[0]}'s error, {step_s:g} s ahead, that "
        "it saves beside all the others."
    )
    return Table("The external sensors", header, rows, 2, note * bool(found.predictor[0]))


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


def reach(by_delay: pd.DataFrame, step_s: float) -> str:
    """Up to the delay before the first at which the gain is small, or may be chance."""
    rows, worth = by_delay.sort_values("delay"), f"{WORTHWHILE_GAIN:.0%} or more"
    is_large = rows.gain.round(3) >= WORTHWHILE_GAIN  # It is judged as the tables show it.
    is_clear = is_large & ~(rows.gain_low <= 0)
    pays = is_clear.cummin()

    def at(place: object) -> str:
        gain, doubt = rows.gain[place], is_large[place] and not is_clear[place]
        late = f"at {rows.delay[place] * step_s:g} s late"
        return f"{shown(gain, '.1%')} {late}" + (", which may be chance" if doubt else "")

    if pays.all():
        if len(rows) == 1:
            return f"saves {at(rows.index[0])}"
        return f"saves {worth} at every delay tried, and still {at(rows.index[-1])}"
    first = at(pays.idxmin())
    again = f", and {at(later[0])}" if len(later := rows.index[is_clear & ~pays]) else ""
    if not pays.any():
        return f"saves {first}{again}"
    return f"saves {worth} up to {rows.delay[pays].max() * step_s:g} s late, but {first}{again}"


def label(row: Any, run: Outcomes) -> str:
    """Of a variant or a summary row."""
    delay = "" if pd.isna(row.delay) else f", {row.delay * run.about['data']['step_s']:g} s late"
    beta = "" if pd.isna(row.beta) or row.beta == 1 else f", beta {row.beta:g}"
    return row.predictor + delay + beta


def origin(run: Outcomes, varied: Collection[str] = ()) -> str:
    """What a run simulated, less the settings that are `varied` around it."""
    settings = {
        name: v for name, v in run.about["settings"].items() if name in LinkSettings.model_fields
    }
    if run.about["own_streams"]:
        return "The sensors' samples are the table's own. This run simulated none."
    return link_words(LinkSettings(**settings), varied)


def _sentences(run: Outcomes) -> list[str]:
    near, main, step_s = one_step(run), focus(run), run.about["data"]["step_s"]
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
            f" {'The list' if len(_listed(run)) > 1 else 'It'} {reach(same, step_s)}."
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
    listed, step_s = _listed(run), run.about["data"]["step_s"]
    delays = sorted({variant.delay or 0 if one.delay is None else one.delay for one in listed})
    late = " to ".join(
        f"{d * step_s:g}" for d in sorted({*delays[:1], *delays[-1:]}) or [variant.delay or 0]
    )
    extra = f" with {_extra(variant)}" if _extra(variant) else ""
    if len(listed) > 1:
        return f"the {len(listed)} external sensors{extra}, {late} s late, save"
    return f"the external sensor{extra}, {late} s late, saves"


def _table(run: Outcomes) -> Table:
    step_s, near, variants = run.about["data"]["step_s"], one_step(run), headliners(run)
    tried = sorted({v.delay for v in run.variants if v.method.hears and v.delay is not None})
    delays = sorted({tried[0], tried[len(tried) // 2], tried[-1]}) if tried else []
    far_s = run.summary.horizon_s.max()
    has_far = bool(far_s > near.horizon_s.iloc[0])
    near_s, lates = near.horizon_s.iloc[0], [f"{delay * step_s:g} s late" for delay in delays]
    header = ["predictor", *(f"{near_s:g} s ahead, {late}" for late in ("local only", *lates))]
    header += [f"gain, {near_s:g} s ahead, {late}" for late in lates[:1]]
    if has_far:
        far = ", ".join([f"{far_s:g} s ahead", *(lates[:1] or ["local only"])])
        header += [far, *([f"gain, {far}"] if delays else [])]
    rmse = {v: run.by_horizon(v).rmse_m.iloc[0] for v in run.variants}
    rows = []
    for variant in variants:
        own = run.by_horizon(variant)
        cells = [
            variant.predictor,
            shown(
                rmse[variant.baseline or variant]
                if variant.baseline or not variant.method.hears
                else None
            ),
        ]
        cells += [
            shown(rmse.get(Variant(variant.predictor, delay, variant.beta))) for delay in delays
        ]
        cells += [shown(own.gain.iloc[0], ".1%")] if delays else []
        cells += (
            [shown(own.rmse_m.iloc[-1], ".2f"), shown(own.gain.iloc[-1], ".1%")]
            if len(own) > 1
            else ["", ""]
        )
        rows.append(cells[: len(header)])
    note = "The error is the root mean square distance (RMSE) from the recorded position." + (
        " A gain is the share of the local-only error that is saved." if delays else ""
    )
    legend = [f"{variant.predictor}: {variant.method.summary}" for variant in variants]
    return Table("RMSE (m) and gain" if delays else "RMSE (m)", header, rows, 1, note, legend)


def _notes(run: Outcomes) -> list[str]:
    about = run.about
    short = [f"Too short to score: {counted(about['tracks_too_short'], 'track')}."]
    others = [note for note in about["notes"] if note not in caveats(run)]
    return [origin(run), *short * bool(about["tracks_too_short"]), *others]
