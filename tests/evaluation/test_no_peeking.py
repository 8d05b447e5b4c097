"""The contract of every predictor: nothing that has yet to arrive changes a forecast."""

import dataclasses
import uuid

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import cofilter
from cofilter.catalog import PREDICTORS
from cofilter.evaluation import evaluate as stages
from cofilter.evaluation.engines import hindsight
from cofilter.sensors.streams import Streams
from helpers import command, evaluate

DELAY, INSTANT = 3, 333
KEYS = ["track_id", "frame", "predictor", "horizon_s"]
TRACE = "time_s,latency_s\n0,0.02\n0.3,0.75\n0.4,0.01\n0.9,\n1,0.5\n"


class Stepwise(cofilter.ConstantVelocityKalman):
    def __init__(self, delay, horizons_s, step_s):
        super().__init__(delay, horizons_s=horizons_s, step_s=step_s, process_noise=(0.1, 1))


class Greedy:
    """It would take from later windows, if a batch let it."""

    def fit(self, windows, futures):
        self.mean = futures.mean(axis=0)

    def predict(self, windows):
        return np.tile(self.mean + windows.flat().mean(), (len(windows), 1, 1))


def forecasts(rows, folder, change, monkeypatch, **given):
    """A run whose streams are changed, except for the sample that baselines are tuned on."""
    read = Streams.read

    def changed(streams, partition):
        table = streams.store.read(partition, ["frame", "track_id"]).to_pandas()
        return change(read(streams, partition), table)

    def keep_sample(plan, scene):
        as_measured = read(plan.streams, scene.partition)
        hindsight.keep_sample(plan, dataclasses.replace(scene, measured=as_measured))

    with monkeypatch.context() as patch:
        patch.setattr(Streams, "read", changed)
        patch.setattr(stages, "keep_sample", keep_sample)
        folder = folder / uuid.uuid4().hex  # Traffic reports would be reused from an earlier run.
        run = evaluate(rows, folder, delay=DELAY, horizon=1, save_predictions=True, **given)
    made = pd.read_parquet(run.folder / "predictions").astype({"track_id": str, "predictor": str})
    for name in ("mode_weights", "mode_x_m", "mode_y_m"):
        made[name] = [0 if v is None else v @ np.arange(1, len(v) + 1) for v in made[name]]
    return made.set_index(KEYS).sort_index().filter(regex="^(x_m|y_m|region_a.*|mode_.*)$")


def unchanged(signals, table):
    return signals


def not_yet_arrived(signals, table):
    frame = table.frame.to_numpy()
    is_due = frame[:, None] + np.maximum(np.c_[signals.ages, signals.leader_ages], DELAY) > INSTANT
    return dataclasses.replace(
        signals,
        local=signals.local + 0.7 * (frame > INSTANT)[:, None],
        external=signals.external - 0.9 * is_due[:, :1],
        leaders=signals.leaders + 1.5 * is_due[:, 1:, None],
        senders=signals.senders + 1000 * is_due[:, 1:],
    )


@pytest.fixture(scope="module")
def scene(traffic):
    return traffic[traffic.Frame_ID.between(INSTANT - 200, INSTANT + 20)]


@pytest.mark.parametrize(
    ("road", "link"),
    [("straight", "jitter"), ("straight", "trace"), ("any", "trace")],
)
def test_no_predictor_sees_what_has_not_arrived(road, link, scene, tmp_path, monkeypatch):
    (tmp_path / "trace.csv").write_text(TRACE)
    links = {
        "jitter": {"jitter": 0.2},
        "trace": {"latency_trace": tmp_path / "trace.csv"},
    }
    own = [Stepwise, Greedy, cofilter.learner(Ridge())]
    given = links[link] | {
        "predictor": [*PREDICTORS, *own],
        "bias": 0.2,
        "leaders": 2,
        "road": road,
    }
    before, after = (
        forecasts(scene, tmp_path, change, monkeypatch, **given)
        for change in (unchanged, not_yet_arrived)
    )
    moved = (after - before).abs().max(axis=1).groupby(["predictor", "frame"]).max().unstack()
    assert set(moved.index) >= {*PREDICTORS, "Stepwise", "Greedy", "Ridge", "Ridge-local"}
    assert moved.loc[:, :INSTANT].max(axis=1).to_dict() == pytest.approx(
        dict.fromkeys(moved.index, 0), abs=1e-9
    )
    assert moved[INSTANT + 1].min() > 1e-3


