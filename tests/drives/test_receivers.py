"""Made-up files of each receiver's format, written from the formats' own descriptions."""

import gzip
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cofilter import InputError, read_tracks
from cofilter.ingest.tables.receivers import read_fixes, receiver_format
from helpers import command_json

# It passes midnight, south of the equator and just west of Greenwich.
START = datetime(2023, 11, 14, 23, 59, 50, tzinfo=UTC)
FIXES = [(START + timedelta(seconds=n), -48 - n / 1e4, -0.5 - n / 1e5) for n in range(30)]
RIGHT = [[at.timestamp(), lat, lon] for at, lat, lon in FIXES]


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}"


def nmea(*forms, fixes=FIXES, decimals=7, join="\r\n"):
    def angle(value, width, sides):
        whole, minutes = divmod(round(abs(value) * 60, decimals), 60)
        return f"{whole:0{width}.0f}{minutes:0{decimals + 3}.{decimals}f},{sides[int(value < 0)]}"

    said = [
        form.format(t=f"{at:%H%M%S.%f}"[:9], p=f"{angle(lat, 2, 'NS')},{angle(lon, 3, 'EW')}", d=at)
        for at, lat, lon in fixes
        for form in forms
    ]
    return join.join(["", *map(sentence, said), ""])


RMC, ZDA = "GNRMC,{t},A,{p},,,{d:%d%m%y},,,A", "GNZDA,{t},{d:%d,%m,%Y},00,00"
GGA = "GPGGA,{t},{p},1,12,0.8,5,M,47,M,,"


def gpx(fixes=FIXES, space="", more=""):
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><time>{space}{at.isoformat()}{space}</time></trkpt>'
        for at, lat, lon in fixes
    )
    return f'<gpx version="1.1"><trk><trkseg>{points}{more}</trkseg></trk></gpx>'


def pos(clock, names, time, place):
    rows = "".join(f"{time(at)} {place(lat, lon)} 1 12\n" for at, lat, lon in FIXES)
    return f"% program : made up\n%  {clock}  {names}  Q  ns\n{rows}"


def dated(ahead_s):
    return lambda at: f"{at + timedelta(seconds=ahead_s):%Y/%m/%d %H:%M:%S}.000"


def in_weeks(at):
    seconds = (at - datetime(1980, 1, 6, tzinfo=UTC)).total_seconds() + 18
    return "{:.0f} {:.3f}".format(*divmod(seconds, 604_800))


def in_dms(*angles):
    return (
        " ".join(
            f"-{int(-a)} {int(-a * 60) % 60} {-a * 3600 - 60 * int(-a * 60):.5f}" for a in angles
        )
        + " 0"
    )


def in_ecef(lat, lon):
    (lat, lon), squared = np.radians([lat, lon]), 0.00669437999014
    radius = 6378137 / np.sqrt(1 - squared * np.sin(lat) ** 2)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), (1 - squared) * np.sin(lat)
    return " ".join(f"{radius * part:.4f}" for part in parts)


DEGREES, PLAIN = "latitude(deg) longitude(deg) height(m)", "{:.9f} {:.9f} 0".format
LOGGER = "# Fix,Provider,LatitudeDegrees,LongitudeDegrees,UnixTimeMillis,Mock\n"
FILES = {
    "navigational status": nmea(RMC + ",V"),
    "SBAS": nmea(ZDA, GGA.replace(",1,", ",9,")),
    "GNS": nmea("GNGNS,{t},{p},NAN,12,0.8,5,47,,", ZDA),
    "a maker's own": nmea(RMC, "PUBX", "PUBX,00"),
    "doubled": nmea(RMC).replace("$", "$$"),
    "binary": nmea(RMC, GGA, join="\xb5b\x01\x07\0$\x90,,").encode("latin-1"),
    "UTF-16": nmea(RMC).encode("utf-16-be"),
    "wrapped": LOGGER + nmea(RMC, join=",1699956000000\nNMEA,"),
    "packed": gzip.compress(nmea(RMC).encode()),
    "spaces": gpx(space="\n  "),
    "no fix": gpx(
        more='<trkpt lat="0" lon="0"><time>2023-11-15T00:01:00Z</time><fix>none</fix></trkpt>'
    ),
    "providers": LOGGER
    + "".join(
        f"Fix,NLP,1,1,{t}000,0\n" * 2 + f"Fix,GPS,{a},{b},{t * 1e3:.0f},0\n" for t, a, b in RIGHT
    ),
    "GPS weeks": pos("GPST", DEGREES, in_weeks, PLAIN),
    "GPS time": pos("GPST", "x-ecef(m) y-ecef(m) z-ecef(m)", dated(18), in_ecef),
    "UTC": pos("UTC", "latitude(d'\") longitude(d'\") height(m)", dated(0), in_dms),
    "JST": pos("JST", DEGREES, dated(9 * 3600), PLAIN).replace("\n", "\r"),
}


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", FILES)
def test_each_form_holds_the_same_fixes(name, tmp_path):
    fixes = read_fixes(written(tmp_path / "log.txt", FILES[name]))
    assert_allclose(fixes.rows, RIGHT, rtol=0, atol=2e-8)
    assert (fixes.is_dated, len(fixes.notes)) == (True, name in ("no fix", "providers"))


