"""The folder that holds tracks, streams, runs and the MLflow store."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from cofilter.errors import CofilterError, InputError
from cofilter.support import progress
from cofilter.support.storage import digest, read_json, safe_name, write_json

RUN_FILE, UI_FILE = "run.json", ".ui.json"
MARKER, MLFLOW_STORE = "workspace.json", "mlflow.db"
# Folders whose content is never a source.
GENERATED = (
    "digests", "forecasts", "frames", "locks", "mlartifacts", "prefect", "runs", "simulated",
    "streams", "studies", "tracks", "watch", "work",
)  # fmt: skip


@dataclass(frozen=True)
class Workspace:
    root: Path
    lease: Path | None = None

    @classmethod
    def at(cls, path: Path | str | None = None) -> "Workspace":
        """The workspace at `path`, COFILTER_WORKSPACE or ./data. Nothing is created."""
        root = Path(path or os.environ.get("COFILTER_WORKSPACE") or "data").expanduser().resolve()
        if root.is_file():
            raise InputError(f"The workspace {root} is a file. Give --workspace a folder.")
        if (root / MARKER).is_file():
            read_json(root / MARKER)
        return cls(root)

    @classmethod
    def of(cls, result: Path) -> "Workspace":
        """The one that holds this folder of a run or a study."""
        return cls(result.parents[1])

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
        """Give a draft its lasting name, beside where it is."""
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{safe_name(name)}"
        for number in count(1):
            lasting = draft.with_name(stem + (f"-{number}" if number > 1 else ""))
            with (
                suppress(Timeout),
                self.lock_for(f"name-{digest(lasting.name)}").acquire(timeout=0),
            ):
                if not lasting.exists():
                    self.uses(lasting.name)
                    return draft.rename(lasting)
        raise AssertionError

    @property
    def ui_port(self) -> int | None:
        """Where `cofilter ui` last served MLflow's pages. It does so again, so that links last."""
        return read_json(self / UI_FILE)["port"] if (self / UI_FILE).exists() else None

    def lock_for(self, name: str) -> FileLock:
        """Any thread may free it, and the system does when its holder dies."""
        (self / "locks").mkdir(exist_ok=True)
        return FileLock(self / "locks" / f"{name}.lock", thread_local=False)

    @contextmanager
    def leased(self) -> Iterator["Workspace"]:
        """Yields the workspace as one whose locks also keep their things from being cleaned."""
        name = f"lease-{uuid.uuid4().hex}"
        lock, lease = self.lock_for(name), self / "locks" / f"{name}.uses"
        try:
            with lock:
                lease.touch()
                yield Workspace(self.root, lease)
        finally:
            lease.unlink(missing_ok=True)
            Path(lock.lock_file).unlink(missing_ok=True)

    def uses(self, name: str) -> None:
        if self.lease:
            with self.lease.open("a", encoding="utf-8") as file:
                file.write(f"{name}\n")

    def in_use(self) -> set[str]:
        """What the leases of living processes name."""
        names = set()
        for lease in self.root.glob("locks/*.uses"):
            with suppress(FileNotFoundError):
                try:
                    with self.lock_for(lease.stem).acquire(timeout=0):
                        lease.unlink()
                except Timeout:
                    names |= set(lease.read_text(encoding="utf-8").splitlines())
        return names

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        self.uses(name)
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
