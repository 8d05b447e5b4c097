"""Logs with several external sensors, and with a velocity."""

import numpy as np
import pandas as pd
import pytest

from cofilter import InputError
from helpers import sensor_error
from ring import OTHER, OWN, TRUE, T, course, drive

FLAGS = ["--local", "own_x,own_y", "--time", "t", "--delay", 1, "--truth", "true_x,true_y"]
BOTH = ["--external", "other_x,other_y", "--external", "third_x,third_y"]


def with_third(values, seed=5):
    rows = drive()
    rows[["third_x", "third_y"]] = values + np.random.default_rng(seed).normal(0, 0.2, values.shape)
    return rows


@pytest.mark.parametrize(
    "wrong", [course(T)[:, ::-1], 1.03 * course(T), course(T + 3 * (T > 120))], ids=range(3)
)
def test_a_broken_sensor_among_three_is_named_and_does_no_harm(wrong, predict):
    rows = with_third(wrong)
    alone, found = (predict(rows, *FLAGS, *flags)[0] for flags in (BOTH[:2], BOTH))
    assert found["truth"]["rmse_m"] < 1.15 * alone["truth"]["rmse_m"]
    assert found["worse_sensor"] == "third"
    assert {one["sensor"] for one in found["findings"]} == {"third"}


def test_three_sensors_reveal_each_others_errors_in_a_row_for_each_sample(predict):
    random, sizes = np.random.default_rng(0), {"phone": 1.0, "mast": 0.8, "drone": 1.6}
    parts = []
    for name, size in sizes.items():
        x, y = (course(T) + sensor_error(random, (len(T), 2), 0.01, size**2 / 2, 3)).T
        parts.append(pd.DataFrame({"t": T, "x": x, "y": y, "source": name}))
    flags = ["--local", "x,y", "--time", "t", "--delay", 1, "--sensor-column", "source"]
    found, _ = predict(pd.concat(parts), *flags)
    assert [row["name"] for row in found["externals"]] == ["mast", "drone"]
    errors = [found["sensor_error_m"][name] for name in ("local", "mast", "drone")]
    assert errors == pytest.approx(list(sizes.values()), rel=0.3)


def test_a_later_message_of_either_sensor_changes_no_earlier_forecast(predict):
    rows, flags = with_third(course(T))[:600], [*FLAGS[:4], *BOTH, "--delay", 1, "--delay", 4]
    before = predict(rows, *flags)[1].forecast_own_y
    rows.loc[400:, "third_y"] += 0.3
    moved = (predict(rows, *flags)[1].forecast_own_y - before).abs()
    assert moved[moved > 1e-9].index[0] == 400 + 4 + 1
    with pytest.raises(InputError, match="once for each"):
        predict(rows, *flags, "--delay", 2)


@pytest.mark.parametrize("clock", [[], ["--time", "t"]])
def test_a_velocity_with_gaps_is_known_for_one_and_helps(clock, predict):
    rows, random = drive(), np.random.default_rng(0)
    rows[OWN] = rows[TRUE].to_numpy() + random.normal(0, 0.3, (len(T), 2))
    rows[OTHER] = 10 * (course(T) - course(T - 0.1)) + random.normal(0, 0.1, (len(T), 2))
    rows.loc[random.random(len(T)) < 0.3, OTHER] = np.nan
    found, _ = predict(rows, *FLAGS[:2], *FLAGS[4:], *BOTH[:2], *clock)
    assert found["truth"]["gain"] > 0.2
    assert found["gain"] > 0.05
    assert found["findings"] == []
