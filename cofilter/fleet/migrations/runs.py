"""What the fleets of a stored run of any format were fitted to."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from cofilter.fleet.migrations.saved_fleets import load_design, old_fit
from cofilter.fleet.model.design import Design
from cofilter.predictors.filtering.arrivals import Channel
from cofilter.predictors.filtering.fusion import Noise
from cofilter.support.storage import Arrays, read_arrays


class _Lenient(Design):
    is_lenient = True


class _Listed(Design):
    is_listed = True


class _LenientListed(_Lenient, _Listed):
    pass


def as_scored(model: Path, channels: tuple[Channel, ...], was_listed: bool) -> Design:
    """The design behind a stored run's model.

    Format 4 told its fleets that their sensors were simulated, saved only the first of a list, and
    filtered even one listed sensor as a list.
    """
    design = replace(load_design(model), channels=channels)
    is_lenient = read_arrays(model, [])[1].get("design", {}).get("has_simulated_sensors", False)
    kinds = [[type(design), _Listed], [_Lenient, _LenientListed]]
    kind = kinds[is_lenient][was_listed and design.delay is not None]
    values = {field.name: getattr(design, field.name) for field in fields(design)}
    return kind(**values) if design.edition == Design.edition else design


def fleet_fit(folder: Path, variant: str, design: Design, step: str) -> Arrays:
    """What one step of a fleet was fitted to in each block, from a run's `fitted` folder."""
    if (path := folder / f"{variant}.{step}.npz").exists():
        return read_arrays(path)[0]

    if step == "registration":  # Up to format 4 there was none.
        learner, none = design.learner(step), np.zeros(0, np.int64)
        return learner.fit(design, 2, learner.blank(design, 2, none), learner.empty(design, 2))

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
