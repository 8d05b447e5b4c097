"""Parse a text table in blocks, which threads can share."""

import codecs
import os
import re
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cofilter.errors import InputError
from cofilter.ingest.tables import limits, values
from cofilter.ingest.tables.checks import checked, written_times
from cofilter.ingest.tables.dialect import CODE_PAGE, WHITESPACE, Dialect, too_long
from cofilter.ingest.tables.gaps import GapFiller
from cofilter.ingest.tables.schema import TYPES, BadRow, Block
from cofilter.ingest.tables.sources import Source
from cofilter.support.compiled import Bytes, allocating_kernel

BLOCK_BYTES = 16 << 20
_CELL_LINES = 100
_LINE_END = re.compile(rb"\r\n|\r|\n")
_LF, _CR, _QUOTE, _SPACE, _TAB = map(ord, '\n\r" \t')


class TextTable:
    def __init__(self, source: Source, dialect: Dialect) -> None:
        self.source, self.dialect, self.columns = source, dialect, dialect.columns
        self.lines_before, self.title_lines = dialect.skipped_lines, dialect.title_lines
        self.decimal, self.code_page_assumed = dialect.decimal, False
        # Columns that Arrow has failed on, such as those with thousands separators.
        self._as_text = {column.name for column in self.columns if column.kind == "text"}

    def pieces(self) -> Iterator[tuple[memoryview, int]]:
        """Whole lines as UTF-8, each piece with its size in the file."""
        is_utf8 = self.dialect.encoding == "utf-8"
        decoder = codecs.getincrementaldecoder(self.dialect.encoding)("replace")
        to_skip, rest, first, filled = self.lines_before, b"", True, GapFiller(self.dialect)
        with self.source.path.open("rb") as file:
            while raw := file.read(BLOCK_BYTES):
                data = raw if is_utf8 else rest + decoder.decode(raw).encode()
                start = len(codecs.BOM_UTF8) if first and data.startswith(codecs.BOM_UTF8) else 0
                first = False
                while to_skip:
                    end = _LINE_END.search(data, start)
                    start, to_skip = end.end() if end else len(data), to_skip - 1
                stop = max(start, _last_row_end(data))
                rest = data[stop:]
                if len(rest) > limits.LINE_BYTES or _has_long_line(data):
                    raise too_long(self.source.label)
                yield filled(memoryview(data)[start:stop]), len(raw)
                if is_utf8 and len(raw) == BLOCK_BYTES:  # Reading it again is cheaper than a copy.
                    file.seek(-len(rest), os.SEEK_CUR)
                    rest = b""
        if last := rest.rstrip(b"\x1a"):  # the end mark of DOS
            yield filled(memoryview(last + b"\n")), 0

    def parse(self, piece: tuple[memoryview, int]) -> Block:
        data, size = piece
        characters = np.frombuffer(data, np.uint8)
        lines = _count(characters, _LF) or _count(characters, _CR)
        if self.dialect.delimiter == WHITESPACE:
            data = memoryview(_squeeze(characters).tobytes())
        misfits: dict[int, int] = {}
        try:
            table = self._read(data, typed=True, misfits=None)
        except pa.ArrowInvalid:
            data = memoryview(self._valid_utf8(bytes(data)))
            table = self._read(data, typed=False, misfits=misfits)
            self._as_text |= self._needing_text(table)
        rows, dropped, faults = checked(table, self.columns, self.dialect.decimal)
        block = Block(rows, lines, size, dropped, [], written_times(table, self.columns))
        if faults or misfits or (len(table) < lines and _has_quotes(data)):
            self._locate(block, bytes(data), faults, misfits)
        return block

    def _read(self, data: memoryview, typed: bool, misfits: dict[int, int] | None) -> pa.Table:
        def set_aside(row: Any) -> str:
            assert misfits is not None
            misfits[row.number - 1] = row.actual_columns
            return "skip"

        names = [f"unread {place}" for place in range(self.dialect.width)]
        types = {}
        for column in self.columns:
            names[column.place] = column.name
            plain = typed and column.name not in self._as_text
            types[column.name] = TYPES[column.kind] if plain else pa.string()
        # Small blocks stay in the cache, but a quoted cell may span the end of one.
        size = limits.LINE_BYTES + 2 if typed and not _has_quotes(data) else len(data) + 2
        return csv.read_csv(
            pa.BufferReader(data or b"\n"),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=size),
            csv.ParseOptions(
                delimiter=self.dialect.delimiter,
                invalid_row_handler=None if misfits is None else set_aside,
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=values.MISSING,
                decimal_point=self.dialect.decimal,
            ),
        ).combine_chunks()

    def _needing_text(self, table: pa.Table) -> set[str]:
        failed = set()
        for column in self.columns:
            text = pc.replace_substring(table[column.name], self.dialect.decimal, ".")
            try:
                text.filter(pc.invert(pc.is_in(text, pa.array(values.MISSING)))).cast(
                    TYPES[column.kind]
                )
            except pa.ArrowInvalid:
                failed.add(column.name)
        return failed

    def _valid_utf8(self, data: bytes) -> bytes:
        try:
            data.decode()
        except UnicodeDecodeError:
            self.code_page_assumed = True
            return data.decode(errors=CODE_PAGE).encode()
        return data

    def _locate(
        self, block: Block, data: bytes, faults: dict[int, tuple[str, str]], misfits: dict[int, int]
    ) -> None:
        """Turn the parser's row numbers into lines."""
        records = self._records(data)
        for number, found in misfits.items():
            line, text = records[number]
            if text.strip(b" \t,;\x1a\0"):
                problem = f"it has {found} columns instead of {self.dialect.width}"
                block.bad.append(BadRow(line, "", problem, text.decode(errors="replace")))
            else:
                block.dropped["empty"] = block.dropped.get("empty", 0) + 1
        parsed = [record for number, record in enumerate(records) if number not in misfits]
        for row, (column, problem) in faults.items():
            line, text = parsed[row]
            block.bad.append(BadRow(line, column, problem, text.decode(errors="replace")))
        block.bad.sort()

    def _records(self, data: bytes) -> list[tuple[int, bytes]]:
        """Each row's first line and text. A quoted cell may span lines, but not swallow rows."""
        delimiter = self.dialect.delimiter.encode()
        cell = rb'(?:"(?:[^"]|"")*+"[^%b]*|[^"%b][^%b]*|)' % ((re.escape(delimiter),) * 3)
        closed = re.compile(rb"(?:%b%b)*+%b" % (cell, re.escape(delimiter), cell))
        records: list[tuple[int, bytes]] = []
        inside_quotes = False
        for number, line in enumerate(data.splitlines(), 1):
            if inside_quotes:
                first, text = records.pop()
                if line.count(delimiter) == self.dialect.width - 1 and b'"' not in line:
                    raise self._unclosed(text)
                number, line = first, text + b"\n" + line
            if line:
                records.append((number, line))
                inside_quotes = b'"' in line and not closed.fullmatch(line)
                if inside_quotes and line.count(b"\n") > _CELL_LINES:
                    break
        if inside_quotes:
            raise self._unclosed(records[-1][1])
        return records

    def _unclosed(self, text: bytes) -> InputError:
        return InputError(
            f"{self.source.label} has a quotation mark that is not closed, in the row that "
            f"begins {text[:60].decode(errors='replace')!r}. Close or remove it."
        )


