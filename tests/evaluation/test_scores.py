import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from cofilter import CoFilter, FleetCoFilter, InputError, load_run, read_tracks
from cofilter.catalog import PREDICTORS, Variant
from cofilter.evaluation.engines import plan, thinning
from cofilter.evaluation.gains import gain_interval
from cofilter.evaluation.metrics import METRICS, Metric
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import plan_of
from cofilter.fleet.adapter import traffic_reports
from cofilter.reports.details import run_details
from helpers import evaluate, score, stored

EVERYTHING = {
    "predictor": list(PREDICTORS),
    "delay": [0, 2],
    "bias": 0.3,
    "loss": 0.1,
    "leaders": 2,
}
KEYS = ["track_id", "frame", "predictor", "delay", "horizon_s"]


def saved(run):
    return pd.read_parquet(run.folder / "predictions").astype({"track_id": str, "predictor": str})


@pytest.fixture(scope="module")
def run(traffic, tmp_path_factory):
    return evaluate(traffic, tmp_path_factory.mktemp("run"), save_predictions=True, **EVERYTHING)


@pytest.fixture(scope="module")
def judged(run):
    """Each saved forecast beside its target, joined without the product's help."""
    plan = plan_of(run)
    tracks = read_tracks(plan.store.folder)[["track_id", "frame", "x_m", "y_m"]]
    tracks = tracks.merge(pd.read_parquet(plan.streams.folder).astype({"track_id": str}))
    made = saved(run).query("delay != 0")
    made = made.assign(
        origin=made.frame, frame=made.frame + (made.horizon_s * 10).round().astype(int)
    )
    rows = made.merge(tracks, on=["track_id", "frame"], suffixes=("", "_true"), validate="m:1")
    assert len(rows) == len(made)
    rows["square"] = (rows.x_m - rows.x_m_true) ** 2 + (rows.y_m - rows.y_m_true) ** 2
    return rows, tracks


def test_the_summary_follows_from_the_saved_forecasts(run, judged):
    for (predictor, horizon_s), rows in judged[0].groupby(["predictor", "horizon_s"]):
        found = score(run, predictor, 2 if PREDICTORS[predictor].by_delay else None, horizon_s)
        expected = {
            "forecasts": len(rows),
            "rmse_m": rows.square.mean() ** 0.5,
            "rmse_lateral_m": ((rows.x_m - rows.x_m_true) ** 2).mean() ** 0.5,
            "mse_obs_m2": (
                (rows.x_m - rows.local_x_m) ** 2 + (rows.y_m - rows.local_y_m) ** 2
            ).mean(),
            "fde_m": (rows.square**0.5).mean(),
            "miss_rate_2m": (rows.square > 4).mean(),
        }
        assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_every_predictor_is_scored_from_step_21_on_the_same_rows(run, judged):
    lengths = judged[1].groupby("track_id").size()
    for horizon_s, rows in run.summary.groupby("horizon_s"):
        assert set(rows.forecasts) == {(lengths - 20 - round(10 * horizon_s)).clip(lower=0).sum()}
    assert run.about["tracks_too_short"] == (lengths < 22).sum() > 0


def test_ade_is_the_mean_distance_along_the_forecast_path(run, judged):
    name = judged[1].groupby("track_id").size().idxmax()
    truth = judged[1][judged[1].track_id == name].set_index("frame")[["x_m", "y_m"]]
    own = judged[0].query("track_id == @name and predictor == 'fleet' and horizon_s <= 2")
    distances = []
    for origin, rows in own.sort_values("frame").groupby("origin"):
        if len(rows) == 3:
            frames = np.arange(origin + 1, origin + 21)
            path = np.column_stack([np.interp(frames, rows.frame, rows[a]) for a in ("x_m", "y_m")])
            distances.append(np.linalg.norm(path - truth.loc[frames], axis=1).mean())
    found = run.scores(2).query("track_id == @name and predictor == 'fleet' and delay == 2")
    assert found.ade_m.item() == pytest.approx(np.mean(distances), rel=1e-5)


