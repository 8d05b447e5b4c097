"""Files shaped like the whole NGSIM table: 25 columns, shuffled, 6% duplicates."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from scipy.signal import lfilter

from cofilter.ingest.datasets.simulate import simulated_traffic, write_ngsim

DUPLICATES = 0.06
_SIMULATED_APART_MS, _REAL_APART_MS = 900_000, 3_600_000
SAMPLE = (
    Path(os.environ.get("COFILTER_NGSIM_SAMPLES", Path(__file__).parents[2] / "shared/ngsim"))
    / "us101_sample.csv"
)


def write_tables(sizes: dict[Path, int], is_real: bool = False) -> None:
    """One recording is repeated at later times, with a little jitter, up to each size."""
    recording = _real() if is_real else simulated_traffic(seconds=800, lanes=5)
    apart_ms = _REAL_APART_MS if is_real else _SIMULATED_APART_MS
    random = np.random.default_rng(0)
    for path, rows in sizes.items():
        distinct = round(rows * (1 - DUPLICATES))
        copies = [
            _later(recording, n * apart_ms, random) for n in range(-(-distinct // len(recording)))
        ]
        order = np.concatenate(
            [np.arange(distinct), random.integers(distinct, size=rows - distinct)]
        )
        write_ngsim(pa.concat_tables(copies).combine_chunks().take(random.permutation(order)), path)


def _real() -> pa.Table:
    """The US-101 sample with its headways. The columns that it lacks are constant."""
    rows, like = csv.read_csv(SAMPLE), simulated_traffic(seconds=5, lanes=1)
    own = dict(zip(rows.column_names, rows.columns, strict=True))
    own |= {f"Global_{axis}": pc.add(own[f"Local_{axis}"], 6e6) for axis in "XY"}
    own |= dict.fromkeys(("Preceding", "Following"), pa.repeat(0, len(rows)))
    return pa.table({n: own.get(n, pa.repeat(like[n][0], len(rows))) for n in like.column_names})


def _later(recording: pa.Table, later_ms: int, random: np.random.Generator) -> pa.Table:
    columns = dict(zip(recording.column_names, recording.columns, strict=True))
    columns["Global_Time"] = pc.add(columns["Global_Time"], later_ms)
    for name in ("Local_X", "Local_Y", "Global_X", "Global_Y"):
        columns[name] = (columns[name].to_numpy() + random.normal(0, 0.05, len(recording))).round(3)
    return pa.table(columns)


def write_log(path: Path, hours: float) -> None:
    """One simulated drive at 10 Hz, with a drifting GNSS and an external sensor at 5 Hz."""
    random, rows = np.random.default_rng(0), round(36_000 * hours)

    def wandering(size: float, seconds: float, *shape: int) -> np.ndarray:
        kept = np.exp(-0.1 / seconds)
        kicks = random.normal(0, size * np.sqrt(1 - kept**2), (*shape, rows))
        return lfilter([1], [1, -kept], kicks)

    speed, heading = np.abs(14 + wandering(4, 30)), 0.1 * np.cumsum(wandering(0.05, 5))
    path_m = 0.1 * np.cumsum(speed * [np.sin(heading), np.cos(heading)], axis=1)
    local = path_m + wandering(1.4, 30, 2) + random.normal(0, 0.1, path_m.shape)
    external = path_m + random.normal(0, 0.2, path_m.shape)
    external[:, 1::2] = np.nan
    columns = np.vstack([0.1 * np.arange(rows), local, external]).T
    pd.DataFrame(columns.round(3), columns=["t", "x", "y", "ex", "ey"]).to_csv(path, index=False)
