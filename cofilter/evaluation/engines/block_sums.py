"""A partition's sums for each block of time, as files, and their total over all partitions.

A partition holds a thin slice of each block, so most of its sums are zero, and are left out.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cofilter.support.indexing import without_zeros
from cofilter.support.storage import Arrays, read_arrays, write_arrays


def write_sums(path: Path, sums: Arrays) -> None:
    """`sums` have the blocks' "keys", and other arrays with an entry for each block."""
    shapes = {name: array.shape[1:] for name, array in sums.items() if name != "keys"}
    arrays = {"keys": sums["keys"]}
    for name in shapes:
        arrays[f"{name} places"], arrays[name] = without_zeros(sums[name])
    write_arrays(path, arrays, shapes=shapes)


def total_sums(files: Sequence[Path]) -> Arrays:
    heads = [read_arrays(file, ["keys"]) for file in files]
    keys = np.unique(np.concatenate([arrays["keys"] for arrays, _ in heads]))
    totals = {name: np.zeros((len(keys), *shape)) for name, shape in heads[0][1]["shapes"].items()}
    for part, _ in map(read_arrays, files):
        # Each of its blocks lies this many further on among all.
        moved = np.searchsorted(keys, part["keys"]) - np.arange(len(part["keys"]))
        for name, total in totals.items():
            places, size = part[f"{name} places"], total[0].size
            np.add.at(total.reshape(-1), places + size * moved[places // size], part[name])
    return {"keys": keys} | totals
