"""Made-up files in the field's layouts, each read without flags."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cofilter import InputError, read_tracks

FRAME, OBJECT = np.tile(np.arange(40), 3), np.repeat([1, 2, 3], 40)
X, Y = 10.0 * OBJECT + 0.8 * FRAME, 3.5 * OBJECT


def kinds(vehicle, other):
    return np.where(OBJECT < 3, vehicle, other)


def check(path, step_s, left_out, scenes=1):
    tracks = read_tracks(path)
    manifest = tracks.attrs["manifest"]
    assert (manifest["tracks"], manifest["step_s"]) == (2 * scenes, step_s)
    assert manifest["rows_dropped"] == left_out
    first = tracks[tracks.recording == tracks.recording[0]].sort_values(["y_m", "time_s"])
    assert_allclose(first[["x_m", "y_m"]], np.c_[X, Y][:80], atol=1e-6)
    return tracks


def test_highd_has_box_corners_and_a_meta_file(tmp_path):
    rows = {"frame": FRAME + 1, "id": OBJECT, "x": X - 2.25, "y": Y - 1, "width": 4.5, "height": 2}
    rows |= {"xVelocity": 20, "precedingId": np.where(OBJECT == 1, 2, 0)}
    pd.DataFrame(rows)[:80].to_csv(tmp_path / "01_tracks.csv", index=False)
    (tmp_path / "01_recordingMeta.csv").write_text("id,frameRate,locationId\n1,25,2\n")
    (tmp_path / "01_tracksMeta.csv").write_text("id,width,height,class\n1,4.5,2,Car\n2,4.5,2,Car\n")
    for source in (tmp_path, tmp_path / "01_tracks.csv"):
        assert check(source, 0.04, {}).preceding[0] == 2
    assert len(read_tracks(tmp_path, step=0.2)) == 16


def test_ind_names_its_pedestrians_in_a_meta_file(tmp_path):
    rows = {"recordingId": 7, "trackId": OBJECT - 1, "frame": FRAME, "xCenter": X, "yCenter": Y}
    pd.DataFrame(rows).to_csv(tmp_path / "07_tracks.csv", index=False)
    (tmp_path / "07_recordingMeta.csv").write_text("recordingId,frameRate\n7,25\n")
    (tmp_path / "07_tracksMeta.csv").write_text("trackId,class\n0,car\n1,truck_bus\n2,pedestrian\n")
    check(tmp_path, 0.04, {"pedestrian": 40})


@pytest.mark.parametrize("cases", [0, 3])
def test_interaction_with_and_without_cases(cases, tmp_path):
    rows = {"track_id": kinds(OBJECT.astype(str), "P1"), "frame_id": FRAME + 1}
    rows |= {"timestamp_ms": 100 * (FRAME + 1), "agent_type": kinds("car", "pedestrian/bicycle")}
    rows = pd.DataFrame(rows | {"x": X, "y": Y})
    if cases:
        rows = pd.concat(rows.assign(case_id=n + 1.0, x=X + 7 * n) for n in range(cases))
    rows.to_csv(tmp_path / "vehicle_tracks_000.csv", index=False)
    check(tmp_path, 0.1, {"pedestrian": 40 * (cases or 1)}, cases or 1)


def test_sind_has_a_step_of_three_video_frames(tmp_path):
    rows = {"track_id": OBJECT, "frame_id": FRAME, "timestamp_ms": FRAME * 3000 / 29.97}
    rows |= {"agent_type": kinds("car", "bicycle"), "x": X, "y": Y}
    pd.DataFrame(rows).to_csv(tmp_path / "Veh_smoothed_tracks.csv", index=False)
    check(tmp_path, pytest.approx(3 / 29.97, rel=1e-5), {"cyclist": 40})


def test_argoverse_1_has_a_scene_in_each_file(tmp_path):
    for number in (1, 2):
        rows = {"TIMESTAMP": 315969629 + 0.1 * FRAME, "TRACK_ID": [f"0000-{n}" for n in OBJECT]}
        rows |= {"OBJECT_TYPE": np.where(OBJECT == 1, "AV", "AGENT"), "X": X + 9 * (number - 1)}
        rows = pd.DataFrame(rows | {"Y": Y, "CITY_NAME": "PIT"})
        rows[:80].to_csv(tmp_path / f"{number}.csv", index=False)
    check(tmp_path, 0.1, {}, 2)


def test_argoverse_2(tmp_path):
    rows = {"observed": True, "track_id": np.where(OBJECT == 1, "AV", OBJECT.astype(str))}
    rows |= {"object_type": kinds("vehicle", "static"), "timestep": FRAME, "position_x": X}
    rows |= {"position_y": Y, "scenario_id": "0a1e", "city": "austin"}
    pd.DataFrame(rows).to_parquet(tmp_path / "scenario_0a1e.parquet")
    check(tmp_path, 0.1, {"static_object": 40})


def fcd(doctype=""):
    steps = ['<timestep time="0.00"/>']
    for k in range(40):
        tags = zip(("vehicle", "vehicle", "person"), X[k::40], Y[k::40], strict=True)
        inner = (f'<{tag} id="f.{n}" x="{x}" y="{y}"/>' for n, (tag, x, y) in enumerate(tags))
        steps.append(f'<timestep time="{0.1 * k + 0.1:.2f}">{"".join(inner)}</timestep>')
    return f'<?xml version="1.0"?>{doctype}\n<fcd-export>{"".join(steps)}</fcd-export>'


def test_sumo_as_xml_and_as_csv(tmp_path):
    (tmp_path / "fcd.xml.gz").write_bytes(gzip.compress(fcd().encode()))
    check(tmp_path / "fcd.xml.gz", 0.1, {"pedestrian": 40})
    lines = ["timestep_time;vehicle_id;vehicle_x;vehicle_y", "0.00;;;"]
    lines += [f"{0.1 * FRAME[n] + 0.1:.2f};f.{OBJECT[n]};{X[n]};{Y[n]}" for n in range(80)]
    (tmp_path / "fcd.csv").write_text("\n".join(lines))
    check(tmp_path / "fcd.csv", 0.1, {"empty_time_step": 1})


def test_xml_entities_are_not_expanded(tmp_path):
    declared = fcd('<!DOCTYPE fcd-export [<!ENTITY a "aaaa">]>').replace("f.0", "&a;")
    (tmp_path / "fcd.xml").write_text(declared)
    with pytest.raises(InputError, match=r"(?i)entit"):
        read_tracks(tmp_path / "fcd.xml")


def test_tgsims_types_mean_people_only_at_foggy_bottom(tmp_path):
    rows = {"id": OBJECT, "time": FRAME / 10, "xloc_kf": X, "yloc_kf": Y}
    rows = pd.DataFrame(rows | {"type_most_common": kinds(3, 1)})
    assert read_tracks(rows.assign(speed_kf=8)).track_id.nunique() == 3
    check(rows.assign(speed_kf_x=8), 0.1, {"cyclist": 40})
    assert read_tracks(rows.assign(speed_kf_x=8), keep_all=True).track_id.nunique() == 3


@pytest.mark.parametrize(
    ("column", "car", "other", "left_out", "unit"),
    [
        ("VEHTYPE", 100, 510, "pedestrian", "m"),
        ("VEHTYPE\\NAME", "Motor bike", "Bike Woman", "cyclist", "ft"),
    ],
)
def test_vissims_people_are_left_out_and_its_legend_gives_the_unit(
    column, car, other, left_out, unit, tmp_path
):
    size = {"m": 1, "ft": 0.3048}[unit]
    rows = zip(FRAME / 10, OBJECT, kinds(car, other), X / size, Y / size, strict=True)
    head = f"$VISION\n* CoordFront: front [{unit}]\n$VEHICLE:SIMSEC;NO;{column};COORDFRONT\n"
    (tmp_path / "a.fzp").write_text(head + "".join("{};{};{};{} {} 0\n".format(*r) for r in rows))
    check(tmp_path / "a.fzp", 0.1, {left_out: 40})


def test_sumos_types_are_judged_by_their_words():
    rows = {"timestep_time": FRAME / 10, "vehicle_id": OBJECT, "vehicle_x": X, "vehicle_y": Y}
    rows["vehicle_type"] = kinds("moped", "bike_bicycle")
    check(pd.DataFrame(rows), 0.1, {"cyclist": 40})


def test_openaccs_latitudes_may_be_radians(tmp_path):
    for name, unit in (("degrees", 1), ("radians", np.pi / 180)):
        rows = "".join(f"{k / 10},{unit * (45 + k / 1e5)},{unit * 8}\n" for k in range(40))
        (tmp_path / name).write_text(f"Vehicle_order,a\nTime,Lat1,Lon1\n{rows}")
        assert read_tracks(tmp_path / name).y_m.diff().mean() == pytest.approx(1.111, abs=1e-3)


def test_citysim_and_any_other_count_of_frames_are_no_seconds():
    rows = {"frameNum": FRAME, "carId": OBJECT, "carCenterXft": X, "carCenterYft": Y}
    rows = pd.DataFrame(rows)[:80].eval("carCenterXft = carCenterXft / 0.3048")
    check(rows.assign(carCenterYft=Y[:80] / 0.3048), 1 / 30, {})
    names = {"id": "carId", "time": "frameNum", "x": "carCenterXft", "y": "carCenterYft"}
    with pytest.raises(InputError, match="--frame-rate"):
        read_tracks(rows, column=names, units="feet")


def test_dlrs_interpolated_rows_are_told_of_or_left_out():
    rows = {"timestamp": FRAME / 10, "id": OBJECT, "center_easting": X, "center_northing": Y}
    rows = pd.DataFrame(rows | {"classifications_car": 1.0, "interpolated": OBJECT == 3})
    assert "marks 40 rows (33.3%)" in " ".join(read_tracks(rows).attrs["manifest"]["notes"])
    assert set(read_tracks(rows, skip_interpolated=True).vehicle_id) == {1, 2}
