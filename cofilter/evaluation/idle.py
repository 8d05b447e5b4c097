"""Notes on settings that were given, but that other settings leave without effect."""

from collections.abc import Sequence

from cofilter.catalog import LEARNER, Method
from cofilter.ingest.tracks.store import TrackStore
from cofilter.sensors.own_streams import has_own_streams
from cofilter.settings import ReadSettings, ReproduceSettings, Settings
from cofilter.support.config import idle_notes


def idle_in_run(settings: Settings, methods: Sequence[Method], store: TrackStore) -> list[str]:
    step_s = store.step_s
    gets = {source for method in methods for source in method.hears}
    has_beta = any(m.by_beta or m.family == "ensemble" for m in methods)
    looks_ahead = any(m.looks_ahead for m in methods) or settings.horizon == (step_s,)
    needs = {
        "burst": (settings.loss or any(one.loss for one in settings.external), "no --loss is set"),
        "drift_time": (settings.drift_var, "no --drift-var is set"),
        "external_drift_time": (
            settings.external_drift_var or any(one.drift_var for one in settings.external),
            "no --external-drift-var is set",
        ),
        "message_rate": (
            (settings.message_rate or 0) * step_s <= 1.001,
            "there is at most a message a step",
        ),
        "beta": (has_beta, "no predictor is the paper's"),
        "ridge": (
            has_beta or any(m.family == "pooled" for m in methods),
            "no predictor is the paper's",
        ),
        "max_lags": (has_beta, "no predictor is the paper's"),
        "target": (any(m.family == LEARNER for m in methods), "no predictor is a learner of yours"),
        "horizon": (looks_ahead, "these predictors forecast one step"),
        "warm_start": (any("fleet" in m.family for m in methods), "no predictor is a fleet"),
        "conflict_ttc": (settings.conflicts, "there is no --conflicts"),
        "alarm_ttc": (settings.conflicts, "there is no --conflicts"),
        "threads": (not settings.dask, "the cluster's workers have their own"),
    }
    reasons = {name: why for name, (is_met, why) in needs.items() if not is_met}
    if not gets & {"leaders", "traffic"}:
        reasons |= dict.fromkeys(("leaders", "penetration"), "no predictor uses other vehicles")
    if not gets:
        link = "delay external_noise_var external_drift_var bias lag lever_arm loss jitter"
        link += " latency_trace message_rate external range"
        reasons |= dict.fromkeys(link.split(), "no predictor uses the external sensor")
    if has_own_streams(store):
        link = "loss burst jitter message_rate penetration range"
        reasons |= dict.fromkeys(link.split(), "the table brings its own samples")
    return idle_notes(reasons, settings.typed())


def idle_in_reproduction(settings: ReproduceSettings) -> list[str]:
    users = {"seeds": ["experiment-1"], "draws": ["experiment-1"], "vehicle": ["experiment-2"]}
    users |= {"seed": ["experiment-1", "experiment-2"]}
    files = ["experiment-2", "ngsim-benchmark"]
    users |= dict.fromkeys(("source", *ReadSettings.model_fields), files)
    given = settings.model_dump(exclude_defaults=True)
    why = f"{settings.part} has no use for it"
    idle = {name: why for name, parts in users.items() if settings.part not in ("all", *parts)}
    idle |= {} if settings.part == "ngsim-benchmark" else {"predictor": "it is for ngsim-benchmark"}
    return [note.replace("--source", "SOURCE") for note in idle_notes(idle, given)]
