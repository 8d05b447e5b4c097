"""Users' learners. This module owns time: each is fitted and asked in the order of events."""

import copy
import inspect
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import chi2

from cofilter.catalog import Variant
from cofilter.errors import InputError, PredictorError
from cofilter.evaluation.engines.base import Engine, Findings, Made
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.user_code import (
    OwnCode,
    UnusableError,
    checked_answer,
    failure,
    store_rows,
)
from cofilter.evaluation.engines.windowing import ROWS_AT_ONCE, Histories, targets_of
from cofilter.forecast import Forecast, rows_last
from cofilter.predictors.clock import BlockClock
from cofilter.predictors.regions import LEVEL
from cofilter.predictors.windows import Windows
from cofilter.support import progress
from cofilter.support.compiled import Floats, Ints
from cofilter.support.geometry import rotated
from cofilter.support.provenance import state_digest
from cofilter.support.storage import Arrays, read_arrays, write_arrays, write_text

# A fit gets a sample of this many windows, and none is made on fewer than the first number.
FEWEST_ROWS, MOST_ROWS = 1000, 20_000
# A block ends with a fit once the known windows have grown by this factor since the last.
_GROWTH = 1.3
_CLOCK = BlockClock(shortest_s=2.0)
# A window's forecast may differ this much between a batch and its own instant, as float32 does.
ROUNDING_M = 1e-3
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
        made = [
            {"positions": np.full((n, len(plan.horizon_steps), 2), np.nan)}
            for n in plan.store.index.groupby("partition")["rows"].sum()
        ]
        stand_ins = scored = 0
        with progress.stage(f"Running {job.name}", int(plan.store.index["rows"].sum())) as advance:
            try:
                trained = Guarded(plan.own_code[name], job)
                if plan.training:
                    trained.train([past for past, _ in _roads(plan.training, job)])
                for past, parts in _roads(plan, job):
                    learner = trained.copy()
                    found, before = _replayed(past, learner, advance)
                    stand_ins = stand_ins + before
                    scored = scored + len(past.in_order(past.scene.steps_left > 0))
                    ends = np.cumsum([len(part.rows) for part in parts])
                    for (whole, part, end), (key, values) in product(
                        zip(made, parts, ends, strict=True), found.items()
                    ):
                        store_rows(
                            whole,
                            key,
                            part.rows,
                            values[end - len(part.rows) : end],
                            values.shape[1:],
                        )
            except (PredictorError, UnusableError) as error:
                write_text(plan.folder / "failures" / name, str(error))
                return
        about = {"stand_ins": stand_ins / max(scored, 1), "is_untrained": learner.is_untrained}
        for partition, whole in enumerate(made):
            by_horizon = {key: rows_last(values) for key, values in whole.items()}
            write_arrays(self._file(job, partition), by_horizon, **about)

    def failures(self) -> dict[str, str]:
        files = sorted(self.plan.folder.glob("failures/[!.]*"))
        names = {variant.predictor for variant in self.variants}
        return {
            n: f.read_text("utf-8")
            for f in files
            for n in (f.name, f"{f.name}-local")
            if n in names
        }

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        return (self.stored(scene, v, self._file(v, scene.partition)) for v in self.variants)

    def finish(self, variant: Variant) -> Findings:
        about, name = read_arrays(self._file(variant, 0))[1], variant.predictor
        found = Findings(
            fitted={"stand_ins": about["stand_ins"]},
            starved=about["stand_ins"] > 0.5,
            is_untrained=about["is_untrained"],
        )
        if about["stand_ins"] and variant.method.hears:
            found.notes.append(
                f"{about['stand_ins']:.1%} of {name}'s forecasts came before its first fit, and "
                "are constant velocity. --train or --train-until avoids that."
            )
        if variant.method.hears and (found.is_untrained or not variant.baseline):
            found.notes.append(
                f"{name} has no gain, since no copy of it was trained without the sensor. Give a "
                "model that has only predict such a copy as its `baseline`."
            )
        return found

    def _file(self, variant: Variant, partition: int) -> Path:
        return self.plan.file("fitted", f"learner-{variant.name}-{partition}")


