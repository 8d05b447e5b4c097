import ast

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cofilter.errors import InputError
from cofilter.experiment import resolve
from cofilter.predictors.filtering.arrivals import Measured, Timing, steps_to_arrive
from cofilter.sensors.leaders import vehicles_ahead
from cofilter.sensors.link import Link, is_connected, read_trace
from cofilter.sensors.streams import Streams, synthesize
from cofilter.settings import Settings
from cofilter.support.storage import read_arrays, write_arrays
from helpers import stored

STILL, ONE_SENDER = np.zeros((100_000, 2)), np.zeros(100_000)


def sensing(**settings):
    return resolve(Settings(**settings)).sensing


def link(track="a", **settings):
    return Link(sensing(**settings), 0.1, track)


def messages(**settings):
    return link(**settings).external(sensing(**settings).externals[0], STILL)


def test_the_noises_are_independent_with_their_own_variances():
    settings = {"noise_var": 0.1, "external_noise_var": 0.4}
    others = [link("b").local(STILL)[:, 0], link(seed=1).local(STILL)[:, 0]]
    covariance = np.cov(
        np.column_stack([link(**settings).local(STILL), messages(**settings), *others]).T
    )
    assert_allclose(covariance, np.diag([0.1, 0.1, 0.4, 0.4, 0.1, 0.1]), atol=0.006)


