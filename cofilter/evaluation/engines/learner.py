"""Users' learners. This module owns time: each is fitted and asked in the order of events."""

import copy
import inspect
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import chi2

from cofilter.catalog import Variant
from cofilter.errors import PredictorError
from cofilter.evaluation.engines.base import Engine, Findings, Made
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.user_code import OwnCode, UnusableError, checked_answer, failure
from cofilter.evaluation.engines.windowing import ROWS_AT_ONCE, Histories
from cofilter.fleet.core.clock import BlockClock
from cofilter.fleet.forecast.regions import LEVEL
from cofilter.forecast import rows_last
from cofilter.predictors.windows import Windows
from cofilter.support import progress
from cofilter.support.compiled import Floats, Ints
from cofilter.support.storage import read_arrays, write_arrays, write_text

# A fit gets a sample of this many windows, and none is made on fewer than the first number.
FEWEST_ROWS, MOST_ROWS = 1000, 20_000
# A block ends with a fit once the known windows have grown by this factor since the last.
_GROWTH = 1.3
_CLOCK = BlockClock(shortest_s=2.0)
# A window's forecast may differ this much between a batch and its own instant, as float32 does.
_ROUNDING_M = 1e-3
# Until errors are known, a region allows for this error now and this acceleration.
_FIRST_ERROR_M, _FIRST_ACCELERATION_M_S2 = 0.3, 0.7
# This many of the latest errors size the regions. Noise may explain this share of their square.
_FEWEST_ERRORS, _LATEST_ERRORS, _MOST_NOISE = 100, 20_000, 0.9
# Multiples of the golden ratio scatter a track's steps evenly between 0 and 1.
_GOLDEN = (5**0.5 - 1) / 2


class Learners(Engine):
    @property
    def rounds(self) -> int:
        return 1

    def fit(self, round: int, job: Variant) -> None:
        """Run one variant through each road, and keep its forecasts for scores and pages."""
        plan, name = self.plan, job.predictor.removesuffix("-local")
        scenes = [Scene.load(plan, partition) for partition in plan.store.partitions]
        shape = (len(plan.horizon_steps), 2)
        made = [_blank(len(scene.time_s), shape) for scene in scenes]
        unfitted = scored = 0
        with progress.stage(f"Running {job.name}", int(plan.store.index["rows"].sum())) as advance:
            for road in np.unique(np.concatenate([np.unique(scene.road) for scene in scenes])):
                parts = [s.only(np.flatnonzero(s.road[s.bounds[:-1]] == road)) for s in scenes]
                past = Histories(plan, Scene.joined(parts), plan.links(job))
                try:
                    found, before = _replayed(past, _Guarded(plan.own_code[name], job), advance)
                except PredictorError as error:
                    write_text(plan.folder / "failures" / name, str(error))
                    return
                unfitted, scored = unfitted + before, scored + len(past.scene.steps)
                ends = np.cumsum([len(part.rows) for part in parts])
                for whole, part, end in zip(made, parts, ends, strict=True):
                    for key, values in found.items():
                        whole[key][part.rows] = values[end - len(part.rows) : end]
        for scene, whole in zip(scenes, made, strict=True):
            by_horizon = {key: rows_last(values) for key, values in whole.items()}
            write_arrays(
                self._file(job, scene.partition), by_horizon, starved=2 * unfitted > scored
            )

    def failures(self) -> dict[str, str]:
        files = sorted(self.plan.folder.glob("failures/[!.]*"))
        return {f.name + end: f.read_text("utf-8") for f in files for end in ("", "-local")}

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        return (self.stored(scene, v, self._file(v, scene.partition)) for v in self.variants)

    def finish(self, variant: Variant) -> Findings:
        about = read_arrays(self._file(variant, self.plan.store.partitions[0]))[1]
        return Findings(starved=about["starved"])

    def _file(self, variant: Variant, partition: int) -> Path:
        return self.plan.file("fitted", f"learner-{variant.name}-{partition}")


