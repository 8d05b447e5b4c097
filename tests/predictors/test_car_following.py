import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cofilter.predictors.filtering.car_following import Driver, roll


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("gap", "pace"), [(60, 8), (25, 14), (500, 30)])
def test_the_rolled_model_follows_its_differential_equation(gap, pace, side):
    def motion(t, state):
        moved, v = state
        wanted = 7 + max(0, 1.2 * v + v * (v - pace) / (2 * np.sqrt(1.0 * 1.5)))
        return v, 1.0 * (1 - (v / 25) ** 4 - (wanted / (gap + pace * t - moved)) ** 2)

    lead_s = np.arange(1, 101) / 20
    expected = solve_ivp(motion, (0, 5), [0, 12], t_eval=lead_s, rtol=1e-8).y[0]
    own, leader = (side * np.array([[y], [v]], float) for y, v in ((100, 12), (100 + gap, pace)))
    found = roll(own, leader, lead_s, Driver(25.0, 1.2, 7.0, 1.0, 1.5))
    assert side * found[:, 0] - 100 == pytest.approx(expected, abs=0.1)
