"""Users' own predictors. Each is shown one step at a time, so that it cannot look ahead."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.catalog import OWN, Method, Variant
from cofilter.errors import PredictorError
from cofilter.evaluation.engines.base import Engine, Findings, Made
from cofilter.evaluation.engines.scene import Scene
from cofilter.evaluation.engines.user_code import (
    OwnCode,
    UnusableError,
    checked_answer,
    failure,
    store_rows,
)
from cofilter.forecast import rows_last
from cofilter.predictors.filtering.arrivals import Channel, Measured, first_position
from cofilter.support import progress
from cofilter.support.storage import write_arrays

_COLOURS = ("#44AA99", "#EE7733", "#CC3311", "#88CCEE")


def methods_of(code: OwnCode, number: int) -> tuple[Method, ...]:
    """Its local baseline, and itself. A model that was trained elsewhere has only the baseline that
    it brings, since taking its inputs away would make any model look good.
    """
    name, family = code.name, code.family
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
    if code.is_pretrained and getattr(code.load(), "baseline", None) is None:
        return (Method(name, family, "your own model, trained elsewhere", colour, hears, rank=40),)
    return local, Method(name, family, "your own predictor", colour, hears, local, rank=40)


class Stepwise(Engine):
    def forecasts(self, scene: Scene) -> Iterator[Made]:
        plan = self.plan
        horizons_s = tuple(plan.seconds(np.array(plan.horizon_steps)).tolist())
        for variant in self.variants:
            code = plan.own_code[variant.predictor.removesuffix("-local")]
            options: dict[str, Any] = {
                "delay": variant.delay,
                "horizons_s": horizons_s,
                "step_s": scene.step_s,
            }
            external, told = _heard(scene.measured, plan.links(variant).channels, _takes_all(code))
            options |= told
            with progress.stage(f"Running {variant.name}", len(scene.tracks)) as advance:
                names = progress.counting(
                    (f"track {name}" for name in scene.tracks.track_id), advance
                )
                made = step_through(
                    code, options, plan.experiment.warmup, scene.measured, external, names
                )
            is_made = ~np.isnan(made["positions"][:, 0, 0])
            for name, values in made.items():
                if np.isnan(values[is_made]).any():
                    raise PredictorError(
                        f"{code.name} gave {name} with only some forecasts. Give all or none."
                    )
            # They are kept, so that pages can be drawn without the user's code.
            kept = {name: rows_last(values) for name, values in made.items()}
            write_arrays(self._file(variant, scene), kept)
            yield self.made(scene, variant, **kept)

    def replay(self, scene: Scene) -> Iterator[Made]:
        return (
            self.stored(scene, variant, self._file(variant, scene)) for variant in self.variants
        )

    def finish(self, variant: Variant) -> Findings:
        links = self.plan.links(variant)
        if links.is_pair or _takes_all(self.plan.own_code[variant.predictor]):
            return Findings()
        heard = ", or else from ".join(one.name for one in _freshest(links.channels)) or "no sensor"
        note = (
            f"{variant.name} takes one external position, and got the freshest: from {heard}. To "
            "get every sensor, give its constructor an `externals` argument."
        )
        return Findings(notes=[note])

    def _file(self, variant: Variant, scene: Scene) -> Path:
        return self.plan.file("fitted", f"guest-{variant.name}-{scene.partition}")


def _takes_all(code: OwnCode) -> bool:
    return "externals" in inspect.signature(code.load()).parameters


def _freshest(channels: Sequence[Channel]) -> list[Channel]:
    """The positions with the least delay. A slower one would be taken for as fresh as they."""
    positions = [one for one in channels if not one.is_velocity]
    return [one for one in positions if one.delay == min(each.delay for each in positions)]


def _heard(
    measured: Measured, channels: Sequence[Channel], takes_all: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    """What a predictor gets at each row, and the options that tell it so."""
    if takes_all:
        told = [
            {
                "name": one.name,
                "delay": one.delay,
                "measures": "velocity" if one.is_velocity else "position",
            }
            for one in channels
        ]
        sent = measured.arriving_each(channels) if channels else np.nan * measured.local[:, None]
        return sent, {"externals": told}
    heard = _freshest(channels)
    external = first_position(measured.arriving_each(heard), heard)
    return external, {"delay": heard[0].delay} if heard else {}


def step_through(
    code: OwnCode,
    options: dict[str, Any],
    warmup: int,
    measured: Measured,
    external: np.ndarray,
    names: Iterable[str],
) -> dict[str, np.ndarray]:
    """A forecast's arrays for all rows, from a new predictor with these options for each track.

    They are NaN during the warm-up, and where the predictor does not give them.
    """
    kind, delay, (rows, axes) = code.load(), options["delay"], measured.local.shape
    who = f"{code.name}-local" if delay is None else f"{code.name} at delay {delay}"
    shape = len(options["horizons_s"]), axes
    out = {"positions": np.full((rows, *shape), np.nan)}
    is_heard = ~np.isnan(external.reshape(rows, -1)).all(axis=1)
    for track, (first, stop) in zip(names, pairwise(measured.bounds), strict=False):
        row = first
        try:
            predictor = kind(**options)
            for row in range(first, stop):
                # Copies, because a view would lead back to the whole track.
                predictor.update(
                    measured.local[row].copy(), external[row].copy() if is_heard[row] else None
                )
                if row - first >= warmup:
                    for name, values in checked_answer(predictor.forecast(), shape, True).items():
                        store_rows(out, name, row, values, values.shape)
        except UnusableError as error:
            raise PredictorError(f"{who}, on {track} at step {row - first}, {error}") from None
        except (Exception, SystemExit) as error:
            raise failure(f"{who}, on {track} at step {row - first}, failed", error) from error
    return out
