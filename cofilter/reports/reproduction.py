"""The paper's experiments and the field's benchmark, as figures and tables."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from cofilter.catalog import PREDICTORS
from cofilter.evaluation.outcomes import at_shortest_delay
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import Run, plan_of
from cofilter.evaluation.studies import claims
from cofilter.evaluation.studies.claims import Claim
from cofilter.evaluation.studies.consensus import BETA, FINITE_DELAYS, WARMUP, Consensus
from cofilter.ingest.tracks.store import credit
from cofilter.reports import answer, run_figures, track_figures
from cofilter.reports.documents.charts import DASHES, Chart, Panel, Series
from cofilter.reports.documents.document import Document, Table
from cofilter.reports.study import Point, Study

_CURVE_STRIDE, _DRAWN_STRIDE = 50, 5
_REGRET = "regret (squared units)"


def reproduction_study(
    examples: bool, consensus: Consensus | None, traffic: tuple[Run, Run, str] | None
) -> Study:
    """`traffic` is the run over delays, the run over betas, and a track to draw."""
    page = Document("The paper's claims", [])
    found: list[Claim] = claims.example_claims() if examples else []
    metrics: list[Point] = []
    if consensus:
        found += claims.consensus_claims(consensus)
        metrics += _add_consensus(page, consensus)
    if traffic:
        found += claims.traffic_claims(*traffic[:2])
        _add_traffic(page, *traffic)
    failed = [claim.claim for claim in found if not claim.holds]
    page.answer.insert(0, f"{len(found) - len(failed)} of {len(found)} claims hold.")
    page.answer[1:1] = [f"Does not hold. {claim}." for claim in failed]
    rows = [[c.claim, c.paper, c.ours, "yes" if c.holds else "NO"] for c in found]
    page.tables.append(Table("Claims", ["claim", "paper", "ours", "holds"], rows, 4))
    metrics += [("claims", len(found), 0), ("claims_holding", len(found) - len(failed), 0)]
    return Study(page, {"claims": [asdict(claim) for claim in found]}, metrics)


def _add_consensus(page: Document, found: Consensus) -> list[Point]:
    seeds, draws = len(found.against_optimal["ensemble"]), len(found.draws) // 2
    wins = [int((found.draws[f"regret_{delay}"] < 0).sum()) for delay in FINITE_DELAYS]
    page.answer.append(
        f"Experiment 1's claims are judged on a favourable system. Of all {2 * draws} drawn, "
        f"co-Filter beats the local Kalman filter on {wins[0]} at d = 3 and on {wins[1]} at d = 5."
    )
    page.notes.append(
        "The paper does not say how Experiment 1's system is drawn. Here A has uniform entries, "
        "with rows scaled to sum to 1, and Q = B B' / n for a standard normal B. A dense A has "
        "every entry; a sparse one keeps each state's own, the next around a ring, and one more. "
        f"Of {draws} draws of each kind, the curves show the one with most to gain at d = 5 "
        f"({found.chosen.kind}, seed {found.chosen.seed}), over {seeds} noise seeds."
    )
    rows = [
        [kind]
        + [
            f"{part[f'gain_{d}'].median():.1%} ({part[f'gain_{d}'].max():.1%})"
            for d in (1, *FINITE_DELAYS)
        ]
        + [f"{(part[f'regret_{d}'] < 0).sum()} of {len(part)}" for d in FINITE_DELAYS]
        for kind, part in found.draws.groupby("kind")
    ]
    header = [
        "A",
        *(f"d = {d}" for d in (1, *FINITE_DELAYS)),
        *(f"wins at d = {d}" for d in FINITE_DELAYS),
    ]
    note = (
        "Median (and largest) share of the error variance that the optimal predictor saves. "
        "A win is a negative regret of co-Filter against the local Kalman filter."
    )
    page.tables.append(
        Table("Experiment 1 over unselected draws (simulated)", header, rows, note=note)
    )
    page.charts += [_regret_by_beta(found), _regret_by_delay(found), _draws(found)]
    curves = {f"regret_against_optimal/{n}": c for n, c in found.against_optimal.items()}
    curves |= {
        f"regret_against_local/d {d or 'infinite'}": c for d, c in found.against_local.items()
    }
    return [
        (name, float(regret[:, step].mean()), step)
        for name, regret in curves.items()
        for step in range(0, regret.shape[1], _CURVE_STRIDE)
    ]


def _band(label: str, regret: np.ndarray, colour: str, **line: Any) -> Series:
    steps = np.arange(WARMUP, regret.shape[1], _DRAWN_STRIDE)
    mean, sigma = regret[:, steps].mean(axis=0), regret[:, steps].std(axis=0, ddof=1)
    return Series(label, steps, mean, colour, low=mean - sigma, high=mean + sigma, **line)


def _regret_by_beta(found: Consensus) -> Chart:
    shades = colormaps["cividis"](np.linspace(0, 0.95, len(found.against_optimal) - 1))
    colours = [*map(to_hex, shades), PREDICTORS["cofilter-ensemble"].colour]
    series = [
        _band(name, regret, colour, width=2.2 if name == "ensemble" else 1)
        for (name, regret), colour in zip(found.against_optimal.items(), colours, strict=True)
    ]
    return Chart(
        "experiment_1_beta",
        "Experiment 1 (simulated): regret against the optimal predictor, d = 1",
        "Mean over the seeds, with a band of one sigma.",
        [
            Panel("step N", _REGRET, series),
            Panel("step N, logarithmic", _REGRET, series, log_x=True),
        ],
        shared_y=True,
    )


def _regret_by_delay(found: Consensus) -> Chart:
    series = []
    for (delay, regret), dash in zip(found.against_local.items(), DASHES, strict=False):
        colour = PREDICTORS["local" if delay is None else "cofilter"].colour
        ends = np.array([regret.shape[1] // 3, regret.shape[1] - 1])
        line = regret[:, -1].mean() + found.slopes[delay] * (ends - ends[1])
        series += [_band(f"d = {delay or '∞'}", regret, colour, dash=dash)]
        series += [Series("predicted slope", ends, line, "#000000", width=0.8)]
    return Chart(
        "experiment_1_delay",
        f"Experiment 1 (simulated): regret against the local Kalman filter, beta = {BETA:g}",
        "Mean and one sigma. The predicted slope is drawn through each curve's end.",
        [Panel("step N", _REGRET, series, zero=True)],
    )


def _draws(found: Consensus) -> Chart:
    panels, marks = [], {"dense": ("#444444", "", "o"), "sparse": ("#44AA99", "", "^")}
    for delay in FINITE_DELAYS:
        x, y = f"gain_{delay}", f"regret_{delay}"
        series = [
            Series("drawn above", [100 * found.chosen[x]], [found.chosen[y]], "#F0E442", "", "o", 4)
        ]
        series += [
            Series(f"{kind} A", 100 * part[x], part[y], *marks[str(kind)])
            for kind, part in found.draws.groupby("kind")
        ]
        saved = "variance that the optimal predictor saves (%)"
        panels.append(Panel(saved, f"final {_REGRET}", series, f"d = {delay}", zero=True))
    caption = "Below zero, co-Filter beats the local Kalman filter."
    return Chart("experiment_1_draws", "Experiment 1 (simulated): every draw", caption, panels)


def _add_traffic(page: Document, by_delay: Run, by_beta: Run, track_id: str) -> None:
    (track,) = replays(plan_of(by_delay), [track_id])
    scores, shortest = by_beta.scores(), at_shortest_delay(by_delay)
    one = [
        track_figures.trajectory(track, [v for v in shortest if v.method.by_beta], track_id),
        track_figures.vehicle_gain(track, track_id),
        run_figures.error_by_beta(scores[scores.track_id == track_id], by_beta.methods, track_id),
    ]
    every = [
        run_figures.mean_cumulative_gain(by_delay),
        run_figures.error_by_beta(by_beta.summary, by_beta.methods, answer.scope(by_beta)),
    ]
    for scope, charts in (("all", every), ("vehicle", one)):
        page.charts += [
            replace(chart, name=f"experiment_2_{chart.name}_{scope}") for chart in charts
        ]
    page.notes.append(
        "The paper compares co-Filter, which has p + d local lags, with a local predictor that has "
        "p. A dead sensor gains in that comparison. The fair one gives both the same window."
    )
    rmse = by_delay.summary.groupby("predictor").rmse_m.min()
    page.answer.append(
        f"On {answer.scope(by_delay)}, co-Filter's best RMSE is {rmse['cofilter']:.3f} m. A Kalman "
        f"filter with no external sensor, tuned in hindsight, has {rmse['kalman-local']:.3f} m."
    )
    page.notes += credit(by_delay.about["data"])
