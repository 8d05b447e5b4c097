"""This checkout against the last release, which is taken from the repository's history."""

import io
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.data import write_log, write_tables
from benchmarks.pipeline import cost

RELEASE, _COMMIT = "0.4.0", "f46252f"
_CHECKOUT = Path(__file__).parents[1]
_SAMPLE_ROWS, _PAIRS = 108_000, 3
_CALLS = {
    "tick, for each vehicle": "tick 0",
    "tick with a leader": "tick 1",
    "tick, with ten times the vehicles": "tick 0 2000",
    "update and forecast": "loop 0",
    "CoFilter.run_many, for each row": "batch",
}


def measure(scratch: Path, sample: Path | None) -> Iterator[str]:
    release = _unpacked(_COMMIT, scratch / "release")
    yield from _calls(release)
    yield from _predict(release, scratch)
    if sample is None:
        sample = scratch / "simulated.csv"
        write_tables({sample: _SAMPLE_ROWS})
    yield from _run(release, sample.resolve(), scratch)


def measure_first_run(scratch: Path) -> Iterator[str]:
    """It installs packages, which the checkout's own install has left in uv's cache."""
    seconds = []
    for commit in (_COMMIT, "HEAD"):
        folder, start = _unpacked(commit, scratch / commit), time.perf_counter()
        subprocess.run(["make", "run"], cwd=folder, capture_output=True, check=True)
        seconds.append(time.perf_counter() - start)
    peer, own = seconds
    yield f"the first make run: {own:.0f} s; {own / peer:.2f} of {RELEASE}'s {peer:.0f} s"


def _unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.run(
        ["git", "archive", commit], cwd=_CHECKOUT, capture_output=True, check=False
    )
    if archive.returncode:
        raise SystemExit(f"Commit {commit} is not here. Run this in a whole clone.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _calls(release: Path) -> Iterator[str]:
    """In turns, and the quickest of each, since other work can only slow one down."""
    script = (_CHECKOUT / "benchmarks" / "live.py").read_text()
    for what, how in _CALLS.items():
        line = [sys.executable, "-c", script, *how.split()]
        pairs = [
            [float(subprocess.check_output(line, cwd=package)) for package in (release, _CHECKOUT)]
            for _ in range(_PAIRS)
        ]
        peer, own = map(min, zip(*pairs, strict=True))
        yield f"{what}: {own:.3g} us; {own / peer:.2f} of {RELEASE}'s {peer:.3g} us"


def _predict(release: Path, scratch: Path) -> Iterator[str]:
    """The shortest log only compiles kernels."""
    flags = ["--time", "t", "--local", "x,y", "--external", "ex,ey", "--delay", "1"]
    log, output, costs = scratch / "log.csv", scratch / "forecasts.csv", []
    for hours in (0.05, 1, 10):
        write_log(log, hours)
        line = ["-m", "cofilter", "predict", log, *flags, "--output", output]
        costs.append([cost(*map(str, line), package=where) for where in (release, _CHECKOUT)])
    (_, tenth), (peer, own) = costs[1:]
    share = own.seconds / peer.seconds
    yield f"cofilter predict, ten hours: {own}; {share:.2f} of {RELEASE}'s {peer}"
    yield f"  one hour: {tenth}; ten take {own.seconds / tenth.seconds:.1f} times as long"


def _run(release: Path, sample: Path, scratch: Path) -> Iterator[str]:
    """In turns, each in an empty workspace. The first pair compiles kernels, and is not counted."""
    pairs = [
        [
            cost("-m", "cofilter", "run", sample, "--workspace", workspace, package=package).seconds
            for package in (release, _CHECKOUT)
            for workspace in [scratch / f"{package.name}-{turn}"]
        ]
        for turn in range(1 + _PAIRS)
    ][1:]
    peer, own = map(statistics.median, zip(*pairs, strict=True))
    yield f"cofilter run {sample.name}: {own:.1f} s; {own / peer:.2f} of {RELEASE}'s {peer:.1f} s"
