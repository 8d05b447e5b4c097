"""From the paths a user names to plain files: folders, archives and workbooks are opened."""

import bz2
import csv
import gzip
import itertools
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from cofilter.errors import InputError, PassingError
from cofilter.ingest.tables import limits
from cofilter.ingest.tables.converters import Converter, converter
from cofilter.ingest.tables.schema import NotATableError
from cofilter.workspace import GENERATED, MARKER

_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".xlsx", ".xls", ".xml"}
_SUFFIXES |= {".gpx", ".nmea", ".nma", ".ubx", ".pos", ".log"}
_SUFFIXES |= {".fzp", ".json", ".zip", ".gz", ".bz2", ".xz"}
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
OPENERS: dict[str, Callable[..., Any]] = {
    "": open,
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ParseError)


@dataclass(frozen=True)
class Source:
    label: str  # as the user knows it, such as "a.zip > b.txt"
    path: Path
    named: bool  # by the user, so that it must be a table; others are skipped if they are not
    archive: Callable[[str], bytes | None] | None = None  # reads another file of its folder there

    @property
    def name(self) -> str:
        return PurePosixPath(self.label.split(" > ")[-1].replace("\\", "/")).name

    def beside(self, name: str) -> bytes | None:
        """The content of a small file in the same folder, if it is there."""
        if self.archive:
            return self.archive(name)
        path = Path(self.label).with_name(name)
        for suffix, opener in OPENERS.items():
            if (found := path.with_name(name + suffix)).is_file():
                try:
                    with opener(found, "rb") as file:
                        return file.read(limits.EXPANSION_ALLOWANCE)
                except (*_DAMAGE, OSError) as error:
                    raise InputError(f"Cannot read {found}: {error}. Get a whole copy.") from None
        return None


def check_exist(paths: Sequence[Path]) -> None:
    for path in paths:
        if path.is_symlink() and not os.path.exists(path):
            raise PassingError(f"{path} is a link to nothing. Mend it, or remove it.")
        if not os.path.exists(path):
            raise PassingError(f"{path} does not exist. Check the path.")
        if not (path.is_file() or path.is_dir()):
            raise PassingError(f"{path} is neither a file nor a folder. Save it as a file first.")
        if not os.access(path, os.R_OK):
            raise PassingError(f"{path} may not be read. Change its permissions.")


def _raise(error: InputError) -> None:
    raise error


def find_files(
    paths: Sequence[Path],
    notes: list[str],
    on_fault: Callable[[InputError], None] = _raise,
    apart: bool = False,
) -> list[Source]:
    """The files named, and those in the folders named that may hold a table.

    Files that are `apart` are no one data set: none stands in for another, and each has its note.
    """

    def unreadable(error: OSError) -> None:
        on_fault(InputError(f"{error.filename} may not be read. Change its permissions."))

    check_exist(paths)
    found: dict[Path, Source] = {}
    for path in paths:
        if path.is_file():
            found[path.resolve()] = Source(str(path), path, True)
            continue
        inside = []
        for folder, children, names in os.walk(path, onerror=unreadable):
            made = GENERATED if MARKER in names else ()
            children[:] = [
                c for c in children if c not in made and not Path(folder, c, MARKER).exists()
            ]
            inside += [Path(folder, name).relative_to(path).as_posix() for name in names]
        for name in _worth_reading(inside, str(path), notes, apart):
            try:
                check_exist([path / name])
            except InputError as error:
                on_fault(error)
                continue
            found.setdefault((path / name).resolve(), Source(str(path / name), path / name, False))
    return list(found.values())


def _worth_reading(
    names: Sequence[str], where: str, notes: list[str], apart: bool = False
) -> list[str]:
    """NGSIM's archives hold a CSV that a spreadsheet cut short beside each complete .txt."""
    paths = {name: PurePosixPath(name) for name in sorted(names)}
    texts = {path.with_suffix("") for path in paths.values() if path.suffix.lower() == ".txt"}
    kept: list[str] = []
    others: list[str] = []
    for name, path in paths.items():
        suffix = path.suffix.lower()
        if any(part != ".." and part.startswith((".", "__MACOSX", "~$")) for part in path.parts):
            continue
        if apart and suffix not in _SUFFIXES:
            notes.append(
                f"Skipped {name} in {where}: no reader takes its ending. If it is a table, end "
                "its name in .csv."
            )
        elif not apart and suffix == ".csv" and path.with_suffix("") in texts:
            notes.append(f"Skipped {name} in {where}: the .txt beside it is read instead.")
        else:
            (kept if suffix in _SUFFIXES else others).append(name)
    if others:
        listed = ", ".join(others[:5]) + (" and more" if len(others) > 5 else "")
        notes.append(f"Skipped {len(others)} file(s) of other kinds in {where}: {listed}.")
    return kept


