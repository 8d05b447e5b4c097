"""A run's result in plain words and tables."""

from typing import Any

import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.results import Run
from cofilter.progress import counted
from cofilter.reports.document import Document, Table, gain_text, shown
from cofilter.tracks import ngsim

WORTHWHILE_GAIN = 0.01
_FOCUS_ORDER = ("fleet", "kalman-bias", "kalman", "cofilter", "cofilter-ensemble", "fleet-leader")


def overview(run: Run) -> Document:
    return Document(run.about["name"], _sentences(run), _tables(run), notes=_notes(run))


def scope(run: Run) -> str:
    kind = "simulated track" if run.about["data"]["simulated"] else "track"
    return counted(run.about["tracks_scored"], kind)


def focus(run: Run) -> Variant:
    """The variant that speaks for the external sensor: the best method, at the shortest delay."""
    ranked = {name: rank for rank, name in enumerate(_FOCUS_ORDER)}
    return min(run.variants, key=lambda v: (ranked.get(v.predictor, len(ranked)), v.delay or 0))


def at_shortest_delay(run: Run) -> list[Variant]:
    """Each predictor once."""
    first: dict[str, Variant] = {}
    for variant in run.variants:
        first.setdefault(variant.predictor, variant)
    return list(first.values())


def one_step(run: Run) -> pd.DataFrame:
    return run.summary[run.summary.horizon_s == run.summary.horizon_s.min()]


def reach(by_delay: pd.DataFrame, step_s: float) -> str:
    """Up to the delay before the first at which the gain is small, or may be chance."""
    rows, worth = by_delay.sort_values("delay"), f"{WORTHWHILE_GAIN:.0%} or more"
    pays = ((rows.gain >= WORTHWHILE_GAIN) & ~(rows.gain_low <= 0)).cummin()
    if not pays.any():
        return f"has no clear gain of {worth} at delay {rows.delay.min()}"
    last = rows.delay[pays].max()
    end = "the longest tried" if pays.all() else f"but not at {rows.delay[~pays].min()}"
    return f"gains {worth} up to delay {last} ({last * step_s:g} s), {end}"


def label(row: Any) -> str:
    """Of a variant or a summary row."""
    delay = "" if pd.isna(row.delay) else f" at delay {row.delay}"
    return (
        row.predictor
        + delay
        + ("" if pd.isna(row.beta) or row.beta == 1 else f", beta {row.beta:g}")
    )


def credit(manifest: dict[str, Any]) -> list[str]:
    return [f"Data: {ngsim.CREDIT}"] if set(manifest["sites"]) & set(ngsim.SITES) else []


def _sentences(run: Run) -> list[str]:
    near, main = one_step(run), focus(run)
    best = near.loc[near.rmse_m.idxmin()]
    sentences = [
        f"On {scope(run)}, {label(best)} is best one step "
        f"({best.horizon_s:g} s) ahead, with an RMSE of {best.rmse_m:.3f} m."
    ]
    if main.baseline and shown(run.by_horizon(main).gain.iloc[0]):
        row = run.by_horizon(main).iloc[0]
        source = "the external sensor" + " with the leader" * (main.predictor == "fleet-leader")
        same = near[
            (near.predictor == main.predictor) & (near.beta.isna() | (near.beta == main.beta))
        ]
        sentences.append(
            f"At delay {main.delay}, {source} gains {gain_text(row, '95% interval ')} "
            f"in RMSE over {main.baseline.predictor}, and "
            f"{row.share_gaining:.0%} of the vehicles gain. "
            f"It {reach(same, run.about['data']['step_s'])}."
        )
    far = run.summary[run.summary.horizon_s == run.summary.horizon_s.max()]
    if far.horizon_s.iloc[0] > best.horizon_s:
        best = far.loc[far.rmse_m.idxmin()]
        sentence = f"{best.horizon_s:g} s ahead, {label(best)} is best, with {best.rmse_m:.2f} m."
        for name, source in (
            ("fleet", "The external sensor"),
            ("fleet-leader", "The external sensor with the leader"),
        ):
            for row in far[(far.predictor == name) & far.gain.notna()].head(1).itertuples():
                sentence += f" {source} gains {gain_text(row)}."
        sentences.append(sentence)
    paper, kalman = (
        near.rmse_m[near.predictor == name].min() for name in ("cofilter", "kalman-local")
    )
    if paper > kalman:
        sentences.append(
            f"The paper's cofilter ({paper:.3f} m at best) loses to a Kalman filter that has no "
            f"external sensor ({kalman:.3f} m)."
        )
    return sentences


def _tables(run: Run) -> list[Table]:
    near, summary = one_step(run), run.summary
    betas = bool((near.beta.dropna() != 1).any())
    scores = ["RMSE (m)", "loss (m²)", "gain (95% interval)", "gaining"]
    tables = [
        Table(
            f"One step ({near.horizon_s.iloc[0]:g} s) ahead",
            ["predictor", "delay", *["beta"] * betas, *scores],
            [
                [
                    row.predictor, _delay(row), *[shown(row.beta, "g")] * betas, shown(row.rmse_m),
                    shown(row.mse_obs_m2), gain_text(row), shown(row.share_gaining, ".0%"),
                ]
                for row in near.itertuples()
            ],
            note="RMSE is against the recorded position, and loss against the noisy local sample. "
            "Gain is over the same method without external data; gaining is the share of vehicles.",
        )
    ]  # fmt: skip
    far = summary[summary.horizon_s > near.horizon_s.iloc[0]]
    if len(far):
        groups = [rows for _, rows in far.groupby(["predictor", "delay"], dropna=False, sort=False)]
        tables.append(
            Table(
                "RMSE (m) further ahead",
                ["predictor", "delay", *(f"{seconds:g} s" for seconds in groups[0].horizon_s)],
                [
                    [
                        rows.predictor.iloc[0],
                        _delay(rows.iloc[0]),
                        *map("{:.2f}".format, rows.rmse_m),
                    ]
                    for rows in groups
                ],
            )
        )
    return tables


def all_metrics(run: Run) -> Table:
    columns = {
        "horizon (s)": ("horizon_s", "g"),
        "RMSE (m)": ("rmse_m", ".3f"),
        "lateral (m)": ("rmse_lateral_m", ".3f"),
        "longitudinal (m)": ("rmse_longitudinal_m", ".3f"),
        "ADE (m)": ("ade_m", ".3f"),
        "FDE (m)": ("fde_m", ".3f"),
        "missed by 2 m": ("miss_rate_2m", ".1%"),
        "gain": ("gain", ".1%"),
        "in 90% region": ("coverage_90", ".1%"),
        "region (m²)": ("region_area_m2", ".2f"),
    }
    rows = [
        [label(row), *(shown(getattr(row, name), style) for name, style in columns.values())]
        for row in run.summary.itertuples()
    ]
    return Table("Every metric at every horizon", ["predictor", *columns], rows)


def _delay(row: Any) -> str:
    return "" if pd.isna(row.delay) else str(row.delay)


def _notes(run: Run) -> list[str]:
    about, notes = run.about, []
    if about["tracks_too_short"]:
        notes.append(f"Too short to score: {counted(about['tracks_too_short'], 'track')}.")
    if about["process_noise"]:
        notes.append(
            "The Kalman filters are told the noise, and are tuned in hindsight on these tracks."
        )
    if about["settings"]["noise_correlation"] and run.summary.coverage_90.notna().any():
        notes.append("With correlated noise, the fleets' regions are too small one step ahead.")
    return notes + about["notes"]