def test_the_gain_and_its_interval_agree_with_scipy(run, judged):
    near = judged[0][judged[0].horizon_s == 0.1]
    sums = near.pivot_table("square", "track_id", "predictor", "sum")

    def gain(own, base, axis=-1):
        return 1 - np.sqrt(own.sum(axis) / base.sum(axis))

    pair = (sums["fleet"].to_numpy(), sums["fleet-local"].to_numpy())
    interval = stats.bootstrap(
        pair, gain, paired=True, method="percentile", rng=0
    ).confidence_interval
    found = score(run, "fleet", 2)
    assert found.gain == pytest.approx(gain(*pair))
    assert found.share_gaining == pytest.approx(np.mean(pair[0] < pair[1]))
    assert_allclose([found.gain_low, found.gain_high], interval, atol=0.1 * np.ptp(interval))


def test_the_library_gives_the_same_forecasts_from_the_streams_alone(run, judged):
    tracks = dict(list(judged[1].groupby("track_id")))

    def columns(pattern):
        return [track.filter(regex=pattern).to_numpy() for track in tracks.values()]

    sensors = columns("^local"), columns("^external")
    fleet = FleetCoFilter(2, horizons_s=[1, 2, 3, 4, 5], leaders=2).forecast_many(
        *sensors, start_times_s=[track.frame.iloc[0] / 10 for track in tracks.values()],
        leaders=columns(r"leader\d_y"), senders=columns("sender"),
    )  # fmt: skip
    paper, inside = CoFilter(2).run_many(*sensors), []
    truths = columns("^[xy]_m")
    for track in replays(plan_of(run), list(tracks)):
        place = list(tracks).index(track.track_id)
        made, truth = fleet[place], truths[place]
        variant = Variant("fleet-leader", 2)
        assert_allclose(track.forecasts[variant].positions, made.positions, atol=1e-7)
        assert_allclose(track.forecasts[variant].semi_axes[20:], made.semi_axes[20:], atol=1e-7)
        assert_allclose(track.one_step(Variant("cofilter", 2, 1.0)).T, paper[place], atol=1e-7)
        miss = (made.positions[20:-30, 3] - truth[50:]) / made.semi_axes[20:-30, 3]
        inside += list((miss**2).sum(axis=1) <= 1)
    assert score(run, "fleet-leader", 2, 3.0).coverage_90 == pytest.approx(
        np.mean(inside), abs=1e-4
    )


@pytest.mark.slow
def test_partitioning_changes_no_score(run, traffic, tmp_path):
    parted = evaluate(traffic.sample(frac=1, random_state=0), tmp_path, 8000, **EVERYTHING)
    assert_frame_equal(parted.summary, run.summary, rtol=1e-7)


def test_changing_the_recording_after_an_instant_changes_no_earlier_forecast(traffic, tmp_path):
    instant, later = 433, traffic.copy()
    after = later.Frame_ID > instant
    later.loc[after, ["Local_X", "Local_Y", "Space_Headway"]] += [3, 9, 20]
    later.loc[after, "Preceding"] += 2
    given = {"predictor": "fleet-traffic", "delay": 0, "leaders": 2, "save_predictions": True}
    both = saved(evaluate(traffic, tmp_path / "a", **given)).merge(
        saved(evaluate(later, tmp_path / "b", 5000, **given)), on=KEYS
    )
    moved = np.hypot(both.x_m_x - both.x_m_y, both.y_m_x - both.y_m_y)
    assert moved[both.frame <= instant].max() < 1e-7
    assert moved[both.frame == instant + 1].min() > 1e-3


def test_sites_learn_apart(traffic, tmp_path):
    given = {"predictor": "fleet", "delay": 1, "horizon": 0.1}
    alone = evaluate(traffic, tmp_path / "a", **given).scores()
    other = traffic.assign(Location="elsewhere", Global_Time=traffic.Global_Time - 20_000)
    together = evaluate(pd.concat([traffic, other]), tmp_path / "b", **given).scores()
    own = together[together.track_id.str.startswith("simulated")]
    own, alone = (t.sort_values(["track_id", "predictor"], ignore_index=True) for t in (own, alone))
    assert_frame_equal(own, alone)


