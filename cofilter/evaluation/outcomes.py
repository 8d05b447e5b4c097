"""A finished run's description and its pooled scores, which one small file holds."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.catalog import SENSOR_COLUMNS, Method, Variant
from cofilter.evaluation.migrations import upgraded
from cofilter.experiment import Experiment
from cofilter.support.storage import read_json
from cofilter.workspace import RUN_FILE


@dataclass(frozen=True)
class Outcomes:
    folder: Path

    @cached_property
    def about(self) -> dict[str, Any]:
        """Name, settings, notes, the data's manifest and the summary, as plain values."""
        return upgraded(read_json(self.folder / RUN_FILE))

    @cached_property
    def experiment(self) -> Experiment:
        """What was run: each sensor, and the other settings, with nothing left open."""
        return Experiment(**self.about["experiment"])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Pooled scores: one row for each predictor, delay and horizon."""
        return _table(self.about["summary"])

    @cached_property
    def situations(self) -> pd.DataFrame:
        """The main scores again, by what the vehicle was doing when the forecast was made."""
        return _table(self.about["situations"])

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """With --conflicts, each predictor and delay as a collision warning.

        Of the recorded `conflicts` it has `warned` of this share, by a median of `lead_s`, and it
        gives `false_alarms_per_hour` of driving. docs/warnings.md has the other columns.
        """
        return _table(self.about["conflicts"])

    @cached_property
    def sensors(self) -> pd.DataFrame:
        """Each sensor's error as the predictors that estimate it found it, beside the true one."""
        sensing = self.experiment.sensing
        told = {one.name: one.errors for one in (sensing.local, *sensing.externals)}
        rows = [dict(row) for row in self.about["sensors"]]
        for row in rows:
            own = told.get(row["sensor"], {})
            row |= {f"true_{name}": own.get(name) for name in SENSOR_COLUMNS}
            row["true_drift_time_s"] = row["true_drift_time_s"] if row["true_drift_var"] else None
        return _table(rows)

    @cached_property
    def externals(self) -> pd.DataFrame:
        """Each external sensor's `name`, the share of rows that it has `seen`, and its `gain`.

        That is what the recommended predictor loses without it, one step ahead.
        """
        return pd.DataFrame(self.about["externals"]).drop(columns="places_m", errors="ignore")

    def sensors_in_brief(self) -> pd.DataFrame:
        """`sensors` of one predictor: the first that hears both."""
        found = self.sensors
        if len(found) and found.delay.notna().any():
            found = found[found.delay.notna()]
        return found.drop_duplicates(["sensor", "axis"])

    @property
    def variants(self) -> list[Variant]:
        """Each predictor, at each of its delays and betas."""
        rows = self.about["summary"]
        keys = dict.fromkeys((row["predictor"], row["delay"], row["beta"]) for row in rows)
        return [Variant(*key, self.methods[key[0]]) for key in keys]

    @cached_property
    def methods(self) -> dict[str, Method]:
        """What each predictor said of itself."""
        return {name: Method.from_json(said) for name, said in self.about["methods"].items()}

    def by_horizon(self, variant: Variant) -> pd.DataFrame:
        """One variant's rows of the summary."""
        return rows_of(self.summary, variant)


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    others = ["predictor", "forecasts", "modes", "situation", "tracks", "sensor", "axis", "inputs"]
    others += ["conflicts", "warned_conflicts", "false_alarms"]
    kinds = dict.fromkeys(table.columns.difference(others), float)
    return table.astype(kinds | {"delay": "Int64"}) if rows else table


def rows_of(table: pd.DataFrame, variant: Variant) -> pd.DataFrame:
    """A variant's rows of a summary or a table of scores."""
    delay = table.delay.isna() if variant.delay is None else table.delay.eq(variant.delay)
    beta = variant.beta is None or table.beta == variant.beta
    return table[delay.fillna(False) & beta & (table.predictor == variant.predictor)]


def focus(run: Outcomes) -> Variant:
    """The variant that speaks for the external sensor, at the shortest delay."""
    starved = run.about["starved"]

    def order(v: Variant) -> tuple[Any, ...]:
        return (
            not v.baseline or v.name in run.about["untrained"],
            len(v.method.hears) > 1,
            v.name in starved,
            v.method.rank,
        )

    return min(at_shortest_delay(run), key=order)


def at_shortest_delay(run: Outcomes) -> list[Variant]:
    """Each predictor once."""
    first: dict[str, Variant] = {}
    for variant in run.variants:
        first.setdefault(variant.predictor, variant)
    return list(first.values())


def by_time_key(variant: Variant) -> str:
    """Of its array (stretches, horizons, Squares) in a stored run."""
    return f"sums {variant.name}"
