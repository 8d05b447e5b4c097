"""The Kalman baselines, with their process noise fitted in hindsight on the run's own data."""

import hashlib

import numpy as np
from scipy.optimize import minimize_scalar

from cofilter.catalog import Variant
from cofilter.evaluation.plan import Plan
from cofilter.evaluation.scene import Scene
from cofilter.predictors.base import Batch
from cofilter.predictors.constant_velocity import ConstantVelocityKalman
from cofilter.sensors.streams import Measured
from cofilter.storage import read_arrays, write_arrays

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


def keep_sample(plan: Plan, scene: Scene, partition: int) -> None:
    """Put aside this partition's share of a fixed, scattered choice of tracks."""
    index, warmup = plan.store.index, plan.settings.warmup
    usable = index.track_id[index["rows"] > warmup + 1]
    chosen = sorted(usable, key=lambda name: hashlib.sha256(name.encode()).digest())[:_TRACKS]
    chosen.append(index.sort_values(["rows", "track_id"]).track_id.iloc[-1])  # for every horizon
    tracks = scene.tracks[scene.tracks.track_id.isin(chosen)]
    most = _ROWS_PER_TRACK + warmup + plan.horizon_steps[-1]
    lengths = np.minimum(tracks["rows"].to_numpy(), most)
    starts = np.repeat(tracks.offset.to_numpy() - np.cumsum(lengths) + lengths, lengths)
    rows = starts + np.arange(lengths.sum())
    arrays = {"lengths": lengths, "truth": scene.truth.T[rows], **vars(scene.measured.rows(rows))}
    write_arrays(plan.file("samples", partition), arrays)


def tune(plan: Plan, variant: Variant) -> None:
    """Per axis: one density for the next step, and one for the longer horizons together."""
    parts = [read_arrays(plan.file("samples", p))[0] for p in plan.store.partitions]
    sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    truth, lengths = sample.pop("truth"), sample.pop("lengths")
    external = Measured(**sample).in_time((variant.delay or 0) * plan.store.step_s)[0]
    bounds = np.concatenate([[0], np.cumsum(lengths)])
    done = Batch(bounds, truth, truth).steps()
    left = np.repeat(lengths, lengths) - done

    def best(axis: int, steps: tuple[int, ...]) -> float:
        batch = Batch(bounds, *(v[:, [axis]].copy() for v in (sample["local"], external)))
        origins = [np.flatnonzero((done >= plan.settings.warmup) & (left > n)) for n in steps]
        targets = [truth[rows + n, axis] for rows, n in zip(origins, steps, strict=True)]

        def loss(log_density: float) -> float:
            predictor = kalman(plan, variant, np.array([10**log_density]), steps)
            forecasts = predictor.forecast_batch(batch)[-len(steps) :, 0]
            misses = (f[rows] - t for f, rows, t in zip(forecasts, origins, targets, strict=True))
            return sum(np.log(miss @ miss + 1e-12) for miss in misses)

        search = minimize_scalar(loss, bounds=_LOG_DENSITY_RANGE, options={"xatol": 0.03})
        return float(f"{10**search.x:.3g}")

    ranges = [steps for steps in (plan.horizon_steps[:1], plan.horizon_steps[1:]) if steps]
    densities = [[best(axis, steps) for axis in range(2)] for steps in ranges]
    write_arrays(plan.file("fitted", variant.name), {"process_noise": np.array(densities)})