def test_more_vehicles_ahead_help_on_simulated_traffic(traffic, tmp_path):
    given = {"predictor": ["fleet", "fleet-leader"], "delay": 1, "horizon": 5}
    one, three = (evaluate(traffic, tmp_path, leaders=count, **given) for count in (1, 3))
    errors = [
        score(three, "fleet-leader", 1, 5),
        score(one, "fleet-leader", 1, 5),
        score(one, "fleet", 1, 5),
    ]
    assert errors[0].rmse_m < 0.95 * errors[1].rmse_m < 0.9 * errors[2].rmse_m


def test_without_leader_data_the_same_leaders_are_found_from_positions(traffic, tmp_path):
    given = {"predictor": "fleet-leader", "delay": 1, "horizon": 3}
    told, found = (
        score(evaluate(rows, tmp_path, **given), "fleet-leader", 1, 3).rmse_m
        for rows in (traffic, traffic.assign(Preceding=0, Space_Headway=0))
    )
    assert found == pytest.approx(told, rel=0.05)


def test_a_lone_vehicle_skips_those_that_need_a_leader(platoon, tmp_path):
    lone = platoon[platoon.Vehicle_ID == 35].assign(Preceding=0, Space_Headway=0)
    run = evaluate(lone, tmp_path, delay=1, horizon=1)
    assert "fleet-leader" not in set(run.summary.predictor)
    assert "fleet-leader is skipped" in " ".join(run.about["notes"])


def test_a_warm_start_helps_and_owns_up_to_seen_data(traffic, tmp_path):
    given = {"predictor": "fleet", "delay": 1, "horizon": 3}
    first = evaluate(traffic, tmp_path, **given)
    again = evaluate(traffic, tmp_path, seed=1, warm_start=first.folder, **given)
    assert score(again, "fleet", 1, 3).rmse_m < 0.95 * score(first, "fleet", 1, 3).rmse_m
    assert "not out of sample" in again.about["notes"][-1]
    with pytest.raises(InputError, match="Use its settings"):
        evaluate(traffic, tmp_path, warm_start=first.folder, **given | {"horizon": 2})


def test_other_settings_reuse_tracks_and_streams(traffic_csv, tmp_path):
    evaluate(traffic_csv, tmp_path, predictor="local")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("[st]*/*/**/*.parquet")}
    newest = evaluate(traffic_csv, tmp_path, predictor="cofilter", delay=2)
    assert {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("[st]*/*/**/*.parquet")
    } == before
    assert len(before) == 3
    assert load_run(workspace=tmp_path) == newest


def test_two_hertz_data_keep_horizons_in_seconds(traffic, tmp_path):
    run = evaluate(traffic[traffic.Frame_ID % 5 == 0], tmp_path, delay=1)
    assert sorted(set(run.summary.horizon_s)) == [0.5, 1, 2, 3, 4, 5]
    assert score(run, "fleet-leader", 1, 5).gain > 0.1


def test_noise_free_stopped_cars_are_scored(traffic, tmp_path):
    still = traffic[traffic.Vehicle_ID < 9].assign(Local_X=5.0, Local_Y=100.0)
    run = evaluate(still, tmp_path, noise_var=0, external_noise_var=0, delay=1)
    assert run.summary.rmse_m.max() < 0.01


def test_fragments_get_an_explanation(traffic, tmp_path):
    with pytest.raises(InputError, match="long enough"):
        evaluate(traffic.sample(500, random_state=0), tmp_path)


def test_a_dead_sensor_gains_nothing_for_any_method(traffic, tmp_path):
    run = evaluate(traffic, tmp_path, **EVERYTHING | {"loss": 1, "delay": 2, "horizon": 2})
    gains = run.summary.dropna(subset="gain")
    assert set(gains.predictor) == {name for name in PREDICTORS if PREDICTORS[name].hears}
    assert gains.gain.abs().max() < 0.005


