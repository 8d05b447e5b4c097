"""From settings to the variants and horizons of a run."""

from collections.abc import Sequence

from cofilter.catalog import LEARNER, PREDICTORS, Method, Variant, engine_of
from cofilter.errors import InputError
from cofilter.evaluation.conflicts.states import velocity_steps
from cofilter.evaluation.engines.stepwise import methods_of
from cofilter.evaluation.engines.user_code import OwnCode, find_code
from cofilter.experiment import Experiment, overridden, resolve
from cofilter.ingest.tracks.store import TrackStore, why_fragments
from cofilter.predictors.base import horizon_steps
from cofilter.sensors.streams import Streams
from cofilter.settings import Settings

_DEFAULT_HORIZONS_S = (1, 2, 3, 4, 5)


def own_code_of(predictors: Sequence[str] | None) -> dict[str, OwnCode]:
    found = [find_code(text) for text in predictors or () if text not in PREDICTORS]
    by_name = {code.name: code for code in found}
    if len(by_name) < len(found):
        raise InputError("Two predictors are classes of the same name. Rename one.")
    return by_name


def variants_of(experiment: Experiment, own_code: dict[str, OwnCode]) -> tuple[Variant, ...]:
    """Those asked for, each with the local predictor that its gain is measured against."""
    if experiment.predictor:
        asked = [PREDICTORS[name] for name in experiment.predictor if name in PREDICTORS]
    else:
        asked = [m for m in PREDICTORS.values() if engine_of(m.family).by_default(m, experiment)]
    names = {name for method in asked for name in (method.name, method.baseline, *method.beside)}
    methods: list[Method] = [PREDICTORS[name] for name in PREDICTORS if name in names]
    methods += [
        method
        for number, code in enumerate(own_code.values())
        for method in methods_of(code, number)
    ]
    variants = tuple(
        Variant(method.name, delay, beta, method)
        for method in methods
        for beta in (sorted(experiment.beta) if method.by_beta else [None])
        for delay in (experiment.delays_of(method) if method.by_delay else [None])
    )
    for variant in sorted(
        variants, key=lambda v: (-(v.delay or 0), -(v.beta or 0), not v.method.hears)
    ):
        engine_of(variant.family).check(variant, experiment)
    return variants


def with_data(
    variants: tuple[Variant, ...], experiment: Experiment, streams: Streams, notes: list[str]
) -> tuple[Variant, ...]:
    """Less those that could hear nothing beyond the external sensor, although they are for that."""
    is_any = streams.store.road == "any"
    if not (is_any or experiment.predictor):
        variants = tuple(variant for variant in variants if not variant.method.for_bends)
    there = {
        "leaders": streams.leader_rows() > 0,
        "traffic": is_any or streams.store.straight.any(),
    }

    def is_deaf(method: Method) -> bool:
        more = there.keys() & set(method.hears)
        return method.family != LEARNER and bool(more) and not any(there[name] for name in more)

    skipped = dict.fromkeys(v.predictor for v in reversed(variants) if is_deaf(v.method))
    why = (
        "no vehicle in the data has another ahead of it"
        if there["traffic"]
        else "the traffic has no one direction"
    )
    why = why if experiment.sensing.leaders else "--leaders is 0"
    notes += [f"{name} is skipped: {why}." for name in skipped]
    return tuple(variant for variant in variants if variant.predictor not in skipped)


def horizons_of(experiment: Experiment, store: TrackStore, notes: list[str]) -> tuple[int, ...]:
    """In steps, and only those that some track is long enough for."""
    step_s, longest = store.step_s, int(store.index["rows"].max())
    if longest < experiment.warmup + 2:
        raise InputError(
            f"None of the {len(store.index):,} tracks is long enough to score: the longest has "
            f"{longest} rows, and the first forecast needs {experiment.warmup + 2}. "
            + (why_fragments(store.manifest) or "Give longer tracks, or a lower --warmup.")
        )
    nearest = [max(1, round(seconds / step_s)) * step_s for seconds in _DEFAULT_HORIZONS_S]
    steps = horizon_steps(experiment.horizon or nearest, step_s).tolist()
    if experiment.conflicts:
        if experiment.warmup + (far := velocity_steps(step_s)) >= longest:
            raise InputError("No track is long enough for --conflicts. Give longer tracks.")
        notes += [f"--conflicts adds the horizon of {far * step_s:g} s."] * (far not in steps)
        steps = sorted({*steps, far})
    reached = tuple(n for n in steps if experiment.warmup + n < longest)
    if len(reached) < len(steps):
        notes.append(
            f"No track is long enough for {steps[len(reached)] * step_s:g} s ahead or more."
        )
    return reached


def checked(settings: Settings) -> tuple[Experiment, dict[str, OwnCode], tuple[Variant, ...]]:
    """Resolve the settings, and refuse what cannot work, before any data are read."""
    experiment, own_code = resolve(settings), own_code_of(settings.predictor)
    variants = variants_of(experiment, own_code)
    if experiment.conflicts and not any(variant.method.looks_ahead for variant in variants):
        raise InputError(
            "--conflicts needs a predictor that looks seconds ahead. Add --predictor fleet."
        )
    overridden(settings, [variant.method for variant in variants])
    return experiment, own_code, variants
