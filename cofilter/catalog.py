"""The predictors and the experiments that a command can name."""

from dataclasses import dataclass
from typing import Literal

PAPER_BETAS = (1.0, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5)

Family = Literal["paper", "ensemble", "kalman", "fleet"]
Part = Literal["all", "examples", "experiment-1", "experiment-2", "ngsim-benchmark"]


@dataclass(frozen=True)
class Kind:
    family: Family
    baseline: str | None  # the same method without external data; None if this is that one
    colour: str  # Okabe and Ito's and Tol's palettes, which colour-blind readers can tell apart


PREDICTORS = {
    "local": Kind("paper", None, "#E69F00"),
    "cofilter": Kind("paper", "local", "#D55E00"),
    "local-ensemble": Kind("ensemble", None, "#999933"),
    "cofilter-ensemble": Kind("ensemble", "local-ensemble", "#882255"),
    "kalman-local": Kind("kalman", None, "#999999"),
    "kalman": Kind("kalman", "kalman-local", "#CC79A7"),
    "kalman-bias": Kind("kalman", "kalman-local", "#332288"),
    "fleet-local": Kind("fleet", None, "#56B4E9"),
    "fleet": Kind("fleet", "fleet-local", "#0072B2"),
    "fleet-leader": Kind("fleet", "fleet-local", "#009E73"),
}


@dataclass(frozen=True)
class Variant:
    """One predictor at one delay, and at one beta where it has one."""

    predictor: str
    delay: int | None = None
    beta: float | None = None

    @property
    def family(self) -> Family:
        return PREDICTORS[self.predictor].family

    @property
    def baseline(self) -> "Variant | None":
        name = PREDICTORS[self.predictor].baseline
        return None if name is None else Variant(name, None, self.beta)

    @property
    def name(self) -> str:
        """Such as ``fleet-d1`` or ``cofilter-d3-beta2``."""
        delay = "" if self.delay is None else f"-d{self.delay}"
        return self.predictor + delay + ("" if self.beta in (None, 1) else f"-beta{self.beta:g}")
