"""What is asked is what is run. The settings are drawn from their own declaration."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import settings as examples
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydantic import ValidationError
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import cofilter
from cofilter import CoFilter, FleetCoFilter, InputError
from cofilter.evaluation.planning import checked
from cofilter.evaluation.repeating import with_like
from cofilter.experiment import resolve
from cofilter.pipeline import launch
from cofilter.reports import answer
from cofilter.reports.export import export
from cofilter.settings import SWEPT, ForecastSettings, LinkSettings, Settings, SweepSettings
from cofilter.support.config import flag_of, load_settings
from cofilter.support.storage import read_json, write_json
from helpers import command, command_json, evaluate, score

_TRIED = [
    True,
    2,
    30,
    0.5,
    "gnss-roadside",
    "any",
    "recorded",
    "kalman",
    "1,0.5",
    "a.csv",
    "name=a,delay=2,range=80",
]


def values_of(name):
    """Those of some values that the setting takes, and that are not its default."""
    found = []
    for value in _TRIED:
        try:
            made = Settings(**{"train_until": 9} if name == "frozen" else {}, **{name: value})
        except ValidationError:
            continue
        is_switch = Settings.model_fields[name].annotation is bool
        if name in made.typed() and isinstance(value, bool) == is_switch:
            found.append(value)
    return found[:3]


VALUES = {
    name: values_of(name) for name in {**LinkSettings.model_fields, **ForecastSettings.model_fields}
}


@st.composite
def typed(draw, names=tuple(VALUES)):
    chosen = draw(st.lists(st.sampled_from(names), min_size=2, max_size=3, unique=True))
    given = {name: draw(st.sampled_from(VALUES[name])) for name in chosen}
    assume(outcome_of(given) is not None)
    return given


def outcome_of(given):
    """The experiment, or None if it is refused."""
    try:
        return checked(Settings(**given))[0]
    except (ValidationError, InputError):
        return None


@pytest.fixture(scope="module")
def plain(few, tmp_path_factory):
    return evaluate(few, tmp_path_factory.mktemp("plain"), predictor="kalman", delay=1, horizon=1)


def test_every_setting_is_drawn():
    assert [name for name, values in VALUES.items() if not values] == []


@examples(max_examples=60)
@given(given=typed())
def test_all_six_doors_lead_to_one_experiment(given, plain, tmp_path_factory):
    folder, settings = tmp_path_factory.mktemp("doors"), Settings(**given)
    (folder / "a.toml").write_text("".join(f"{n} = {json.dumps(v)}\n" for n, v in given.items()))
    with contextlib.chdir(folder):  # A file's paths are relative to it.
        doors = {"file": load_settings(Settings, Path("a.toml"), {})}

    def launched(settings):
        doors["flags"] = settings
        raise SystemExit

    flags = [word for n, v in given.items() for word in [flag_of(n), v][: 2 - (v is True)]]
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(launch, "launch", launched)
        command("run", *flags)
    # A form sends each default that the schema has, beside what was typed.
    fields = Settings.model_json_schema()["properties"]
    doors["form"] = Settings(
        **{n: f["default"] for n, f in fields.items() if "default" in f} | given
    )
    (doors["sweep"],) = SweepSettings(**dict(settings)).points()
    stored = read_json(plain.folder / "run.json") | {"settings": settings.model_dump(mode="json")}
    write_json(folder / "run" / "run.json", stored | {"paths": {}})
    doors["like"] = with_like(Settings(like=str(folder / "run")))
    assert {name: resolve(one) for name, one in doors.items()} == dict.fromkeys(
        doors, resolve(settings)
    )


@examples(max_examples=300)
@given(typed())
def test_each_setting_changes_the_experiment_unless_it_is_what_the_others_give(given):
    for name in given:
        others = {other: value for other, value in given.items() if other != name}
        if outcome_of(others) == outcome_of(given):
            assert name not in Settings(**given).typed()


@examples(max_examples=40)
@given(typed(names=tuple(name for name in SWEPT if name in VALUES)))
def test_a_sweeps_point_is_the_run_with_its_settings(given):
    shared = {"sensors": "gnss-roadside", "predictor": "kalman", "delay": 1}
    assume(outcome_of(shared | given))
    name, value = next(iter(given.items()))
    other = next(
        (v for v in VALUES[name] if v != value and outcome_of(shared | given | {name: v})), value
    )
    points = SweepSettings(**shared | given | {name: [other, value]}).points()
    assert resolve(points[-1]) == resolve(Settings(**shared | given))


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (
            {"external": "name=pole,range=80", "range": 30},
            "--range is not applied, as pole has its own range=80",
        ),
        (
            {"external": "name=a,delay=1", "delay": [1, 10], "predictor": "kalman"},
            "a has its own delay=1",
        ),
    ],
)
def test_a_setting_that_is_overridden_is_refused_by_name(given, said):
    with pytest.raises(InputError, match=said):
        checked(Settings(**given))


def test_limits_are_stated_at_once():
    with pytest.raises(ValidationError, match="the limit is 1,000"):
        SweepSettings(**{name: [*range(4, 85)] for name in ("seed", "bias", "warmup", "max_lags")})
    with pytest.raises(InputError, match="Lower max_age_s"):
        FleetCoFilter(max_age_s=1000)


def test_every_label_has_the_delay_that_was_used(few, tmp_path):
    given = {"predictor": ["kalman", "idm"], "delay": [1, 5], "horizon": 1}
    run = evaluate(few, tmp_path, external="name=a,delay=10", **given)
    assert run.summary.query("predictor == 'kalman'").min_delay_s.unique().tolist() == [1]
    export(run.folder, tmp_path / "paper")
    for text in (
        " ".join(answer.overview(run).answer),
        *(file.read_text() for file in tmp_path.glob("paper/**/*.tex")),
    ):
        assert "0.1 s late" not in text
        assert "0.5 s late" not in text
    assert "kalman, 1 s late" in (tmp_path / "paper" / "predictors.tex").read_text()


def test_no_ranking_changes_with_the_ids_or_a_blind_sensor(platoon, tmp_path):
    given = {"predictor": ["kalman", "fleet", "cofilter"], "delay": 1, "horizon": 1}
    seeing = ["name=a", "name=a_latency_s,x=99999,y=0,range=1"]
    first, blind = (evaluate(platoon, tmp_path, external=seeing[:n], **given) for n in (1, 2))
    assert_allclose(blind.summary.rmse_m, first.summary.rmse_m)
    streams = evaluate(platoon, tmp_path, **given).streams().drop(columns="track_id")
    streams = streams.drop(columns=streams.filter(like="leader"))
    one, other = (
        cofilter.evaluate(rows, workspace=tmp_path, report=False, **given).summary.rmse_m
        for rows in (streams, streams.assign(vehicle_id=900 - streams.vehicle_id))
    )
    assert_allclose(one, other, rtol=0.02)
    assert one.rank().tolist() == other.rank().tolist()


def test_scored_rows_never_get_the_training_rows_noise(few, tmp_path):
    for name in ("a", "b"):
        few.assign(Local_X=few.Local_X + (name == "b")).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    nearest = cofilter.learner(KNeighborsRegressor(1))
    given = {"predictor": [nearest, "kalman"], "delay": 1, "horizon": 0.1, "target": "recorded"}
    run = cofilter.evaluate(
        tmp_path / "a.csv",
        train=tmp_path / "b.csv",
        frozen=True,
        workspace=tmp_path,
        report=False,
        **given,
    )
    assert score(run, "KNeighborsRegressor", 1).rmse_m > 0.5 * score(run, "kalman", 1).rmse_m
    said = command_json("compare", run.folder, "KNeighborsRegressor", "kalman")
    assert "A has local, external, leader, and B has local, external" in said["warnings"][0]


@pytest.mark.parametrize(
    "fault", [{"bias": 10}, {"lag": 2}, {"external": ["name=a", "name=b,delay=3,noise_var=0.02"]}]
)
def test_a_run_scores_the_fleet_that_users_get(fault, traffic, tmp_path):
    run = evaluate(traffic, tmp_path, predictor="fleet", delay=1, horizon=1, **fault)
    streams, sensors = run.streams(), run.experiment.sensing.externals
    tracks = [rows for _, rows in streams.groupby("track_id")]
    listed = [{"name": one.name, "delay": one.delay} for one in sensors]
    made = FleetCoFilter(1, horizons_s=[1], externals=listed).forecast_many(
        [rows[["local_x_m", "local_y_m"]] for rows in tracks],
        [rows[[name for one in sensors for name in one.columns]] for rows in tracks],
        start_times_s=[rows.time_s.iloc[0] for rows in tracks],
    )
    errors = np.vstack(
        [
            one.positions[:-1, 0] - rows[["x_m", "y_m"]][1:]
            for one, rows in zip(made, tracks, strict=True)
        ]
    )
    assert np.nanmean((errors**2).sum(axis=1)) ** 0.5 == pytest.approx(
        score(run, "fleet", 1).rmse_m, rel=0.02
    )
    saved = FleetCoFilter.load(run.folder / "models" / "fleet-d1.npz")
    assert list(saved.sensors.index.unique("sensor")) == ["local", *(one.name for one in sensors)]


def test_a_river_gets_no_gain_from_the_fleet_and_a_warning_from_copying(tmp_path):
    random = np.random.default_rng(0)
    upstream = 40 + np.cumsum(random.normal(0, 1, 1500))
    level = 0.2 * np.roll(upstream, 3) + random.normal(0, 0.01, 1500)
    rows = pd.DataFrame({"t": np.arange(1500.0), "level": level, "gauge": 300 + upstream})[3:]
    rows.to_csv(tmp_path / "river.csv", index=False)
    flags = [
        "predict",
        tmp_path / "river.csv",
        "--local",
        "level",
        "--external",
        "gauge",
        "--time",
        "t",
        "--delay",
        1,
    ]
    assert command_json(*flags)["gain"] is None
    assert "--predictor cofilter" in command(*flags, "--workspace", tmp_path)
    lossy = rows.gauge.where(random.random(len(rows)) > 0.1).to_numpy()
    with pytest.warns(UserWarning, match='fill="hold"'):
        CoFilter(1).run(rows.level, lossy)
    with pytest.warns(UserWarning, match='fill="hold"'):
        live = CoFilter(0)
        for samples in zip(rows.level, lossy, strict=True):
            live.update(*samples)


def test_a_unit_stands_where_its_longitude_and_latitude_say(few, tmp_path):
    rows = pd.DataFrame({"id": few.Vehicle_ID, "t": few.Frame_ID / 10})
    rows = rows.assign(
        lon=11 + few.Local_X * 0.3048 / 74_600, lat=48 + few.Local_Y * 0.3048 / 111_200
    )
    unit = {"name": "a", "x": 11.0, "y": 48 + 300 / 111_200, "range": 50}
    run = cofilter.evaluate(
        rows, external=[unit], predictor="kalman", delay=1, workspace=tmp_path, report=False
    )
    assert run.externals.seen[0] == pytest.approx(
        (abs(few.Local_Y * 0.3048 - 300) < 50).mean(), abs=0.01
    )
    assert run.externals[["x", "y"]].iloc[0].tolist() == pytest.approx(
        [unit["x"], unit["y"]], abs=1e-6
    )


def test_a_position_sensors_faults_reach_neither_a_velocity_nor_other_vehicles(few, tmp_path):
    given = {"predictor": "idm", "delay": 1, "horizon": 1}
    given["external"] = [{"name": "pole"}, {"name": "radar", "measures": "velocity"}]
    sound, wrong = (evaluate(few, tmp_path, **given, **fault) for fault in ({}, {"lag": 0.5}))
    changed = sound.streams().compare(wrong.streams()).columns.unique(0)
    assert changed.tolist() == ["external_pole_x_m", "external_pole_y_m"]
    assert sound.experiment.sensing.senders == wrong.experiment.sensing.senders


def test_a_learner_without_leaders_is_labelled_and_compared_as_such(few, tmp_path):
    given = {"predictor": [cofilter.learner(Ridge()), "kalman"], "delay": 1, "horizon": 1}
    runs = [
        cofilter.evaluate(few, workspace=tmp_path, report=False, leaders=leaders, **given)
        for leaders in (0, 1)
    ]
    inputs = [score(run, "Ridge", 1).inputs for run in runs]
    assert inputs == ["local, external", "local, external, leader"]
    said = [command("compare", run.folder, "Ridge", "kalman") for run in runs]
    assert ["leader" in text for text in said] == [False, True]
