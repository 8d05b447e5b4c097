"""Users' own predictors. Each is shown one step at a time, so that it cannot look ahead."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import OWN, Method, Variant
from cofilter.errors import InputError, PredictorError
from cofilter.filtering.arrivals import Measured, Timing
from cofilter.methods.base import Engine, Made, Regions, Tracks
from cofilter.methods.own_code import OwnCode, failure, find_code
from cofilter.methods.scene import Scene
from cofilter.settings import PredictSettings
from cofilter.support import progress
from cofilter.support.storage import read_arrays, write_arrays

_COLOURS = ("#44AA99", "#EE7733", "#CC3311", "#88CCEE")


def methods_of(name: str, number: int, family: str = OWN) -> tuple[Method, Method]:
    """Its local baseline, and itself."""
    colour = _COLOURS[number % len(_COLOURS)]
    local = Method(
        f"{name}-local",
        family,
        f"{name} with the local sensor alone",
        colour,
        by_delay=False,
        headline=False,
    )
    hears = ("external",) if family == OWN else ("external", "leaders")
    return local, Method(name, family, "your own predictor", colour, hears, local, rank=40)


class OwnPredictors(Engine):
    @classmethod
    def on_columns(
        cls, settings: PredictSettings, local: Tracks, external: Tracks
    ) -> tuple[Tracks, Tracks]:
        code, step_s = find_code(settings.method), settings.step or 0.1
        if code.family != OWN:
            raise InputError(
                f"{code.name} learns across vehicles, and a log has one. Use `cofilter run`, or "
                "a predictor with update and forecast."
            )

        def forecasts(delay: int | None) -> Tracks:
            tracks = (
                _drive(
                    code,
                    delay,
                    (step_s,),
                    step_s,
                    settings.warmup,
                    f"series {number}",
                    *_arriving(*pair, delay),
                )
                for number, pair in enumerate(zip(local, external, strict=True), 1)
            )
            return [
                np.vstack([np.full_like(made[0, :1, 0], np.nan), made[0, :-1, 0]])
                for made in tracks
            ]

        return forecasts(settings.delay), forecasts(None)

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        plan = self.plan
        horizons_s = tuple(plan.seconds(np.array(plan.horizon_steps)).tolist())
        for variant in self.variants:
            code = plan.own_code[variant.predictor.removesuffix("-local")]
            arrivals, tracks = scene.arrivals(variant.delay), []
            pairs = zip(
                scene.tracks.track_id,
                np.split(arrivals.local, scene.bounds[1:-1]),
                np.split(arrivals.external[:, 0], scene.bounds[1:-1]),
                strict=True,
            )
            with progress.stage(f"Running {variant.name}", len(arrivals.local)) as advance:
                for track_id, local, external in pairs:
                    how = (variant.delay, horizons_s, scene.step_s, plan.settings.warmup)
                    tracks.append(_drive(code, *how, f"track {track_id}", local, external))
                    advance(len(local))
            positions, semi_axes, headings = np.concatenate(tracks, 1).transpose(0, 2, 3, 1).copy()
            arrays = {"positions": positions}
            for name, values in (("semi_axes", semi_axes), ("headings", headings)):
                if np.isnan(values).all():
                    continue
                if (np.isnan(values) != np.isnan(positions)).any():
                    raise PredictorError(
                        f"{code.name} gave {name} with only some forecasts. Give all or none."
                    )
                arrays[name] = values[0] if name == "headings" else values
            # They are kept, so that pages can be drawn without the user's code.
            write_arrays(self._file(variant, scene), arrays)
            yield _made(scene, variant, **arrays)

    def replay(self, scene: Scene) -> Iterator[Made]:
        for variant in self.variants:
            stored = read_arrays(self._file(variant, scene))[0]
            yield _made(scene, variant, **{n: v[..., scene.rows] for n, v in stored.items()})

    def _file(self, variant: Variant, scene: Scene) -> Path:
        return self.plan.file("fitted", f"guest-{variant.name}-{scene.partition}")


def _made(scene: Scene, variant: Variant, positions: np.ndarray, **shape: np.ndarray) -> Made:
    return Made(scene, variant, positions, Regions(**shape) if "semi_axes" in shape else None)


def _drive(
    code: OwnCode,
    delay: int | None,
    horizons_s: tuple[float, ...],
    step_s: float,
    warmup: int,
    track: str,
    local: np.ndarray,
    external: np.ndarray,
) -> np.ndarray:
    """Positions, semi-axes and headings: (3, steps, H, m), NaN during the warm-up.

    Row k of `external` is the message that arrives at step k.
    """
    out = np.full((3, len(local), len(horizons_s), local.shape[1]), np.nan)
    kind, k, heard = code.load(), 0, ~np.isnan(external).all(axis=1)

    def where() -> str:
        who = f"{code.name}-local" if delay is None else f"{code.name} at delay {delay}"
        return f"{who}, on {track} at step {k},"

    try:
        predictor = kind(delay=delay, horizons_s=horizons_s, step_s=step_s)
        for k in range(len(local)):
            # Copies, because a view would lead back to the whole track.
            predictor.update(local[k].copy(), external[k].copy() if heard[k] else None)
            if k < warmup:
                continue
            made = predictor.forecast()
            if not hasattr(made, "semi_axes"):
                out[0, k] = checked(made, out.shape[2:], "forecast")
                continue
            out[0, k] = checked(made.positions, out.shape[2:], "forecast")
            if made.semi_axes is not None:
                out[1, k] = checked(made.semi_axes, out.shape[2:], "semi_axes")
            if getattr(made, "headings", None) is not None:
                out[2, k] = checked(made.headings, out.shape[3:], "headings")
    except UnusableError as error:
        raise PredictorError(f"{where()} {error}") from None
    except (Exception, SystemExit) as error:
        raise failure(f"{where()} failed", error) from error
    return out


def _arriving(local: np.ndarray, external: np.ndarray, delay: int | None) -> tuple[Any, Any]:
    measured = Measured(np.array([0, len(local)]), local, None if delay is None else external)
    return local, measured.delivered(Timing.of(delay, 0, 1)).external[:, 0]


class UnusableError(Exception):
    pass


def checked(answer: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        values = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.shape != shape:
        found = f"shape {values.shape}" if values.ndim else f"type {type(answer).__name__}"
        raise UnusableError(
            f"gave a {name} of {found}. Return {shape}: a row for each of horizons_s."
        )
    if not np.isfinite(values).all():
        raise UnusableError(
            f"gave NaN or infinity in its {name}. If it needs more steps first, raise --warmup."
        )
    return values


ENGINE = OwnPredictors
