"""A broken external sensor does not hurt, whatever is wrong with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cofilter import FleetCoFilter
from helpers import command, sensor_error
from ring import FLAGS, OTHER, OWN, TRUE, T, course, late_rmse
from ring import drive as ring


def over_local(found):
    return [one["truth"]["rmse_m"] / one["truth"]["rmse_local_m"] for one in found["horizons"]]


def disagreement(found):
    (finding,) = (one for one in found["findings"] if one["kind"] == "disagreement")
    return finding


@st.composite
def corrupted(draw):
    """The external stream under any affine map, warp of time, wandering and noise, for a spell.

    Each part is absent, or moves the samples by over 8 m. The guard cannot tell a smaller fault
    from the local sensor's drift.
    """
    random = np.random.default_rng(draw(st.integers(0, 2**31)))
    parts = draw(st.lists(st.booleans(), min_size=5, max_size=5).filter(any))
    sizes = parts * 10 ** random.uniform(0.9, 3, 5) * random.choice([-1, 1], 5)
    matrix, way = random.normal(size=(2, 2)), random.normal(size=2)
    wrong = course(T + sizes[0] / 11 * (1.5 + np.sin(T / random.uniform(5, 100))))
    wrong += wrong @ matrix * sizes[1] / 150 + sizes[2] * way / np.hypot(*way)
    wrong += sensor_error(random, wrong.shape, sizes[3] ** 2, sizes[4] ** 2, random.uniform(1, 60))
    first = draw(st.sampled_from([0, 300, 1200]))
    spell = slice(first, first + draw(st.sampled_from([150, 600, 2400])))
    external = ring()[OTHER].to_numpy().copy()
    external[spell] += (wrong - course(T))[spell]
    return external


@given(corrupted())
def test_no_corruption_of_the_external_stream_hurts(external):
    local, errors = ring()[OWN].to_numpy(), []
    for delay in (1, None):
        fleet = FleetCoFilter(delay, horizons_s=[3], road="any", cautious=True)
        made = fleet.forecast_many([local], [external])[0].positions
        truth = np.stack([course(T + 0.1), course(T + 3)], axis=1)
        errors.append(np.nanmean(((made - truth) ** 2).sum(axis=-1), axis=0) ** 0.5)
    assert (errors[0] <= 1.15 * errors[1]).all()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("other_vehicle", "clock_step"),
        ("clock_step", "clock_step"),
        ("clock_leap", "clock_step"),
        ("turned_frame", "rotation"),
        ("scaled_frame", "scale"),
        ("axes_swapped", "swapped_axes"),
        ("in_feet", "feet"),
        ("changing_lag", None),
    ],
)
def test_the_known_broken_sensors(name, cause, real, predict):
    rows = pd.read_csv(real.parent / "cases" / "broken" / f"{name}.csv.gz")
    found, _ = predict(rows, *FLAGS, "--horizon", 3)
    assert max(over_local(found)) <= 1.15
    assert min(one["truth"]["coverage_90"] for one in found["horizons"]) >= 0.75
    assert cause is None or disagreement(found)["cause"] == cause
    assert found["findings"]
    assert "nan" not in " ".join(one["text"] for one in found["findings"])


@pytest.mark.parametrize(
    ("matrix", "cause", "said"),
    [
        ([[0.9962, -0.0872], [0.0872, 0.9962]], "rotation", "degrees clockwise"),
        ([[1.1, 0], [0, 1.1]], "scale", "scaled by 1."),
        ([[3.2808, 0], [0, 3.2808]], "feet", "external sensor seems to report feet"),
        ([[0, 1], [1, 0]], "swapped_axes", "swapped"),
        ([[1, 0], [0, -1]], "mirrored_axes", "reversed"),
    ],
)
def test_a_wrong_frame_is_named_and_no_gain_is_claimed(matrix, cause, said, predict):
    rows = ring()
    rows[OTHER] = (rows[OTHER].to_numpy() + 400) @ matrix - 400
    found, _ = predict(rows, *FLAGS)
    finding = disagreement(found)
    assert (finding["cause"], finding["sensor"]) == (cause, "external")
    assert said in finding["text"]
    assert "--local-error" in finding["text"]
    assert finding["share"] == pytest.approx(found["held_back"], abs=1e-3)
    assert found["held_back"] > 0.9
    assert abs(found["gain"] or 0) < 0.1


def test_a_spell_is_dated_and_the_forecast_recovers_after_it(predict, tmp_path):
    rows = ring()
    rows.loc[600:800, "other_x"] += 30
    found, out = predict(rows, *FLAGS)
    finding = disagreement(found)
    assert (finding["cause"], finding["size"]) == ("offset", pytest.approx(30, abs=3))
    assert finding["start_s"] == pytest.approx(60, abs=3)
    assert late_rmse(out[out.t > 150].assign(t=0)) < 0.6
    assert "No fault" not in command(
        "predict", tmp_path / "log.csv", *FLAGS, "--workspace", tmp_path
    )


@pytest.mark.parametrize("cure", [("--local-error", 7), ("--trust", "external")])
def test_a_poor_local_sensor_is_corrected_once_it_is_declared(cure, predict):
    rows = ring()
    rows[OWN] = course(T) + sensor_error(np.random.default_rng(0), (len(T), 2), 0.01, 24.5, 30)
    assert disagreement(predict(rows, *FLAGS)[0])
    assert over_local(predict(rows, *FLAGS, *cure)[0])[0] < 0.15


@pytest.mark.parametrize(("rise_s", "cause"), [(0.1, "offset"), (40, "drift")])
def test_a_sensor_that_wanders_off_is_not_said_to_have_a_wrong_origin(rise_s, cause, predict):
    rows = ring()
    rows["other_y"] += np.interp(T, [100 - rise_s, 100, 160, 160 + rise_s], [0, 7, 7, 0])
    assert disagreement(predict(rows, *FLAGS)[0])["cause"] == cause


def test_an_offset_within_the_allowance_shows_in_the_mean(predict):
    """The local sensor's own mean drift hides a part of it in one direction, so four are pooled."""
    rows, ratios = ring(), []
    rows[OWN] = course(T) + sensor_error(np.random.default_rng(0), (len(T), 2), 0.01, 1.5, 10)
    for x_m, y_m in ((3, 0), (0, 3), (-3, 0), (0, -3)):
        moved = rows.assign(other_x=rows.other_x + x_m, other_y=rows.other_y + y_m)
        found, _ = predict(moved, *FLAGS)
        assert disagreement(found)["cause"] == "offset"
        ratios.append(over_local(found)[0])
    assert np.mean(ratios) <= 1.15


