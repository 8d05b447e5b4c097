"""What a run says of itself."""

import inspect

import pandas as pd
import pytest

import cofilter
from cofilter.reports import answer
from cofilter.settings import Settings
from helpers import evaluate, score


@pytest.mark.parametrize(
    ("gains", "lows", "said"),
    [
        (
            [0.1, 0.05, 0.02],
            [0.05, 0.01, 0.01],
            "at every delay tried, and still 2.0% at 0.5 s late",
        ),
        (
            [0.1, 0.005, 0.02],
            [0.05, 0.001, 0.01],
            "up to 0.1 s late, but 0.5% at 0.3 s late, and 2.0% at 0.5 s",
        ),
        (
            [0.1, 0.05, 0.02],
            [0.05, 0.01, -0.01],
            "up to 0.3 s late, but 2.0% at 0.5 s late, which may be chance",
        ),
        (
            [0.1, 0.05, 0.02],
            [-0.1, 0.01, 0.01],
            "saves 10.0% at 0.1 s late, which may be chance, and 5.0% at",
        ),
    ],
)
def test_the_reach_ends_at_the_first_small_or_doubtful_gain(gains, lows, said):
    rows = pd.DataFrame({"delay": [1, 3, 5], "gain": gains, "gain_low": lows})
    assert said in answer.reach(
        rows.assign(min_delay_s=rows.delay / 10, max_delay_s=rows.delay / 10)
    )


def test_the_answer_quotes_the_summary(platoon, tmp_path):
    run = evaluate(platoon, tmp_path, predictor=["kalman"], delay=[1, 4], horizon=2)
    said, table = " ".join(answer.overview(run).answer), answer.overview(run).tables[0]
    near, far = (score(run, "kalman", 1, seconds) for seconds in (0.1, 2))
    assert f"0.1 s late, saves {near.gain:.1%}" in said
    assert f"At 2 s ahead, the gain is {far.gain:.1%}" in said
    assert f"{near.rmse_m:.3g} m at 0.1 s ahead (kalman, 0.1 s late)" in said
    errors = [score(run, "kalman-local").rmse_m, near.rmse_m]
    assert [float(cell) for cell in table.rows[0][2:4]] == pytest.approx(errors, abs=1e-3)
    gains = dict(zip(table.header, table.rows[0], strict=True))
    assert gains["0.1 s late"] == f"{near.gain:.1%}"
    assert gains["0.4 s late"] == f"{score(run, 'kalman', 4).gain:.1%}"


def test_a_step_finer_than_the_data_is_owned_up_to(platoon, tmp_path):
    given = {"predictor": "kalman", "delay": 1, "horizon": 1, "workspace": tmp_path}
    run = cofilter.evaluate(platoon[platoon.Frame_ID % 5 == 0], step=0.1, **given)
    assert "interpolated" in run.about["name"]
    assert answer.caveats(run)[0] in answer.overview(run).answer
    assert not answer.caveats(cofilter.evaluate(platoon, step=0.2, report=False, **given))


def test_a_warm_start_knows_vehicles_that_were_cropped(traffic, tmp_path):
    given = {"predictor": "fleet", "delay": 1, "horizon": 0.1}
    first = evaluate(traffic, tmp_path, **given).folder
    cropped = traffic[traffic.Local_Y.between(333, 1111)].eval("Vehicle_ID = Vehicle_ID + 500")
    notes = evaluate(cropped, tmp_path, warm_start=first, **given).about["notes"]
    assert "not out of sample" in " ".join(notes)


def test_every_setting_is_a_named_keyword():
    keywords = inspect.signature(cofilter.evaluate).parameters
    assert set(keywords) == set(Settings.model_fields) - {"dask"} | {"report"}
    assert (keywords["delay"].default, keywords["loss"].default) == ((1, 3, 5), 0)


def test_settings_that_have_no_effect_are_named(platoon, tmp_path):
    given = {"predictor": "kalman", "delay": 1, "burst": 3, "beta": 2, "leaders": 2, "jitter": 0.1}
    notes = evaluate(platoon, tmp_path, **given).about["notes"]
    assert [n.split()[0] for n in notes if "is not used" in n] == ["--burst", "--beta", "--leaders"]


def test_a_horizon_between_two_steps_is_offered_both(platoon, tmp_path):
    with pytest.raises(cofilter.InputError, match=r"Use 0\.2 or 0\.3\.$"):
        evaluate(platoon, tmp_path, horizon=0.25)