def _last_row_end(data: bytes) -> int:
    """Past the last line end that is outside quotes, or failing that the very last."""
    ends = [len(data) - 1 if data.endswith(b"\r") else len(data)]  # a line feed may follow
    quotes = _count(np.frombuffer(data, np.uint8), _QUOTE) if b'"' in data else 0
    mark = b"\n" if b"\n" in data else b"\r"
    for _ in range(_CELL_LINES):
        ends.append(data.rfind(mark, 0, ends[-1]))
        if ends[-1] < 0 or (quotes - data.count(b'"', ends[-1])) % 2 == 0:
            return ends[-1] + 1
    return ends[1] + 1


def _has_long_line(data: bytes) -> bool:
    at = 0
    while at + limits.LINE_BYTES < len(data):
        window = (at, at + limits.LINE_BYTES)
        end = data.rfind(b"\n", *window)
        at = 1 + (data.rfind(b"\r", *window) if end < 0 else end)
        if not at:
            return True
    return False


def _has_quotes(data: memoryview) -> bool:
    return b'"' in cast(bytes, data.obj)


def _count(characters: np.ndarray, character: int) -> int:
    return int(np.count_nonzero(characters == character))


@allocating_kernel
def _squeeze(characters: Bytes) -> Bytes:
    """One space between cells, and none at either end of a line."""
    out, length, gap = np.empty(len(characters), np.uint8), 0, False
    for character in characters:
        if character in (_SPACE, _TAB):
            gap = length > 0 and out[length - 1] != _LF and out[length - 1] != _CR
            continue
        if gap and character != _LF and character != _CR:
            out[length] = _SPACE
            length += 1
        out[length], gap = character, False
        length += 1
    return out[:length]