def test_each_sensor_of_a_list_is_held_to_its_own_delay(scene, tmp_path, monkeypatch):
    def not_yet_due(signals, table):
        is_due = table.frame.to_numpy()[:, None] + [DELAY, 6, 2] > INSTANT
        external = signals.external + 0.6 * is_due.repeat(2, axis=1)
        return dataclasses.replace(signals, external=external)

    external = ["name=a", "name=b,delay=6", "name=c,delay=2,measures=velocity"]
    names = ["cofilter", "kalman", "kalman-turn", "idm", "fleet-traffic", Stepwise, Greedy]
    before, after = (
        forecasts(scene, tmp_path, change, monkeypatch, external=external, predictor=names)
        for change in (unchanged, not_yet_due)
    )
    moved = (after - before).abs().max(axis=1).groupby(["predictor", "frame"]).max().unstack()
    assert moved.loc[:, :INSTANT].max(axis=None) < 1e-9
    assert (moved[INSTANT + 1] > 1e-5).sum() == len(names)


@pytest.mark.parametrize("road", ["straight", "any"])
def test_other_vehicles_reports_and_targets_take_their_time(road, scene, tmp_path, monkeypatch):
    given = {"predictor": "fleet-traffic", "road": road}
    before = forecasts(scene, tmp_path, unchanged, monkeypatch, **given)
    present = before.xs((INSTANT, "fleet-traffic", 1.0), level=KEYS[1:]).y_m
    listeners = present.index[present < present.median()]

    def moved(since):
        def change(signals, table):
            is_changed = (table.frame > since) & ~table.track_id.isin(listeners)
            return dataclasses.replace(
                signals, local=signals.local + 0.2 * is_changed.to_numpy()[:, None]
            )

        apart = (forecasts(scene, tmp_path, change, monkeypatch, **given) - before).loc[listeners]
        return apart.query("frame <= @INSTANT").abs().max(axis=None)

    assert moved(INSTANT - DELAY) < 1e-9
    assert moved(INSTANT - DELAY - 8) > 1e-4


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("predictor", ["cofilter", "cofilter-ensemble", "fleet"])
def test_a_log_is_held_to_its_delay(predictor, timed, paths, tmp_path):
    path, random = max(paths, key=len)[:300], np.random.default_rng(0)
    log = pd.DataFrame(np.hstack([path, path]) + random.normal(0, 0.3, (300, 4)), columns=[*"abcd"])
    log["t"] = log.index / 10

    def made(rows):
        rows.to_csv(tmp_path / "log.csv", index=False)
        flags = ["--local", "a,b", "--external", "c,d", "--delay", DELAY, "--predictor", predictor]
        flags += ["--time", "t", "--step", 0.1] * timed
        command("predict", tmp_path / "log.csv", *flags, "--output", tmp_path / "out.csv")
        return pd.read_csv(tmp_path / "out.csv").forecast_b

    # Row k holds the forecast that was made after row k - 1.
    moved = (made(log.assign(d=log.d + 0.5 * (log.index >= 200))) - made(log)).abs()
    assert moved[moved > 1e-9].index[0] == 200 + DELAY + 1


def test_only_baselines_that_say_so_use_hindsight():
    assert {m.family for m in PREDICTORS.values() if m.hindsight} == {"kalman", "turn", "idm"}