def test_correlated_noise_keeps_its_variance():
    noise = link(noise_correlation=0.5).local(STILL)[:, 0]
    assert noise.var() == pytest.approx(0.1, rel=0.05)
    assert np.corrcoef(noise[5:], noise[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


@pytest.mark.parametrize(("burst", "mean_run"), [(1, 1 / 0.7), (8, 8)])
def test_losses_have_their_share_and_their_bursts(burst, mean_run):
    lossy = messages(loss=0.3, burst=burst)
    lost = np.isnan(lossy[:, 0])
    assert lost.mean() == pytest.approx(0.3, abs=0.015)
    assert lost.sum() / (np.diff(lost.astype(int)) == 1).sum() == pytest.approx(mean_run, rel=0.06)
    assert_array_equal(lossy[~lost], messages()[~lost])


def test_a_lower_message_rate():
    assert np.flatnonzero(np.isfinite(messages(message_rate=2)[:16, 0])).tolist() == [0, 5, 10, 15]


def test_an_offset_is_constant_for_each_sender():
    senders = np.repeat(np.arange(1000), 2)
    offsets = link().messages(
        sensing(bias=2, external_noise_var=0).senders, "leader1", STILL[:2000], senders
    )
    assert_array_equal(offsets[::2], offsets[1::2])
    assert offsets.std() == pytest.approx(2, rel=0.05)


def test_a_message_later_than_the_delay_is_lost():
    ages = steps_to_arrive(link(jitter=0.1).latency_s("external", ONE_SENDER)[:, None], 0.1)
    ahead = STILL[:, :1, None], np.zeros_like(ages)
    measured = Measured(np.array([0, len(STILL)]), STILL, STILL, *ahead, ages, ages)
    for delay in (1, 3):
        batch = measured.delivered(Timing.of(delay, 0, 0.1))
        for arrived in (batch.external, batch.leaders):
            assert np.isnan(arrived).mean() == pytest.approx(np.exp(-delay), abs=0.005)


def test_each_sensor_has_its_own_drift_on_top_of_its_noise():
    drifts = {"drift_var": 2, "drift_time": 1, "external_drift_var": 0.5}
    drifts["external_drift_time"] = 0.2
    local, external = link(**drifts).local(STILL), messages(**drifts)
    for error, variance, time_s in ((local, 2, 1), (external, 0.5, 0.2)):
        assert error.var() == pytest.approx(0.1 + variance, rel=0.05)
        kept = variance * np.exp(-0.2 / time_s)
        assert np.mean(error[2:] * error[:-2]) == pytest.approx(kept, rel=0.05)
    assert abs(np.corrcoef(local[:, 0], external[:, 0])[0, 1]) < 0.03


def test_each_sender_replays_a_trace_from_a_start_of_its_own(tmp_path):
    ramp = pd.DataFrame({"time_s": 50 + np.arange(100) / 10, "latency_s": np.arange(100) / 1000})
    ramp.sample(frac=1, random_state=0).to_csv(tmp_path / "trace.csv")
    traced = Link(sensing(), 0.1, "a", read_trace(tmp_path / "trace.csv"))
    one, other = (traced.latency_s("leader1", np.full(250, sender)) for sender in (1, 2))
    assert set(np.diff(one * 1000).round() % 100) == {1}
    assert one[0] != other[0]


@pytest.mark.parametrize("latency, cause", [("", "is empty"), (30, "seconds"), (-1, "negative")])
def test_a_trace_that_cannot_be_one_is_refused(tmp_path, latency, cause):
    (tmp_path / "trace.csv").write_text(f"time_s,latency_s\n0,{latency}\n1,{latency}\n")
    with pytest.raises(InputError, match=cause):
        read_trace(tmp_path / "trace.csv")


def test_smaller_shares_of_connected_vehicles_lie_within_larger_ones():
    few, many = (
        {n for n in range(4000) if is_connected(sensing(penetration=share), str(n))}
        for share in (0.1, 0.5)
    )
    assert few < many
    assert (len(few), len(many)) == pytest.approx((400, 2000), rel=0.1)


def test_a_tracks_stream_does_not_depend_on_its_company(traffic, tmp_path):
    def streams_of(rows, name, partition_rows):
        store = stored(rows, tmp_path / name, partition_rows)
        streams = Streams(tmp_path / name / "streams", store, sensing(loss=0.2, bias=1, jitter=0.1))
        for partition in store.partitions:
            synthesize(streams, partition)
        table = pd.read_parquet(streams.folder).astype({"track_id": str})
        return table.set_index(["track_id", "frame"]).filter(regex="local|external")

    some = streams_of(traffic[traffic.Vehicle_ID % 3 == 0], "some", 10**6)
    pd.testing.assert_frame_equal(some, streams_of(traffic, "all", 4000).loc[some.index])


def ahead(rows, folder, count=1):
    store = stored(rows, folder, 4000)
    parts = []
    for partition in store.partitions:
        found = vehicles_ahead(store, partition, count)
        own = store.read(partition, ["vehicle_id", "frame"]).to_pandas()
        parts.append(own.assign(y=found.positions[:, -1], sender=found.senders[:, -1]))
    return pd.concat(parts).sort_values(["vehicle_id", "frame"], ignore_index=True)


def leaders_rows(traffic, followers):
    wanted = followers[["Preceding", "Frame_ID"]].rename(columns={"Preceding": "Vehicle_ID"})
    return wanted.fillna(0).astype(int).merge(traffic, how="left")


def test_the_leaders_own_track_comes_before_the_headway(traffic, tmp_path):
    found = ahead(traffic.assign(Space_Headway=traffic.Space_Headway * 1.05), tmp_path)
    assert_allclose(found.y, leaders_rows(traffic, traffic).Local_Y * 0.3048)
    assert_array_equal(found.sender, traffic.Preceding)


def test_the_chain_reaches_the_second_vehicle_ahead(traffic, tmp_path):
    second = leaders_rows(traffic, leaders_rows(traffic, traffic))
    assert second.Local_Y.notna().mean() > 0.5
    assert_allclose(ahead(traffic, tmp_path, 2).y, second.Local_Y * 0.3048)


def test_without_preceding_the_headway_gives_position_and_changes(traffic, tmp_path):
    found = ahead(traffic.drop(columns="Preceding"), tmp_path)
    assert_allclose(found.y, leaders_rows(traffic, traffic).Local_Y * 0.3048, atol=0.01)
    same_track = traffic.Vehicle_ID.diff() == 0
    assert_array_equal(
        (found.sender.diff() != 0)[same_track], (traffic.Preceding.diff() != 0)[same_track]
    )


def test_a_southbound_leader_is_at_lower_positions(traffic, tmp_path):
    south = traffic.assign(Local_Y=2000 - traffic.Local_Y, Direction=4, Location="lankershim")
    found = ahead(south.drop(columns="Preceding"), tmp_path)
    assert_allclose(found.y, leaders_rows(south, south).Local_Y * 0.3048, atol=0.01)


def test_a_clash_of_threads_in_pythons_parser_costs_no_run(tmp_path, monkeypatch):
    write_arrays(tmp_path / "a.npz", {"values": np.arange(3)})
    faults, parse = [SystemError("AST constructor recursion depth mismatch")], ast.literal_eval

    def clashing(text):
        if faults:
            raise faults.pop()
        return parse(text)

    monkeypatch.setattr(ast, "literal_eval", clashing)
    assert read_arrays(tmp_path / "a.npz")[0]["values"].tolist() == [0, 1, 2]
    assert not faults


def test_an_id_that_two_vehicles_hold_at_once_names_no_leader(tmp_path):
    """The headway then says where the leader is. Either holder's track would be a guess."""
    frames = np.arange(1, 61)
    cars = [(1, 0, 7, 60), (7, 100, 0, 60), (7, 900, 0, 61)]
    rows = pd.concat(
        pd.DataFrame({"Frame_ID": frames, "Local_Y": ahead_ft + 3.0 * frames}).assign(
            Vehicle_ID=car, Local_X=6.0, Preceding=leader, Space_Headway=50.0 * bool(leader),
            Total_Frames=total, Location="us-101",
        )
        for car, ahead_ft, leader, total in cars
    )  # fmt: skip
    store = stored(rows, tmp_path, units="feet")
    follower = store.index.set_index("key").offset[1] + np.arange(60)
    ahead_m = (
        vehicles_ahead(store, 0, 1).positions[follower, 0, 0] - store.positions(0)[1, follower]
    )
    assert_allclose(ahead_m, 50 * 0.3048)
