import gzip
import zipfile

import pandas as pd
import pytest

from cofilter import InputError, read_tracks
from cofilter.ingest.tables import limits, text
from helpers import stored

HEADER = "Vehicle_ID,Frame_ID,Local_X,Local_Y\n"
ROWS = [f"1,{frame},5.5,{frame}.25\n" for frame in range(1, 400)]


def written(folder, content, name="rows.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,301,oops,2\n", "line 304, column Local_X: 'oops' is not a number"),
        ("1,301,5,\n", "line 304, column Local_Y: the value is missing"),
        ("1,301,5,inf\n", "line 304, column Local_Y"),
        ("1,301.5,5,2\n", "line 304, column Frame_ID: '301.5' is not a whole number"),
        ('1,301,5,"1,15"\n', "line 304, column Local_Y"),
        ("1,301\n", "line 304: it has 2 columns instead of 4"),
    ],
)
def test_an_unreadable_row_is_located_or_set_aside(row, message, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    path = written(tmp_path, "".join(["Title\n", HEADER, "\n", *ROWS[:300], row, *ROWS[301:]]))
    with pytest.raises(InputError, match=f"rows.csv, {message}.*--skip-bad-rows"):
        read_tracks(path)
    store = stored(path, tmp_path / "workspace", skip_bad_rows=True)
    assert store.manifest["rows_dropped"] == {"unreadable": 1}
    aside = pd.read_csv(store.folder / "bad_rows.csv")
    assert (aside.line.item(), aside.text.item()) == (304, row.strip())


def test_a_row_set_aside_is_no_formula(tmp_path):
    path = written(tmp_path, "".join([HEADER, *ROWS, "=1+1,2,3,4\n"]))
    store = stored(path, tmp_path / "workspace", skip_bad_rows=True)
    assert pd.read_csv(store.folder / "bad_rows.csv").text.item() == "'=1+1,2,3,4"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no trajectory rows"),
        (bytes(range(256)) * 9, "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old format"),
        (b"PAR1 and no more", "is no Parquet file"),
        (b"PK\x03\x04 and no more", "Cannot unpack"),
        (gzip.compress((HEADER + "".join(ROWS)).encode())[:-40], "Cannot unpack"),
        ("Vehicle_ID,Frame_ID,Local_X\n1,2,3\n", "no column Local_Y.*--column y="),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n", "git lfs pull"),
        (HEADER + '1,2,"1,156","2,300"\n', "--decimal"),
        (HEADER[:-1] + ",note\n" + '1,1,2,3,"open\n' + "1,2,2,4,x\n" * 5, "quotation mark"),
        (HEADER + "1" * (2 << 20), "longer than the limit"),
        (HEADER + "".join(ROWS) * 400 + "1" * (2 << 20) + "\n", "longer than the limit"),
        (HEADER[:-1] + ",x" * 1000 + "\n", "limit is 1,000"),
        (HEADER + "".join(f"1,1,0,{y}\n" for y in range(200)), "--column id="),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_gets_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        stored(written(tmp_path, content), tmp_path / "workspace")
    assert not list(tmp_path.glob("workspace/tracks/*"))


def test_the_decimal_flag_settles_it(tmp_path):
    path = written(tmp_path, HEADER + '1,2,"1,156","2,300"\n')
    assert read_tracks(path, decimal=",", units="metres").x_m.item() == 1.156
    assert read_tracks(path, decimal=".", units="metres").x_m.item() == 1156


def test_archives_have_limits(tmp_path, monkeypatch):
    packed = (HEADER + "".join(ROWS)).encode()
    for _ in range(limits.ARCHIVE_DEPTH + 1):
        packed = gzip.compress(packed)
    with pytest.raises(InputError, match="levels deep"):
        read_tracks(written(tmp_path, packed))
    monkeypatch.setattr(limits, "EXPANSION_ALLOWANCE", 1000)
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "\n" * 10**6)
    for path in (tmp_path / "big.zip", written(tmp_path, gzip.compress(b"\n" * 10**6))):
        with pytest.raises(InputError, match="expands to more"):
            read_tracks(path)


def test_names_in_a_file_never_become_paths(few, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../../../../out.csv", few.assign(Location="../../../site").to_csv())
    store = stored(tmp_path / "a.zip", tmp_path / "a" / "b" / "workspace")
    assert list(store.manifest["sites"]) == ["../../../site"]
    outside = [p for p in tmp_path.rglob("*") if p.is_file() and "workspace" not in p.parts]
    assert outside == [tmp_path / "a.zip"]


def test_a_file_that_a_spreadsheet_cut_short_is_flagged(tmp_path):
    rows = "".join(f"{n // 1000},{n % 1000},5,{n % 1000}\n" for n in range(1_048_575))
    notes = stored(written(tmp_path, HEADER + rows), tmp_path).manifest["notes"]
    assert any("cut it short" in note for note in notes)
