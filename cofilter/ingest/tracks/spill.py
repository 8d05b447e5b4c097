"""Each block of a file is sorted by vehicle and put aside, so that any range of vehicles can be
fetched without holding the file in memory.
"""

import hashlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.ingest.tables.checks import whole
from cofilter.ingest.tables.reader import TableReader
from cofilter.ingest.tracks.columns import EXTRA
from cofilter.support.progress import Advance
from cofilter.support.threads import in_order

KEY, NAME, LEADER_NAME = "id", "name", "preceding_name"
_SMALLEST_HASH = 1 << 61
_NOBODY = ["", "na", "n/a", "nan", "none", "null", "-"]
_PAGE_ROWS = 2048
_WHOLE = r"^(0|-?[1-9]\d{0,17})$"
# Each range of keys costs a page of each block, so this many blocks are merged into narrow ones.
MERGE_BLOCKS, MERGED_ROWS = 128, 400_000

Block = tuple[str, int, int]  # a file's name, and its lowest and highest key


@dataclass
class Spilled:
    """One table's blocks, and what was seen while writing them."""

    label: str
    written: dict[str, str]  # our name of each column, and the file's
    blocks: list[Block] = field(default_factory=list)
    text_columns: list[str] = field(default_factory=list)  # not numbers throughout
    units: dict[str, str] = field(default_factory=dict)  # from a row of them
    has_written_times: bool = False
    time_range: tuple[float, float] = (math.inf, -math.inf)

    def with_unit(self, name: str) -> str:
        """A column's name in the file, and any unit that stands under it."""
        return self.written.get(name, "") + (f" ({self.units[name]})" if name in self.units else "")

    def rows(self, folder: Path, first: int, last: int) -> pa.Table:
        """The rows of the vehicles whose keys lie in first..last."""
        return _rows(folder, self.blocks, first, last)


def _rows(folder: Path, blocks: list[Block], first: int, last: int) -> pa.Table:
    names = [name for name, low, high in blocks if low <= last and first <= high]
    pieces = [_slice(folder / name, first, last) for name in names or blocks[0][:1]]
    return pa.concat_tables(pieces, promote_options="permissive").combine_chunks()


def _slice(path: Path, first: int, last: int) -> pa.Table:
    """Read, not mapped: a mapped file's pages count as this process's memory."""
    with pa.OSFile(str(path)) as file:
        block = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        opening_keys = np.frombuffer(block.schema.metadata[b"keys"], np.int64)
        after, stop = np.searchsorted(opening_keys, [first, last + 1]).tolist()
        pages = [block.get_batch(page) for page in range(max(0, after - 1), max(1, stop))]
    rows = pa.Table.from_batches(pages).replace_schema_metadata()
    low, high = np.searchsorted(rows[KEY].to_numpy(), [first, last + 1])
    return rows[low:high]


