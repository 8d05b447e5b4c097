"""What each release stored opens, and forecasts as it did."""

import pickle
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient, pyfunc
from numpy.testing import assert_allclose

from cofilter import FleetCoFilter, evaluate, load_run, read_tracks
from cofilter.evaluation.outcomes import rows_of
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import logged_ids, plan_of
from helpers import cli, command
from released.live_road import bend, play, play_bend, play_broken, play_surveyed

CUT, DELAY = 70, 2


@pytest.mark.parametrize(
    "name", ["cofilter", "ensemble", "delayed", "velocity", "fleet", "fleet-local"]
)
def test_a_predictor_pickled_mid_stream_goes_on(name, stored, expected):
    predictor, forecasts = pickle.loads((stored / f"{name}.pickle").read_bytes()), []
    for k in range(CUT, 160):
        predictor.update(expected["local"][0, k], expected["external"][0, k - DELAY])
        forecasts.append(predictor.predict())
        predictor = pickle.loads(pickle.dumps(predictor)) if k == 100 else predictor
    assert_allclose(forecasts, expected[name], rtol=0, atol=1e-8)


def test_a_pickled_fleet_of_two_cars_keeps_its_leaders_and_regions(stored, expected):
    fleet, forecasts = pickle.loads((stored / "two-cars.pickle").read_bytes()), []
    for k in range(CUT, 160):
        for i in range(2):
            fleet.update(
                expected["local"][i, k], expected["external"][i, k - DELAY],
                leaders=expected["ahead"][i, k - DELAY], senders=[7], vehicle=i,
                time_s=100 + 0.1 * k,
            )  # fmt: skip
            forecasts.append([fleet.forecast(i).positions, fleet.forecast(i).semi_axes])
    assert_allclose(forecasts, expected["two-cars"], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("release", "name"),
    [(2, "road"), (2, "older-road"), (3, "road"), (3, "older-road"), (3, "old-road")]
    + [(release, name) for release in (4, 5) for name in ("road", "older-road", "old-road")],
)
def test_a_pickled_road_keeps_the_messages_on_their_way(name, stored, expected):
    fleet = pickle.loads((stored / f"{name}.pickle").read_bytes())
    assert_allclose(play(fleet, range(CUT, 160)), expected[name], rtol=0, atol=1e-8)


@pytest.mark.parametrize("release", [3, 4, 5])
def test_a_fleet_on_a_bend_keeps_its_paths_lag_and_lever_arm(stored, expected):
    fleet = pickle.loads((stored / "bend.pickle").read_bytes())
    played = np.array(play_bend(fleet, range(300, 400)))
    assert_allclose(played[:, 0], expected["bend"][:, 0], rtol=0, atol=1e-7)
    # The regions now allow for the part of a lag that its correction leaves.
    assert not (played[:, 1] < expected["bend"][:, 1] - 1e-7).any()
    local, external = (values[:, 0][None] for values in bend())
    (made,) = FleetCoFilter.load(stored / "bend.npz").forecast_many(local, external)
    assert_allclose(made.positions, expected["saved-bend"][0], rtol=0, atol=1e-7)
    assert not (made.semi_axes < expected["saved-bend"][1] - 1e-7).any()


@pytest.mark.parametrize("release", [4, 5])
def test_a_fleet_pickled_while_its_guard_holds_a_sensor_back_goes_on(stored, expected):
    played = play_broken(pickle.loads((stored / "guarded.pickle").read_bytes()), range(300, 400))
    assert_allclose(played, expected["guarded"], rtol=0, atol=1e-7)
    # That sensor is 15 m off by then.
    assert np.abs(played[:-1, 0, 0] - bend()[0][301:, 0]).max() < 2


@pytest.mark.parametrize("release", [3, 4, 5])
def test_other_pickled_objects_open(stored, expected, release):
    run, windows, model, made, error = pickle.loads((stored / "objects.pickle").read_bytes())
    assert run.about["version"] == f"0.{release}.0"
    again = load_run(workspace=stored / "workspace")
    pd.testing.assert_frame_equal(run.summary, again.summary)
    pd.testing.assert_frame_equal(run.externals, again.externals)
    assert_allclose(model.predict(windows), expected["learner"])
    assert (made.semi_axes.tolist(), str(error)) == ([[2, 2]], "text")


@pytest.mark.parametrize("release", [5])
def test_a_fleet_keeps_its_survey_and_a_run_its_warnings(stored, expected):
    fleet = pickle.loads((stored / "surveyed.pickle").read_bytes())
    assert_allclose(play_surveyed(fleet, range(155, 200)), expected["surveyed"], rtol=0, atol=1e-7)
    assert fleet.registration["a"]["x_m"] == pytest.approx(4, abs=0.3)
    run = load_run(workspace=stored / "list-workspace")
    assert set(run.conflicts.conflicts) == {len(run.conflict_events())}


