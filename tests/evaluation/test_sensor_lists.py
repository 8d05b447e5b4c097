"""Any number of external sensors, each with its place, reach and link."""

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import cofilter
from cofilter import InputError
from cofilter.settings import Settings, SweepSettings
from cofilter.support.config import load_settings
from helpers import command, evaluate, score

THREE = [
    {"name": "near", "noise_var": 0.3, "drift_var": 0.2, "drift_time": 5, "loss": 0.2},
    {"name": "slow", "noise_var": 0.02, "delay": 4, "rate": 5},
    {"name": "radar", "noise_var": 0.04, "delay": 2, "measures": "velocity"},
]
HOW = {"delay": 1, "horizon": 1, "predictor": ["kalman", "fleet"]}


class Lists:
    """It takes all sensors, and forecasts the last one's sample."""

    def __init__(self, delay, horizons_s, step_s, externals):
        self.told, self.count = externals, len(horizons_s)

    def update(self, local, external):
        self.last = local if external is None else np.nan_to_num(external[-1])

    def forecast(self):
        assert [one["delay"] for one in self.told] in ([], [1, 4, 2])
        return [self.last] * self.count


class Single(Lists):
    def __init__(self, delay, horizons_s, step_s):
        super().__init__(delay, horizons_s, step_s, [])

    def update(self, local, external):
        self.last = np.zeros(2) if external is None else external


@pytest.fixture(scope="module")
def three(platoon, tmp_path_factory):
    given = HOW | {"predictor": ["kalman", "fleet", "cofilter", Lists, Single]}
    return evaluate(
        platoon, tmp_path_factory.mktemp("run"), external=THREE, save_predictions=True, **given
    )


def one_track(run, predictor):
    rows = run.streams().query("track_id == track_id.iloc[0]")
    made = pd.read_parquet(run.folder / "predictions").query("horizon_s == 0.1")
    made = made[(made.track_id == rows.track_id.iloc[0]) & (made.predictor == predictor)]
    return rows, made.sort_values("frame").y_m.to_numpy()


def test_the_kalman_filter_is_a_plain_replayed_one(three):
    (rows, made), kept = one_track(three, "kalman"), np.exp(-0.1 / 5)
    density = three.about["process_noise"]["kalman-d1"][0][1]
    sensors = [
        (rows.local_y_m, 0, [1, 0, 0], 0.1),
        (rows.external_near_y_m, 1, [1, 0, 1], 0.3),
        (rows.external_slow_y_m, 4, [1, 0, 0], 0.02),
        (rows.external_radar_vy_m_s, 2, [0, 1, 0], 0.04),
    ]
    for now in (20, 57, 130):
        peer = KalmanFilter(3, 1)
        peer.x, peer.P = np.array([rows.local_y_m.iloc[0], 0, 0]), np.diag([1e4, 1e4, 0.2])
        peer.F = block_diag([[1, 0.1], [0, 1]], kept)
        peer.Q = block_diag(Q_continuous_white_noise(2, 0.1, density), 0.2 * (1 - kept**2))
        for k in range(now + 1):
            for samples, delay, reading, variance in sensors:
                if k + delay <= now and np.isfinite(samples.iloc[k]):
                    peer.update(samples.iloc[k], variance, np.array([reading]))
            peer.predict()
        assert made[now - 20] == pytest.approx(peer.x[0], abs=1e-8, rel=0)


def test_the_fleet_finds_each_sensor_and_keeps_up_with_the_kalman_filter(three):
    assert score(three, "fleet", 1).rmse_m < 1.05 * score(three, "kalman", 1).rmse_m
    found = three.sensors_in_brief()
    assert_allclose(found.noise_var, found.true_noise_var, rtol=0.25)
    assert score(three, "cofilter", 1).gain > 0.1


def test_a_sensors_gain_is_what_a_run_without_it_loses(three, platoon, tmp_path):
    lacking = evaluate(platoon, tmp_path, external=THREE[:2], **HOW)
    saved = 1 - score(three, "fleet", 1).rmse_m / score(lacking, "fleet", 1).rmse_m
    assert three.externals.set_index("name").gain["radar"] == pytest.approx(saved)
    assert saved > 0.1


def test_a_users_predictor_gets_all_sensors_or_the_freshest(three):
    for name, column, delay in (
        ("Lists", "external_radar_vy_m_s", 2),
        ("Single", "external_near_y_m", 1),
    ):
        rows, made = one_track(three, name)
        assert_allclose(made, rows[column].shift(delay).fillna(0)[20:-1])
    assert "got the freshest: from near" in " ".join(three.about["notes"])
    assert three.windows(every=50)[0].externals.shape[1:] == (3, 30, 2)


