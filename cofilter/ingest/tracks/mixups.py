"""Refuse a table whose rows would be taken for something that they are not."""

import shlex

import numpy as np
import pandas as pd

from cofilter.errors import InputError
from cofilter.ingest.tracks.columns import EXTRA, names_a_scene
from cofilter.ingest.tracks.degrees import look_like_degrees
from cofilter.ingest.tracks.spill import Spilled

_OFTEN, _FEWEST_CHANGES, _MOSTLY = 0.02, 3, 0.8


def check_scenes(table: Spilled, rows: pd.DataFrame) -> None:
    """One id in several places at once is of several scenes, if another column tells them apart."""
    _check_unused_scenes(table, rows)
    instant = [name for name in ("site", "recording", "id", "time") if name in rows]
    instant += [] if "time" in rows else ["frame"]
    rows = rows.drop_duplicates([*instant, "x", "y"])
    clashes = rows.duplicated(instant).mean()
    if clashes <= _OFTEN:
        return
    role = "recording" if "id" in table.written else "id"
    others = _extras(table, rows).nunique().sort_values(kind="stable")
    for name in others.index[others < len(rows) / 2]:
        if rows.duplicated([*instant, name]).mean() < 0.1 * clashes:
            whose = "each id is used again" if role == "recording" else "there are several vehicles"
            flag = _flag(role, table, name)
            if role == "recording" and _smooth_share(rows, name) > _MOSTLY:
                if _smooth_share(rows.assign(recording=rows[name]), "id") < _MOSTLY / 2:
                    raise _no_id(table, name)
                flag += f", or if that is the vehicles' id, --column {_flag('id', table, name)}"
            raise InputError(
                f"In {table.label}, {whose} under the column {table.written[name]}. Add "
                f"--column {flag}."
            )
    if role == "id":
        raise InputError(
            f"{table.label} has several positions at one time, and no column of ids. Name it with "
            "--column id=NAME."
        )


def _extras(table: Spilled, rows: pd.DataFrame) -> pd.DataFrame:
    """The file's columns that have no role."""
    return rows[[name for name in rows if name.startswith(EXTRA) and name in table.written]]


def _flag(role: str, table: Spilled, name: str) -> str:
    return shlex.quote(f"{role}={table.written[name]}")


def _check_unused_scenes(table: Spilled, rows: pd.DataFrame) -> None:
    """Vehicles of different runs must not be taken for each other's neighbours."""
    known = [name for name in ("site", "recording") if name in rows]
    for name in (n for n in _extras(table, rows) if names_a_scene(table.written[n])):
        scenes = len(rows[known].drop_duplicates()) if known else 1
        if len(rows[[*known, name]].drop_duplicates()) > scenes:
            free = [role for role in ("recording", "site") if role not in known]
            cure = (
                f"Add --column {_flag(free[0], table, name)}"
                if free
                else f"Join it with {table.written['recording']} into one column"
            )
            raise InputError(
                f"In {table.label}, {table.written[name]} looks like a run or a recording. {cure}, "
                "or rename it if its vehicles shared one road at one time."
            )


def _smooth_share(rows: pd.DataFrame, vehicle: str | None) -> float:
    """The share of rows that go on as their vehicle went, if this column tells vehicles apart."""
    clock = "time" if "time" in rows else "frame"
    whose = [name for name in ("site", "recording", vehicle) if name in rows]
    rows = rows.drop_duplicates([*whose, clock, "x", "y"])
    who = rows.groupby(whose, observed=True, dropna=False).ngroup() if whose else 0
    steps = rows[[clock, "x", "y"]].assign(who=who).sort_values(["who", clock]).diff()
    steps = steps.where((steps.who == 0) & (steps[clock] > 0))
    change = steps.diff()
    is_even = change[clock].abs() < 0.5 * steps[clock]
    return (is_even & (np.hypot(change.x, change.y) <= 0.5 * np.hypot(steps.x, steps.y))).mean()


def check_id(table: Spilled, rows: pd.DataFrame, is_guessed: bool) -> None:
    """Refuse an id under which the rows make no paths, if they make some without it."""
    if (own := _smooth_share(rows, "id")) < _MOSTLY / 2:
        for name in (None, *_extras(table, rows)):
            if _smooth_share(rows, name) > max(_MOSTLY, 2 * own):
                raise _no_id(table, name)
    if is_guessed:
        _check_changes(table, rows)


def _no_id(table: Spilled, better: str | None) -> InputError:
    path = f"the path of each {table.written[better]}" if better else "one vehicle's path"
    cure = (
        f"Add --column {_flag('id', table, better)}"
        if better
        else "Rename or remove that column, or name the right one with --column id=NAME"
    )
    return InputError(
        f"In {table.label}, {table.written['id']} changes along what looks like {path}, so it is "
        f"no vehicle's id. {cure}."
    )


def _check_changes(table: Spilled, rows: pd.DataFrame) -> None:
    """An id that keeps changing along one smooth path is of something else, such as a target."""
    clock = "time" if "time" in rows else "frame"
    rows = rows.sort_values([clock, "id"]).drop_duplicates([clock, "x", "y"])
    steps = rows[["id", clock, "x", "y"]].diff()[1:]
    if (steps[clock] == 0).mean() > _OFTEN:
        return
    changes, moves = steps.id != 0, np.hypot(steps.x, steps.y)
    is_smooth = (steps[clock] < 1.5 * steps[clock].median()) & (moves <= 2 * moves.quantile(0.9))
    if (changes & is_smooth).sum() >= max(_FEWEST_CHANGES, 0.5 * changes.sum()):
        raise _no_id(table, None)


def check_not_degrees(table: Spilled, pairs: pd.DataFrame) -> None:
    """`pairs` comes from `read_clock`."""
    speeds = (np.hypot(pairs.d_x, pairs.d_y) / pairs.d_t).to_numpy()
    if "x" in table.written and look_like_degrees(pairs[["x", "y"]].to_numpy(), speeds):
        lon, lat = ("y", "x") if pairs.y.abs().max() > 90 else ("x", "y")
        flags = (_flag(r, table, n) for r, n in (("lat", lat), ("lon", lon)))
        raise InputError(
            f"The positions in {table.label} look like degrees. In place of x and y, give "
            f"--column {' --column '.join(flags)}, or those the other way round."
        )
