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

import numpy as np
import psutil

from benchmarks.data import DUPLICATES, SAMPLE, write_tables
from cofilter.ingest.datasets.simulate import simulated_traffic

_BEND_FT = 1500.0
_PANDAS = """
import sys, pandas as pd
table = pd.read_csv(sys.argv[1]).drop_duplicates()
table.sort_values(["Location", "Vehicle_ID", "Global_Time"]).to_parquet(sys.argv[2])
"""
_LEARNER = """
import cofilter
from sklearn.linear_model import Ridge
Social = cofilter.learner(Ridge(), "Social", wants_neighbours=True)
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


def measure_ngsim_benchmark(scratch: Path, rows: int) -> Iterator[str]:
    """On a simulated file, with a learner that asks for its neighbours."""
    write_tables({scratch / "six.csv": round(rows / (1 - DUPLICATES))})
    (scratch / "mine.py").write_text(_LEARNER)
    given = ["--predictor", f"{scratch}/mine.py:Social", "--workspace", f"{scratch}/benchmark"]
    found = cost("-m", "cofilter", "reproduce", "ngsim-benchmark", scratch / "six.csv", *given)
    yield f"the NGSIM benchmark, on {rows:,} simulated rows: {found}"


def disk_gigabytes(folder: Path) -> float:
    """Files that are linked count once."""
    files = (path.stat() for path in folder.rglob("*") if path.is_file())
    return sum({status.st_ino: status.st_size for status in files}.values()) / 1e9


def measure_roads(scratch: Path) -> Iterator[str]:
    """Five dense lanes round a long bend, and about ten times as many rows of them."""
    before = 0.0
    for turn, seconds in enumerate((20, 80, 560)):  # The first turn compiles kernels.
        rows = simulated_traffic(seconds=seconds, lanes=5).to_pandas()
        radius, angle = _BEND_FT + rows.Local_X, rows.Local_Y / _BEND_FT
        bent = rows.assign(Local_X=radius * np.cos(angle), Local_Y=radius * np.sin(angle))
        found = []
        for name, table in (("straight", rows), ("bent", bent)):
            table.to_parquet(file := scratch / f"{name}.parquet")
            workspace = scratch / f"{name}-{seconds}"
            found.append(cost("-m", "cofilter", "run", file, "--workspace", workspace))
        if turn:
            yield (
                f"a road that bends, with {len(rows):,} rows: {found[1]}, and "
                f"{disk_gigabytes(workspace):.2f} GB on disk; "
                f"{found[1].seconds / found[0].seconds:.2f} of the straight road's time"
                + (
                    f", and {found[1].seconds / before:.1f} times the smaller run's"
                    if turn > 1
                    else ""
                )
            )
        before = found[1].seconds
