"""Fill in what an export leaves out by habit, so that every row stands alone."""

import re

from cofilter.ingest.tables.dialect import Dialect


class GapFiller:
    """For the pieces of one file, in order. Every line keeps its number."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self._id, self._mark = dialect, b"", dialect.delimiter.encode()
        self._between = re.compile(re.escape(self._mark) + rb'(?=(?:[^"]*"[^"]*")*[^"]*$)')

    def __call__(self, piece: memoryview) -> memoryview:
        if self._dialect.least_width is None:
            return piece
        return memoryview(
            b"".join(self._filled(line) + b"\n" for line in bytes(piece).splitlines())
        )

    def _filled(self, line: bytes) -> bytes:
        cells = self._between.split(line) if b'"' in line else line.split(self._mark)
        place, is_blank = self._dialect.filled_down, not line.strip(b' \t"' + self._mark)
        if is_blank or len(cells) < (self._dialect.least_width or 0) or line.count(b'"') % 2:
            return line
        if place is not None:
            cells[place] = self._id = cells[place] if cells[place].strip(b' "') else self._id
        return self._mark.join(cells + [b""] * (self._dialect.width - len(cells)))