def test_a_sensor_sees_within_its_range_on_the_files_own_axes(platoon, tmp_path):
    """The file is in feet, and its traffic runs along x."""
    rows = platoon.rename(columns={"Local_X": "Local_Y", "Local_Y": "Local_X"})
    external = ["name=pole,x=1500,y=-20,range=40", "name=far,x=9000,y=0,range=40"]
    run = cofilter.evaluate(rows, external=external, workspace=tmp_path, units="feet", **HOW)
    streams, found = run.streams(), run.externals.set_index("name")
    is_near = np.hypot(streams.x_m - 457.2, streams.y_m + 6.096) <= 40
    assert (streams.external_pole_x_m.notna() == is_near).all()
    assert found.seen.tolist() == [pytest.approx(is_near.mean()), 0]
    assert found.gain.tolist() == [pytest.approx(score(run, "fleet", 1).gain), 0]
    assert "far gains nothing, as it sees no vehicle from x=9000" in " ".join(run.about["notes"])
    assert (run.folder / "figures" / "gain_by_place.png").exists()
    assert "Too far away to draw: far." in (run.folder / "report.html").read_text()
    listed = command("runs", "--workspace", tmp_path)
    assert "external=name=pole,x=1500.0,y=-20.0,range=40.0,measures=position; name=far" in listed


def test_a_sensor_that_sees_nothing_gains_exactly_nothing(platoon, tmp_path):
    given = HOW | {"predictor": ["kalman", "fleet", "cofilter"]}
    run = evaluate(platoon, tmp_path, external="x=9000,y=0,range=40", **given)
    assert set(run.summary.gain.dropna()) == {0}


def test_a_vehicle_in_the_line_of_sight_hides_another(tmp_path):
    """One stands 10 m from the sensor, and another drives past at 20 m. One behind the sensor
    hides nothing.
    """
    seconds = np.arange(201) / 10
    rows = pd.concat(
        pd.DataFrame({"id": name, "time": seconds, "x_m": x, "y_m": y})
        for name, x, y in (
            ("stands", 10, 0 * seconds),
            ("behind", -10, 0 * seconds),
            ("passes", 20, 2 * seconds - 20.1),
        )
    )
    given = {"predictor": "kalman", "delay": 1, "horizon": 1}
    streams = evaluate(rows, tmp_path, external="x=0,y=0,occlusion=true", **given).streams()
    # The shadow's edge runs through the near corners of the one that stands.
    is_hidden = (streams.x_m == 20) & (streams.y_m.abs() < 20 * 2.25 / 9.1)
    assert (streams.external_x_m.isna() == is_hidden).all()


def test_the_gain_grows_with_the_range(tmp_path):
    how = {"sensors": "gnss-roadside", "report": False, "workspace": tmp_path} | HOW
    runs = [cofilter.evaluate("simulated:junction", range=reach, **how) for reach in (30, 100)]
    assert 0 < runs[0].externals.gain[0] < runs[1].externals.gain[0]
    assert score(runs[1], "fleet", 1).rmse_m < 1.1 * score(runs[1], "kalman", 1).rmse_m
    assert "placed by itself" in " ".join(runs[0].about["notes"])
    assert [one.listed[0].range for one in SweepSettings(range=[30, 100]).points()] == [30, 100]


@pytest.mark.parametrize("given", [{}, {"external": THREE, "jitter": 0.05, "road": "any"}])
def test_a_runs_streams_give_its_scores_again(given, platoon, tmp_path):
    given = given | HOW | {"predictor": ["kalman", "fleet-traffic", "idm"]}
    first = evaluate(platoon, tmp_path, **given)
    again = evaluate(first.streams(), tmp_path, **given | {"seed": 5})
    assert again.about["own_streams"]
    assert_allclose(again.summary.rmse_m, first.summary.rmse_m, rtol=1e-9)


def test_edited_streams_are_scored_as_they_stand(platoon, tmp_path):
    first = evaluate(platoon, tmp_path, **HOW)
    rows = first.streams()
    rows["external_mine_x_m"], rows["external_mine_y_m"] = rows.x_m, rows.y_m
    rows.loc[::2, "external_x_m"] = np.nan
    again = evaluate(rows, tmp_path, **HOW)
    assert again.externals.seen.tolist() == [pytest.approx(0.5, abs=0.01), 1]
    assert score(again, "kalman", 1).rmse_m < 0.5 * score(first, "kalman", 1).rmse_m
    assert "The errors of mine are not those of the settings" in " ".join(again.about["notes"])
    with pytest.raises(InputError, match="empty cells"):
        evaluate(rows.assign(local_x_m=rows.external_x_m), tmp_path, **HOW)


@pytest.mark.parametrize(
    ("external", "said"),
    [
        (["name=a", "name=a"], "one name"),
        (["rang=5"], "rang is no key"),
        (["x=5"], "both x and y"),
        (["range=-1"], "range in --external"),
        (["pole"], "KEY=VALUE"),
        (["name=../a"], "letters, digits"),
        ([f"name=s{n}" for n in range(9)], "at most 8"),
    ],
)
def test_a_bad_sensor_is_refused(external, said):
    with pytest.raises(InputError, match=said):
        load_settings(Settings, None, {"external": external})


def test_a_settings_file_lists_sensors(tmp_path):
    (tmp_path / "s.toml").write_text("[[external]]\nname = 'a'\ndelay = 2\n[[external]]\ndelay = 4")
    settings = load_settings(Settings, tmp_path / "s.toml", {})
    assert ([one.name for one in settings.listed], settings.delay) == (["a", "sensor2"], (2,))
