"""The paper's claims, beside what was measured."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.evaluation.gains import gain, gain_interval
from cofilter.evaluation.outcomes import rows_of
from cofilter.evaluation.results import Run
from cofilter.evaluation.studies.consensus import EPOCH_ENDS, FINITE_DELAYS, Consensus
from cofilter.paper.examples import EXAMPLE_1, EXAMPLE_2
from cofilter.paper.linear import LinearSystem
from cofilter.paper.optimal import DelayedKalman


@dataclass(frozen=True)
class Claim:
    claim: str
    paper: str
    ours: str
    holds: bool


def example_claims() -> list[Claim]:
    def printed(what: str, paper: list[float], ours: np.ndarray) -> Claim:
        agrees = bool(np.allclose(paper, ours, atol=0.005))
        return Claim(what, _joined(paper, ".2f"), _joined(ours, ".4f"), agrees)

    variances = np.array([EXAMPLE_1.error_variance(delay) for delay in (None, 0)])
    gap = np.linalg.eigvalsh(EXAMPLE_1.covariance(None) - EXAMPLE_1.covariance(0))
    strict = bool(EXAMPLE_1.check_assumptions()[3])
    saved = abs(EXAMPLE_2.error_variance(None) - EXAMPLE_2.error_variance(0))
    return [
        printed("Example 1: error variance, local and centralized", [3.10, 2.40], variances),
        Claim(
            "Example 1: Assumption 3 makes P - P_bar positive definite", "eigenvalues above 0",
            _joined(gap, ".5f"), strict and bool(gap.min() > 0),
        ),
        printed("Example 2: diagonal of P", [1.48, 5.26], EXAMPLE_2.covariance(None).diagonal()),
        printed("Example 2: diagonal of P_bar", [1.48, 1.48], EXAMPLE_2.covariance(0).diagonal()),
        Claim("Example 2: an unrelated sensor saves nothing", "0", f"{saved:.4f}", saved < 1e-9),
        *_theorem_claims(EXAMPLE_1),
    ]  # fmt: skip


def _theorem_claims(system: LinearSystem, steps: int = 100_000, delay: int = 2) -> list[Claim]:
    data = system.simulate(steps, seed=0)
    residual = (data.local - DelayedKalman(system, delay).run(data.local, data.external))[100:, 0]
    stated, chance = system.error_variance(delay), 4 / np.sqrt(len(residual))
    echo = max(abs(np.corrcoef(residual[lag:], residual[:-lag])[0, 1]) for lag in range(1, 11))
    delays = range(1, 21)
    covariances = [system.covariance(d) for d in (0, *delays, None)]
    least_rise = min(np.linalg.eigvalsh(b - a)[0] for a, b in pairwise(covariances))
    least_q, least_p = (np.linalg.eigvalsh(M)[0] for M in (system.Q, covariances[0]))
    shares = []
    for d in delays:
        largest = np.linalg.eigvalsh(covariances[d])[-1]
        bound = largest / least_p * (1 - least_q / largest) ** d
        shares.append(np.linalg.norm(system.transition(d), 2) ** 2 / bound)
    return [
        Claim(
            f"Theorem 1: innovations are white, with the stated variance (d = {delay})",
            f"{stated:.3f}, correlation 0", f"{residual.var():.3f}, at most {echo:.4f}",
            bool(echo < chance and abs(residual.var() / stated - 1) < chance * np.sqrt(2)),
        ),
        Claim(
            "Theorem 1: P(d) rises to the local P", "no step down",
            f"least step {least_rise:.1e}", bool(least_rise > -1e-9),
        ),
        Claim(
            "Theorem 1: Phi_d stays within its bound", "ratio at most 1",
            f"at most {max(shares):.3f}", bool(max(shares) <= 1),
        ),
    ]  # fmt: skip


def consensus_claims(found: Consensus) -> list[Claim]:
    final = {name: curves[:, -1].mean() for name, curves in found.against_optimal.items()}
    ensemble = final.pop("ensemble")
    best = min(final, key=final.__getitem__)
    ends = np.array(EPOCH_ENDS)
    ratios = found.against_optimal["ensemble"].mean(axis=0)[ends] / np.log(ends) ** 3
    local = {delay: curves.mean(axis=0) for delay, curves in found.against_local.items()}
    claims = [
        Claim(
            "Experiment 1: regret is logarithmic (regret / ln^3 N, last three epochs)",
            "does not grow", _joined(ratios[-3:], ".3f"), bool(ratios[-1] <= ratios[:-1].max()),
        ),
        Claim(
            "Experiment 1: the ensemble beats every beta", "least regret",
            f"{ensemble:.1f}; {best}: {final[best]:.1f}", bool(ensemble < final[best]),
        ),
    ]  # fmt: skip
    for delay in FINITE_DELAYS:
        slope = (local[delay][-1] - local[delay][ends[-2]]) / (ends[-1] - ends[-2])
        claims.append(
            Claim(
                f"Experiment 1: negative, falling regret against the local filter at d = {delay}",
                f"below 0, slope {found.slopes[delay]:.3f}",
                f"{local[delay][-1]:.0f}, slope {slope:.3f}",
                bool(local[delay][-1] < 0 and slope < 0),
            )
        )
    finals = [curve[-1] for curve in local.values()]
    shrinks = "Experiment 1: the benefit shrinks with delay (d = 3, 5, infinity)"
    return [
        *claims,
        Claim(shrinks, "regret rises", _joined(finals, ".0f"), finals == sorted(finals)),
    ]


def traffic_claims(by_delay: Run, by_beta: Run) -> list[Claim]:
    """A gain holds if its whole 95% interval lies above zero."""

    def beats(where: str, rows: pd.DataFrame, whom: str = "local") -> Claim:
        holds = bool((rows.gain_low.fillna(rows.gain) > 0).all())
        return Claim(
            f"{name}: beats {whom} {where}", "gain above 0", _joined(rows.gain, "+.1%"), holds
        )

    name = "Experiment 2" + (" (simulated)" if by_delay.about["data"]["simulated"] else "")
    papers = [_as_in_the_paper(run) for run in (by_delay, by_beta)]
    fair = [run.summary[run.summary.predictor == "cofilter"] for run in (by_delay, by_beta)]
    claims = []
    for (delays, betas), whom in ((papers, "local"), (fair, "local with the same window")):
        claims += [
            beats("at d = 1, beta = 1", delays[delays.delay == 1], whom),
            beats(f"at every delay ({_joined(delays.delay, 'd')})", delays, whom),
            beats(f"at every beta ({_joined(betas.beta, 'g')})", betas, whom),
        ]
    gains = papers[0].gain
    shrinks = Claim(
        f"{name}: the gain shrinks with delay",
        "falls",
        _joined(gains, "+.1%"),
        bool(gains.is_monotonic_decreasing),
    )
    return [*claims[:2], shrinks, *claims[2:]]


def _as_in_the_paper(run: Run) -> pd.DataFrame:
    """co-Filter's gains over the local predictor with p lags."""
    scores, rows = run.scores().sort_values("track_id"), []
    scores["squares"] = scores.rmse_m**2 * scores.forecasts
    for variant in (v for v in run.variants if v.predictor == "cofilter"):
        own, base = (
            rows_of(scores, v)[["squares"]].to_numpy()
            for v in (variant, Variant("local", None, variant.beta))
        )
        low = gain_interval(own, base, run.about["settings"]["seed"])[0, 0]
        rows.append(variant.key | {"gain": gain(own.sum(), base.sum()), "gain_low": low})
    return pd.DataFrame(rows)


def _joined(values: Iterable[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)
