"""The predictors and the experiments that a command can name."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any, Literal

from cofilter.support.provenance import code_and_parameters
from cofilter.support.storage import digest

PAPER_BETAS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5)

MOST_MODES = 12

Part = Literal["all", "examples", "experiment-1", "experiment-2", "ngsim-benchmark"]

# From measured errors: docs/sensors.md has the sources, and how each was fitted.
_ROADSIDE = {"external_noise_var": 0.005, "external_drift_var": 0.11, "external_drift_time": 3.0}
SENSORS: dict[str, dict[str, float]] = {
    "paper": {},
    "gnss-roadside": {"noise_var": 0.01, "drift_var": 2.0, "drift_time": 30.0} | _ROADSIDE,
    "two-lidars": {"noise_var": 0.044, "drift_var": 0.1, "drift_time": 31.0}
    | {"external_noise_var": 0.035, "external_drift_var": 0.235, "external_drift_time": 22.0},
}

# What a predictor may estimate of each sensor's error.
SENSOR_COLUMNS = ["noise_var", "drift_var", "drift_time_s", "offset_var"]

# Each family of methods, with the names that it answers to.
FAMILIES = {
    "paper": "local local-window cofilter",
    "pooled": "local-pooled cofilter-pooled",
    "ensemble": "local-ensemble local-window-ensemble cofilter-ensemble",
    "kalman": "kalman-local kalman kalman-bias",
    "turn": "kalman-turn-local kalman-turn",
    "idm": "idm",
    "fleet": "fleet-local fleet fleet-leader fleet-traffic",
}
# Users' own predictors follow one vehicle step by step, or learn across vehicles.
OWN, LEARNER = "own", "learner"
# Each family's `Engine`. The pipeline knows a method by nothing else.
_ENGINES = {
    "paper": "evaluation.engines.paper:Paper",
    "ensemble": "evaluation.engines.paper:Ensemble",
    "pooled": "evaluation.engines.pooled:Pooled",
    "kalman": "evaluation.engines.kalman:Kalman",
    "turn": "evaluation.engines.turn:Turn",
    "idm": "evaluation.engines.idm:Idm",
    "fleet": "fleet.adapter.engine:Fleet",
    OWN: "evaluation.engines.stepwise:Stepwise",
    LEARNER: "evaluation.engines.learner:Learners",
}


@dataclass(frozen=True)
class Method:
    """What a method says of itself. A run stores this, so that reading it imports no method."""

    name: str
    family: str
    summary: str
    colour: str  # from Okabe and Ito's or Tol's palettes, which colour-blind readers can tell apart
    hears: tuple[str, ...] = ()  # of "external", "leaders" and "traffic"
    reference: "Method | None" = None  # the same without external data, which its gain is over
    beside: tuple[str, ...] = ()  # other methods that run whenever it does
    by_delay: bool = True
    by_beta: bool = False
    looks_ahead: bool = True  # beyond one step
    rank: int = 50  # The answer is drawn from the lowest that has had enough data.
    headline: bool = True  # whether it has a row in the short table
    for_bends: bool = False  # whether a default run has it only where the road turns
    hindsight: str = ""  # what it is told or tuned on that no vehicle has as it drives

    def varied(
        self, name: str, summary: str, colour: str, also_hears: tuple[str, ...] = (), *, rank: int
    ) -> "Method":
        """Another method of the same family and baseline."""
        hears = self.hears + also_hears
        return replace(self, name=name, summary=summary, colour=colour, hears=hears, rank=rank)

    @property
    def baseline(self) -> str | None:
        return self.reference.name if self.reference else None

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Method":
        reference = stored["reference"] and cls.from_json(stored["reference"])
        lists: dict[str, Any] = {name: tuple(stored[name]) for name in ("hears", "beside")}
        return replace(cls(**stored | lists), reference=reference)


def usual_modes(road: str) -> int:
    """The field reports the best of six, and a straight road has no branches."""
    return 6 if road == "any" else 1


def engine_of(family: str) -> Any:
    """The class that learns, fits and forecasts for a family."""
    return resolve_name(f"cofilter.{_ENGINES[family]}")


class _BuiltIn(Mapping[str, Method]):
    """The names cost nothing. A method's module is loaded when it is looked up."""

    def __init__(self) -> None:
        self._families = {n: family for family, names in FAMILIES.items() for n in names.split()}

    def __getitem__(self, name: str) -> Method:
        return next(m for m in engine_of(self._families[name]).methods if m.name == name)

    def __contains__(self, name: object) -> bool:
        return name in self._families

    def __iter__(self) -> Iterator[str]:
        return iter(self._families)

    def __len__(self) -> int:
        return len(self._families)


PREDICTORS = _BuiltIn()
# Classes and learners that were given as objects, by the text that stands for them in the settings.
GIVEN_CLASSES: dict[str, Any] = {}


def is_learner(given: Any) -> bool:
    return (
        hasattr(given, "predict")
        and not hasattr(given, "forecast")
        and (hasattr(given, "fit") or not hasattr(given, "update"))
    )


def predictor_text(given: Any) -> Any:
    """A built-in name, or ``file.py:Name`` or ``package.module:Name``."""
    if hasattr(given, "get_params") and is_learner(given):
        raise ValueError("wrap a scikit-learn regressor, as in cofilter.learner(Ridge())")
    if isinstance(given, type) or is_learner(given):
        where = (
            given.__module__ if isinstance(given, type) else digest(code_and_parameters(given))[:12]
        )
        text = f"<{where}>:{getattr(given, '__name__', type(given).__name__)}"
        GIVEN_CLASSES[text] = given
        return text
    if not isinstance(given, str):
        raise ValueError("give a name, a learner, or a class rather than an instance of it")
    if given not in PREDICTORS and not re.fullmatch(r".+:\w+", given):
        raise ValueError(f"choose from {', '.join(PREDICTORS)}, or name a class as file.py:Name")
    return given


@dataclass(frozen=True)
class Variant:
    """One predictor at one delay, and at one beta where it has one."""

    predictor: str
    delay: int | None = None
    beta: float | None = None
    described: Method | None = field(default=None, compare=False, repr=False)
    without: str = ""  # It lacks this sensor of the list, and only shows what that one is worth.

    @property
    def method(self) -> Method:
        return self.described or PREDICTORS[self.predictor]

    @property
    def family(self) -> str:
        return self.method.family

    @property
    def baseline(self) -> "Variant | None":
        base = self.method.reference
        if base is None or self.without:
            return None
        return Variant(base.name, self.delay if base.by_delay else None, self.beta, base)

    @property
    def key(self) -> dict[str, Any]:
        """The columns that name it in a table."""
        return {"predictor": self.predictor, "delay": self.delay, "beta": self.beta}

    @property
    def name(self) -> str:
        """Such as ``fleet-d1`` or ``cofilter-d3-beta2``."""
        delay = "" if self.delay is None else f"-d{self.delay}"
        beta = "" if self.beta in (None, 1) else f"-beta{self.beta:g}"
        return self.predictor + delay + beta + (self.without and f"-without-{self.without}")
