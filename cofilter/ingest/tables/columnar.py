"""Read a Parquet table in blocks."""

import json
import math
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cofilter.errors import InputError
from cofilter.ingest.tables import limits
from cofilter.ingest.tables.checks import checked, written_times
from cofilter.ingest.tables.dialect import too_wide
from cofilter.ingest.tables.schema import BadRow, Block, Schema
from cofilter.ingest.tables.sources import Source

_BLOCK_ROWS, _BLOCK_BYTES = 200_000, 64 << 20


class ParquetTable:
    lines_before = title_lines = 0
    code_page_assumed = False

    def __init__(self, source: Source, schema: Schema, decimal: str | None) -> None:
        self.source, self.decimal = source, decimal or "."
        try:
            fields = pq.read_schema(source.path)
        except (pa.ArrowException, OSError, UnicodeError):
            raise damaged(self.source.label) from None
        if len(fields) > limits.COLUMNS:
            raise too_wide(source.label, len(fields))
        header = fields.names
        if header[:1] == ["0"]:  # pandas' names for a file that had none
            usual = schema.default_header(len(header))
            header = usual if usual and not usual[0].isdecimal() else header
        blank = {place for place, field in enumerate(fields) if pa.types.is_null(field.type)}
        self.columns = schema.columns(source.label, header, blank)
        if nested := [field.name for field in fields if pa.types.is_nested(field.type)]:
            raise self._unusable(nested[0])

    def pieces(self) -> Iterator[tuple[pa.RecordBatch, int]]:
        try:
            stored = pq.read_metadata(self.source.path)
            row_bytes = self.source.path.stat().st_size / max(stored.num_rows, 1)
            for batch in self._batches(stored):
                yield batch, int(len(batch) * row_bytes)
        except (pa.ArrowException, OSError, UnicodeError):
            raise damaged(self.source.label) from None

    def _batches(self, stored: pq.FileMetaData) -> Iterator[pa.RecordBatch]:
        """Text that repeats is stored once, so it is measured before it is written out."""
        groups = map(stored.row_group, range(stored.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        widths = {column.path: column.length or 0 for column in stored.schema}
        self._check_size(sum(_least_bytes(chunk, widths) for chunk in chunks))
        texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        # These cannot be read as a dictionary, and each value may be as long as its chunk.
        deltas = [chunk for chunk in texts if any("DELTA" in name for name in chunk.encodings)]
        coded = {c.path_in_schema for c in texts} - {c.path_in_schema for c in deltas}
        longest = max((chunk.total_uncompressed_size for chunk in deltas), default=1)
        rows, size = min(_BLOCK_ROWS, max(16, limits.EXPANSION_ALLOWANCE // longest)), 0
        with pq.ParquetFile(self.source.path, read_dictionary=list(coded)) as file:
            for batch in file.iter_batches(rows):
                own = sum(map(_text_bytes, batch.columns))
                self._check_size(size := size + own)
                step = math.ceil(len(batch) / (1 + own // _BLOCK_BYTES))
                for part in (batch.slice(first, step) for first in range(0, len(batch), step or 1)):
                    yield pa.record_batch(list(map(_decoded, part.columns)), part.schema.names)

    def _check_size(self, size: int) -> None:
        if size > limits.expanded_bytes(self.source.path.stat().st_size):
            raise InputError(
                f"{self.source.label} expands to more than the limit of {limits.EXPANSION} times "
                f"its size plus {limits.EXPANSION_ALLOWANCE >> 20} MB. Save it as CSV."
            )

    def parse(self, piece: tuple[pa.RecordBatch, int]) -> Block:
        batch, size = piece
        table = pa.table({column.name: batch.column(column.place) for column in self.columns})
        try:
            rows, dropped, faults = checked(table, self.columns, self.decimal)
        except pa.ArrowException as error:
            raise self._unusable(error) from None
        bad = [
            BadRow(row + 1, *fault, json.dumps(batch.slice(row, 1).to_pylist()[0], default=str))
            for row, fault in faults.items()
        ]
        return Block(rows, len(batch), size, dropped, bad, written_times(table, self.columns))

    def _unusable(self, cause: object) -> InputError:
        return InputError(
            f"{self.source.label} has a column that is neither numbers nor text ({cause}). "
            "Save it without that column."
        )


def damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, or is no Parquet file. Get a whole copy.")


def _least_bytes(chunk: pq.ColumnChunkMetaData, widths: dict[str, int]) -> int:
    """Runs of one value take no room in the file, so a value counts as at least four bytes."""
    width = max(4, widths[chunk.path_in_schema])
    return max(chunk.total_uncompressed_size, width * chunk.num_values)


def _text_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _decoded(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
