"""A log's columns, in metres and seconds."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.predictors.fleet.grid import Samples
from cofilter.settings import PredictSettings, ReadSettings
from cofilter.tables.named import Wanted, read_named
from cofilter.tables.schema import loose
from cofilter.tracks.degrees import Projection, coordinate_in_name
from cofilter.tracks.time_scale import TimeScale, judge_unit


@dataclass
class Log:
    rows: pd.DataFrame  # as read
    external_rows: pd.DataFrame  # the same table, unless there is an external file
    settings: PredictSettings
    notes: list[str] = field(default_factory=list)
    projection: Projection | None = None
    scale: TimeScale = field(default_factory=TimeScale)

    def series(self, rows: pd.DataFrame) -> np.ndarray:
        """A number for each group, which does not depend on the order of the rows."""
        if not self.settings.group:
            return np.zeros(len(rows), dtype=np.int64)
        names = pd.Index(self.rows[self.settings.group].unique()).sort_values()
        return names.get_indexer(rows[self.settings.group])

    def values(self, rows: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
        """Degrees come out as metres east and north."""
        if self.projection is None:
            return rows[list(names)].to_numpy(float)
        return self.projection.metres(*(rows[name].to_numpy(float) for name in self.lat_lon(names)))

    def columns(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Positions like `values`, back under the local sensor's names and in its unit."""
        local = self.settings.local
        if self.projection is None:
            return dict(zip(local, positions.T, strict=True))
        found = dict(zip(self.lat_lon(local), self.projection.degrees(positions), strict=True))
        return {name: found[name] for name in local}

    def lat_lon(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """By their names, where x is the longitude; else by their range, and else as given."""
        first, last = (
            coordinate_in_name(n) or {"x": "lon", "y": "lat"}.get(loose(n)[-1:]) for n in names
        )
        if first != last:
            return names[::-1] if first == "lon" or last == "lat" else names
        rows = self.rows if names[0] in self.rows else self.external_rows
        return names[::-1] if rows[names[0]].abs().max() > 90 else names

    def seconds(self, rows: pd.DataFrame, name: str | None = None) -> np.ndarray:
        return self.scale.ms(rows[name or self.settings.time].to_numpy(float)) / 1000

    def samples(self, rows: pd.DataFrame, names: tuple[str, ...]) -> Samples:
        """Whole positions in order of time, each once. They arrive when they are measured."""
        values, time_s = self.values(rows, names), self.seconds(rows)
        arrival_s = time_s
        if self.settings.arrival and names == self.settings.external:
            arrival_s = self.seconds(rows, self.settings.arrival)
        table = np.column_stack([self.series(rows), time_s, arrival_s, values])
        table = np.unique(table[~np.isnan(table).any(axis=1) & (table[:, 0] >= 0)], axis=0)
        return Samples(table[:, 0].astype(np.int64), table[:, 1], table[:, 3:], table[:, 2])


def read_log(path: Path, settings: PredictSettings) -> Log:
    how = ReadSettings(
        encoding=settings.encoding, decimal=settings.decimal, date_order=settings.date_order
    )
    shared = {settings.group: Wanted("Give --group one of", "text", True)} if settings.group else {}
    shared |= {settings.time: Wanted("Give --time one of", "time", True)} if settings.time else {}
    own = dict.fromkeys(settings.local, Wanted("Give --local one of"))
    own |= dict.fromkeys(settings.truth or (), Wanted("Give --truth one of"))
    other = dict.fromkeys(settings.external, Wanted("Give --external one of"))
    other |= {settings.arrival: Wanted("Give --arrival one of", "time")} if settings.arrival else {}
    if settings.external_file:
        rows, notes = read_named(path, shared | own, how)
        external_rows, more = read_named(settings.external_file, shared | other, how)
        log = Log(rows, external_rows, settings, notes + more)
        if strangers := int((log.series(external_rows) < 0).sum()):
            log.notes.append(
                f"Left out {strangers:,} external row(s) whose {settings.group} is not in "
                f"{path.name}."
            )
    else:
        rows, notes = read_named(path, shared | own | other, how)
        log = Log(rows, rows, settings, notes)
    if rows[list(settings.local)].isna().any(axis=1).all():
        raise InputError(f"{path} has no whole local sample. Check --local.")
    if settings.arrival and log.external_rows[settings.arrival].isna().all():
        raise InputError(f"{settings.arrival} is empty. Check --arrival, or give --delay instead.")
    _find_degrees(log)
    if settings.time:
        _find_time_unit(log, settings.time)
    return log


def _find_degrees(log: Log) -> None:
    settings = log.settings
    pairs = [settings.local, settings.external, *filter(None, [settings.truth])]
    named = all(
        sorted(coordinate_in_name(name) or "" for name in pair) == ["lat", "lon"]
        for pair in pairs[:2]
    )
    # Lateral and longitudinal metres are abbreviated alike, and move far more from row to row.
    if named and not settings.degrees:
        named = bool((log.rows[list(settings.local)].dropna().agg(np.ptp) < 5).all())
    if not (settings.degrees or named):
        return
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("--degrees needs two columns for each sensor: its latitude and longitude.")
    lat, lon = log.lat_lon(settings.local)
    log.projection = Projection.near(log.rows[lat].to_numpy(), log.rows[lon].to_numpy())
    log.notes.append(f"{lat} is read as the latitude, and {lon} as the longitude.")


def _find_time_unit(log: Log, name: str) -> None:
    settings, rows = log.settings, log.rows.dropna(subset=list(log.settings.local))
    order = np.lexsort((rows[name], log.series(rows)))
    values, positions = rows[name].to_numpy(float)[order], log.values(rows, settings.local)[order]
    later = (np.diff(values) > 0) & (np.diff(log.series(rows)[order]) == 0)
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=1)[later]
    is_written = name in log.rows.attrs["written_times"]
    unit = (
        "s"
        if is_written
        else settings.time_unit or judge_unit(name, values, np.diff(values)[later], moves)
    )
    if unit != "s" and not settings.time_unit:
        log.notes.append(f"By its name or its steps, {name} is in {unit}; --time-unit overrides.")
    of_day = TimeScale(unit).ms(values) / 3.6e6
    wraps = (is_written or unit.startswith("hh")) and of_day.min() < 1 and 23 < of_day.max() < 24
    log.scale = TimeScale(unit, wraps=bool(wraps))
