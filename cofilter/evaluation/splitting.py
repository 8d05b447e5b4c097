"""The tracks that are learned from, and those that are scored."""

import numpy as np
import pyarrow as pa

from cofilter.errors import InputError
from cofilter.evaluation.engines.scene import road_times
from cofilter.experiment import Experiment
from cofilter.ingest.tracks.fingerprint import recording_digests, stretch_digests
from cofilter.ingest.tracks.store import INDEX, MANIFEST, TrackStore, long_enough
from cofilter.support.indexing import ranges
from cofilter.support.parquet import read_parquet, write_parquet
from cofilter.support.storage import digest, write_json
from cofilter.workspace import Workspace


def training_and_test(
    store: TrackStore,
    training: TrackStore | None,
    experiment: Experiment,
    gap_s: float,
    workspace: Workspace,
    notes: list[str],
    warnings: list[str],
) -> tuple[TrackStore | None, TrackStore]:
    goes_on = "learned nothing more" if experiment.frozen else "went on learning"
    if until_s := experiment.train_until:
        parts = (
            _between(store, 0, until_s, experiment, workspace),
            _between(store, until_s + gap_s, np.inf, experiment, workspace),
        )
        notes.append(
            f"Predictors were trained and tuned on each site's first {until_s:g} s. They are "
            f"scored from {until_s + gap_s:g} s on, where they {goes_on}."
        )
        return parts
    if not training:
        return None, store
    if not np.isclose(training.step_s, store.step_s):
        raise InputError(
            f"--train has a step of {training.step_s:g} s, and the scored data one of "
            f"{store.step_s:g} s. Put both on one with --step."
        )
    if not len(long_enough(training.index, experiment.warmup)):
        raise InputError("No track of --train is longer than the warm-up. Give longer tracks.")
    if any(
        set(marks(training)) & set(marks(store)) for marks in (recording_digests, stretch_digests)
    ):
        warnings.append(
            "--train holds vehicles that this run scores, so the scores are not out of sample."
        )
    kind = "simulated tracks" if training.manifest["simulated"] else "tracks"
    notes.append(
        f"Predictors were trained and tuned on the {training.manifest['tracks']:,} {kind} of "
        f"--train. On the scored ones they {goes_on}."
    )
    return training, store


def _between(
    store: TrackStore, from_s: float, until_s: float, experiment: Experiment, workspace: Workspace
) -> TrackStore:
    """A store of the rows whose road time lies in this range."""
    index, step_s = store.index, store.step_s
    start_s = index.start_s - road_times(store)[1]
    first, stop = (
        np.clip(np.ceil((t - start_s) / step_s - 1e-4), 0, index["rows"]).astype(int)
        for t in (from_s, until_s)
    )
    index = index.assign(
        offset=index.offset + first,
        rows=stop - first,
        start_s=index.start_s + first * step_s,
        first_frame=index.first_frame + first,
    )
    index = index[index["rows"] > 0]
    if not len(long_enough(index, experiment.warmup)):
        raise InputError(
            f"--train-until {experiment.train_until:g} leaves nothing to "
            f"{'score' if from_s else 'train on'}. The data last "
            f"{(start_s + store.index['rows'] * step_s).max():.0f} s, so choose a time within that."
        )
    key = digest(store.manifest["digest"], store.manifest["partitions"], from_s, str(until_s))
    part = TrackStore(workspace / "tracks" / key)
    with workspace.locked(key):
        if part.exists:
            return part
        for number, (partition, tracks) in enumerate(index.groupby("partition")):
            write_parquet(
                part.part(number),
                store.read(partition).take(ranges(tracks.offset, tracks["rows"].to_numpy())),
            )
        index["offset"] = index.groupby("partition")["rows"].cumsum() - index["rows"]
        index["partition"] = index.groupby("partition").ngroup()
        schema = read_parquet(store.folder / INDEX).schema
        write_parquet(
            part.folder / INDEX, pa.Table.from_pandas(index, schema, preserve_index=False)
        )
        sizes = {
            "digest": key,
            "rows_kept": int(index["rows"].sum()),
            "tracks": len(index),
            "vehicles": len(index.drop_duplicates(["site", "recording", "key"])),
            "recordings": len(index.drop_duplicates(["site", "recording"])),
            "sites": index.site.value_counts().sort_index().to_dict(),
            "partitions": index.partition.nunique(),
        }
        left_out = {"outside_the_split": store.manifest["rows_kept"] - sizes["rows_kept"]}
        dropped = {"rows_dropped": store.manifest["rows_dropped"] | left_out}
        write_json(part.folder / MANIFEST, store.manifest | sizes | dropped)
    return part