class _Guarded:
    """A new copy of a user's learner, whose faults are reported at its own line."""

    def __init__(self, code: OwnCode, variant: Variant) -> None:
        self.who, given, self.takes_batches = variant.name, code.load(), True
        self.model = (
            self._call(given) if isinstance(given, type) else self._call(copy.deepcopy, given)
        )

    def fit(self, windows: Windows, futures: Floats) -> None:
        self._call(self.model.fit, windows, futures)

    def predict(self, past: Histories, rows: Ints) -> Floats:
        """Forecasts and semi-axes, (2, rows, horizons, 2).

        A batch holds later instants too. If they change the first instant's forecasts, as scaling
        by the batch's mean does, the learner is asked for one instant at a time from then on.
        """
        instants = np.split(rows, np.flatnonzero(np.diff(past.ticks(rows))) + 1)
        first = self._answer(past.windows(instants[0]))
        if self.takes_batches:
            batch = self._answer(past.windows(rows))
            start = batch[:, : len(instants[0])]
            if np.allclose(start, first, rtol=0, atol=_ROUNDING_M, equal_nan=True):
                return batch
            self.takes_batches = False
        return np.hstack([first, *(self._answer(past.windows(now)) for now in instants[1:])])

    def _answer(self, windows: Windows) -> Floats:
        made = self._call(self.model.predict, windows)
        out = np.full((2, len(windows), len(windows.horizons_s), 2), np.nan)
        try:
            arrays = checked_answer(made, out.shape[1:], may_turn=False)
            out[0], out[1] = arrays["positions"], arrays.get("semi_axes", np.nan)
        except UnusableError as error:
            where = "predict"
            with suppress(AttributeError):
                code = inspect.unwrap(self.model.predict).__code__
                where += f" ({code.co_filename}, line {code.co_firstlineno})"
            raise PredictorError(f"{self.who}: {where} {error}") from None
        return out

    def _call(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            raise failure(f"{self.who} failed", error) from error


def _blank(rows: int, shape: tuple[int, int]) -> dict[str, Floats]:
    shapes = {"positions": shape, "semi_axes": shape, "headings": (2,)}
    return {name: np.full((rows, *each), np.nan) for name, each in shapes.items()}


def _replayed(
    past: Histories, learner: _Guarded, advance: progress.Advance
) -> tuple[dict[str, Floats], int]:
    """One road's forecasts, and how many were made before the first fit."""
    steps = past.plan.horizon_steps
    out = _blank(len(past.scene.steps), (len(steps), 2)) | {"headings": past.heading}
    rows = past.in_order(past.scene.steps_left >= 0)
    training = past.in_order(past.scene.steps_left >= steps[-1])
    known_at, lots = past.ticks(training) + steps[-1], _lots(past)[training]
    blocks = _CLOCK.keys(past.ticks(rows).astype(float) * past.timing.step_s)
    forecasts, fitted_on, unfitted = np.zeros(out["positions"].shape), 0, 0
    for block in np.split(rows, np.flatnonzero(np.diff(blocks)) + 1) if len(rows) else ():
        count = int(np.searchsorted(known_at, past.ticks(block[:1])[0]))
        if count >= max(FEWEST_ROWS, _GROWTH * fitted_on):
            chosen = training[np.sort(np.argsort(lots[:count], kind="stable")[:MOST_ROWS])]
            learner.fit(past.windows(chosen), past.futures(chosen))
            fitted_on = count
        latest = training[max(0, count - _LATEST_ERRORS) : count]
        out["semi_axes"][block] = _semi_axes(past, latest, forecasts[latest])
        for part in np.split(block, range(ROWS_AT_ONCE, len(block), ROWS_AT_ONCE)):
            if fitted_on:
                forecasts[part], given = learner.predict(past, part)
                out["semi_axes"][part] = np.where(np.isnan(given), out["semi_axes"][part], given)
            out["positions"][part] = past.on_map(part, forecasts[part])
        unfitted += 0 if fitted_on else len(block)
        advance(len(block))
    advance(len(past.scene.steps) - len(rows))
    return out, unfitted


def _lots(past: Histories) -> Floats:
    """A number for each row, of which the lowest are sampled. It depends on no other row."""
    starts = np.flatnonzero(past.scene.steps == 0)
    offsets = np.array([zlib.crc32(name.encode()) / 2**32 for name in past.scene.tracks.track_id])
    return (offsets.repeat(past.scene.steps_left[starts] + 1) + _GOLDEN * past.scene.steps) % 1


def _semi_axes(past: Histories, rows: Ints, forecasts: Floats) -> Floats:
    """From the errors of these earlier forecasts, less the white noise of their targets."""
    if len(rows) < _FEWEST_ERRORS:
        spread = _FIRST_ERROR_M + 0.5 * _FIRST_ACCELERATION_M_S2 * past.plan.lead_s**2
        return chi2.ppf(LEVEL, 2) ** 0.5 * np.c_[spread, spread]
    squares, local = (forecasts - past.futures(rows)) ** 2, past.arrivals.local
    # Of white noise, a third difference has 20 times the variance. Motion hardly enters it.
    noise = (
        np.mean((local[rows] - 3 * local[rows - 1] + 3 * local[rows - 2] - local[rows - 3]) ** 2)
        / 20
    )
    measured = squares.mean(axis=0) + 1e-12
    radius = np.quantile((squares / measured).sum(axis=-1), LEVEL, axis=0)
    return (
        np.sqrt(radius[:, None] * np.maximum(measured - noise, (1 - _MOST_NOISE) * measured)) + 1e-6
    )
