"""The folder that holds tracks, streams, runs and the MLflow store."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from cofilter import progress
from cofilter.errors import CofilterError, InputError
from cofilter.storage import read_json, safe_name, write_json

MARKER = "workspace.json"
# Folders whose content is never a source.
GENERATED = (
    "digests", "forecasts", "locks", "mlartifacts", "prefect", "runs", "simulated", "streams",
    "studies", "tracks", "watch", "work",
)  # fmt: skip


@dataclass(frozen=True)
class Workspace:
    root: Path

    @classmethod
    def at(cls, path: Path | str | None = None) -> "Workspace":
        """The workspace at `path`, COFILTER_WORKSPACE or ./data. Nothing is created."""
        root = Path(path or os.environ.get("COFILTER_WORKSPACE") or "data").expanduser().resolve()
        if root.is_file():
            raise InputError(f"The workspace {root} is a file. Give --workspace a folder.")
        if (root / MARKER).is_file():
            read_json(root / MARKER)
        return cls(root)

    def prepared(self) -> "Workspace":
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.root).close()
            if not (self.root / MARKER).exists():
                write_json(self.root / MARKER, {})
        except OSError as error:
            raise CofilterError(
                f"Cannot write to the workspace {self.root} ({error.strerror}). "
                "Make it writable and free some space, or choose another with --workspace."
            ) from None
        return self

    def __truediv__(self, name: str) -> Path:
        return self.root / name

    def publish(self, draft: Path, name: str) -> Path:
        """Give a finished folder its lasting name, beside where it was written."""
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{safe_name(name)}"
        with self.locked("names"):
            names = (stem + (f"-{number}" if number > 1 else "") for number in count(1))
            return draft.rename(next(p for p in map(draft.with_name, names) if not p.exists()))

    def lock_for(self, name: str) -> FileLock:
        """The system frees it when its holder dies."""
        (self / "locks").mkdir(exist_ok=True)
        return FileLock(self / "locks" / f"{name}.lock")

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        lock = self.lock_for(name)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            with progress.stage("Waiting for another run in this workspace"):
                lock.acquire()
        try:
            yield
        finally:
            lock.release()
