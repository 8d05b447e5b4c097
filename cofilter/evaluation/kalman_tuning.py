"""The Kalman baselines, with their process noise fitted in hindsight on the run's own data."""

import hashlib
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from cofilter.catalog import Variant
from cofilter.evaluation.metrics import long_enough
from cofilter.evaluation.plan import Plan
from cofilter.evaluation.scene import Scene
from cofilter.predictors.base import Batch
from cofilter.predictors.constant_velocity import ConstantVelocityKalman
from cofilter.ragged import spans
from cofilter.sensors.streams import Measured
from cofilter.storage import read_arrays, write_arrays
from cofilter.tracks.store import TrackStore

_TRACKS, _ROWS_PER_TRACK = 200, 1500
_LOG_DENSITY_RANGE = (-5, 4)


def kalman(
    plan: Plan, variant: Variant, process_noise: np.ndarray, steps: tuple[int, ...]
) -> ConstantVelocityKalman:
    settings, step_s = plan.settings, plan.store.step_s
    return ConstantVelocityKalman(
        variant.delay,
        process_noise=process_noise.tolist(),
        noise_var=settings.noise_var,
        external_noise_var=settings.external_noise_var,
        offset_std=settings.bias if variant.predictor == "kalman-bias" else 0,
        horizons_s=[n * step_s for n in steps],
        step_s=step_s,
    )


@lru_cache(maxsize=1)
def _chosen(store: TrackStore, warmup: int) -> list[str]:
    """A fixed, scattered choice of tracks, and the longest so that every horizon has a target."""
    usable = long_enough(store.index, warmup).sort_values(["rows", "track_id"])
    scattered = sorted(usable.track_id, key=lambda name: hashlib.sha256(name.encode()).digest())
    return [*scattered[:_TRACKS], usable.track_id.iloc[-1]]


def keep_sample(plan: Plan, scene: Scene, partition: int) -> None:
    """Put aside this partition's share of the tracks to tune on."""
    warmup = plan.settings.warmup
    tracks = scene.tracks[scene.tracks.track_id.isin(_chosen(plan.store, warmup))]
    most = _ROWS_PER_TRACK + warmup + plan.horizon_steps[-1]
    lengths = np.minimum(tracks["rows"].to_numpy(), most)
    rows = spans(tracks.offset, lengths)
    arrays = {"lengths": lengths, "truth": scene.truth.T[rows], **vars(scene.measured.rows(rows))}
    write_arrays(plan.file("samples", partition), arrays)


def tune(plan: Plan, variant: Variant) -> None:
    """Per axis, the best density for the next step and the best for the longer horizons
    together. Each horizon takes the better of the two.
    """
    parts = [read_arrays(plan.file("samples", p))[0] for p in plan.store.partitions]
    sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    truth, lengths = sample.pop("truth"), sample.pop("lengths")
    external = Measured(**sample).in_time((variant.delay or 0) * plan.store.step_s)[0]
    bounds = np.concatenate([[0], np.cumsum(lengths)])
    done = spans(0, lengths)
    left = np.repeat(lengths, lengths) - done

    steps = plan.horizon_steps
    origins = [np.flatnonzero((done >= plan.settings.warmup) & (left > n)) for n in steps]

    def for_axis(axis: int) -> np.ndarray:
        batch = Batch(bounds, *(v[:, [axis]].copy() for v in (sample["local"], external)))
        targets = [truth[rows + n, axis] for rows, n in zip(origins, steps, strict=True)]

        def losses(log_density: float, horizons: int = len(steps)) -> np.ndarray:
            predictor = kalman(plan, variant, np.array([10**log_density]), steps[:horizons])
            forecasts = predictor.forecast_batch(batch)[:, 0]
            misses = (f[rows] - t for f, rows, t in zip(forecasts, origins, targets, strict=False))
            return np.log([miss @ miss + 1e-12 for miss in misses])

        def best(loss: Callable[[float], float]) -> float:
            return minimize_scalar(loss, bounds=_LOG_DENSITY_RANGE, options={"xatol": 0.03}).x

        near = best(lambda log_density: losses(log_density, 1)[0])
        far = best(lambda log_density: losses(log_density)[1:].sum()) if steps[1:] else near
        chosen = np.where(losses(far) < losses(near), far, near)
        return np.array([float(f"{10**log_density:.3g}") for log_density in chosen])

    densities = np.column_stack([for_axis(0), for_axis(1)])
    write_arrays(plan.file("fitted", variant.name), {"process_noise": densities})


def load_process_noise(plan: Plan) -> dict[Variant, np.ndarray]:
    """What `tune` found for each of the plan's Kalman filters."""
    return {
        variant: read_arrays(plan.file("fitted", variant.name))[0]["process_noise"]
        for variant in plan.of_family("kalman")
    }


def tuned_forecasts(
    plan: Plan, variant: Variant, densities: np.ndarray, batch: Batch
) -> np.ndarray:
    """`densities` has shape (horizons, 2), and at most two values on each axis."""
    near = densities[0]
    forecasts = kalman(plan, variant, near, plan.horizon_steps).forecast_batch(batch)
    for axis in np.flatnonzero((densities != near).any(axis=0)):
        others = np.flatnonzero(densities[:, axis] != near[axis])
        alone = Batch(batch.bounds, *(v[:, [axis]].copy() for v in (batch.local, batch.external)))
        predictor = kalman(plan, variant, densities[others[:1], axis], plan.horizon_steps)
        for horizon, made in enumerate(predictor.forecast_batch(alone)):
            if horizon in others:
                forecasts[horizon, axis] = made[0]
    return forecasts
