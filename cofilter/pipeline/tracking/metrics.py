"""A run's scores as MLflow's points."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from cofilter.catalog import Variant
from cofilter.evaluation.metrics import METRICS
from cofilter.evaluation.mode_metrics import MODE_METRICS
from cofilter.evaluation.outcomes import at_shortest_delay, focus
from cofilter.evaluation.results import Run
from cofilter.reports.conflicts import warner
from cofilter.reports.study import Point, curve_name
from cofilter.support.storage import records

_BY_HORIZON = (*METRICS, "gain", "coverage_90", "region_area_m2", *MODE_METRICS)
_BY_SITUATION = ("rmse_m", "gain", "gain_low", "gain_high", "coverage_90", "forecasts")
_NOT_METRICS = ("predictor", "delay", "beta", "horizon_s", "forecasts", "inputs")
_OF_WARNINGS = (
    "conflicts",
    "warned_conflicts",
    "lead_s",
    *(
        name + end
        for name in ("warned", "false_alarms_per_hour", "false_alarms_saved")
        for end in ("", "_low", "_high")
    ),
)
_NO_GAIN = dict.fromkeys(("gain", "gain_low", "gain_high", "share_gaining"), 0.0)
Rows = dict[Variant, list[dict[str, Any]]]


class Metrics:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._summary, self._situations = (
            _by_variant(run.about[k]) for k in ("summary", "situations")
        )
        self._warnings = _by_variant(run.about["conflicts"])
        self._horizons = sorted({row["horizon_s"] for row in run.about["summary"]})
        self._seen = sorted({row["situation"] for row in run.about["situations"]})

    def of_parent(self) -> list[Point]:
        """The answer, each predictor's curves, and the estimated sensors beside the true ones."""
        far = f"_at_{self._horizons[-1]:g}s"
        wanted = {name + ahead for name in ("rmse_m", "gain") for ahead in ("", far)}
        points = [point for point in self.of(focus(self._run)) if point[0] in wanted]
        for variant in at_shortest_delay(self._run):
            (delays, horizons), looks_far = self._curves(variant), len(self._summary[variant]) > 1
            points += [
                (f"{n}/{variant.predictor}", v, at) for n, v, at in delays if variant.baseline
            ]
            if variant == focus(self._run):  # One name for all runs, whatever their delays.
                points += [("gain_by_delay", gain, delay) for _, gain, delay in delays]
            points += [(f"{n}/{variant.name}", v, at) for n, v, at in horizons if looks_far]
        if self._warnings:
            points += [p for p in self.of(warner(self._run)) if p[0].startswith("conflicts/")]
        for row in self._run.about["externals"]:
            name = f"externals/{row['name']}/messages_per_s"
            points += [(name, row["messages_per_s"], 0)] * (row["messages_per_s"] is not None)
        for row in records(self._run.sensors_in_brief()):
            points += [
                (f"sensors/{row['sensor']}/{row['axis']}/{name}", value, 0)
                for name, value in row.items()
                if name.endswith(("_var", "_s")) and value is not None
            ]
        return points

    def of(self, variant: Variant) -> list[Point]:
        """The same names for every variant, so that they compare. NaN where one does not apply."""
        own = {} if variant.baseline else _NO_GAIN
        rows = {row["horizon_s"]: row | own for row in self._summary[variant]}
        found = {name: v for name, v in rows[self._horizons[0]].items() if name not in _NOT_METRICS}
        for seconds in self._horizons[1:]:
            found |= {
                f"{name}_at_{seconds:g}s": rows.get(seconds, {}).get(name) for name in _BY_HORIZON
            }
        far_s = self._horizons[-1]
        far = {
            row["situation"]: row | own
            for row in self._situations[variant]
            if row["horizon_s"] == far_s
        }
        for situation in self._seen:
            prefix = f"situations/{situation.replace(' ', '_')}"
            found |= {
                f"{prefix}/{n}_at_{far_s:g}s": far.get(situation, {}).get(n) for n in _BY_SITUATION
            }
        warnings = self._warnings.get(variant, [{}])[0]
        found |= {f"conflicts/{n}": warnings.get(n) for n in _OF_WARNINGS if self._warnings}
        points = [(name, _number(value), 0) for name, value in found.items()]
        return points + [point for curve in self._curves(variant) for point in curve]

    def _curves(self, variant: Variant) -> tuple[list[Point], list[Point]]:
        """Series whose step is the delay or the horizon, which MLflow draws as line charts."""
        delays = self._run.experiment.delays_of(variant.method)
        step_s = self._run.about["data"]["step_s"]
        gains = [
            _number(self._summary[replace(variant, delay=d)][0]["gain"])
            if variant.baseline
            else 0.0
            for d in delays
        ]
        by_delay = curve_name("gain_by_delay", f"{delays[-1] * step_s:g}s")
        by_horizon = curve_name("rmse_m_by_horizon", f"{self._horizons[-1]:g}s")
        errors = {row["horizon_s"]: row["rmse_m"] for row in self._summary[variant]}
        return [(by_delay, gain, d) for gain, d in zip(gains, delays, strict=True)], [
            (by_horizon, _number(errors.get(seconds)), round(seconds / step_s))
            for seconds in self._horizons
        ]


def _by_variant(rows: list[dict[str, Any]]) -> Rows:
    found: Rows = defaultdict(list)
    for row in rows:
        found[Variant(row["predictor"], row["delay"], row["beta"])].append(row)
    return found


def _number(value: float | None) -> float:
    return math.nan if value is None else value
