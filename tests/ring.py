"""One simulated drive round a ring, as a log of two sensors."""

import numpy as np
import pandas as pd

from helpers import sensor_error

SENSORS = ["--local", "own_x,own_y", "--external", "other_x,other_y", "--time", "t"]
FLAGS = [*SENSORS, "--arrival", "got", "--truth", "true_x,true_y"]
OWN, OTHER, TRUE = ([f"{n}_x", f"{n}_y"] for n in ("own", "other", "true"))
T = np.arange(2400) / 10


def course(t):
    """A simulated drive round a ring, at a speed that keeps changing."""
    along = 11 * t + 35 * np.sin(t / 7) + 4 * np.sin(t / 2.3)
    return 150 * np.c_[np.cos(along / 150), np.sin(along / 150)]


def drive(lag_s=0.0, forward_m=0.0, external_var=0.04):
    random, truth = np.random.default_rng(3), course(T)
    heading = np.c_[-truth[:, 1], truth[:, 0]] / 150
    other = (
        course(T - lag_s) + forward_m * heading + sensor_error(random, truth.shape, external_var)
    )
    other[1::2] = np.nan
    own = truth + sensor_error(random, truth.shape, 0.01, 1.5, 30)
    rows = pd.DataFrame(np.hstack([own, other, truth]), columns=OWN + OTHER + TRUE)
    return rows.assign(t=T, got=np.where(np.isnan(other[:, 0]), np.nan, T + 0.1))


def late_rmse(out):
    out = out[out.t > out.t.median() - 90]
    return (
        np.nanmean((out.forecast_own_x - out.true_x) ** 2 + (out.forecast_own_y - out.true_y) ** 2)
        ** 0.5
    )