@pytest.mark.parametrize(("lag_s", "forward_m"), [(0.3, 2), (0.2, -1.5), (0.4, 1.5), (0.3, 3)])
def test_the_region_holds_where_a_lag_hides_a_lever_arm(lag_s, forward_m, predict):
    found, _ = predict(ring(lag_s, forward_m), *FLAGS)
    assert found["truth"]["coverage_90"] >= 0.75


@pytest.mark.parametrize("stuck", [slice(0, 2400), slice(0, 1200), slice(100, 2400)])
def test_the_region_holds_while_the_external_sensor_is_stuck(stuck, predict):
    rows = ring()
    rows.loc[stuck, OTHER] *= 0
    assert predict(rows, *FLAGS)[0]["truth"]["coverage_90"] >= 0.75


def test_a_sensor_that_never_agrees_gets_plain_words(tmp_path):
    rows = ring()
    rows[OTHER] += 500
    rows.to_csv(tmp_path / "log.csv", index=False)
    said = command("predict", tmp_path / "log.csv", *FLAGS, "--workspace", tmp_path)
    assert "The true errors may be far larger" in said
    assert "nan m" not in said
    assert "share a clock" not in said


def test_a_clock_that_leaps_past_the_logs_end_is_no_reference_there(predict):
    rows = ring()
    late = rows[1200:].assign(**dict.fromkeys([*OWN, *TRUE], np.nan))
    late[["t", "got"]] += 18
    rows.loc[1200:, [*OTHER, "got"]] = np.nan
    found, _ = predict(pd.concat([rows, late.dropna(subset=OTHER)]), *FLAGS)
    assert found["rmse_local_m"] == pytest.approx(found["truth"]["rmse_local_m"], rel=0.5)


def test_a_lag_that_changes_is_found_again(predict):
    rows = pd.concat([ring()[:1000], ring(lag_s=-0.5)[1000:]])
    found, out = predict(rows, *FLAGS)
    (finding,) = (one for one in found["findings"] if one["kind"] in ("lag", "clock_offset"))
    assert float(finding["flag"].split()[1]) == pytest.approx(-0.5, abs=0.1)
    assert found["truth"]["coverage_90"] > 0.75
    assert late_rmse(out) < found["truth"]["rmse_local_m"]


@pytest.mark.parametrize("fault", [lambda v: v[:, ::-1], lambda v: v + 40, lambda v: 1.2 * v])
def test_a_broken_vehicle_is_named_and_harms_no_other(fault, drive, predict):
    def errors(rows):
        flags = ["--local", "gx,gy", "--external", "rx,ry", "--time", "t", "--group", "car"]
        found, out = predict(rows, *flags, "--delay", 1)
        squares = (out.forecast_gx - out.tx) ** 2 + (out.forecast_gy - out.ty) ** 2
        return found, squares[out.car != 2].groupby(out.car).mean() ** 0.5

    rows = drive()
    sound = errors(rows[rows.car != 2])[1]
    rows.loc[rows.car == 2, ["rx", "ry"]] = fault(rows.loc[rows.car == 2, ["rx", "ry"]].to_numpy())
    found, beside = errors(rows)
    assert {one["group"] for one in found["findings"]} == {"2"}
    assert (beside <= 1.1 * sound).all()


def test_a_forecast_that_is_held_back_has_the_local_sensors_heading():
    local, turned = ring()[OWN].to_numpy(), ring()[OTHER].to_numpy() @ [[0.8, 0.6], [-0.6, 0.8]]
    fused, alone = (
        FleetCoFilter(delay, road="any", modes=1).forecast_many([local], [turned])[0]
        for delay in (1, None)
    )
    is_held = (fused.positions == alone.positions).all(axis=(1, 2))
    assert is_held.mean() > 0.9
    np.testing.assert_array_equal(fused.headings[is_held], alone.headings[is_held])


def test_the_local_forecast_owes_nothing_to_an_external_sensor_that_starts_first(predict):
    rows = ring()[:600].copy()
    rows.loc[:30, OWN] = np.nan
    moved = rows.assign(**{name: rows[name] + 2 for name in OTHER})
    first, second = (predict(log, *FLAGS)[1].filter(like="local_forecast") for log in (rows, moved))
    assert first.notna().mean().min() > 0.8
    pd.testing.assert_frame_equal(first, second)