def _roads(plan: Plan, variant: Variant) -> Iterator[tuple[Histories, list[Scene]]]:
    """Each road's rows, and the part of each partition that they come from."""
    scenes = [Scene.load(plan, partition) for partition in plan.store.partitions]
    targets = [targets_of(plan, partition) for partition in plan.store.partitions]
    for road in np.unique(np.concatenate([np.unique(scene.road) for scene in scenes])):
        parts = [s.only(np.flatnonzero(s.road[s.bounds[:-1]] == road)) for s in scenes]
        own = [t[part.rows] for t, part in zip(targets, parts, strict=True) if t is not None]
        yield (
            Histories(
                plan, Scene.joined(parts), plan.links(variant), np.vstack(own) if own else None
            ),
            parts,
        )


class Guarded:
    """A new copy of a user's learner, whose faults are reported at its own line."""

    def __init__(self, code: OwnCode, variant: Variant) -> None:
        self.who, given, self.takes_batches = variant.name, code.load(), True
        if code.is_pretrained and not variant.method.hears:
            given = given.baseline
        self.model = (
            self.call(given) if isinstance(given, type) else self.call(copy.deepcopy, given)
        )
        self.can_fit = hasattr(self.model, "fit") and not code.is_pretrained
        self.is_ready, self.is_untrained = not self.can_fit, False
        self.trained_on: list[tuple[Windows, Floats]] = []
        self.first_semi_axes: Floats | None = None

    def copy(self) -> "Guarded":
        other = copy.copy(self)
        other.model = self.call(copy.deepcopy, self.model)
        return other

    def fit(self, *parts: tuple[Windows, Floats]) -> None:
        """On an even sample of these windows and futures."""
        windows = Windows.joined([w for w, _ in parts])
        futures = np.concatenate([f for _, f in parts])
        chosen = np.linspace(0, len(windows) - 1, min(len(windows), MOST_ROWS)).round().astype(int)
        before = None if self.is_ready else state_digest(self.model)
        self.call(self.model.fit, windows[chosen], futures[chosen])
        self.is_untrained |= before is not None and before == state_digest(self.model)
        self.is_ready = True

    def train(self, roads: list[Histories]) -> None:
        """On training data, whose last fifth sizes the regions before it is fitted too."""
        rows = [
            past.in_order(past.scene.steps_left >= past.plan.horizon_steps[-1]) for past in roads
        ]
        if not sum(map(len, rows)):
            raise InputError(
                "No training track is as long as the longest horizon. Give longer ones."
            )
        past, own = max(zip(roads, rows, strict=True), key=lambda pair: len(pair[1]))
        late = own[-len(own) // 5 :]
        early = own[past.ticks(own) + past.plan.horizon_steps[-1] < past.ticks(late[:1])]
        if self.can_fit and len(early):
            self.fit(_sample(past, early))
        late = late[:: 1 + len(late) // _LATEST_ERRORS]
        made = (
            self.answer(past.windows(late))["positions"]
            if self.is_ready
            else 0 * past.futures(late)
        )
        self.first_semi_axes = _semi_axes(past, late, made)
        self.trained_on = [_sample(*pair) for pair in zip(roads, rows, strict=True) if len(pair[1])]
        if self.can_fit:
            self.fit(*self.trained_on)

    def predict(self, past: Histories, rows: Ints) -> Arrays:
        """A forecast's arrays, written like futures.

        A batch holds later instants too. If they change the first instant's forecasts, as scaling
        by the batch's mean does, the learner is asked for one instant at a time from then on.
        """
        instants = np.split(rows, np.flatnonzero(np.diff(past.ticks(rows))) + 1)
        first = self.answer(past.windows(instants[0]))
        if self.takes_batches:
            batch = self.answer(past.windows(rows))
            starts = (
                np.allclose(v, batch[n][: len(v)], rtol=0, atol=ROUNDING_M)
                for n, v in first.items()
            )
            if batch.keys() == first.keys() and all(starts):
                return batch
            self.takes_batches = False
        each = [first, *(self.answer(past.windows(now)) for now in instants[1:])]
        return {name: np.concatenate([made[name] for made in each]) for name in first}

    def answer(self, windows: Windows) -> Arrays:
        made = self.call(self.model.predict, windows)
        try:
            return checked_answer(made, (len(windows), len(windows.horizons_s), 2), may_turn=False)
        except UnusableError as error:
            where = "predict"
            with suppress(AttributeError):
                code = inspect.unwrap(self.model.predict).__code__
                where += f" ({code.co_filename}, line {code.co_firstlineno})"
            raise PredictorError(f"{self.who}: {where} {error}") from None

    def call(self, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (Exception, SystemExit) as error:
            raise failure(f"{self.who} failed", error) from error


def _sample(past: Histories, rows: Ints) -> tuple[Windows, Floats]:
    chosen = rows[np.sort(np.argsort(_lots(past)[rows], kind="stable")[:MOST_ROWS])]
    return past.windows(chosen), past.futures(chosen)


def _on_map(past: Histories, rows: Ints, made: Arrays) -> Arrays:
    found, headings = made | {"positions": past.on_map(rows, made["positions"])}, past.heading[rows]
    if "means" in made:
        found["means"] = past.steady(rows)[:, None] + rotated(made["means"], headings, back=True)
    if "covariances" in made:
        half = rotated(made["covariances"], headings, back=True).swapaxes(-1, -2)
        found["covariances"] = rotated(half, headings, back=True)
    return found


def _replayed(past: Histories, learner: Guarded, advance: progress.Advance) -> tuple[Arrays, int]:
    """One road's forecasts, and how many were made before the first fit."""
    steps, is_frozen = past.plan.horizon_steps, past.plan.experiment.frozen
    forecasts = np.zeros((len(past.scene.steps), len(steps), 2))
    out = {
        "positions": np.nan * forecasts,
        "semi_axes": np.nan * forecasts,
        "headings": past.heading,
    }
    rows = past.in_order(past.scene.steps_left >= 0)
    training = past.in_order(past.scene.steps_left >= steps[-1])
    known_at = past.ticks(training) + steps[-1]
    blocks = _CLOCK.keys(past.ticks(rows).astype(float) * past.timing.step_s)
    fitted_on, stand_ins = 0, [rows[:0]]
    trained_on = sum(len(windows) for windows, _ in learner.trained_on)
    for block in np.split(rows, np.flatnonzero(np.diff(blocks)) + 1) if len(rows) else ():
        count = 0 if is_frozen else int(np.searchsorted(known_at, past.ticks(block[:1])[0]))
        if (
            learner.can_fit
            and trained_on + count >= max(FEWEST_ROWS, _GROWTH * (trained_on + fitted_on))
            and count
        ):
            learner.fit(*learner.trained_on, _sample(past, training[:count]))
            fitted_on = count
        latest = training[max(0, count - _LATEST_ERRORS) : count]
        is_early = learner.first_semi_axes is not None and count < FEWEST_ROWS
        out["semi_axes"][block] = (
            learner.first_semi_axes if is_early else _semi_axes(past, latest, forecasts[latest])
        )
        for part in np.split(block, range(ROWS_AT_ONCE, len(block), ROWS_AT_ONCE)):
            made = (
                learner.predict(past, part) if learner.is_ready else {"positions": forecasts[part]}
            )
            forecasts[part] = made["positions"]
            for name, values in _on_map(past, part, made).items():
                store_rows(out, name, part, values, values.shape[1:])
        stand_ins += [] if learner.is_ready else [block]
        advance(len(block))
    advance(len(past.scene.steps) - len(rows))
    before = np.concatenate(stand_ins)
    if "means" in out:  # A stand-in has one mode, and the others have no weight.
        plain = Forecast(
            (), out["positions"][before], out["semi_axes"][before], past.heading[before]
        )
        for name in out.keys() & {"means", "covariances"}:
            out[name][before] = getattr(plain, name)
        out["weights"][before] = np.eye(1, out["weights"].shape[1])
    return out, int((past.scene.steps_left[before] > 0).sum())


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
    squares, local = (forecasts - past.futures(rows)) ** 2, past.targets
    # Of white noise, a third difference has 20 times the variance. Motion hardly enters it.
    third = local[rows] - 3 * local[rows - 1] + 3 * local[rows - 2] - local[rows - 3]
    noise = np.mean(third**2) / 20
    measured = squares.mean(axis=0) + 1e-12
    radius = np.quantile((squares / measured).sum(axis=-1), LEVEL, axis=0)
    return (
        np.sqrt(radius[:, None] * np.maximum(measured - noise, (1 - _MOST_NOISE) * measured)) + 1e-6
    )
