"""The work of the synthesize stage: from tracks and settings to streams and a plan."""

from typing import NamedTuple

from cofilter.catalog import usual_modes
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.idle import idle_in_run
from cofilter.evaluation.planning import checked, horizons_of, variants_of, with_data
from cofilter.evaluation.repeating import check_unchanged, content_digests, with_earlier_places
from cofilter.evaluation.splitting import training_and_test
from cofilter.experiment import Sensing, overridden
from cofilter.ingest.tracks.heading import AlongRoads, find_headings
from cofilter.ingest.tracks.store import INTERPOLATED, TrackStore, marks_of, on_filled_in
from cofilter.sensors.link import read_trace
from cofilter.sensors.own_streams import adopted, has_own_streams
from cofilter.sensors.places import placed
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import Settings
from cofilter.support.storage import digest, remove_unfinished
from cofilter.support.threads import Spread
from cofilter.version import __version__
from cofilter.workspace import Workspace


class Prepared(NamedTuple):
    settings: Settings  # as they were asked for
    plan: Plan  # It holds the streams that are scored.
    training: Streams | None
    contents: dict[str, str]  # a digest of each file that the settings name
    notes: list[str]
    warnings: list[str]


def prepare(
    store: TrackStore,
    training: TrackStore | None,
    settings: Settings,
    workspace: Workspace,
    spread: Spread,
) -> Prepared:
    """`training` holds the tracks of --train."""
    notes, warnings = [INTERPOLATED] * ("interpolated" in marks_of(store.manifest)), list[str]()
    notes += filter(None, [on_filled_in(store.manifest)])
    experiment, own_code, variants = checked(settings)
    if has_own_streams(store):
        experiment = experiment.changed(sensing=adopted(store, settings, notes))
        variants = variants_of(experiment, own_code)
    # A unit is placed before the split, so that it stands still between training and scoring.
    sensing = placed(with_earlier_places(experiment.sensing, settings.like), store)
    gap_s = horizons_of(experiment, store, [])[-1] * store.step_s
    training, store = training_and_test(
        store, training, experiment, gap_s, workspace, notes, warnings
    )
    horizon_steps = horizons_of(experiment, store, notes)
    streams = _streams(store, sensing, settings, workspace, spread, notes)
    variants, road = with_data(variants, experiment, streams, notes), streams.store.road
    methods = [variant.method for variant in variants]
    notes += overridden(settings, methods) + idle_in_run(settings, methods, store)
    experiment = experiment.changed(
        sensing=sensing,
        road=road,
        modes=experiment.modes or usual_modes(road),
        horizon=tuple(round(steps * store.step_s, 6) for steps in horizon_steps),
    )
    plan = Plan(
        workspace.root,
        streams,
        experiment,
        variants,
        horizon_steps,
        own_code,
        threads=settings.threads,
    )
    if plan.far_stride > 1 and len(horizon_steps) > 1:
        notes.append(
            "This is a long run, so forecasts beyond one step are scored every "
            f"{plan.far_stride * store.step_s:g} s, on the same rows for all predictors. "
            "--every-row scores them all."
        )
    contents = content_digests(plan, training)
    check_unchanged(settings, plan, contents, notes)
    learned_from = None
    if training:
        sensing, same_road = placed(sensing, training), settings.changed(road=road)
        sensing = sensing.changed(is_training=True)
        learned_from = _streams(training, sensing, same_road, workspace, spread, [])
    return Prepared(settings, plan, learned_from, contents, notes, warnings)


def _streams(
    store: TrackStore,
    sensing: Sensing,
    settings: Settings,
    workspace: Workspace,
    spread: Spread,
    notes: list[str],
) -> Streams:
    trace = read_trace(settings.latency_trace) if settings.latency_trace else None
    replayed = trace and [values.tolist() for values in trace]
    made_of = sensing.model_dump(exclude={"trace"}), replayed, settings.road, __version__
    key = digest(store.manifest["digest"], store.manifest["partitions"], *made_of)
    folder = workspace / "streams" / key
    roads = AlongRoads(store.folder, folder / "_headings.npz")
    streams = Streams(folder, roads, sensing, trace)
    with workspace.locked(key):
        remove_unfinished(folder)
        if not roads.headings.exists():
            find_headings(store, roads.headings, settings.road, settings.threads)
        missing = [p for p in store.partitions if not streams.part(p).exists()]
        if missing:
            spread("Synthesizing sensors", synthesize, streams, missing)
    notes += roads.notes()
    return streams
