"""This checkout against releases, which are taken from the repository's history."""

import io
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.data import write_tables
from benchmarks.pipeline import cost

RELEASES = {"0.1.0": "5852ed4", "0.2.0": "8516e61"}
_CHECKOUT = Path(__file__).parents[1]
_SAMPLE_ROWS, _PAIRS = 108_000, 3


def measure(scratch: Path, sample: Path | None) -> Iterator[str]:
    yield from _live(_unpacked(RELEASES["0.1.0"], scratch / "first"))
    if sample is None:
        sample = scratch / "simulated.csv"
        write_tables({sample: _SAMPLE_ROWS})
    yield from _run(_unpacked(RELEASES["0.2.0"], scratch / "last"), sample.resolve(), scratch)


def measure_first_run(scratch: Path) -> Iterator[str]:
    """It installs packages, which the checkout's own install has left in uv's cache."""
    seconds = []
    for commit in (RELEASES["0.2.0"], "HEAD"):
        folder, start = _unpacked(commit, scratch / commit), time.perf_counter()
        subprocess.run(["make", "run"], cwd=folder, capture_output=True, check=True)
        seconds.append(time.perf_counter() - start)
    peer, own = seconds
    yield f"the first make run: {own:.0f} s; {own / peer:.2f} of 0.2.0's {peer:.0f} s"


def _unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.run(
        ["git", "archive", commit], cwd=_CHECKOUT, capture_output=True, check=False
    )
    if archive.returncode:
        raise SystemExit(f"Commit {commit} is not here. Run this in a whole clone.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _live(release: Path) -> Iterator[str]:
    def microseconds(package: Path, *how: str) -> float:
        script = (_CHECKOUT / "benchmarks" / "live.py").read_text()
        return float(subprocess.check_output([sys.executable, "-c", script, *how], cwd=package))

    for leaders in ("0", "1"):
        peer = microseconds(release, "loop", leaders)
        yield f"0.1.0, update and forecast, leaders={leaders}: {peer:.0f} us for each vehicle"
        for how in ("loop", "tick"):
            own = microseconds(_CHECKOUT, how, leaders)
            yield f"  now, {how}: {own:.3g} us; {own / peer:.2g} of that"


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
    yield f"cofilter run {sample.name}: {own:.1f} s; {own / peer:.2f} of 0.2.0's {peer:.1f} s"
