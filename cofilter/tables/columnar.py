"""Read a Parquet table in blocks."""

import json
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from cofilter.errors import InputError
from cofilter.tables import limits
from cofilter.tables.checks import checked, written_times
from cofilter.tables.dialect import too_wide
from cofilter.tables.schema import BadRow, Block, Schema
from cofilter.tables.sources import Source

_BLOCK_ROWS = 200_000


class ParquetTable:
    lines_before = title_lines = 0
    code_page_assumed = False

    def __init__(self, source: Source, schema: Schema, decimal: str | None) -> None:
        self.source, self.decimal = source, decimal or "."
        try:
            fields = pq.read_schema(source.path)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None
        if len(fields) > limits.COLUMNS:
            raise too_wide(source.label, len(fields))
        header = fields.names
        if header[:1] == ["0"]:  # pandas' names for a file that had none
            usual = schema.default_header(len(header))
            header = usual if usual and not usual[0].isdecimal() else header
        blank = {place for place, field in enumerate(fields) if pa.types.is_null(field.type)}
        self.columns = schema.columns(source.label, header, blank)

    def pieces(self) -> Iterator[tuple[pa.RecordBatch, int]]:
        try:
            with pq.ParquetFile(self.source.path) as file:
                self._check_size(file.metadata)
                row_bytes = self.source.path.stat().st_size / max(file.metadata.num_rows, 1)
                for batch in file.iter_batches(_BLOCK_ROWS):
                    yield batch, int(len(batch) * row_bytes)
        except (pa.ArrowException, OSError) as error:
            raise self._damaged(error) from None

    def _check_size(self, stored: pq.FileMetaData) -> None:
        """Runs of one value take no room in the file, so a value counts as at least four bytes."""
        groups = map(stored.row_group, range(stored.num_row_groups))
        size = sum(max(g.total_byte_size, 4 * g.num_rows * g.num_columns) for g in groups)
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
            raise InputError(
                f"{self.source.label} has a column that is neither numbers nor text ({error}). "
                "Save it without that column."
            ) from None
        bad = [
            BadRow(row + 1, *fault, json.dumps(batch.slice(row, 1).to_pylist()[0], default=str))
            for row, fault in faults.items()
        ]
        return Block(rows, len(batch), size, dropped, bad, written_times(table, self.columns))

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.source.label} is damaged Parquet ({error}). Get a whole copy.")
