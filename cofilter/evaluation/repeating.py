"""Repeating a stored run, and knowing that nothing behind it has changed."""

import os
from pathlib import Path
from typing import Any

from cofilter.catalog import GIVEN_CLASSES, Variant, engine_of
from cofilter.errors import InputError
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.results import Run, load_run
from cofilter.experiment import Experiment, Sensing
from cofilter.ingest.tracks.store import TrackStore
from cofilter.settings import Settings
from cofilter.support.config import Model, is_name, validated
from cofilter.support.provenance import library_versions
from cofilter.support.storage import digest
from cofilter.version import __version__

_OF_THE_MACHINE = ("workspace", "threads", "dask", "name", "like")
# A run's folder with this ending marks settings that hold that run's already. A second merge would
# undo a flag that set one back to its default.
_MERGED = os.sep + os.curdir
_PATHS = ("source", "train", "warm_start", "latency_trace")


def settings_like(wanted: str, given: dict[str, Any]) -> dict[str, Any]:
    """A run's settings, under those that are `given`."""
    run = load_run(wanted, given.get("workspace"))
    stored = Settings(**run.about["settings"] | run.about["paths"]).typed_json()
    kept = {name: value for name, value in stored.items() if name not in _OF_THE_MACHINE}
    if run.about["own_streams"] and run.about["stores_measured_errors"] and given.get("source"):
        raise InputError(
            f"{run.folder.name} kept the errors that were measured in its table, in place of its "
            "settings. For another source, give the settings again without --like."
        )
    if given.keys() & {"train", "train_until", "warm_start"}:
        kept = {n: v for n, v in kept.items() if n not in ("train", "train_until", "warm_start")}
    for text in () if "predictor" in given else kept.get("predictor", ()):
        if text.startswith("<") and text not in GIVEN_CLASSES:
            raise InputError(
                f"{text.rpartition(':')[2]} was given to that run as a Python object. Give it "
                "again, as in evaluate(like=..., predictor=[...])."
            )
    return kept | given | {"like": f"{run.folder}{_MERGED}"}


def with_like(settings: Model) -> Model:
    """For settings that were made in a flow or a form, and so have not met `settings_like`."""
    if not isinstance(settings, Settings) or not settings.like or settings.like.endswith(_MERGED):
        return settings
    return validated(type(settings), settings_like(settings.like, settings.typed()))


def with_earlier_places(sensing: Sensing, like: str | None) -> Sensing:
    """A unit stands where the one of its name stood in the run that is repeated."""
    earlier = Run(Path(like)).experiment.sensing.externals if like else ()
    places = {one.name: one.places_m for one in earlier}
    kept = (
        one.changed(places_m=places.get(one.name, {})) if one.has_limited_view else one
        for one in sensing.externals
    )
    return sensing.changed(externals=tuple(kept))


def absolute_paths(settings: Settings) -> dict[str, Any]:
    """The settings that name files, as they hold from any folder."""

    def whole(value: Any) -> Any:
        if isinstance(value, list):
            return [whole(item) for item in value]
        return value if is_name(value) else str(Path(value).resolve())

    given = settings.model_dump(mode="json")
    found = {name: whole(given[name]) for name in _PATHS if given[name]}
    if settings.predictor:
        parts = (text.rpartition(":") for text in settings.predictor)
        found["predictor"] = [f"{whole(a) if a.endswith('.py') else a}{b}{c}" for a, b, c in parts]
    return found


def content_digests(plan: Plan, training: TrackStore | None) -> dict[str, str]:
    """Of what each of those settings pointed to."""
    contents = {
        "source": _hashes(plan.store.manifest),
        "train": plan.experiment.train and training and _hashes(training.manifest),
        **starting_contents(plan.experiment, plan.variants),
        "latency_trace": plan.streams.trace and [values.tolist() for values in plan.streams.trace],
    }
    return {name: digest(content) for name, content in contents.items() if content}


def starting_contents(experiment: Experiment, variants: tuple[Variant, ...]) -> dict[str, Any]:
    """What the files hold that the predictors start from."""
    engines = {engine_of(variant.family) for variant in variants}
    return {name: held for engine in engines for name, held in engine.contents(experiment).items()}


def _hashes(manifest: dict[str, Any]) -> list[str]:
    return sorted(source["sha256"] for source in manifest["sources"])


def check_unchanged(
    settings: Settings, plan: Plan, contents: dict[str, str], notes: list[str]
) -> None:
    """Refuse to repeat a run whose data or code are not what they were, unless others are named."""
    if not settings.like:
        return
    run, paths = Run(Path(settings.like)), absolute_paths(settings)
    before = {"source": digest(_hashes(run.about["data"]))} | run.about["contents"]
    stored = run.about["paths"]
    stored = stored or absolute_paths(Settings(**run.about["settings"]))
    for name in before.keys() & contents.keys():
        if before[name] != contents[name] and stored.get(name) == paths.get(name):
            raise InputError(
                f"The data of {run.folder.name} have changed since it ran: {paths.get(name)}. "
                "Restore them, or run without --like."
            )
    for name, code in plan.own_code.items():
        is_same_place = any(
            text.endswith(f":{name}") and text in stored.get("predictor", ())
            for text in paths["predictor"]
        )
        if is_same_place and run.about["code"].get(name) != code.fingerprint():
            raise InputError(
                f"The code of {name} has changed since {run.folder.name} ran. Restore it, or run "
                "without --like."
            )
    then = {"cofilter": run.about["version"]} | run.about["libraries"]
    now = {"cofilter": __version__} | library_versions()
    notes.append(f"This repeats {run.folder.name}.")
    if others := [f"{name} {was}" for name, was in then.items() if now.get(name, was) != was]:
        notes.append(f"That run had {', '.join(others)}, so its scores may differ.")
