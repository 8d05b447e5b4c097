"""The paper's experiments and the field's benchmark, as figures and tables."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from matplotlib import colormaps

from cofilter.evaluation.paper import claims
from cofilter.evaluation.paper.claims import Claim
from cofilter.evaluation.paper.consensus import BETA, FINITE_DELAYS, Consensus
from cofilter.evaluation.paper.ngsim_benchmark import Benchmark
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import Run, plan_of
from cofilter.reports import answer, run_figures, vehicle_figures
from cofilter.reports.document import Document, Picture, Table, shown
from cofilter.reports.drawing import LINE_STYLES, colour, panels, picture
from cofilter.reports.study import Point, Study
from cofilter.storage import records

_CURVE_STRIDE = 50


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


def benchmark_study(found: Benchmark, manifest: dict[str, Any]) -> Study:
    verdict = (
        f"These figures cannot be compared with published ones: {found.shortfall}."
        if found.shortfall
        else "The data are the six whole freeway recordings, as in published figures."
    )
    size = (
        f"{found.samples:,} samples from {found.test_tracks:,} test tracks; the fleets learned "
        f"from {found.training_tracks:,} others. No noise or delay is added."
    )
    rows = [[str(name), *(shown(v, ".2f") for v in row)] for name, row in found.rmse_m.iterrows()]
    header = ["predictor", *(f"{seconds} s" for seconds in found.rmse_m)]
    title = "NGSIM benchmark" + (" on simulated traffic" if manifest["simulated"] else "")
    page = Document(
        title, [verdict, size], [Table("RMSE (m)", header, rows)], [], answer.credit(manifest)
    )
    long = found.rmse_m.rename_axis(index="predictor", columns="horizon_s").stack().dropna()
    findings = {
        "comparable": not found.shortfall,
        "samples": found.samples,
        "summary": records(long.rename("rmse_m").reset_index()),
    }
    return Study(page, findings, [(f"rmse_m/{name}", v, int(s)) for (name, s), v in long.items()])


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
    page.pictures += [_regret_by_beta(found), _regret_by_delay(found), _draws(found)]
    curves = {f"regret_against_optimal/{n}": c for n, c in found.against_optimal.items()}
    curves |= {
        f"regret_against_local/d {d or 'infinite'}": c for d, c in found.against_local.items()
    }
    return [
        (name, float(regret[:, step].mean()), step)
        for name, regret in curves.items()
        for step in range(0, regret.shape[1], _CURVE_STRIDE)
    ]


def _band(panel: Any, regret: np.ndarray, **line: Any) -> None:
    steps, mean, sigma = np.arange(regret.shape[1]), regret.mean(axis=0), regret.std(axis=0, ddof=1)
    panel.plot(steps, mean, **line)
    panel.fill_between(
        steps, mean - sigma, mean + sigma, color=line["color"], alpha=0.12, linewidth=0
    )


def _regret_by_beta(found: Consensus) -> Picture:
    title = "Experiment 1 (simulated): regret against the optimal predictor, d = 1"
    figure, axes = panels(title, columns=2, height=4.2, sharey=True)
    shades = colormaps["cividis"](np.linspace(0, 0.95, len(found.against_optimal) - 1))
    for panel in axes:
        for (name, regret), shade in zip(
            found.against_optimal.items(), [*shades, colour("cofilter-ensemble")], strict=True
        ):
            _band(
                panel, regret, color=shade, label=name, linewidth=2.2 if name == "ensemble" else 1
            )
        panel.set_xlabel("step N")
    axes[0].set_ylabel("regret (squared output units)")
    axes[1].set(xscale="log", xlim=(50, None), xlabel="step N, logarithmic")
    return picture(figure, "experiment_1_beta", "Mean over the seeds, with a band of one sigma.")


def _regret_by_delay(found: Consensus) -> Picture:
    title = f"Experiment 1 (simulated): regret against the local Kalman filter, beta = {BETA:g}"
    figure, (panel,) = panels(title, height=4.2)
    for (delay, regret), style in zip(found.against_local.items(), LINE_STYLES, strict=False):
        shade = colour("local" if delay is None else "cofilter")
        _band(panel, regret, color=shade, linestyle=style, label=f"d = {delay or '∞'}")
        ends = np.array([regret.shape[1] // 3, regret.shape[1] - 1])
        line = regret[:, -1].mean() + found.slopes[delay] * (ends - ends[1])
        panel.plot(ends, line, color="black", linewidth=0.8, label="predicted slope")
    panel.axhline(0, color="#888888", linewidth=0.8)
    panel.set(xlabel="step N", ylabel="regret (squared output units)")
    caption = "Mean and one sigma. The predicted slope is drawn through each curve's end."
    return picture(figure, "experiment_1_delay", caption)


def _draws(found: Consensus) -> Picture:
    figure, axes = panels("Experiment 1 (simulated): every draw", columns=len(FINITE_DELAYS))
    for panel, delay in zip(axes, FINITE_DELAYS, strict=True):
        x, y = f"gain_{delay}", f"regret_{delay}"
        for (kind, part), marker in zip(found.draws.groupby("kind"), "o^", strict=True):
            shade = "#444444" if kind == "dense" else "#44AA99"
            panel.plot(100 * part[x], part[y], marker, color=shade, markersize=4, label=f"{kind} A")
        panel.plot(
            100 * found.chosen[x],
            found.chosen[y],
            "ko",
            markersize=11,
            fillstyle="none",
            label="drawn above",
        )
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(title=f"d = {delay}", xlabel="variance that the optimal predictor saves (%)")
    axes[0].set_ylabel("final regret (squared output units)")
    return picture(
        figure, "experiment_1_draws", "Below zero, co-Filter beats the local Kalman filter."
    )


def _add_traffic(page: Document, by_delay: Run, by_beta: Run, track_id: str) -> None:
    (track,) = replays(plan_of(by_delay), [track_id])
    scores = by_beta.scores()
    one = [
        vehicle_figures.trajectory(
            track, [v for v in answer.at_shortest_delay(by_delay) if v.family == "paper"]
        ),
        vehicle_figures.vehicle_gain(track),
        run_figures.error_by_beta(scores[scores.track_id == track_id], track_id),
    ]
    every = [
        run_figures.mean_cumulative_gain(by_delay),
        run_figures.error_by_beta(by_beta.summary, answer.scope(by_beta)),
    ]
    for scope, pictures in (("all", every), ("vehicle", one)):
        page.pictures += [replace(p, name=f"experiment_2_{p.name}_{scope}") for p in pictures]
    rmse = by_delay.summary.groupby("predictor").rmse_m.min()
    page.answer.append(
        f"On {answer.scope(by_delay)}, co-Filter's best RMSE is {rmse['cofilter']:.3f} m. "
        "A Kalman filter with no external sensor, tuned in hindsight, has "
        f"{rmse['kalman-local']:.3f} m."
    )
    page.notes += answer.credit(by_delay.about["data"])