def spill(
    reader: TableReader,
    select: Callable[[pa.Table], pa.Table],
    folder: Path,
    number: int,
    advance: Advance,
    threads: int | None,
) -> tuple[Spilled, Counter[int]]:
    """Also returns the number of rows under each key."""
    counter = itertools.count()
    text_columns: set[str] = set()

    extremes: list[float] = []

    def put_aside(rows: pa.Table) -> tuple[Block, dict[int, int]] | None:
        if not len(rows := select(rows)):
            return None
        columns = {name: whole(rows[name]) for name in rows.column_names}
        if "time" in columns:
            extremes.extend(pc.min_max(columns["time"]).as_py().values())
        if "preceding" in columns and pa.types.is_string(columns["preceding"].type):
            nobody = pc.is_in(pc.utf8_lower(columns["preceding"]), pa.array(_NOBODY))
            columns[LEADER_NAME] = pc.if_else(nobody, None, columns["preceding"])
            columns["preceding"] = _keys(columns[LEADER_NAME])
            if (pc.max(columns["preceding"]).as_py() or 0) >= _SMALLEST_HASH:
                text_columns.add(LEADER_NAME)
        if pa.types.is_string(columns[KEY].type):
            columns[NAME], columns[KEY] = columns[KEY], _keys(columns[KEY])
            if pc.max(columns[KEY]).as_py() >= _SMALLEST_HASH:
                text_columns.add(NAME)
        for name, column in columns.items():
            if name in ("site", "recording"):
                columns[name] = column.fill_null("").dictionary_encode()
            elif name.startswith(EXTRA) and as_numbers(column) is None:
                text_columns.add(name)
            elif name != KEY and column.type == pa.int64():
                columns[name] = _narrowed(column)
        return write(pa.table(columns))

    def write(rows: pa.Table) -> tuple[Block, dict[int, int]]:
        rows = rows.take(pc.sort_indices(rows[KEY]))
        name, keys = f"{number}-{next(counter)}.arrow", rows[KEY].to_numpy()
        schema = rows.schema.with_metadata({"keys": keys[::_PAGE_ROWS].tobytes()})
        with pa.ipc.new_file(str(folder / name), schema) as writer:
            writer.write_table(rows, _PAGE_ROWS)
        starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        sizes = zip(keys[starts].tolist(), np.diff(starts, append=len(keys)).tolist(), strict=True)
        return (name, int(keys[0]), int(keys[-1])), dict(sizes)

    spilled = Spilled(reader.label, {column.name: column.written for column in reader.columns})
    counts: Counter[int] = Counter()
    recent_counts: Counter[int] = Counter()
    recent: list[Block] = []
    for block, sizes in filter(None, reader.read(put_aside, advance, threads)):
        recent.append(block)
        recent_counts.update(sizes)
        if len(recent) == MERGE_BLOCKS:
            ranges = key_ranges(recent_counts, MERGED_ROWS)
            merged = (_rows(folder, recent, *keys) for keys in ranges)
            spilled.blocks += [narrow for narrow, _ in in_order(write, merged, threads)]
            for name, *_ in recent:
                (folder / name).unlink()
            counts += recent_counts
            recent, recent_counts = [], Counter()
    spilled.blocks += recent
    spilled.text_columns = sorted(text_columns)
    spilled.units = {column.name: column.unit for column in reader.columns if column.unit}
    spilled.has_written_times = "time" in reader.written_times
    spilled.time_range = (min(extremes, default=0), max(extremes, default=0))
    return spilled, counts + recent_counts


def key_ranges(counts: Counter[int], rows: int) -> list[tuple[int, int]]:
    """Ranges of about this many rows. NGSIM numbers vehicles as they enter, so that a range
    is also a short stretch of each recording.
    """
    ranges: list[tuple[int, int]] = []
    filled = rows
    for key in sorted(counts):
        if filled >= rows:
            ranges.append((key, key))
            filled = 0
        ranges[-1] = (ranges[-1][0], key)
        filled += counts[key]
    return ranges


def as_numbers(text: pa.Array) -> pa.Array | None:
    try:
        return pc.if_else(pc.is_in(text, pa.array(["", "NA"])), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def key_of(name: str) -> int:
    """A whole number is its own key. Other names get keys that no such number has."""
    if re.fullmatch(_WHOLE, name.removesuffix(".0")):
        return int(name.removesuffix(".0"))
    hashed = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return _SMALLEST_HASH + int.from_bytes(hashed) % _SMALLEST_HASH


def _narrowed(numbers: pa.Array) -> pa.Array:
    """Most of NGSIM's columns are small codes, and moving bytes is most of an ingest."""
    try:
        return numbers.cast(pa.int16())
    except pa.ArrowInvalid:
        return numbers


def _keys(names: pa.Array) -> pa.Array:
    encoded = names.fill_null("").dictionary_encode()
    keys = [key_of(name) if name else None for name in encoded.dictionary.to_pylist()]
    return pa.array(keys, pa.int64()).take(encoded.indices)
