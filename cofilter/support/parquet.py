"""Tables on disk: atomic, compressed and versioned."""

import errno
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cofilter.errors import PassingError
from cofilter.support.storage import FORMAT_VERSION, atomic, versioned

_HEADER = b"cofilter"
_ENCODINGS = {pa.int64(): "DELTA_BINARY_PACKED", pa.float64(): "BYTE_STREAM_SPLIT"}


@contextmanager
def parquet_writer(path: Path, schema: pa.Schema, **about: Any) -> Iterator[pq.ParquetWriter]:
    header = json.dumps({"format_version": FORMAT_VERSION, **about})
    repetitive = [field.name for field in schema if pa.types.is_dictionary(field.type)]
    with (
        atomic(path) as draft,
        pq.ParquetWriter(
            draft,
            schema.with_metadata({_HEADER: header}),
            compression="snappy",
            use_dictionary=repetitive,
            column_encoding={
                field.name: _ENCODINGS[field.type] for field in schema if field.type in _ENCODINGS
            },
            write_statistics=False,
        ) as writer,
    ):
        yield writer


def write_parquet(path: Path, table: Any, **about: Any) -> None:
    """`table` is an Arrow table, a DataFrame or a dict of columns."""
    if not isinstance(table, pa.Table | dict):
        table = pa.Table.from_pandas(table, preserve_index=False)
    table = pa.table(table)
    with parquet_writer(path, table.schema, **about) as writer:
        writer.write_table(table)


def read_parquet(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """Those of `columns` that the file has."""
    with _opened(path) as (file, _):
        return file.read(columns, use_threads=False)


def read_about(path: Path) -> dict[str, Any]:
    with _opened(path) as (_, about):
        return about


def labels(codes: np.ndarray, names: Sequence[str]) -> pa.DictionaryArray:
    """A text column that stores each distinct name once."""
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(names, pa.string()))


def plain_frame(table: pa.Table) -> pd.DataFrame:
    """With labels as strings, since categories bring surprises to a groupby."""
    fields = [
        f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema
    ]
    return table.cast(pa.schema(fields)).to_pandas()


@contextmanager
def _opened(path: Path) -> Iterator[tuple[pq.ParquetFile, dict[str, Any]]]:
    try:
        with pq.ParquetFile(path) as file:
            header = (file.schema_arrow.metadata or {}).get(_HEADER, b"{}")
            yield file, versioned(path, json.loads(header))
    except (pa.ArrowInvalid, OSError) as error:
        # Arrow tells of junk by an OSError without a number.
        if getattr(error, "errno", None) not in (None, errno.ENOENT):
            raise
        raise PassingError(
            f"{path} is missing or damaged. Restore it, or delete what is left of its data set "
            "and run again."
        ) from None
