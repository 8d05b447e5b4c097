"""The work of the synthesize stage: from tracks and settings to streams and a plan."""

from typing import NamedTuple

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.planning import horizons_of, own_code_of, variants_of, with_data
from cofilter.evaluation.repeating import check_unchanged, content_digests
from cofilter.evaluation.splitting import training_and_test
from cofilter.idle import idle_in_run
from cofilter.ingest.tracks.heading import AlongRoads, find_headings
from cofilter.ingest.tracks.store import INTERPOLATED, TrackStore, marks_of, on_filled_in
from cofilter.sensors.link import read_trace
from cofilter.sensors.own_streams import adopted, has_own_streams
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import LinkSettings, Settings
from cofilter.support.storage import digest, remove_unfinished
from cofilter.support.threads import Spread
from cofilter.version import __version__
from cofilter.workspace import Workspace


class Prepared(NamedTuple):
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
    own_code, asked = own_code_of(settings), settings
    variants = variants_of(settings, own_code)
    gap_s = horizons_of(settings, store, [])[-1] * store.step_s
    training, store = training_and_test(
        store, training, settings, gap_s, workspace, notes, warnings
    )
    is_like_simulated = True
    if has_own_streams(store):
        settings, is_like_simulated = adopted(store, settings, notes)
    horizon_steps = horizons_of(settings, store, notes)
    streams = _streams(store, settings, workspace, spread, notes)
    variants = with_data(variants, settings, streams, notes)
    notes += idle_in_run(asked, [variant.method for variant in variants], store.step_s)
    plan = Plan(
        workspace.root,
        streams,
        settings,
        variants,
        horizon_steps,
        own_code,
        has_simulated_sensors=is_like_simulated,
    )
    if plan.far_stride > 1 and len(horizon_steps) > 1:
        notes.append(
            "This is a long run, so forecasts beyond one step are scored every "
            f"{plan.far_stride * store.step_s:g} s, on the same rows for all predictors. "
            "--every-row scores them all."
        )
    contents = content_digests(plan, training)
    check_unchanged(plan, contents, notes)
    same_road = settings.model_copy(update={"road": plan.store.road})
    learned_from = _streams(training, same_road, workspace, spread, []) if training else None
    return Prepared(plan, learned_from, contents, notes, warnings)


def _streams(
    store: TrackStore, settings: Settings, workspace: Workspace, spread: Spread, notes: list[str]
) -> Streams:
    link = settings.only(LinkSettings)
    trace = read_trace(link.latency_trace) if link.latency_trace else None
    replayed = trace and [values.tolist() for values in trace]
    made_of = link.model_dump(exclude={"latency_trace"}), replayed, settings.road, __version__
    key = digest(store.manifest["digest"], store.manifest["partitions"], *made_of)
    folder = workspace / "streams" / key
    roads = AlongRoads(store.folder, folder / "_headings.npz")
    streams = Streams(folder, roads, link, trace)
    with workspace.locked(key):
        remove_unfinished(folder)
        if not roads.headings.exists():
            find_headings(store, roads.headings, settings.road, settings.threads)
        missing = [p for p in store.partitions if not streams.part(p).exists()]
        if missing:
            spread("Synthesizing sensors", synthesize, streams, missing)
    notes += roads.notes()
    return streams
