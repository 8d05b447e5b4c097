"""Each vehicle's state at each row, by one rule for the forecasts and the recorded positions.

It is the position one step ahead, and the mean velocity from there to 1 s ahead.
"""

from pathlib import Path

import numpy as np

from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.recorded import Recorded
from cofilter.predictors.filtering.alignment import MOVING_M_S
from cofilter.support.compiled import Floats, Records
from cofilter.support.storage import atomic

RECORDED = "recorded positions"
# On the file's axes. A velocity has the digits of a float32, which halves what a long run writes.
STATE = np.dtype(
    [("position", np.complex128), ("velocity", np.complex64), ("heading", np.complex64)]
)


def velocity_steps(step_s: float) -> int:
    return max(2, round(1 / step_s))


def states_of(recorded: Recorded, near: Floats, far: Floats) -> Records:
    """From positions (2, rows) one step and `velocity_steps` ahead. Unscored rows are NaN."""
    plan, scene = recorded.plan, recorded.scene
    steps = velocity_steps(scene.step_s)
    given = np.stack([near, far, recorded.headings])
    x, y = plan.store.turned(scene.tracks, given, back=True).swapaxes(0, 1)
    position, later, facing = x + 1j * y
    is_scored = (scene.steps >= plan.experiment.warmup) & (scene.steps_left >= steps)
    velocity = np.where(is_scored, later - position, np.nan) / ((steps - 1) * scene.step_s)
    # A slow vehicle keeps its last heading. Before it has had one, its outline lies as recorded.
    is_moving = np.abs(velocity) >= MOVING_M_S
    is_clear = is_moving | (scene.steps <= plan.experiment.warmup)
    last = np.maximum.accumulate(np.where(is_clear, np.arange(len(position)), 0))
    heading = np.where(is_moving, velocity, facing)[last]
    found = np.empty(len(position), STATE)
    found["position"], found["velocity"] = np.where(np.isnan(velocity), np.nan, position), velocity
    found["heading"] = heading / np.abs(heading)
    return found


def recorded_states(recorded: Recorded) -> Records:
    ahead = (1, velocity_steps(recorded.scene.step_s))
    return states_of(recorded, *(np.roll(recorded.truth, -steps, axis=1) for steps in ahead))


def keep_states(plan: Plan, whose: str, partition: int, states: Records) -> None:
    with atomic(_file(plan, whose, partition)) as draft, draft.open("wb") as file:
        np.save(file, states)


def kept_states(plan: Plan, whose: str, partition: int) -> Records:
    """They stay on disk, since a stretch of time needs only a few of each partition's rows."""
    return np.load(_file(plan, whose, partition), mmap_mode="r")


def _file(plan: Plan, whose: str, partition: int) -> Path:
    return plan.file("states", f"{whose}.{partition}").with_suffix(".npy")
