"""What the first four stages do, without Prefect. `stages` and `cofilter.evaluate` both call it."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.evaluate import evaluated
from cofilter.evaluation.preparing import Prepared, prepare
from cofilter.evaluation.repeating import with_like
from cofilter.evaluation.results import Run
from cofilter.ingest.datasets.named import SIMULATED, fetched
from cofilter.ingest.tracks import ingest as ingestion
from cofilter.ingest.tracks.store import TrackStore, describe, on_filled_in
from cofilter.reports.pages import write_report
from cofilter.settings import JobSettings, ReadSettings, Settings
from cofilter.support import progress
from cofilter.support.threads import Spread
from cofilter.workspace import Workspace

Fetch = Callable[[Sequence[Path], Workspace], list[Path]]


class Ingested:
    """Tracks in Parquet. While it lives, `cofilter clean` spares them and what is made of them.

    Attributes
    ----------
    folder : Path
        It holds the partitions, their index and a manifest.
    """

    def __init__(self, settings: JobSettings, fetch: Fetch = fetched) -> None:
        self.settings, leases = (settings := with_like(settings)), ExitStack()
        self._release = weakref.finalize(self, leases.close)
        self.workspace = leases.enter_context(Workspace.at(settings.workspace).prepared().leased())
        if not settings.source:
            progress.say("No source was given, so this runs on simulated freeway traffic.")
        self.store = self._read(settings.source or [SIMULATED], fetch)
        later = on_filled_in(self.store.manifest)  # The run's notes have it.
        for line in (one for one in describe(self.store.manifest) if one != later):
            progress.say(line)
        train = getattr(settings, "train", ())
        self.training = self._read(train, fetch) if train else None
        self.folder = self.store.folder

    def to_frame(self) -> pd.DataFrame:
        """A row for each sample, in metres and seconds."""
        return self.store.to_frame()

    def _read(self, sources: Sequence[Path], fetch: Fetch) -> TrackStore:
        files = fetch(sources, self.workspace)
        for path in files:
            self.workspace.uses(path.parent.name)
        how, threads = self.settings.only(ReadSettings), getattr(self.settings, "threads", None)
        return ingestion.ingest(files, self.workspace, how, threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._release()


class Synthesized:
    """The sensors' streams of some tracks.

    Attributes
    ----------
    folder : Path
        It holds a Parquet file for each partition of the tracks.
    """

    def __init__(self, tracks: Ingested, settings: Settings, spread: Spread) -> None:
        settings = with_like(settings)
        for name in ("source", "train", "workspace", *ReadSettings.model_fields):
            if getattr(settings, name) != getattr(tracks.settings, name, ()):
                raise InputError(f"These tracks were ingested with another {name}. Ingest again.")
        self.tracks, self.settings = tracks, settings
        self.prepared = prepare(tracks.store, tracks.training, settings, tracks.workspace, spread)
        self.folder = self.prepared.plan.streams.folder

    def prepared_for(self, settings: Settings, spread: Spread) -> Prepared:
        """Other predictors, delays and horizons can run on the same streams."""
        other = (
            self
            if with_like(settings) == self.settings
            else Synthesized(self.tracks, settings, spread)
        )
        if other.folder != self.folder:
            raise InputError(
                "These streams were synthesized with other sensors, or for another split. Give "
                "synthesize and forecast the same settings."
            )
        return other.prepared


def forecast(streams: Synthesized, settings: Settings, spread: Spread) -> Run:
    return evaluated(streams.prepared_for(settings, spread), streams.tracks.workspace, spread)


def report(run: Run) -> Run:
    with progress.stage("Writing the report"), Workspace.of(run.folder).lock_for(run.folder.name):
        write_report(run)
    return run
