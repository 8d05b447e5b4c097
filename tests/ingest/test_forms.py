"""Every ordinary way to save the same rows gives the same tracks."""

import bz2
import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from cofilter import read_tracks
from cofilter.ingest.tables import text
from cofilter.ingest.tracks.ngsim import HEADERS

CORE = [
    "track_id",
    "site",
    "recording",
    "vehicle_id",
    "frame",
    "time_s",
    "x_m",
    "y_m",
    "space_headway_m",
]
METRIC = ["Local_X", "Local_Y", "v_length", "v_Width", "v_Vel", "v_Acc", "Space_Headway"]


def plain(rows, **how):
    return rows.to_csv(index=False, **how)


def grouped(rows, marks=",."):
    swap = str.maketrans(",.", marks)
    return rows.map(
        lambda v: f"{v:,}".translate(swap) if isinstance(v, int | float) and v == v else v
    )


def spaced(rows, width):
    return "".join(
        "  " + "".join(f"{value:>15}" for value in row) + " \r\n"
        for row in rows[HEADERS[width]].fillna(0).astype(object).to_numpy()
    )


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def workbook(rows):
    book = io.BytesIO()
    rows.to_excel(book, index=False, startrow=2)
    return book.getvalue()


def ragged_workbook(rows):
    book, packed = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for row in [[*rows, "note"], *rows.fillna(0).to_numpy().tolist()]:
        sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def in_metres(rows, names):
    return rows.assign(**{name: rows[name] * 0.3048 for name in names})


