"""A simulated file shaped like the whole NGSIM table: 25 columns, shuffled, 6% duplicates."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.datasets.simulate import simulated_traffic, write_ngsim

DUPLICATES = 0.06
_RECORDING_MS = 900_000


def write_tables(sizes: dict[Path, int]) -> None:
    """One simulated recording is repeated at later times, with a little jitter, up to each size."""
    recording = simulated_traffic(seconds=800, lanes=5)
    random = np.random.default_rng(0)
    for path, rows in sizes.items():
        distinct = round(rows * (1 - DUPLICATES))
        copies = [_later(recording, n, random) for n in range(-(-distinct // len(recording)))]
        order = np.concatenate(
            [np.arange(distinct), random.integers(distinct, size=rows - distinct)]
        )
        write_ngsim(pa.concat_tables(copies).combine_chunks().take(random.permutation(order)), path)


def _later(recording: pa.Table, number: int, random: np.random.Generator) -> pa.Table:
    columns = dict(zip(recording.column_names, recording.columns, strict=True))
    columns["Global_Time"] = pc.add(columns["Global_Time"], number * _RECORDING_MS)
    for name in ("Local_X", "Local_Y", "Global_X", "Global_Y"):
        columns[name] = (columns[name].to_numpy() + random.normal(0, 0.05, len(recording))).round(3)
    return pa.table(columns)
