"""Numbers as people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cofilter.ingest.tables import times
from cofilter.ingest.tables.schema import TYPES, Kind

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "null", "NULL", "None", "<NA>"]
_SPACES = " \t\u00a0\u202f"
_UNSEEN = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"
_OTHER_GROUPERS = " '\u2019\u00a0\u202f"
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def looks_numeric(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?", cell.strip()))


def decimal_mark(cells: Iterable[tuple[Kind, str]]) -> str | None:
    """The mark that most cells prove. None if commas occur and no cell settles their meaning."""
    votes: Counter[str] = Counter()
    commas = False
    for (kind, cell), count in Counter(cells).items():
        if cell.isdecimal():
            continue
        cell = re.sub(rf"(?<=\d)[{_OTHER_GROUPERS}](?=\d{{3}})", "", cell.replace("\u2212", "-"))
        marks = re.findall("[.,]", cell)
        if not marks or not looks_numeric(cell):
            continue
        last, other = marks[-1], "," if marks[-1] == "." else "."
        commas |= "," in marks
        if other in marks or not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", cell.strip()):
            votes[last] += count
        elif len(marks) > 1 or (kind == "integer" and not cell.endswith("000")):
            votes[other] += count
    if votes:
        return votes.most_common(1)[0][0]
    return None if commas else "."


def convert(
    values: pa.Array, kind: Kind, decimal: str, date_order: Callable[[], str] | None = None
) -> tuple[pa.Array, np.ndarray | None]:
    """Values of the kind's type, null where missing, and a mask of the unreadable, if any."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if kind == "text":
        text = pc.utf8_trim(values.cast(pa.string()), _SPACES)
        is_ascii = pc.all(pc.string_is_ascii(text)).as_py()
        return text if is_ascii else _composed(text), None
    if values.type == TYPES[kind] == pa.int64():
        return values, None
    if pa.types.is_temporal(values.type) and hasattr(values.type, "unit"):
        values = _seconds(values)
    bad = np.zeros(len(values), dtype=bool)
    if values.type in (pa.string(), pa.large_string()):
        values, bad = _parse(values, kind, decimal, date_order)
    values = values.cast(pa.float64(), safe=False)
    numbers = values.to_numpy(zero_copy_only=False)
    unusable = ~np.isfinite(numbers)
    if kind == "integer":
        unusable |= (numbers != np.floor(numbers)) | (np.abs(numbers) > 2**53)
    if np.count_nonzero(unusable) > values.null_count:
        bad |= unusable & ~np.isnan(numbers)
        values = pa.array(numbers, mask=unusable)
    return values.cast(TYPES[kind], safe=False), bad if bad.any() else None


def is_written(values: pa.Array) -> bool:
    """Whether a time column holds dates or times of day, which `convert` gives in seconds."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary
    if values.type in (pa.string(), pa.large_string()):
        return bool(pc.any(pc.match_substring_regex(values, r"\d:\d\d")).as_py())
    return bool(pa.types.is_temporal(values.type))


def _parse(
    text: pa.Array, kind: Kind, decimal: str, date_order: Callable[[], str] | None
) -> tuple[pa.Array, np.ndarray]:
    text = pc.utf8_trim(text, _SPACES)
    text = pc.if_else(pc.is_in(text, pa.array(MISSING)), None, text)
    if kind == "time" and is_written(text):
        numbers = times.parse_times(text, date_order)
    else:
        plain = _ungrouped(text, "," if decimal == "." else ".", decimal)
        try:
            numbers = _pointed(plain, decimal).cast(pa.float64())
        except pa.ArrowInvalid:
            plain = pc.replace_substring(plain, "\u2212", "-")
            for grouper in _OTHER_GROUPERS:
                plain = _ungrouped(plain, grouper, decimal)
            plain = _pointed(plain, decimal)
            readable = pc.match_substring_regex(plain, _PLAIN)
            numbers = pc.if_else(readable, plain, None).cast(pa.float64())
    return numbers, pc.and_(text.is_valid(), numbers.is_null()).to_numpy(zero_copy_only=False)


def _ungrouped(text: pa.Array, grouper: str, decimal: str) -> pa.Array:
    """Remove thousands separators where they stand right. Elsewhere they spoil the value."""
    pattern = rf"^[-+]?\d{{1,3}}({re.escape(grouper) if grouper == '.' else grouper}\d{{3}})+"
    grouped = pc.match_substring_regex(text, rf"{pattern}([{decimal}]\d*)?$")
    spoiled = pc.replace_substring(text, ".", "?") if grouper == "." else text
    if not pc.any(grouped).as_py():
        return spoiled
    return pc.if_else(grouped, pc.replace_substring(text, grouper, ""), spoiled)


def _pointed(text: pa.Array, decimal: str) -> pa.Array:
    return text if decimal == "." else pc.replace_substring(text, ",", ".")


def _seconds(instants: pa.Array) -> pa.Array:
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[instants.type.unit]
    return pc.divide(
        instants.view(pa.int32() if instants.type.bit_width == 32 else pa.int64()).cast(
            pa.float64(), safe=False
        ),
        float(per_second),
    )


def _composed(text: pa.Array) -> pa.Array:
    """Names that look alike are made alike: by Unicode's NFC, with plain spaces, and without the
    marks that have no width. Before pyarrow 26, `utf8_normalize` does not join accents to letters.
    """
    distinct = pc.unique(text).drop_null()
    visible = (re.sub(_UNSEEN, "", word) for word in distinct.to_pylist())
    composed = [
        unicodedata.normalize("NFC", re.sub(r"[^\S\r\n\t]", " ", w).strip()) for w in visible
    ]
    return pa.array(composed, pa.string()).take(pc.index_in(text, distinct))
