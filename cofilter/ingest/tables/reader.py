"""One way to read any table: typed blocks in file order, with every row accounted for."""

import copy
import csv
import shlex
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from cofilter.errors import InputError
from cofilter.ingest.tables import times
from cofilter.ingest.tables.checks import whole
from cofilter.ingest.tables.columnar import ParquetTable, damaged
from cofilter.ingest.tables.dialect import sniff
from cofilter.ingest.tables.schema import BadRow, Block, NotATableError, Schema
from cofilter.ingest.tables.sources import Source
from cofilter.ingest.tables.text import TextTable
from cofilter.settings import ReadSettings
from cofilter.support.config import idle_notes
from cofilter.support.progress import Advance
from cofilter.support.storage import spreadsheet_text
from cofilter.support.threads import in_order

Result = TypeVar("Result")


class TableReader:
    """Opening checks the header. Bad rows are refused, or appended to `set_aside`."""

    def __init__(
        self,
        source: Source,
        schema: Schema,
        settings: ReadSettings,
        set_aside: Path | None = None,
        cure: str = "Correct it, or set such rows aside with --skip-bad-rows.",
    ) -> None:
        self._table: TextTable | ParquetTable
        with source.path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        is_misnamed = not is_parquet and source.named and source.name.endswith((".parquet", ".pq"))
        try:
            self._table = (
                ParquetTable(source, schema, settings.decimal)
                if is_parquet
                else TextTable(source, sniff(source, schema, settings))
            )
        except NotATableError as error:
            raise damaged(source.label) if is_misnamed else error from None
        self.label, self.columns = source.label, self._table.columns
        self._told_order, self._order, self._deciding = settings.date_order, "", threading.Lock()
        self._table.columns = [
            replace(column, date_order=self._date_order) if column.kind == "time" else column
            for column in self.columns
        ]
        self.decimal = self._table.decimal
        self._is_encoding_idle = is_parquet and settings.encoding
        self._place = "row" if is_parquet else "line"
        self._set_aside, self._cure = set_aside, cure
        self.rows_read, self._first_fault = 0, ""
        self.written_times: set[str] = set()
        self.dropped: Counter[str] = Counter()

    def read(
        self,
        use: Callable[[pa.Table], Result],
        advance: Advance = lambda amount: None,
        threads: int | None = None,
    ) -> Iterator[Result]:
        """`use` runs on each block that has rows, in a worker thread."""

        def work(piece: Any) -> tuple[Block, list[Result]]:
            block = self._table.parse(piece)
            return block, [use(block.rows)] if len(block.rows) else []

        lines_before = self._table.lines_before
        for block, results in in_order(work, self._table.pieces(), threads):
            if block.bad:
                self._reject(
                    [row._replace(line=row.line + lines_before) for row in block.bad],
                    len(block.rows) + self.rows_read,
                )
            self.dropped.update(block.dropped)
            self.written_times |= block.written_times
            self.rows_read += len(block.rows) + len(block.bad) + sum(block.dropped.values())
            lines_before += block.lines
            advance(block.size)
            yield from results
        if 2 * self.dropped["unreadable"] > self.rows_read:
            raise InputError(
                f"{self._first_fault}. {self.dropped['unreadable']:,} of its {self.rows_read:,} "
                "rows cannot be read, which is too many to skip. Check that each column is the "
                "one meant, and correct them."
            )

    def _date_order(self) -> str:
        """Only all its dates together tell, so a table with such dates is read once more."""
        with self._deciding:
            if not self._order:
                table: Any = copy.copy(self._table)
                table.columns = [
                    replace(c, kind="text", required=False)
                    for c in self.columns
                    if c.kind == "time"
                ]
                blocks = (table.parse(piece).rows for piece in table.pieces())
                found = [times.undecided_dates(whole(c)) for rows in blocks for c in rows.columns]
                self._order = times.date_order(set().union(*found), self._told_order, self.label)
            return self._order

    def notes(self) -> list[str]:
        found = idle_notes({"encoding": "it is Parquet"} if self._is_encoding_idle else {})
        if self._table.title_lines:
            found.append(f"Skipped {self._table.title_lines} line(s) of titles or units.")
        if self._table.code_page_assumed:
            found.append("Text that is not UTF-8 was read as Windows-1252; --encoding overrides.")
        dialect = getattr(self._table, "dialect", None)
        if dialect and dialect.filled_down is not None:
            found.append("Its ids stand only on each vehicle's first row, and were filled down.")
        elif dialect and dialect.least_width:
            found.append("Many of its rows end early, and their last cells were taken as empty.")
        return found

    def _reject(self, rows: list[BadRow], good_rows: int) -> None:
        line, column, problem, _ = rows[0]
        where = f"{self.label}, {self._place} {line}" + (f", column {column}" if column else "")
        self._first_fault = self._first_fault or f"{where}: {problem}"
        if self._set_aside is None:
            cure = self._cure
            if len(rows) > good_rows:
                some = "Most rows cannot" if good_rows else "No row can"
                cure = f"{some} be read. Check that each column is the one meant."
            if (column, "frame") in ((c.written, c.name) for c in self.columns):
                cure += f" If {column} holds seconds, add --column {shlex.quote(f'time={column}')}."
            if (column, "id", "text") in ((c.written, c.name, c.kind) for c in self.columns):
                cure += f" If {column} is no vehicle's id, rename it, or add --column id=NAME."
            raise InputError(f"{self._first_fault}. {cure}")
        self.dropped["unreadable"] += len(rows)
        with self._set_aside.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            if not file.tell():
                writer.writerow(["file", *BadRow._fields])
            writer.writerows([spreadsheet_text(str(c)) for c in (self.label, *row)] for row in rows)
