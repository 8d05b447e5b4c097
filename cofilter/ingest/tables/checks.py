"""Type a block's columns, and find the rows that cannot be used."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.ingest.tables import values
from cofilter.ingest.tables.schema import Column

# A spreadsheet ends a table with such a row.
_TOTALS = ["total", "totals", "grand total", "sum", "average", "mean"]


def whole(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks`, which would copy even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def written_times(table: pa.Table, columns: list[Column]) -> set[str]:
    timed = (column.name for column in columns if column.kind == "time")
    return {name for name in timed if values.is_written(whole(table[name]))}


def _are_totals(labels: pa.Array) -> np.ndarray:
    words = pc.utf8_rtrim(pc.utf8_lower(labels), ":")
    return pc.is_in(words, pa.array(_TOTALS)).to_numpy(zero_copy_only=False)


def checked(
    table: pa.Table, columns: list[Column], decimal: str
) -> tuple[pa.Table, dict[str, int], dict[int, tuple[str, str]]]:
    """The good rows, counts of harmless drops, and (column, problem) by row for the others."""
    typed, suspect = {}, {}
    for column in columns:
        typed[column.name], bad = values.convert(
            whole(table[column.name]), column.kind, decimal, column.date_order
        )
        if column.required:
            absent = typed[column.name].is_null()
            if column.kind == "text":
                absent = pc.or_kleene(absent, pc.equal(typed[column.name], ""))
            bad = absent.to_numpy(zero_copy_only=False) if pc.any(absent).as_py() else None
        if bad is not None:
            suspect[column] = bad
        if column.kind == "text" and (column.required or column.place == 0):
            totals = _are_totals(typed[column.name])
            if totals.any() and (column.required or totals.sum() < 3):
                suspect[column] = totals | suspect.get(column, False)
    if not suspect:
        return pa.table(typed), {}, {}

    unusable = np.any(list(suspect.values()), axis=0)
    numbers = np.flatnonzero(unusable)
    dropped: dict[str, int] = {}
    faults = {}
    for number, row in zip(numbers.tolist(), table.take(numbers).to_pylist(), strict=True):
        cells = {c: "" if row[c.name] is None else str(row[c.name]).strip() for c in columns}
        column = next(column for column, bad in suspect.items() if bad[number])
        if not any(cells.values()):
            dropped["empty"] = dropped.get("empty", 0) + 1
        elif all(cells[c].lstrip("\ufeff") == c.written for c in columns if c.required):
            dropped["repeated_header"] = dropped.get("repeated_header", 0) + 1
        elif any(cell.lower().rstrip(":") in _TOTALS for cell in cells.values()):
            dropped["total"] = dropped.get("total", 0) + 1
        elif not cells[column]:
            faults[number] = (column.written, "the value is missing")
        else:
            wanted = {
                "integer": "a whole number",
                "time": "a number, a time or a date with a time",
            }.get(column.kind, "a number")
            faults[number] = (column.written, f"{cells[column][:40]!r} is not {wanted}")
    return pa.table(typed).filter(~unusable), dropped, faults