def test_situations_divide_the_forecasts_by_what_the_vehicle_did(run, judged):
    own = run.situations.query("predictor == 'fleet' and delay == 2 and horizon_s == 3")
    whole = score(run, "fleet", 2, 3)
    assert len(own) == 5
    assert own.forecasts.sum() == whole.forecasts
    assert np.average(own.rmse_m**2, weights=own.forecasts) == pytest.approx(whole.rmse_m**2)
    assert ((own.gain_low < own.gain) & (own.gain < own.gain_high)).all()
    tracks = judged[1].sort_values(["track_id", "frame"])
    sideways = tracks[tracks.groupby("track_id").x_m.diff(20).abs() > 1]
    rows = judged[0].query("predictor == 'fleet' and horizon_s == 3")
    rows = rows.merge(sideways[["track_id", "frame"]].rename(columns={"frame": "origin"}))
    changing = own.set_index("situation").loc["changing lane"]
    assert changing.forecasts == len(rows)
    assert changing.rmse_m == pytest.approx(rows.square.mean() ** 0.5)


def test_those_that_hear_more_do_better_far_ahead(run):
    rmse = run.summary.query("delay == 2 and horizon_s == 5").set_index("predictor").rmse_m
    assert rmse["idm"] < 0.9 * rmse["kalman"]
    assert rmse["fleet-traffic"] < rmse["fleet-leader"] < rmse["fleet"]


def test_with_nobody_connected_the_traffic_adds_nothing(traffic, tmp_path):
    given = {"predictor": ["fleet", "fleet-traffic"], "delay": 1, "horizon": 5}
    none, some = (evaluate(traffic, tmp_path, penetration=p, **given) for p in (0, 0.5))
    alone = score(none, "fleet", 1, 5).rmse_m
    assert score(none, "fleet-traffic", 1, 5).rmse_m == pytest.approx(alone, rel=0.001)
    assert score(some, "fleet", 1, 5).rmse_m == pytest.approx(alone)
    assert score(some, "fleet-traffic", 1, 5).rmse_m < 0.9 * alone


@pytest.mark.parametrize("degrees", [37, 90, 200])
def test_the_road_may_run_any_way(degrees, traffic, tmp_path):
    given = {"predictor": ["kalman", "fleet-traffic"], "delay": 1, "horizon": 3}
    rows = traffic[["Vehicle_ID", "Frame_ID", "Local_X", "Local_Y", "Preceding"]]
    place = (rows.Local_X + 1j * rows.Local_Y).to_numpy() * np.exp(1j * np.radians(degrees))
    turned = rows.assign(Local_X=place.real + 5000, Local_Y=place.imag)
    straight = evaluate(rows, tmp_path / "a", **given)
    run = evaluate(turned, tmp_path / "b", save_predictions=True, **given)
    # A quarter turn is read as swapped axes, which mirrors the lateral noise.
    columns = ["rmse_m", "rmse_longitudinal_m", "rmse_lateral_m"][: 2 + (degrees != 90)]
    assert_allclose(run.summary[columns], straight.summary[columns], rtol=0.02)
    made = saved(run).query("predictor == 'kalman' and horizon_s == 0.1")
    both = made.merge(run.streams(), on=["track_id", "frame"])
    assert np.hypot(both.x_m_x - both.x_m_y, both.y_m_x - both.y_m_y).max() < 5
    assert both.x_m_y.max() <= 0.3048 * turned.Local_X.max()


def scenes(traffic, steps):
    """Short recordings whose clocks all begin at 0."""
    scene, frame = np.divmod(traffic.Frame_ID, steps)
    rows = traffic[["Vehicle_ID", "Local_X", "Local_Y"]]
    return rows.assign(Frame_ID=frame, recording=scene)


def test_short_scenes_learn_from_each_other(traffic, tmp_path):
    run = evaluate(scenes(traffic, 50), tmp_path, delay=1, horizon=1)
    assert score(run, "fleet", 1).gain > 0.85 * score(run, "kalman", 1).gain > 0.1
    assert "cofilter-d1" in run.about["starved"]


