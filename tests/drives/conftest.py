import numpy as np
import pandas as pd
import pytest

from helpers import command_json


@pytest.fixture
def predict(tmp_path):
    """What the command finds in these rows, and the table that it writes."""

    def run(rows, *flags):
        rows.to_csv(tmp_path / "log.csv", index=False)
        output = tmp_path / "out.parquet"
        found = command_json("predict", tmp_path / "log.csv", *flags, "--output", output)
        return found, pd.read_parquet(output).apply(pd.to_numeric, errors="coerce")

    return run


@pytest.fixture
def drive(paths):
    """Eight simulated cars, with a row for each step and white noise on both sensors."""

    def make():
        random, cars = np.random.default_rng(0), []
        for car, path in enumerate(paths[20:28]):
            noisy = [path + random.normal(0, 0.3, path.shape) for _ in range(2)]
            rows = pd.DataFrame(
                np.hstack([path, *noisy]), columns=["tx", "ty", "gx", "gy", "rx", "ry"]
            )
            cars.append(rows.assign(car=car, t=rows.index / 10))
        return pd.concat(cars, ignore_index=True)

    return make
