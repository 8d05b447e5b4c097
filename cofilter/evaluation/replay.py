"""One vehicle's forecasts, made again from what a run stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from cofilter.catalog import Variant
from cofilter.errors import InputError
from cofilter.methods.base import Made, engines
from cofilter.methods.plan import Plan
from cofilter.methods.scene import Scene
from cofilter.sensors.streams import synthesize
from cofilter.tracks.store import long_enough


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
    leaders: np.ndarray  # (leaders, coordinates, steps): their messages
    senders: np.ndarray  # (senders, 2, steps): of the traffic reports that had just arrived
    road_time_s: np.ndarray  # (steps,)
    forecasts: dict[Variant, np.ndarray]
    semi_axes: dict[Variant, np.ndarray]
    headings: dict[Variant, np.ndarray]  # (2, steps), of regions that turn with the vehicle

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
    """Of the plan's variants, in stored order."""
    index, working = plan.store.index, engines(plan)
    for partition in index.partition[index.track_id.isin(track_ids)].unique().tolist():
        synthesize(plan.streams, partition)
        signals = plan.streams.read(partition)
        whole = Scene.load(plan, partition, signals)
        scene = whole.only(np.flatnonzero(whole.tracks.track_id.isin(track_ids)))
        truth, signals = plan.store.positions(partition)[:, scene.rows], signals.rows(scene.rows)
        pieces: dict[Variant, list[Made]] = {variant: [] for variant in plan.variants}
        for engine in working.values():
            for made in engine.replay(scene):
                pieces[made.variant].append(made)
        positions = {
            v: np.concatenate([m.positions for m in made], -1) for v, made in pieces.items()
        }
        semi_axes = {
            variant: np.concatenate([m.regions.semi_axes for m in made if m.regions], -1)
            for variant, made in pieces.items()
            if made[0].regions
        }
        headings = {
            variant: np.concatenate([m.regions.headings for m in made if m.regions], -1)
            for variant, made in pieces.items()
            if made[0].regions and made[0].regions.headings.size
        }
        heard = [made for made in pieces.values() if made[0].senders is not None][:1]
        senders = np.concatenate(
            [m.senders for made in heard for m in made] or [np.zeros((0, *truth.shape))], -1
        )
        for track_id, (first, stop) in zip(
            scene.tracks.track_id, pairwise(scene.bounds), strict=True
        ):
            for values in (*positions.values(), *semi_axes.values()):
                values[..., first : min(stop, first + plan.settings.warmup)] = np.nan
            yield Replay(
                track_id,
                scene.step_s,
                plan.settings.warmup,
                plan.horizon_steps,
                truth[:, first:stop],
                signals.local[first:stop].T,
                signals.external[first:stop].T,
                signals.leaders[first:stop].transpose(1, 2, 0),
                senders[..., first:stop],
                scene.time_s[first:stop],
                {variant: values[..., first:stop] for variant, values in positions.items()},
                {variant: values[..., first:stop] for variant, values in semi_axes.items()},
                {variant: values[:, first:stop] for variant, values in headings.items()},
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
