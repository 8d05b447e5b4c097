"""The paper's selection over beta."""

from cofilter.catalog import PAPER_BETAS, Method, Variant
from cofilter.methods.paper import Paper
from cofilter.predictors.ensemble import EnsembleCoFilter
from cofilter.settings import PredictSettings, Settings

LOCAL = Method(
    "local-ensemble",
    "ensemble",
    "the best so far of several local predictors",
    "#999933",
    by_delay=False,
    looks_ahead=False,
    headline=False,
)
WINDOW = Method(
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
    WINDOW,
    ("local-ensemble",),
    looks_ahead=False,
    rank=31,
)


class Ensemble(Paper):
    methods = (LOCAL, WINDOW, ENSEMBLE)

    @classmethod
    def by_default(cls, method: Method, settings: Settings) -> bool:
        return False

    @classmethod
    def predictor(cls, variant: Variant, settings: Settings | PredictSettings) -> EnsembleCoFilter:
        if isinstance(settings, PredictSettings):
            return EnsembleCoFilter(variant.delay, warmup=settings.warmup, fill=settings.fill)
        betas = sorted(settings.beta) if len(settings.beta) > 1 else PAPER_BETAS
        return EnsembleCoFilter(variant.delay, betas, warmup=settings.warmup)


ENGINE = Ensemble
