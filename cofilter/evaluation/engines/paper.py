"""The paper's Algorithm 1, for each vehicle by itself, and its selection over beta."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cofilter.catalog import PAPER_BETAS, Method, Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.base import Engine, Findings, Made
from cofilter.evaluation.engines.scene import Scene
from cofilter.experiment import Experiment
from cofilter.paper.cofilter import CoFilter
from cofilter.paper.ensemble import EnsembleCoFilter
from cofilter.predictors.filtering.arrivals import Links, Measured

# A least-squares fit needs about this many rows for each weight before it is of use.
_ROWS_PER_WEIGHT = 3

LOCAL = Method(
    "local",
    "paper",
    "the paper's local predictor",
    "#E69F00",
    by_delay=False,
    by_beta=True,
    looks_ahead=False,
    headline=False,
)
WINDOW = Method(
    "local-window",
    "paper",
    "the same with cofilter's window of local samples",
    "#DDCC77",
    by_beta=True,
    looks_ahead=False,
    headline=False,
)
COFILTER = Method(
    "cofilter",
    "paper",
    "the paper's online least squares, for each vehicle alone",
    "#D55E00",
    ("external",),
    WINDOW,
    ("local",),
    by_beta=True,
    looks_ahead=False,
    rank=30,
)

LOCAL_ENSEMBLE = Method(
    "local-ensemble",
    "ensemble",
    "the best so far of several local predictors",
    "#999933",
    by_delay=False,
    looks_ahead=False,
    headline=False,
)
WINDOW_ENSEMBLE = Method(
    "local-window-ensemble",
    "ensemble",
    "the same with cofilter's windows",
    "#661100",
    looks_ahead=False,
    headline=False,
)
ENSEMBLE = Method(
    "cofilter-ensemble",
    "ensemble",
    "the best so far of several cofilters",
    "#E3B505",
    ("external",),
    WINDOW_ENSEMBLE,
    ("local-ensemble",),
    looks_ahead=False,
    rank=31,
)


def least_delay(links: Links) -> int:
    return min((channel.delay for channel in links.channels), default=links.delay or 0)


def without_gaps(measured: Measured, links: Links) -> np.ndarray:
    """What arrives at each row from each external sensor: (rows, sensors, axes).

    A regression takes no gaps. A lost position becomes the local one. A lost velocity is held for a
    second, and then becomes the local sensor's over the last second.
    """
    steps, second = measured.steps(), max(1, round(1 / links.step_s))
    rows = np.arange(len(steps))
    every = measured.arriving_each(links.channels)
    for channel, sent in zip(links.channels, every.swapaxes(0, 1), strict=True):
        if channel.is_velocity:
            sent[:] = pd.DataFrame(sent).groupby(rows - steps).ffill(limit=second).to_numpy()
        lost = np.flatnonzero(np.isnan(sent[:, 0]))
        then = lost - np.minimum(channel.delay, steps[lost])
        sent[lost] = measured.local[then]
        if channel.is_velocity:
            back = np.minimum(second, steps[then])
            sent[lost] = (
                (sent[lost] - measured.local[then - back])
                / np.maximum(back, 1)[:, None]
                / links.step_s
            )
    return every


def _options(experiment: Experiment) -> dict[str, Any]:
    return experiment.model_dump(include={"warmup", "ridge", "max_lags"})


class Paper(Engine):
    methods: tuple[Method, ...] = (LOCAL, WINDOW, COFILTER)

    @classmethod
    def predictor(cls, variant: Variant, experiment: Experiment) -> CoFilter | EnsembleCoFilter:
        return CoFilter(variant.delay, variant.beta or 1, **_options(experiment))

    @classmethod
    def check(cls, variant: Variant, experiment: Experiment) -> None:
        try:
            cls.predictor(variant, experiment)
        except InputError as error:
            raise InputError(f"{variant.predictor}: {error} Set it with --warmup.") from None

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        # Whole, because these run tracks of like length side by side.
        for variant in self.variants:
            measured, links = scene.measured, self.plan.links(variant)
            delay = least_delay(links) if links.channels else variant.delay
            predictor = self.predictor(replace(variant, delay=delay), self.plan.experiment)
            if not variant.method.hears or links.delay is None:
                of_step = predictor.run_unheard(replace(measured, external=measured.local))
            else:
                sent = np.roll(without_gaps(measured, links), -least_delay(links), axis=0)
                of_step = predictor.run_batch(
                    Measured(measured.bounds, measured.local, sent.reshape(len(sent), -1))
                )
            yield self.made(scene, variant, positions=np.roll(of_step.T, -1, axis=1)[None])

    def finish(self, variant: Variant) -> Findings:
        lengths = self.plan.store.index["rows"].to_numpy(float)
        usual_step = (lengths**2).sum() / lengths.sum() / 2
        weights = 2 * (variant.delay or 0) + 4 * (variant.beta or 1) * math.log(max(usual_step, 2))
        return Findings(starved=bool(usual_step < _ROWS_PER_WEIGHT * weights))


class Ensemble(Paper):
    methods = (LOCAL_ENSEMBLE, WINDOW_ENSEMBLE, ENSEMBLE)

    @classmethod
    def by_default(cls, method: Method, experiment: Experiment) -> bool:
        return False

    @classmethod
    def predictor(cls, variant: Variant, experiment: Experiment) -> EnsembleCoFilter:
        betas = np.sort(experiment.beta).tolist() if len(experiment.beta) > 1 else PAPER_BETAS
        return EnsembleCoFilter(variant.delay, betas, **_options(experiment))
