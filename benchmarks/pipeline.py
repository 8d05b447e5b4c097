"""Whole commands against the usual pandas recipe."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.data import SAMPLE, write_tables
from cofilter.ingest.datasets.simulate import simulated_traffic, write_ngsim

_PANDAS = """
import sys, pandas as pd
table = pd.read_csv(sys.argv[1]).drop_duplicates()
table.sort_values(["Location", "Vehicle_ID", "Global_Time"]).to_parquet(sys.argv[2])
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def cost(*arguments: str | Path, package: Path | None = None) -> Cost:
    """Of a Python process with all its children: the time, and the peak of their summed memory."""
    start, peak = time.perf_counter(), 0
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=package,
        env=os.environ | ({"PYTHONPATH": str(package)} if package else {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            family = [parent, *parent.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise SystemExit(process.communicate()[1].decode())
    return Cost(time.perf_counter() - start, peak / 1e9)


def measure(scratch: Path, rows: int) -> Iterator[str]:
    for is_real in (False, True) if SAMPLE.exists() else (False,):
        with tempfile.TemporaryDirectory(dir=scratch) as own:
            yield from _measure_file(Path(own), rows, is_real)
    quickest = min(cost("-m", "cofilter", "--help").seconds for _ in range(3))
    yield f"cofilter --help: {quickest:.2f} s"


def _measure_file(scratch: Path, rows: int, is_real: bool) -> Iterator[str]:
    tiny, tenth, whole = (scratch / f"{name}.csv" for name in ("tiny", "tenth", "whole"))
    write_tables({tiny: 20_000, tenth: rows // 10, whole: rows}, is_real)
    kind = "Real tracks, repeated" if is_real else "Simulated file"
    yield f"{kind}: {rows:,} rows, {whole.stat().st_size / 1e9:.2f} GB"

    def cofilter(command: str, file: Path) -> Cost:
        workspace = scratch / f"{command}-{file.stem}"
        return cost("-m", "cofilter", command, file, "--workspace", workspace)

    cofilter("run", tiny)  # Kernels compile once for each installation.
    peer = cost("-c", _PANDAS, whole, scratch / "pandas.parquet")
    yield f"pandas recipe: {peer}"
    for command in ("ingest", "run"):
        small, large = cofilter(command, tenth), cofilter(command, whole)
        yield f"cofilter {command}: {large}; {large.seconds / peer.seconds:.2f} of pandas' time"
        growth = large.seconds / small.seconds
        yield f"  a tenth of the rows: {small}; all of them take {growth:.1f} times as long"


def measure_roads(scratch: Path) -> Iterator[str]:
    """Five dense lanes, and about ten times as many rows of them."""
    before = 0.0
    for seconds in (80, 560):
        traffic, file = simulated_traffic(seconds=seconds, lanes=5), scratch / "dense.csv"
        write_ngsim(traffic, file)
        # The first turn compiles kernels.
        for turn in range(1 if before else 2):
            straight, bent = (
                cost("-m", "cofilter", "run", file, "--road", road, "--workspace", workspace)
                for road in ("straight", "any")
                for workspace in [scratch / f"{road}-{seconds}-{turn}"]
            )
        yield (
            f"--road any on {len(traffic):,} rows: {bent}; "
            f"{bent.seconds / straight.seconds:.2f} of straight's time"
            + (f", and {bent.seconds / before:.1f} times the smaller run's" if before else "")
        )
        before = bent.seconds