def is_packed(path: Path) -> bool:
    return _magic(path).startswith((*_STREAMS, b"PK\x03\x04", b"PK\x05\x06"))


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


class Unpacker:
    """Writes what is packed to numbered files, so that no member's name reaches a path."""

    def __init__(self, scratch: Path, notes: list[str]) -> None:
        self._scratch, self._notes = scratch, notes
        self._numbers = itertools.count()
        self._room = 0

    def plain_files(self, source: Source) -> Iterator[Source]:
        """An unpacked file lasts until the next one is asked for."""
        self._room = limits.expanded_bytes(source.path.stat().st_size)
        return self._open(source, 0)

    def _open(self, source: Source, depth: int) -> Iterator[Source]:
        if not is_packed(source.path):
            yield from (
                self._converted(source, write) if (write := converter(source.path)) else [source]
            )
            return
        if depth == limits.ARCHIVE_DEPTH:
            raise InputError(
                f"{source.label} is packed more than {depth} levels deep. Unpack it first."
            )
        magic = _magic(source.path)
        stream = next((opener for m, opener in _STREAMS.items() if magic.startswith(m)), None)
        try:
            for inner in self._stream(source, stream) if stream else self._members(source):
                try:
                    yield from self._open(inner, depth + 1)
                finally:
                    inner.path.unlink()
        except (*_DAMAGE, OSError) as error:
            if getattr(error, "errno", None):  # the disk's fault, not the archive's
                raise
            raise InputError(
                f"Cannot unpack {source.label}: {error}. Get a whole copy, or unpack it yourself."
            ) from None

    def _converted(self, source: Source, write: Converter) -> Iterator[Source]:
        path = self._new_path()
        try:
            self._notes += write(source.label, source.path, path) or ()
        except NotATableError:
            if source.named:
                raise
            self._notes.append(f"Skipped {source.label}, which is no trajectory table.")
        else:
            yield replace(source, path=path)
        finally:
            path.unlink(missing_ok=True)

    def _stream(self, source: Source, opener: Callable[[Path], Any]) -> Iterator[Source]:
        with opener(source.path) as packed:
            yield replace(source, path=self._copy(packed, source.label))

    def _members(self, source: Source) -> Iterator[Source]:
        with zipfile.ZipFile(source.path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            if len(members) > limits.ARCHIVE_MEMBERS:
                raise InputError(
                    f"{source.label} has more than {limits.ARCHIVE_MEMBERS:,} members. "
                    "Unpack it first."
                )
            self._check_room(sum(member.file_size for member in members), source.label)
            names = [member.filename for member in members]
            if "xl/workbook.xml" in names:
                yield from self._sheets(source)
                return
            wanted = set(_worth_reading(names, source.label, self._notes))
            for member in members:
                if member.filename in wanted:
                    label = f"{source.label} > {member.filename}"
                    with archive.open(member) as packed:
                        yield Source(
                            label,
                            self._copy(packed, label),
                            False,
                            partial(_member_beside, archive, member.filename),
                        )

    def _sheets(self, source: Source) -> Iterator[Source]:
        from openpyxl import load_workbook

        with source.path.open("rb") as file:
            try:
                sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            except (KeyError, ValueError) as error:
                raise zipfile.BadZipFile(error) from None
            for sheet in sheets:
                path = self._new_path()
                sheet.reset_dimensions()  # Some programs write none, or wrong ones.
                top = itertools.islice(sheet.values, 2 * limits.TITLE_LINES)
                width = max(map(len, top), default=0)
                with path.open("w", encoding="utf-8", newline="") as text:
                    csv.writer(text).writerows(_fitted(row, width) for row in sheet.values)
                alone = len(sheets) == 1
                label = source.label if alone else f"{source.label} > {sheet.title}"
                yield Source(label, path, source.named and alone)

    def _copy(self, packed: IO[bytes], label: str) -> Path:
        path = self._new_path()
        with path.open("wb") as plain:
            while chunk := packed.read(1 << 22):
                self._check_room(len(chunk), label)
                self._room -= plain.write(chunk)
        return path

    def _new_path(self) -> Path:
        return self._scratch / f"unpacked-{next(self._numbers)}"

    def _check_room(self, size: int, label: str) -> None:
        if size > self._room:
            raise InputError(
                f"{label} expands to more than the limit of {limits.EXPANSION} times its packed "
                f"size plus {limits.EXPANSION_ALLOWANCE >> 20} MB. Unpack it first."
            )


def _member_beside(archive: zipfile.ZipFile, member: str, name: str) -> bytes | None:
    wanted = str(PurePosixPath(member).with_name(name))
    return archive.read(wanted) if wanted in archive.namelist() else None


def _fitted(cells: Sequence[Any], width: int) -> list[Any]:
    """A sheet stores no trailing empty cells, or too many."""
    return [
        *cells[:width],
        *[None] * (width - len(cells)),
        *(c for c in cells[width:] if c is not None),
    ]