def test_a_warm_start_knows_a_recording_by_its_content(traffic, tmp_path):
    given = {"predictor": "fleet", "delay": 1, "horizon": 0.1}
    early, late = (scenes(traffic, 350).query(f"recording == {n}") for n in (0, 1))
    first = evaluate(early, tmp_path, **given).folder
    renamed, namesake = (
        " ".join(evaluate(rows, tmp_path, warm_start=first, **given).about["notes"])
        for rows in (early.assign(recording=7), late.assign(recording=0))
    )
    assert "not out of sample" in renamed
    assert "not out of sample" not in namesake


def test_a_busy_road_teaches_by_a_sample_that_rests_on_the_past(traffic, tmp_path, monkeypatch):
    given = {"predictor": "fleet-traffic", "delay": 1, "horizon": 1, "save_predictions": True}
    every = evaluate(traffic, tmp_path / "every", **given)
    monkeypatch.setattr(thinning, "PLENTY_ROWS", 4000)
    thinned = evaluate(traffic, tmp_path / "thinned", **given)
    assert thinned.summary.forecasts.equals(every.summary.forecasts)
    assert 1e-4 < (thinned.summary.rmse_m / every.summary.rmse_m - 1).abs().max() < 0.03
    assert_allclose(thinned.summary.coverage_90, every.summary.coverage_90, atol=0.02)

    monkeypatch.setattr(traffic_reports, "AUDIENCE_ROWS", 5000)
    cut = evaluate(traffic[traffic.Frame_ID < 600], tmp_path / "cut", 4000, **given)
    both = saved(cut).merge(saved(thinned), on=KEYS)
    assert len(both) == len(saved(cut))
    assert_allclose(both.y_m_x, both.y_m_y, rtol=0, atol=1e-6)


def test_the_interval_on_a_gain_leaves_out_one_in_twenty():
    """With many tracks, the mean squared error is normal, and so its bounds are known."""
    squares = np.random.default_rng(0).normal(1, 0.2, (2000, 8))
    bounds = (1 - gain_interval(squares, np.ones_like(squares), seed=0)) ** 2
    standard_errors = (bounds - squares.mean(axis=0)) / stats.sem(squares)
    assert standard_errors.mean(axis=1) == pytest.approx([1.96, -1.96], abs=0.1)


def test_a_vehicle_counts_toward_a_busy_road_only_while_it_is_there(tmp_path, monkeypatch):
    """Each of ten vehicles drives 50 rows, long after the one before it has left."""
    rows = pd.concat(
        pd.DataFrame(
            {"vehicle_id": n, "time_s": 100 * n + np.arange(50) / 10, "y_m": np.arange(50.0)}
        )
        for n in range(10)
    )
    monkeypatch.setattr(thinning, "PLENTY_ROWS", 200)
    store = stored(rows.assign(x_m=0.0), tmp_path)
    in_order = store.index.sort_values("start_s").index
    assert thinning.thinning(store, True).strides[in_order].tolist() == [1] * 4 + [2] * 4 + [3] * 2


def test_a_new_metric_is_one_function(platoon, tmp_path, monkeypatch):
    monkeypatch.setitem(METRICS, "squared_m2", Metric(lambda e: e.squares, "new", "g", False))
    run = evaluate(platoon, tmp_path, predictor="kalman", delay=1)
    for rows in (run.summary, run.scores()):
        np.testing.assert_allclose(rows.squared_m2, rows.rmse_m**2)
    assert "new" in run_details(run)[-1].header


def test_a_long_run_scores_far_horizons_on_the_same_fewer_rows(platoon, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "LONG_RUN_ROWS", 1000)
    given = {"predictor": ["kalman", "fleet"], "delay": 1, "horizon": 3}
    few, every = (
        evaluate(platoon, tmp_path, every_row=is_all, **given) for is_all in (False, True)
    )
    assert "scored every 0.5 s" in " ".join(few.about["notes"])
    shares = (few.summary.forecasts / every.summary.forecasts).groupby(few.summary.horizon_s)
    assert shares.nunique().tolist() == [1, 1]
    assert shares.mean().tolist() == pytest.approx([1, 0.2], abs=0.003)
    np.testing.assert_allclose(few.summary.rmse_m, every.summary.rmse_m, rtol=0.01)
