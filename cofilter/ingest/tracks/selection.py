"""A block of any layout becomes rows of vehicles, with their centres and an id."""

import re
import threading
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.errors import InputError
from cofilter.ingest.tables import values
from cofilter.ingest.tables.checks import whole
from cofilter.ingest.tables.schema import loose
from cofilter.ingest.tracks.columns import EXTRA, NANOSECONDS
from cofilter.ingest.tracks.layouts import ANY_TABLE, KIND_COLUMNS, Layout
from cofilter.settings import ReadSettings

# With --keep-all, this column says what each row is.
ROAD_USER = "road_user"


@dataclass
class Selection:
    label: str
    layout: Layout | None
    kinds: dict[str, str]  # by id, from a meta file
    decimal: str
    settings: ReadSettings
    filled_in: int = 0  # rows that are kept, and that the data set marks as interpolated
    left_out: Counter[str] = field(default_factory=Counter)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, rows: pa.Table) -> pa.Table:
        if NANOSECONDS in rows.column_names:
            time = pc.add(rows["time"], pc.multiply(rows[NANOSECONDS].fill_null(0), 1e-9))
            rows = rows.drop_columns(["time", NANOSECONDS]).append_column("time", time)
        layout = self.layout or ANY_TABLE
        rows = self._centred(self._vehicles(rows, layout), layout)
        for name, value in (("id", 1), ("x", 0.0)):
            if name not in rows.column_names and not (name == "x" and "lat" in rows.column_names):
                rows = rows.append_column(name, pa.repeat(value, len(rows)))
        return rows

    def _other(self, rows: pa.Table, name: str) -> pa.Array | None:
        found = [n for n in rows.column_names if loose(n) == loose(EXTRA + name)]
        return whole(rows[found[0]]).fill_null("") if found else None

    def _kinds(self, rows: pa.Table, layout: Layout) -> list[pa.Array]:
        """The columns that give each row's kind, or the id by which a meta file gives it."""
        if self.kinds:
            return [whole(rows["id"])]
        if not layout.likelihoods:
            wanted = loose(layout.kind) or KIND_COLUMNS
            extras = (n for n in rows.column_names if n.startswith(EXTRA))
            return [
                whole(rows[n]) for n in extras if re.fullmatch(wanted, loose(n.removeprefix(EXTRA)))
            ]
        names = [n for n in rows.column_names if layout.likelihoods in n.lower()]
        columns = [values.convert(whole(rows[n]), "number", self.decimal)[0] for n in names]
        likeliest = np.argmax([column.fill_null(0).to_numpy() for column in columns], axis=0)
        return [
            pa.array([n.lower().partition(layout.likelihoods)[2] for n in names]).take(likeliest)
        ]

    def _vehicles(self, rows: pa.Table, layout: Layout) -> pa.Table:
        columns = self._kinds(rows, layout)
        if layout is ANY_TABLE and not columns:
            return rows
        why = np.full(len(rows), "", dtype=object)
        for kinds in columns:
            codes = kinds.fill_null("").dictionary_encode()
            words = (self.kinds.get(word, word) for word in codes.dictionary.to_pylist())
            said = np.array([*map(layout.left_out_as, words)], object)[codes.indices.to_numpy()]
            why = np.where(why == "", said, why)
        if layout.has_meta and not columns and (width := self._other(rows, "width")) is not None:
            sizes = values.convert(width, "number", self.decimal)[0].to_numpy(zero_copy_only=False)
            why[sizes == 0] = "pedestrian_or_cyclist"  # These data sets give them no size.
        if self.settings.keep_all and (columns or layout.has_meta):
            rows = rows.drop_columns([n for n in rows.column_names if n == EXTRA + ROAD_USER])
            users = pa.array(np.where(why == "", "vehicle", why), pa.string())
            rows, why[:] = rows.append_column(EXTRA + ROAD_USER, users), ""
        if layout.idless:
            nobody = pc.equal(rows["id"].fill_null(""), "").to_numpy()
            why[nobody] = "empty_time_step"
            for name, counted_as in (
                ("person_id", "pedestrian"),
                ("container_id", "static_object"),
            ):
                if (other := self._other(rows, name)) is not None:
                    why[nobody & pc.not_equal(other, "").to_numpy(zero_copy_only=False)] = (
                        counted_as
                    )
        is_filled = np.zeros(len(rows), bool)
        if layout.filled_in and (marks := self._other(rows, layout.filled_in)) is not None:
            is_filled = (why == "") & np.asarray(pc.match_substring_regex(marks, "(?i)^(true|1)"))
        why[is_filled & self.settings.skip_interpolated] = "interpolated"
        with self._lock:
            self.filled_in += int((is_filled & (why == "")).sum())
            self.left_out.update(why[why != ""].tolist())
        rows = rows.filter(pa.array(why == ""))
        if any(rows[n].null_count for n in ("x", "y", "lat", "lon") if n in rows.column_names):
            raise InputError(
                f"In {self.label}, a vehicle has no position. Write the file again with x and y."
            )
        return rows

    def _centred(self, rows: pa.Table, layout: Layout) -> pa.Table:
        for name, side in zip(("x", "y"), layout.box or (), strict=False):
            sizes = values.convert(self._other(rows, side), "number", self.decimal)[0]
            if sizes.null_count:
                raise InputError(
                    f"In {self.label}, a box has no {side}, so its centre is unknown. Correct it."
                )
            centres = pc.add(rows[name], pc.divide(sizes, 2.0))
            rows = rows.set_column(rows.column_names.index(name), name, centres)
        return rows
