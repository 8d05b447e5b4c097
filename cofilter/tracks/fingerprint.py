"""The digest of a file's content, remembered until the file changes."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from cofilter.support import progress
from cofilter.support.storage import digest, write_text
from cofilter.tracks.store import TrackStore
from cofilter.workspace import Workspace

_MARKS_KEPT = 200


def signature(path: Path) -> list[int]:
    """Changes whenever the file is written, even if its time is set back."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


def sha256(path: Path, workspace: Workspace) -> str:
    memo = workspace / "digests" / digest(str(path.resolve()), signature(path))
    if not memo.exists():
        content = hashlib.sha256()
        with (
            progress.stage("Checking files", path.stat().st_size) as advance,
            path.open("rb") as file,
        ):
            while chunk := file.read(1 << 20):
                content.update(chunk)
                advance(len(chunk))
        write_text(memo, content.hexdigest())
    return memo.read_text()


@contextmanager
def digesting(paths: Sequence[Path], workspace: Workspace) -> Iterator[None]:
    """Take the digests on another core during the block. A failure shows when they are used."""
    with ThreadPoolExecutor(1) as pool:
        for path in filter(Path.is_file, paths):
            pool.submit(sha256, path, workspace)
        yield


def recording_digests(store: TrackStore) -> list[str]:
    """Marks of the tracks' content, whatever their file, names and order. Each recording gives its
    lowest ones, so that an extract of it is likely to share some.
    """
    marks = store.index.get("mark")
    if marks is None:  # Tracks of format 1 have none.
        return []
    lowest = marks.groupby([store.index.site, store.index.recording]).nsmallest(_MARKS_KEPT)
    return sorted({f"{mark:x}" for mark in lowest})