@pytest.mark.parametrize(
    "forms", [[RMC[:-1] + "E"], [GGA.replace(",1,", ",6,")], [RMC[:-2], GGA.replace(",1,", ",6,")]]
)
def test_dead_reckoning_is_no_fix_in_any_sentence(forms, tmp_path):
    text = nmea(RMC, fixes=FIXES[:25]) + nmea(*forms, fixes=FIXES[25:])
    fixes = read_fixes(written(tmp_path / "a.nmea", text))
    assert_allclose(fixes.rows, RIGHT[:25], rtol=0, atol=2e-8)
    assert fixes.notes == ("Skipped in a.nmea: 5 fix(es) by dead reckoning.",)


def test_a_table_that_quotes_sentences_is_a_table_and_baselines_are_refused(tmp_path):
    assert not receiver_format(written(tmp_path / "a.csv", "t,x,raw" + nmea(RMC, join="\n1,2,")))
    with pytest.raises(InputError, match="baselines"):
        read_fixes(written(tmp_path / "a.pos", pos("UTC", "e-baseline(m)", dated(0), PLAIN)))


def test_an_empty_receivers_file_is_named(tmp_path):
    own, empty = written(tmp_path / "a.gpx", gpx()), written(tmp_path / "empty.nmea", "")
    with pytest.raises(InputError, match=r"no GPX, NMEA.*empty\.nmea"):
        command_json("predict", own, "--external-file", empty)


def test_each_receivers_file_is_a_track(tmp_path):
    written(tmp_path / "car.1.gpx", gpx())
    written(tmp_path / "car.2.log", nmea(RMC))
    tracks = read_tracks(tmp_path)
    assert tracks.groupby("vehicle_id").size().to_dict() == {"car.1": 30, "car.2": 30}
    assert tracks.groupby("vehicle_id").y_m.diff().mean() == pytest.approx(-11.12, abs=0.01)


def drive(random, time_s, speed, noise_m):
    """A simulated, winding drive, whose speed varies by half."""
    along = speed * (time_s + 10 * np.sin(time_s / 20))
    metres = np.c_[along, 200 * np.sin(along / 900)] + random.normal(0, noise_m, (len(time_s), 2))
    return [48, 11] + metres / [111_200, 74_600]


def predicted(tmp_path, local, external, *flags):
    files = written(tmp_path / "a.log", local), written(tmp_path / "b.log", external)
    output = ["--output", tmp_path / "out.parquet"]
    return command_json("predict", files[0], "--external-file", files[1], *output, *flags)


def stamped(time_s, degrees):
    return [
        (START + timedelta(seconds=float(t)), *at) for t, at in zip(time_s, degrees, strict=True)
    ]


@pytest.mark.parametrize(
    ("offset_s", "cause"), [(3600, "local time"), (-1024 * 604_800, "rollover"), (-431, "")]
)
def test_a_clock_offset_of_any_size_is_found_or_stated(offset_s, cause, tmp_path):
    random, time_s = np.random.default_rng(0), np.arange(4000.0 if offset_s > 0 else 600)
    local = gpx(stamped(time_s, drive(random, time_s, 12, 2)))
    other = drive(random, time_s, 12, 1)
    right = predicted(tmp_path, local, nmea(RMC, fixes=stamped(time_s, other)))
    shifted = nmea(RMC, fixes=stamped(time_s + offset_s, other))
    found = predicted(tmp_path, local, shifted)
    (finding,) = found["findings"]
    assert (finding["kind"], finding["size"]) == ("clock_offset", offset_s)
    assert cause in finding["text"]
    told = predicted(tmp_path, local, shifted, *finding["flag"].split())
    assert [found["gain"], told["gain"]] == pytest.approx([right["gain"]] * 2, abs=0.02)


@pytest.mark.parametrize(("speed", "copies"), [(4, 1), (25, 5)])
def test_coarse_rounding_is_noise_and_a_loggers_repeats_are_not(speed, copies, tmp_path):
    random, time_s = np.random.default_rng(0), np.arange(600) / 5
    rounded = drive(random, time_s[::copies], speed, 0.05).repeat(copies, axis=0)
    local = nmea(RMC, fixes=stamped(time_s, rounded), decimals=3)
    found = predicted(tmp_path, local, gpx(stamped(time_s, drive(random, time_s, speed, 1))))
    assert ("repeated_fixes" in [one["kind"] for one in found["findings"]]) == (copies > 1)
    assert len(pd.read_parquet(tmp_path / "out.parquet")) == 600
