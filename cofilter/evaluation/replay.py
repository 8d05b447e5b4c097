"""One vehicle's forecasts, made again from what a run stored."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.evaluation.fleet_fitting import read_blocks
from cofilter.evaluation.forecasting import Forecaster
from cofilter.evaluation.metrics import long_enough
from cofilter.evaluation.plan import Plan
from cofilter.evaluation.scene import Scene
from cofilter.sensors.streams import synthesize


@dataclass(frozen=True)
class Replay:
    """Arrays of shape (horizons, 2, steps) are NaN during the warm-up."""

    track_id: str
    step_s: float
    warmup: int
    horizon_steps: tuple[int, ...]
    truth: np.ndarray  # (2, steps), like the two below
    local: np.ndarray
    external: np.ndarray
    forecasts: dict[Variant, np.ndarray]
    semi_axes: dict[Variant, np.ndarray]

    @property
    def time_s(self) -> np.ndarray:
        return np.arange(self.truth.shape[1]) * self.step_s

    def one_step(self, variant: Variant) -> np.ndarray:
        """Column k is the forecast of step k."""
        return np.c_[np.full(2, np.nan), self.forecasts[variant][0, :, :-1]]

    def cumulative_gain(self, variant: Variant) -> np.ndarray:
        """The paper's: the local predictor's loss less this one's, against the local samples."""
        assert variant.baseline
        base, own = ((self.one_step(v) - self.local) ** 2 for v in (variant.baseline, variant))
        return np.nancumsum((base - own).sum(axis=0))


def replays(plan: Plan, track_ids: list[str]) -> Iterator[Replay]:
    index = plan.store.index
    for partition in index.partition[index.track_id.isin(track_ids)].unique().tolist():
        synthesize(plan.streams, partition)
        scene = Scene.load(plan.streams, partition)
        forecaster = Forecaster(plan, scene.blocks)
        regions = {
            variant: read_blocks(plan.file("fitted", f"{variant.name}-regions"))
            for variant in plan.of_family("fleet")
        }
        for place in np.flatnonzero(scene.tracks.track_id.isin(track_ids)).tolist():
            track = scene.part(place, place + 1)
            forecasts = {variant: made for _, variant, made in forecaster.forecasts(track)}
            for made in forecasts.values():
                made[..., : plan.settings.warmup] = np.nan
            semi_axes = {
                variant: by_block.arrays[0][np.searchsorted(by_block.keys, track.blocks)].transpose(
                    1, 2, 0
                )
                for variant, by_block in regions.items()
            }
            yield Replay(
                track.tracks.track_id.iloc[0],
                track.step_s,
                plan.settings.warmup,
                plan.horizon_steps,
                track.truth,
                track.observed,
                track.measured.external.T,
                forecasts,
                semi_axes,
            )


def find_track(index: pd.DataFrame, wanted: str, warmup: int) -> str:
    """A track by its id, or by its vehicle's if that has only one."""
    found = index[index.track_id == wanted]
    found = found if len(found) else index[index.vehicle_id.astype(str) == wanted]
    if not len(found):
        some = ", ".join(index.vehicle_id.astype(str).unique()[:8])
        raise InputError(f"There is no vehicle {wanted!r} in the data. Some ids are: {some}.")
    scored = long_enough(found, warmup)
    if not len(scored):
        raise InputError(f"Vehicle {wanted} is too short to have been scored. Choose another.")
    if len(scored) > 1:
        listed = "".join(f"\n  {name}" for name in scored.track_id)
        raise InputError(f"Vehicle {wanted} has several tracks. Give --vehicle one of:{listed}")
    return scored.track_id.iloc[0]
