"""What identifies data: a file's digest, and marks by which tracks are known in any file."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from cofilter.ingest.tracks.store import TrackStore
from cofilter.support import progress
from cofilter.support.compiled import Floats, Ints, allocating_kernel
from cofilter.support.storage import digest, write_text
from cofilter.workspace import Workspace

# A recording gives this many marks of whole tracks, and of stretches. Each keeps its lowest, so
# that an extract of it is likely to share some.
_MARKS_KEPT, _STRETCHES_KEPT = 200, 10_000
_RECORDINGS_IN_FULL = 6
# A stretch is this many rows, in millimetres, which no other drive repeats. One in 16 is marked.
_STRETCH_ROWS, _HIGHEST_MARK, _MIXER = 8, np.uint64(2**60), np.uint64(0x9E3779B97F4A7C15)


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
    """Marks of the tracks' content, whatever their file, names and order."""
    marks = store.index.get("mark")
    if marks is None:  # Not every store has them.
        return []
    lowest = marks.groupby([store.index.site, store.index.recording]).nsmallest(_MARKS_KEPT)
    return sorted({f"{mark:x}" for mark in lowest})


def stretch_digests(store: TrackStore) -> list[str]:
    """Marks of short stretches of driving, which a track keeps however it is cropped."""
    recording, found = store.recordings.to_numpy(), []
    for partition in store.partitions:
        tracks = store.tracks_in(partition)
        positions = TrackStore(store.folder).positions(partition)
        marks = _stretch_marks(positions, np.append(tracks.offset, positions.shape[1]))
        owner = np.repeat(recording[tracks.index], tracks["rows"])
        found.append(pd.Series(marks[marks > 0], owner[marks > 0]))
    # Every saved fleet holds them, so many recordings share the room of a few.
    kept = np.clip(
        _RECORDINGS_IN_FULL * _STRETCHES_KEPT // (recording.max() + 1), _MARKS_KEPT, _STRETCHES_KEPT
    )
    lowest = pd.concat(found).sort_values().groupby(level=0).head(kept)
    return sorted({f"{mark:x}" for mark in lowest.tolist()})


@allocating_kernel
def _stretch_marks(positions: Floats, bounds: Ints) -> Ints:
    """The mark of the stretch that begins at each row, or 0. A vehicle at rest has none."""
    marks, whole_mm = np.zeros(positions.shape[1], np.int64), np.rint(1000 * positions)
    for track in range(len(bounds) - 1):
        for first in range(bounds[track], bounds[track + 1] - _STRETCH_ROWS + 1):
            mixed, (x, y) = np.uint64(0), (whole_mm[0, first:], whole_mm[1, first:])
            for row in range(_STRETCH_ROWS):
                mixed = (mixed + np.uint64(np.int64(x[row] * 1_000_003 + y[row]))) * _MIXER
                mixed ^= mixed >> np.uint64(29)
            if mixed < _HIGHEST_MARK and (x[0], y[0]) != (x[1], y[1]):
                marks[first] = mixed >> np.uint64(12)
    return marks
