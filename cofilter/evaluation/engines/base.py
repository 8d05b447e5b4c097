"""The one interface between a method and the evaluation.

A module of this package describes its methods, and has an `Engine` that works for all of them,
so that they can share what they learn. For each of its `rounds`, the evaluation calls `learn` on
every partition and then `fit` on every job. Then it asks for `forecasts` of every partition, and
at last to `finish`. Each call may be in another process, so they talk through the plan's files.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from cofilter.catalog import Method, Variant, engine_of
from cofilter.evaluation.engines.plan import Plan
from cofilter.evaluation.engines.scene import Scene
from cofilter.experiment import Experiment
from cofilter.forecast import Forecast, has_modes, rows_first, rows_of_forecast
from cofilter.support.storage import read_arrays


class Radii(NamedTuple):
    cells: np.ndarray  # (cells,), rising
    by_horizon: np.ndarray  # (cells, horizons)


class Made(NamedTuple):
    """One variant's forecasts of some tracks.

    An engine may give only the shapes of its regions, and sort its rows into cells whose radii it
    gives when it finishes. All parts of a partition then have the same cells.
    """

    part: Scene
    variant: Variant
    forecast: Forecast  # with the part's rows
    cells: np.ndarray | None = None  # (cells,): their numbers
    cell_of_row: np.ndarray | None = None  # (rows,): places among those
    senders: np.ndarray | None = None  # (senders, 2, rows): of traffic reports, in a replay
    # Modes take long to make, so an engine may give this instead, which works until its next part.
    with_modes: Callable[[np.ndarray], Forecast] | None = None

    @property
    def has_modes(self) -> bool:
        return bool(self.with_modes) or has_modes(self.forecast)

    def at(self, rows: np.ndarray) -> Forecast:
        """The forecasts of these rising rows, with their modes."""
        return self.with_modes(rows) if self.with_modes else rows_of_forecast(self.forecast, rows)


@dataclass
class Findings:
    radii: Radii | None = None  # unless the regions came with their size
    fitted: dict[str, Any] = field(default_factory=dict)  # parameters, to store and to log
    sensors: list[dict[str, Any]] = field(default_factory=list)  # their estimated errors
    registrations: dict[str, dict[str, Any]] = field(default_factory=dict)  # by sensor
    starved: bool = False  # whether it has had too little data to conclude from
    notes: list[str] = field(default_factory=list)
    is_untrained: bool = False  # Its fit changes nothing, so its baseline is no fair one.


class SavedModel(Protocol):
    """What a method has learned, as MLflow serves it and a report shows it."""

    inputs: dict[str, str]  # each column's kind: "required", "optional" or "label"
    outputs: list[str]

    def loaded(self) -> "SavedModel":
        """With all of its file read."""

    def predict(self, rows: pd.DataFrame, params: Any = None) -> pd.DataFrame: ...

    def weights(self) -> pd.DataFrame:
        """By axis and feature, with a column for each horizon in seconds."""

    def paths(self) -> pd.DataFrame:
        """Where vehicles have driven. It is empty if that was not learned."""


class Engine:
    methods: tuple[Method, ...] = ()
    carries_training = False  # whether it runs on the training data first, and starts from that

    def __init__(self, plan: Plan, variants: list[Variant]) -> None:
        self.plan, self.variants = plan, variants

    @classmethod
    def by_default(cls, method: Method, experiment: Experiment) -> bool:
        return True

    @classmethod
    def check(cls, variant: Variant, experiment: Experiment) -> None:
        """Refuse settings that cannot work, before any data are read."""

    @classmethod
    def contents(cls, experiment: Experiment) -> dict[str, Any]:
        """What the files hold that it is told to start from, by setting. It refuses a wrong one."""
        return {}

    @classmethod
    def saved_model(cls, path: Path) -> SavedModel:
        """What `finish` saved in the run's "models" folder, if it saves anything."""
        raise NotImplementedError

    @property
    def rounds(self) -> int:
        return 0

    def prepare(self, notes: list[str]) -> None:
        """Once, before anything is learned."""

    def learn(self, round: int, scene: Scene) -> None:
        """From one partition, in each round."""

    def jobs(self, round: int) -> Sequence[Any]:
        return self.variants

    def fit(self, round: int, job: Any) -> None:
        raise NotImplementedError

    def failures(self) -> dict[str, str]:
        """After all rounds: why a method cannot go on, by its name. The run goes on without it."""
        return {}

    def forecasts(self, scene: Scene) -> Iterator[Made]:
        """Of a whole partition, for scoring. Each variant's parts come in order."""
        raise NotImplementedError

    def replay(self, scene: Scene) -> Iterator[Made]:
        """The same for some tracks of a finished run, with regions of their full size."""
        return self.forecasts(scene)

    def finish(self, variant: Variant) -> Findings:
        return Findings()

    def made(self, part: Scene, variant: Variant, **arrays: np.ndarray) -> Made:
        """From a forecast's arrays, which have their rows last."""
        horizons_s = tuple(self.plan.seconds(np.array(self.plan.steps_of(variant))).tolist())
        return Made(
            part, variant, Forecast(horizons_s, **{n: rows_first(v) for n, v in arrays.items()})
        )

    def stored(self, part: Scene, variant: Variant, file: Path) -> Made:
        """From a file of such arrays for the part's whole partition."""
        arrays = read_arrays(file)[0]
        return self.made(part, variant, **{n: v.take(part.rows, -1) for n, v in arrays.items()})


def engines(plan: Plan) -> dict[str, Engine]:
    families = dict.fromkeys(variant.family for variant in plan.variants)
    return {f: engine_of(f)(plan, [v for v in plan.variants if v.family == f]) for f in families}