FORMS = {
    "portal export": lambda r: plain(grouped(r), lineterminator="\r\n").encode("utf-8-sig"),
    "API": lambda r: plain(r.rename(columns=str.lower), quoting=csv.QUOTE_ALL, na_rep="NA"),
    "18 columns": lambda r: spaced(r, 18),
    "24 columns": lambda r: spaced(r, 24),
    "no header": lambda r: plain(r, header=False),
    "pandas' index": lambda r: r.to_csv(),
    "pandas' numbers for names": lambda r: r.set_axis(range(25), axis=1).to_csv(),
    "ids as floats": lambda r: plain(r.astype({"Vehicle_ID": float, "Global_Time": float})),
    "UTF-16": lambda r: plain(r, sep="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda r: plain(r).encode("utf-16-be"),
    "code page": lambda r: plain(r.assign(Straße="Zoë")).encode("cp1252"),
    "code page at the end": lambda r: (plain(r.assign(note="a"))[:-1] + "é\n").encode("cp1252"),
    "decimal commas": lambda r: plain(r, sep=";", decimal=","),
    "grouped with dots": lambda r: plain(grouped(r, ".,"), sep=";"),
    "grouped with spaces": lambda r: plain(grouped(r, "\u202f,"), sep=";"),
    "loose names": lambda r: plain(r.rename(columns=lambda n: f" {n.upper().replace('_', ' ')} ")),
    "misspelt names": lambda r: (
        plain(r).replace("Preceding", "Preceeding").replace("Space_Headway", "Space_Hdwy")
    ),
    "titles": lambda r: "sep=,\nVehicle trajectories, Local_X in feet\n\n" + plain(r),
    "empty rows": lambda r: plain(r).replace("us-101\n", "us-101\n\n" + "," * 24 + "\n \n", 9),
    "carriage returns": lambda r: plain(r, lineterminator="\r"),
    "no last line end": lambda r: plain(r).rstrip(),
    "trailing delimiter": lambda r: plain(r).replace("us-101\n", "us-101,\n"),
    "joined files": lambda r: plain(r[:500]) + plain(r[500:]),
    "cells of two lines": lambda r: plain(r.assign(note='a, "b"\nc')),
    "no frames": lambda r: plain(r.drop(columns="Frame_ID")),
    "blank frames": lambda r: plain(r.assign(Frame_ID=None)),
    "clock in seconds": lambda r: plain(r.assign(Global_Time=r.Global_Time / 1000)),
    "clock as dates": lambda r: plain(
        r.assign(Global_Time=pd.to_datetime(r.Global_Time, unit="ms"))
    ),
    "site respelt": lambda r: plain(r.assign(Location=" US 101")),
    "some sizes missing": lambda r: plain(r.assign(v_length=r.v_length.where(r.index % 9 > 0))),
    "metres": lambda r: plain(in_metres(r, METRIC)),
    "only positions in metres": lambda r: plain(in_metres(r, METRIC[:2]).drop(columns="Global_X")),
    "all but positions in metres": lambda r: plain(
        in_metres(r, METRIC[2:]).drop(columns="Global_X")
    ),
    "metres, by the lanes": lambda r: plain(in_metres(r, METRIC).drop(columns="Global_X")),
    "gzip": lambda r: gzip.compress(plain(r).encode()),
    "bzip2": lambda r: bz2.compress(plain(r).encode()),
    "Parquet": lambda r: r.to_parquet(),
    "Parquet of text": lambda r: grouped(r).astype(str).to_parquet(),
    "workbook": workbook,
    "ragged workbook": ragged_workbook,
    "nested zips": lambda r: zipped(
        {
            "readme.txt": "About these data",
            "map.pdf": "%PDF",
            "inner.zip": zipped(
                {"a/t.txt": spaced(r, 18), "a/t.csv": plain(r[:9].assign(Vehicle_ID=1))}
            ),
        }
    ),
}


def read(folder, content, **options):
    path = folder / "rows"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_tracks(path, **options)


@pytest.fixture(scope="module")
def clean(few, tmp_path_factory):
    return read(tmp_path_factory.mktemp("clean"), plain(few))


def test_a_clean_file_is_converted_to_metres_and_seconds(few, clean):
    tracks = clean.sort_values(["vehicle_id", "frame"], ignore_index=True)
    assert clean.track_id.is_monotonic_increasing
    assert clean.track_id.nunique() == 6
    assert np.allclose(tracks[["x_m", "y_m"]], few[["Local_X", "Local_Y"]] * 0.3048)
    assert (tracks.time_s == few.Global_Time / 1000).all()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_tracks(form, few, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 50_001)  # Each file then has several blocks.
    tracks = read(tmp_path, FORMS[form](few))
    assert_frame_equal(tracks[CORE], clean[CORE], rtol=0, atol=1e-6)
    manifest = tracks.attrs["manifest"]
    assert manifest["rows_read"] == len(tracks) + sum(manifest["rows_dropped"].values())


def test_a_folder_and_a_list_of_files_join_up(few, clean, tmp_path):
    (tmp_path / "deeper").mkdir()
    paths = [tmp_path / "a.txt", tmp_path / "deeper" / "b.csv"]
    paths[0].write_text(spaced(few[:700], 18))
    paths[1].write_text(plain(few[600:]))
    (tmp_path / "notes.txt").write_text("Not a table")
    for source in (paths, tmp_path):
        tracks = read_tracks(source)
        assert_frame_equal(tracks[CORE], clean[CORE])
        assert tracks.attrs["manifest"]["rows_dropped"] == {"duplicate": 100}
    assert any("notes.txt" in note for note in tracks.attrs["manifest"]["notes"])


def test_the_tracks_themselves_can_be_saved_and_read_again(clean, tmp_path):
    again = read(tmp_path, plain(clean))
    names = [*CORE, "length_m", "speed_m_s", "global_x_m"]
    assert_frame_equal(again[names], clean[names], rtol=0, atol=1e-6)


def test_other_columns_are_kept(few, tmp_path):
    tracks = read(tmp_path, plain(few.assign(driver="=Zoë", weight=1.5)))
    assert tracks[["driver", "weight"]].drop_duplicates().to_numpy().tolist() == [["=Zoë", 1.5]]


TEXT_FORMS = ["portal export", "API", "UTF-16", "grouped with dots", "titles", "18 columns"]


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(0, 900), st.sampled_from(TEXT_FORMS))
def test_shuffling_duplicating_and_respelling_never_change_the_tracks(
    few, tmp_path_factory, seed, copies, form
):
    folder = tmp_path_factory.mktemp("property")
    twin = few[:300].assign(Local_X=lambda rows: rows.Local_X + 12)
    rows = pd.concat([few[:900].drop(range(400, 405)), twin])
    mixed = pd.concat([rows, rows.sample(copies, replace=True, random_state=seed)])
    tracks = read(folder, FORMS[form](mixed.sample(frac=1, random_state=seed).round(3)))
    assert_frame_equal(tracks[CORE], read(folder, plain(rows))[CORE], rtol=0, atol=1e-6)
    assert tracks.attrs["manifest"]["rows_dropped"].get("duplicate", 0) == copies
