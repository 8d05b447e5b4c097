"""The faults of real loggers are found, said and mended."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

from cofilter import FleetCoFilter, InputError
from helpers import command_json, sensor_error
from ring import FLAGS, OTHER, OWN, T, drive, late_rmse


def frozen(columns):
    rows = drive()
    rows.loc[1000:1120, columns] = rows.loc[1000, columns].to_numpy()
    rows.loc[rows.got.isna(), OTHER] = np.nan
    return rows


def repeated():
    rows = drive()
    rows[OWN] = rows[OWN][::5].reindex(rows.index).ffill()
    return rows


def shifted(rows, columns, where, by):
    rows.loc[where, columns] += by
    return rows


@pytest.mark.parametrize(
    ("make", "kind", "sensor", "size"),
    [
        (lambda: drive(lag_s=0.2), "lag", "external", 0.2),
        (lambda: drive(lag_s=-0.4), "clock_offset", "external", -0.4),
        (lambda: drive(forward_m=3), "lever_arm", "external", 3),
        (repeated, "repeated_fixes", "local", 5),
        (lambda: frozen(OWN), "frozen", "local", 12),
        (lambda: frozen(OTHER), "frozen", "external", 12),
        (lambda: shifted(drive(), OWN, slice(900, 925), 14), "wild_fixes", "local", 20),
        (lambda: shifted(drive(), OWN, slice(900, 1100), np.nan), "outage", "local", 20),
        (lambda: shifted(drive(), "t", 0, -86_400), "stray_stamp", "local", 1),
    ],
)
def test_a_fault_is_found_and_mended(make, kind, sensor, size, predict):
    found, out = predict(make(), *FLAGS)
    (finding,) = (f for f in found["findings"] if (f["kind"], f["sensor"]) == (kind, sensor))
    assert finding["size"] == pytest.approx(size, rel=0.25)
    assert {f["kind"] for f in found["findings"]} <= {kind, "wild_fixes", "disagreement"}
    assert found["held_back"] < 0.1
    assert late_rmse(out) < (1.2 if kind in ("lag", "clock_offset") else 1)


def test_a_clean_log_has_no_finding_and_its_figures_cover_every_row(predict):
    rows = drive()
    found, out = predict(
        pd.concat([rows, rows[100:120:2].assign(own_x=np.nan, own_y=np.nan)]), *FLAGS
    )
    assert found["findings"] == []
    assert (found["duplicate_messages"], found["lost_messages"]) == (10, 0)
    miss = np.hypot(out.forecast_own_x - out.true_x, out.forecast_own_y - out.true_y).dropna()
    figures = [found["truth"][name] for name in ("rmse_m", "median_m", "p95_m")]
    assert_allclose(figures, [np.mean(miss**2) ** 0.5, miss.median(), miss.quantile(0.95)])
    wider = predict(rows, *FLAGS, "--shared-error", 2)[1]
    assert wider.region_along_m.min() > 3 > out.region_along_m.median()


def test_what_the_user_states_is_used(predict):
    assert late_rmse(predict(drive(0.4, 2), *FLAGS, "--lag", 0.4, "--lever-arm", "2,0")[1]) < 0.7


def test_a_poor_second_sensor_hardly_hurts(predict):
    rows, random = drive(), np.random.default_rng(1)
    rows[OTHER] += sensor_error(random, (len(T), 2), 1, 100, 5)
    assert predict(rows, *FLAGS)[0]["truth"]["gain"] > -0.1


@pytest.mark.parametrize("rows", [777, 1500])
def test_cutting_a_log_short_changes_no_earlier_forecast(rows, predict):
    log = drive(lag_s=0.2).assign(t=T + np.random.default_rng(0).uniform(0, 0.03, len(T)))
    whole, cut = (
        predict(part, *FLAGS, "--step", 0.1, "--horizon", 2)[1] for part in (log, log[:rows])
    )
    made = cut.filter(regex="forecast|region")
    assert_allclose(made, whole[made.columns][:rows], rtol=0, atol=1e-7)


def test_a_live_fleet_finds_the_lag_too():
    rows, live = drive(lag_s=0.25), FleetCoFilter(0, road="any")
    for local, external in zip(rows[OWN].to_numpy(), rows[OTHER].to_numpy(), strict=True):
        live.update(local, external)
    assert live.alignment["lag_s"] == pytest.approx(0.25, abs=0.05)


def apart(rows):
    return [rows[["t", *c]].dropna().set_axis(["t", "x", "y"], axis=1) for c in (OWN, OTHER)]


def test_one_row_a_sample_and_a_clock_that_is_seconds_off(predict):
    own, other = apart(drive())
    rows = pd.concat([own.assign(source="gnss"), other.assign(source="mast", t=other.t - 7)])
    flags = ["--local", "x,y", "--external", "x,y", "--time", "t", "--delay", 1]
    with pytest.raises(InputError, match="--sensor-column"):
        predict(rows, *flags)
    flags += ["--sensor-column", "source", "--local-name", "gnss", "--external-name", "mast"]
    (finding,) = predict(rows, *flags)[0]["findings"]
    assert (finding["kind"], abs(finding["size"])) == ("clock_offset", pytest.approx(7, abs=0.1))
    with pytest.raises(InputError, match="do not overlap"):
        predict(
            pd.concat(
                [
                    rows[rows.source == "gnss"],
                    other.assign(source="mast", t=other.t + 9000, x=other.x + 900),
                ]
            ),
            *flags,
        )


def test_gpx_and_nmea_need_no_column_flags(tmp_path):
    def degrees(rows):
        zero = np.zeros(len(rows))
        turn, length = np.degrees(np.arctan2(rows.x, rows.y)), np.hypot(rows.x, rows.y)
        return zip(
            rows.t, *Geod(ellps="WGS84").fwd(zero - 3.5, zero + 40.5, turn, length)[:2], strict=True
        )

    def sentence(t, lon, lat):
        place = f"40{lat % 1 * 60:09.6f},N,003{-lon % 1 * 60:09.6f},W"
        body = f"GPRMC,12{t // 60:02.0f}{t % 60:05.2f},A,{place},,,020124,,"
        return f"${body}*{np.bitwise_xor.reduce(list(body.encode())):02X}"

    own, other = apart(drive()[:900])
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}">'
        f"<time>2024-01-02T12:{t // 60:02.0f}:{t % 60:06.3f}Z</time></trkpt>"
        for t, lon, lat in degrees(own)
    )
    (tmp_path / "a.gpx").write_text(
        f'<gpx version="1.1"><trk><trkseg>{points}</trkseg></trk></gpx>'
    )
    lines = [sentence(*fix) for fix in degrees(other)]
    lines[9], lines[-1] = lines[9].replace(",N,", ",S,"), lines[-1][:30]
    (tmp_path / "b.nmea").write_text("\r\n".join(lines))
    found = command_json("predict", tmp_path / "a.gpx", "--external-file", tmp_path / "b.nmea",
                         "--delay", 1, "--output", tmp_path / "out.csv")  # fmt: skip
    assert (found["local_samples"], found["external_samples"], found["findings"]) == (900, 448, [])
    assert "2 torn line(s) or bad checksum(s)" in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("name", "kinds", "most_m"),
    [
        ("clean", [], 0.42),
        ("lag", ["lag"], 1.2),
        ("leap_seconds", ["clock_offset"], 1),
        ("lever_arm", ["lever_arm"], 1.5),
        ("repeated_fixes", ["repeated_fixes"], 1),
        ("frozen_local", ["frozen"], 1),
        ("frozen_external", ["frozen"], 1),
        ("bursts", ["wild_fixes"], 1),
        ("early_stamp", ["stray_stamp"], 1),
        ("stale_stamp", ["stray_stamp"], 1),
    ],
)
def test_the_known_cases(name, kinds, most_m, real, predict):
    found, out = predict(pd.read_csv(real.parent / "cases" / "logs" / f"{name}.csv.gz"), *FLAGS)
    assert [finding["kind"] for finding in found["findings"]] == kinds
    assert late_rmse(out) <= most_m


def test_a_real_second_receiver_does_no_harm(real, predict):
    flags = ["--local", "own_lat,own_lon", "--external", "other_lat,other_lon", "--time", "t"]
    flags += ["--truth", "true_lat,true_lon", "--delay", 1, "--horizon", 3]
    found, _ = predict(pd.read_csv(real / "highway_log.csv"), *flags)
    assert found["horizons"][-1]["truth"]["gain"] > -0.1
