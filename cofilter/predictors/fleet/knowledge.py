"""All that a fleet has learned: sums, which add up over any division of the data."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cofilter.errors import InputError
from cofilter.predictors.fleet import sensing
from cofilter.predictors.fleet.design import Design
from cofilter.predictors.fleet.identification import identify
from cofilter.support.storage import read_arrays, write_arrays


@dataclass
class Knowledge:
    sums: list[np.ndarray]  # of the regression, per axis
    scores: np.ndarray  # (H, kinds, bins)
    sensing: np.ndarray  # (m, *sensing.SHAPE)
    spreads: np.ndarray  # (H, kinds, m, 2)

    @classmethod
    def empty(cls, design: Design, axes: int) -> "Knowledge":
        horizons, (kinds, bins) = len(design.horizon_steps), design.calibration
        return cls(
            [np.zeros((horizons, n + 1, n + 1)) for n in design.widths(axes)],
            np.zeros((horizons, kinds, bins)),
            np.zeros((axes, *sensing.SHAPE)),
            np.zeros((horizons, kinds, axes, 2)),
        )

    @classmethod
    def from_format_1(
        cls, design: Design, sums: list[np.ndarray], scores: np.ndarray
    ) -> "Knowledge":
        """It had one kind of state, and nothing on the sensors."""
        return dataclasses.replace(cls.empty(design, len(sums)), sums=sums, scores=scores[:, None])

    def arrays(self) -> dict[str, np.ndarray]:
        named = {f"sums_{axis}": sums for axis, sums in enumerate(self.sums)}
        return named | {"scores": self.scores, "sensing": self.sensing, "spreads": self.spreads}


def noises_of(design: Design, sums: np.ndarray) -> np.ndarray:
    """From sensing sums with any leading axes, the fields of `Noise`: (..., m, fields)."""
    return identify(sums, design.step_s, design.trust == "external" and design.delay is not None)


def save_fleet(path: Path, design: Design, knowledge: Knowledge, about: dict[str, Any]) -> None:
    write_arrays(path, knowledge.arrays(), fleet=dataclasses.asdict(design), about=about)


def load_fleet(path: Path) -> tuple[Design, Knowledge, dict[str, Any]]:
    arrays, header = read_arrays(path)
    try:
        stored = header["fleet"]
        design = Design(**stored | {"horizon_steps": tuple(stored["horizon_steps"])})
        sums = [arrays[f"sums_{i}"] for i in range(sum(n.startswith("sums_") for n in arrays))]
        if "fused" in stored:
            known = Knowledge(sums, arrays["scores"], arrays["sensing"], arrays["spreads"])
        else:
            known = Knowledge.from_format_1(design, sums, arrays["scores"])
        expected = Knowledge.empty(design, len(sums)).arrays()
        found = known.arrays()
        if all(
            a.shape == found[n].shape and np.isfinite(found[n]).all() for n, a in expected.items()
        ):
            return design, known, header["about"]
    except (KeyError, TypeError, ValueError, IndexError):
        pass
    raise InputError(f"{path} is not a fleet model. Use a file from a run's models folder.")
