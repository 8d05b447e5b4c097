"""Experiment 1: regret on a random consensus system."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.catalog import PAPER_BETAS
from cofilter.paper.cofilter import CoFilter
from cofilter.paper.ensemble import EnsembleCoFilter
from cofilter.paper.examples import consensus_system
from cofilter.paper.linear import LinearSystem, Simulation
from cofilter.paper.optimal import DelayedKalman
from cofilter.predictors.base import Predictor
from cofilter.support.threads import Spread

WARMUP, EPOCHS, BETA = 50, 7, 2.0
EPOCH_ENDS = [WARMUP * 2**epoch for epoch in range(1, EPOCHS + 1)]
FINITE_DELAYS = (3, 5)
NEIGHBOURS = {"dense": None, "sparse": 1}
_SEEDS_PER_DRAW = 3


@dataclass(frozen=True)
class Consensus:
    """Regrets have shape (seeds, steps)."""

    draws: pd.DataFrame
    chosen: pd.Series
    against_optimal: dict[str, np.ndarray]
    against_local: dict[int | None, np.ndarray]
    slopes: dict[int | None, float]  # what Theorem 3 predicts for `against_local`


def experiment(seed: int, seeds: int, draws: int, spread: Spread) -> Consensus:
    """The curves are of the draw with most to gain at d = 5, judged before any simulation."""
    kinds = spread("Drawing systems", _survey, range(seed, seed + draws), list(NEIGHBOURS))
    table = pd.concat(kinds, ignore_index=True)
    chosen = table.loc[table.gain_5.idxmax()]
    system = consensus_system(int(chosen.seed), neighbours=NEIGHBOURS[chosen.kind])
    data = [
        system.simulate(EPOCH_ENDS[-1] + 1, np.random.default_rng([seed, 1, i]))
        for i in range(seeds)
    ]
    learners: dict[str, Predictor] = {
        f"beta {b:g}": CoFilter(1, b, warmup=WARMUP) for b in PAPER_BETAS
    }
    learners["ensemble"] = EnsembleCoFilter(1, warmup=WARMUP)
    optimal = _losses(DelayedKalman(system, 1), data)
    alone = system.error_variance(None)
    against_local = _against_local(system, data, (*FINITE_DELAYS, None))
    return Consensus(
        table,
        chosen,
        {name: _losses(learner, data) - optimal for name, learner in learners.items()},
        against_local,
        {delay: system.error_variance(delay) - alone for delay in against_local},
    )


def _survey(seeds: range, kind: str) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        system = consensus_system(seed, neighbours=NEIGHBOURS[kind])
        gains = system.assess(max_delay=5).gains
        random = np.random.default_rng([seed, 0])
        data = [system.simulate(EPOCH_ENDS[-1] + 1, random) for _ in range(_SEEDS_PER_DRAW)]
        regrets = _against_local(system, data, FINITE_DELAYS)
        rows.append(
            {"kind": kind, "seed": seed}
            | {f"gain_{delay}": gains[delay] for delay in (1, *FINITE_DELAYS)}
            | {f"regret_{delay}": regret[:, -1].mean() for delay, regret in regrets.items()}
        )
    return pd.DataFrame(rows)


def _against_local(
    system: LinearSystem, data: list[Simulation], delays: tuple[int | None, ...]
) -> dict[int | None, np.ndarray]:
    local = _losses(DelayedKalman(system, None), data)
    return {delay: _losses(CoFilter(delay, BETA, warmup=WARMUP), data) - local for delay in delays}


def _losses(predictor: Predictor, data: list[Simulation]) -> np.ndarray:
    """Summed from the end of the warm-up."""
    local = [run.local for run in data]
    forecasts = predictor.run_many(local, [run.external for run in data])
    losses = ((np.array(forecasts) - local) ** 2).sum(axis=2)
    losses[:, : WARMUP + 1] = 0
    return losses.cumsum(axis=1)
