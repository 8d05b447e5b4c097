"""What the fleets of a stored run of any format were fitted to."""

from pathlib import Path

import numpy as np

from cofilter.fleet.migrations.saved_fleets import old_fit
from cofilter.fleet.model.design import Design
from cofilter.predictors.filtering.fusion import Noise
from cofilter.support.storage import Arrays, read_arrays


def fleet_fit(folder: Path, variant: str, design: Design, step: str) -> Arrays:
    """What one step of a fleet was fitted to in each block, from a run's `fitted` folder."""
    if (path := folder / f"{variant}.{step}.npz").exists():
        return read_arrays(path)[0]

    if step == "monitor":  # Format 3 had none, which is one that has learned nothing.
        keys, monitor = fleet_fit(folder, variant, design, "sensors")["keys"], design.learner(step)
        return monitor.fit(design, 2, monitor.blank(design, 2, keys), monitor.empty(design, 2))

    def stored(suffix: str) -> list[np.ndarray]:
        return list(read_arrays(folder / f"{variant}{suffix}.npz")[0].values())

    if step == "sensors":
        keys, noises = stored("-noises")
        return {"keys": keys, "noises": Noise.of(np.ascontiguousarray(noises))[:, None]}
    keys, *weights, observed, true = stored("")
    if step == "ridge":
        return {"keys": keys} | old_fit(design, weights, observed, true)
    radii = (stored("-regions")[1] / true)[..., 0]  # It kept the radii times the spreads.
    return {"keys": keys, "radii": radii.reshape(*radii.shape[:2], -1)}