@pytest.mark.slow
def test_every_pickle_opens_in_a_process_that_has_imported_nothing(stored):
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    done = cli(
        *stored.glob("fleet.pickle"), *stored.glob("*.pickle"), command=[sys.executable, "-c", code]
    )
    assert done.returncode == 0, done.stderr


def test_a_saved_fleet_forecasts_as_it_did_also_once_saved_again(stored, expected):
    FleetCoFilter.load(stored / "fleet.npz").save(stored / "again.npz")
    for name in ("fleet.npz", "again.npz"):
        (made,) = FleetCoFilter.load(stored / name).forecast_many(
            expected["local"][:1], expected["external"][:1], leaders=expected["ahead"][:1],
            senders=np.ones((1, 160, 1)),
        )  # fmt: skip
        assert_allclose([made.positions, made.semi_axes], expected["saved"], rtol=0, atol=1e-8)


def test_a_logged_model_forecasts_as_it_did(stored, expected):
    names = ["local_x_m", "local_y_m", "external_x_m", "external_y_m"]
    rows = pd.DataFrame(np.hstack([expected["local"][0], expected["external"][0]]), columns=names)
    found = pyfunc.load_model(str(stored / "model")).predict(rows)
    assert_allclose(found, expected["model"], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("release", "workspace", "variants"),
    [
        (1, "workspace", 8),
        (2, "workspace", 11),
        (3, "workspace", 11),
        (3, "any-workspace", 4),
        (4, "workspace", 13),
        (4, "any-workspace", 4),
        (4, "list-workspace", 6),
        (5, "workspace", 13),
        (5, "any-workspace", 4),
        (5, "list-workspace", 6),
    ],
)
@pytest.mark.parametrize("lost", [[], ["streams"]])
def test_a_run_is_forecast_again_as_it_was(lost, workspace, variants, stored):
    for name in lost:
        shutil.rmtree(stored / workspace / name, ignore_errors=True)
    run = load_run(workspace=stored / workspace)
    saved, compared = pd.read_parquet(run.folder / "predictions"), set()
    for track in replays(plan_of(run), saved.track_id.unique().tolist()):
        for variant, made in track.forecasts.items():
            rows = rows_of(saved.astype({"delay": "Int64"}), variant)
            rows = rows[rows.track_id == track.track_id]
            for h, (seconds, own) in enumerate(rows.groupby("horizon_s")):
                again = made.positions[20 : -round(10 * seconds), h]
                assert_allclose(again, own[["x_m", "y_m"]], rtol=0, atol=1e-7, err_msg=variant.name)
            compared.add(variant.name)
    assert len(compared) == variants


@pytest.mark.slow
def test_a_run_is_listed_drawn_and_exported(stored):
    workspace = ["--workspace", stored / "workspace"]
    assert "simulated tracks" in command("runs", *workspace)
    assert "12 pages" in command("report", "--all", *workspace)
    command("report", "--export", stored / "paper", *workspace)
    assert (stored / "paper/figures/gain_by_delay.pdf").exists()
    run = load_run(workspace=stored / "workspace")
    assert len(run.streams()) == len(read_tracks(plan_of(run).store.folder))
    assert "kalman-bias" in run._repr_html_()


def test_a_warm_start_gives_about_the_scores_that_it_gave(stored, expected, release):
    first = load_run(workspace=stored / "workspace")
    link = {"loss": 0.1, "bias": 0.3, "noise_correlation": 0.2, "delay": 1, "horizon": 1}
    link |= {"latency_trace": stored / "trace.csv"} if release > 1 else {}
    run = evaluate(
        stored / "traffic.csv", warm_start=first.folder, predictor="fleet-leader", seed=1,
        workspace=stored / "workspace", report=False, **link,
    )  # fmt: skip
    # In format 1 its two recordings, which have no clock, did not learn in turn.
    assert_allclose(
        run.summary.rmse_m,
        pd.DataFrame(expected["warm"]).rmse_m,
        rtol=0.05 if release == 1 else 1e-7,
    )
    assert ("format 1" in " ".join(run.about["notes"])) == (release == 1)


@pytest.mark.slow
def test_the_mlflow_store_follows_its_workspace(stored):
    workspace = stored / "workspace"
    assert "Nothing" in command("log", "--workspace", workspace)
    client = MlflowClient(f"sqlite:///{workspace}/mlflow.db")
    (run_id,) = logged_ids(load_run(workspace=workspace).folder)
    assert client.get_run(run_id).info.artifact_uri.startswith(workspace.as_uri())
    assert "run.json" in [found.path for found in client.list_artifacts(run_id)]
