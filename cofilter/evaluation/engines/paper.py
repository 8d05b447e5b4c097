"""The paper's Algorithm 1, for each vehicle by itself, and its selection over beta."""

import math
from collections.abc import Iterator

import numpy as np

from cofilter.catalog import PAPER_BETAS, PREDICTORS, Method, Variant
from cofilter.errors import InputError
from cofilter.evaluation.engines.base import Engine, Findings, Made, Tracks, end_to_end, is_stuck
from cofilter.evaluation.engines.scene import Scene
from cofilter.predictors.cofilter import CoFilter
from cofilter.predictors.ensemble import EnsembleCoFilter
from cofilter.settings import PredictSettings, Settings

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
    "#882255",
    ("external",),
    WINDOW_ENSEMBLE,
    ("local-ensemble",),
    looks_ahead=False,
    rank=31,
)


class Paper(Engine):
    methods: tuple[Method, ...] = (LOCAL, WINDOW, COFILTER)

    @classmethod
    def predictor(
        cls, variant: Variant, settings: Settings | PredictSettings
    ) -> CoFilter | EnsembleCoFilter:
        fill = getattr(settings, "fill", "auto")
        return CoFilter(variant.delay, variant.beta or 1, warmup=settings.warmup, fill=fill)  # type: ignore[arg-type]

    @classmethod
    def check(cls, variant: Variant, settings: Settings) -> None:
        try:
            cls.predictor(variant, settings)
        except InputError as error:
            raise InputError(f"{variant.predictor}: {error} Set it with --warmup.") from None

    @classmethod
    def on_columns(
        cls, settings: PredictSettings, local: Tracks, external: Tracks
    ) -> tuple[Tracks, Tracks]:
        if not PREDICTORS[settings.method].hears:
            raise InputError(
                f"{settings.method} uses no external sensor. Use --predictor cofilter."
            )
        predictor = cls.predictor(Variant(settings.method, settings.delay, settings.beta), settings)
        batch = end_to_end(local, external)
        own = predictor.run_many(local, external)
        # A stuck sensor serves as an intercept, which a local filter could have by itself.
        return own, own if is_stuck(external) else batch.split(predictor.run_unheard(batch))

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        # Whole, because these run tracks of like length side by side.
        for variant in self.variants:
            predictor = self.predictor(variant, self.plan.settings)
            run = predictor.run_batch if variant.method.hears else predictor.run_unheard
            of_step = run(scene.measured)
            yield self.made(scene, variant, positions=np.roll(of_step.T, -1, axis=1)[None])

    def finish(self, variant: Variant) -> Findings:
        lengths = self.plan.store.index["rows"].to_numpy(float)
        usual_step = (lengths**2).sum() / lengths.sum() / 2
        weights = 2 * (variant.delay or 0) + 4 * (variant.beta or 1) * math.log(max(usual_step, 2))
        return Findings(starved=bool(usual_step < _ROWS_PER_WEIGHT * weights))


class Ensemble(Paper):
    methods = (LOCAL_ENSEMBLE, WINDOW_ENSEMBLE, ENSEMBLE)

    @classmethod
    def by_default(cls, method: Method, settings: Settings) -> bool:
        return False

    @classmethod
    def predictor(cls, variant: Variant, settings: Settings | PredictSettings) -> EnsembleCoFilter:
        if isinstance(settings, PredictSettings):
            return EnsembleCoFilter(variant.delay, warmup=settings.warmup, fill=settings.fill)
        betas = sorted(settings.beta) if len(settings.beta) > 1 else PAPER_BETAS
        return EnsembleCoFilter(variant.delay, betas, warmup=settings.warmup)
