"""A small table whose columns the user names, read whole."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from cofilter.errors import InputError
from cofilter.ingest.tables.reader import TableReader
from cofilter.ingest.tables.schema import Column, Kind, listed, loose, other_columns, places_of
from cofilter.ingest.tables.sources import Source, Unpacker, check_exist
from cofilter.settings import ReadSettings


class Wanted(NamedTuple):
    cure: str  # what to do if it is not there, which the table's names follow
    kind: Kind = "number"
    in_every_row: bool = False


@dataclass(frozen=True)
class _NamedSchema:
    wanted: dict[str, Wanted]

    def recognised(self, cells: list[str]) -> int:
        return len({*map(loose, cells)} & {*map(loose, self.wanted)})

    def default_header(self, width: int) -> None:
        return None

    def columns(self, label: str, header: list[str], blank: set[int]) -> list[Column]:
        found = []
        for name, (cure, kind, required) in self.wanted.items():
            places = places_of(name, header)
            if len(places) == 1:
                found.append(Column(places[0], header[places[0]], name, kind, required))
            else:
                raise InputError(
                    f"{label} has {len(places) or 'no'} columns called {name!r}. "
                    f"{cure}: {listed(header)}."
                )
        if len({column.place for column in found}) < len(found):
            raise InputError("One column is named twice. Give each to one flag only.")
        return sorted(found + other_columns(header, found, ""), key=lambda column: column.place)


def read_named(
    path: Path, wanted: dict[str, Wanted], how: ReadSettings, cure: str = "Correct it."
) -> tuple[pd.DataFrame, list[str]]:
    """The other columns come as text. Also returns notes on what was skipped or guessed."""
    check_exist([path])
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one CSV or Parquet file.")
    notes: list[str] = []
    blocks: list[pa.Table] = []
    with TemporaryDirectory() as scratch:
        tables = Unpacker(Path(scratch), notes).plain_files(Source(str(path), path, True))
        for number, source in enumerate(tables):
            if number:
                raise InputError(f"{path} holds several tables. Give one of them by itself.")
            reader = TableReader(source, _NamedSchema(wanted), how, cure=cure)
            blocks += reader.read(lambda rows: rows)
            notes += reader.notes()
            notes += [
                f"Skipped {n} {why.replace('_', ' ')} row(s)." for why, n in reader.dropped.items()
            ]
    if not blocks:
        raise InputError(f"{path} has no rows. Get a whole copy.")
    rows = pa.concat_tables(blocks).to_pandas()
    rows.attrs["written_times"] = sorted(reader.written_times)
    return rows, notes
