import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cofilter import FleetCoFilter


@pytest.fixture(scope="module")
def road(traffic):
    """Keyword arguments of `forecast_many`, and the true paths."""
    random, tracks = np.random.default_rng(0), [t for _, t in traffic.groupby("Vehicle_ID")]
    paths = [t[["Local_X", "Local_Y"]].to_numpy() * 0.3048 for t in tracks]
    ahead = [
        (t.Local_Y + t.Space_Headway).where(t.Preceding > 0).to_numpy() * 0.3048 for t in tracks
    ]

    def noisy(arrays):
        return [array + random.normal(0, 0.3, array.shape) for array in arrays]

    given = {"locals": noisy(paths), "externals": noisy(paths), "leaders": noisy(ahead)}
    given["senders"] = [t.Preceding.to_numpy() for t in tracks]
    given["start_times_s"] = [t.Frame_ID.iloc[0] / 10 for t in tracks]
    return given, paths


def fleet():
    return FleetCoFilter(delay=2, horizons_s=[1, 3], leaders=1, traffic=True)


def test_interleaved_live_vehicles_get_the_batch_forecasts(road):
    given = {name: values[20:28] for name, values in road[0].items()}
    expected, live = fleet().forecast_many(**given), fleet()
    events = sorted(
        (round(start + 0.1 * k, 1), i, k)
        for i, start in enumerate(given["start_times_s"])
        for k in range(len(given["locals"][i]))
    )
    for time_s, i, k in events:
        late = {
            n: given[n][i][k - 2] if k >= 2 else None for n in ("externals", "leaders", "senders")
        }
        live.update(given["locals"][i][k], late.pop("externals"), **late, vehicle=i, time_s=time_s)
        if k % 17 == 0:
            assert_allclose(live.forecast(i).positions, expected[i].positions[k], atol=1e-7)
            assert_allclose(live.forecast(i).semi_axes, expected[i].semi_axes[k], atol=1e-7)
    with pytest.raises(ValueError, match="order of time"):
        live.update([0, 0], vehicle="late", time_s=events[0][0])


def test_regions_and_forecasts_ignore_the_future(road):
    given, instant = road[0], 33.35
    known = [int(max(0, np.ceil((instant - start) * 10))) for start in given["start_times_s"]]
    changed = dict(given)
    for name, late in (("locals", 0), ("externals", 2), ("leaders", 2), ("senders", 2)):
        changed[name] = [track.copy() for track in given[name]]
        for track, count in zip(changed[name], known, strict=True):
            track[max(0, count - late) :] += 9
    pairs = zip(
        fleet().forecast_many(**given), fleet().forecast_many(**changed), known, strict=True
    )
    for before, after, count in pairs:
        assert_allclose(after.positions[:count], before.positions[:count], rtol=0, atol=1e-9)
        assert_allclose(after.semi_axes[:count], before.semi_axes[:count], rtol=0, atol=1e-9)


def test_a_saved_fleet_starts_warm(road, tmp_path):
    given, paths = road
    others = {name: values[:30] + values[31:] for name, values in given.items()}
    own = {name: values[30:31] for name, values in given.items()}
    trained = fleet().fit(**others)
    trained.save(tmp_path / "fleet.npz")
    warm, kept, cold = (
        model.forecast_many(**own)[0].positions[20:-30, 2]
        for model in (FleetCoFilter.load(tmp_path / "fleet.npz"), trained, fleet())
    )
    assert_allclose(warm, kept)
    assert np.mean((warm - paths[30][50:]) ** 2) < 0.5 * np.mean((cold - paths[30][50:]) ** 2)


def test_a_newer_or_foreign_file_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", about=json.dumps({"format_version": 99}))
    (tmp_path / "pickled.npz").write_bytes(pickle.dumps(fleet()))
    with pytest.raises(ValueError, match="newer"):
        FleetCoFilter.load(tmp_path / "new.npz")
    with pytest.raises(ValueError, match="did not write it"):
        FleetCoFilter.load(tmp_path / "pickled.npz")


def test_a_live_fleet_has_constant_memory():
    live, sizes = FleetCoFilter(None, horizons_s=[1]), []
    for k in range(3000):
        live.update([np.sin(k), k])
        if k in (300, 2999):
            sizes.append(len(pickle.dumps(live)))
    assert sizes[1] < sizes[0] + 100
    assert np.isfinite(live.predict()).all()
    live.forget()
    assert np.isnan(live.predict()).all()


def test_both_directions_of_travel_share_weights(road):
    given = road[0]
    mirrored = given | {n: [-t for t in given[n]] for n in ("locals", "externals", "leaders")}
    north, south = (fleet().forecast_many(**case)[-9].positions for case in (given, mirrored))
    assert_allclose(north, -south, atol=1e-8)


def test_weights_have_names(road):
    weights = fleet().fit(**road[0]).weights
    assert list(weights) == [0.1, 1, 3]
    assert weights.index.is_unique
    assert weights.loc["longitudinal"].filter(like="leader1_near_opening", axis=0)[3].sum() > 0


def test_a_vehicle_hears_neither_itself_nor_the_other_carriageway(road):
    own, other = (road[0]["locals"][n] for n in (30, 28))
    oncoming = other[-1] - (other - other[0])

    def forecasts(tracks, traffic):
        fleet = FleetCoFilter(1, horizons_s=[3], traffic=traffic)
        return fleet.forecast_many(tracks, tracks)[0].positions

    for tracks in ([own], [own, oncoming]):
        assert_allclose(forecasts(tracks, True), forecasts(tracks, False), atol=1e-9)
    apart = forecasts([own, other], True) - forecasts([own, other], False)
    assert np.nanmax(np.abs(apart)) > 1e-3
