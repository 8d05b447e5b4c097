"""Which encoding a file of text has."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    """By its byte order mark, or by the zeros that UTF-16 has in every other byte."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[:400:2])):
        if _zeros(high_bytes) > 0.8 and _zeros(head[:400]) < 0.6:
            return encoding
    return "utf-8"


def _zeros(data: bytes) -> float:
    return data.count(0) / max(len(data), 1)
