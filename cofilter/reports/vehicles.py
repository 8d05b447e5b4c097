"""A run's vehicles: their table, and the compact data from which a browser draws each one."""

import base64
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cofilter.evaluation.outcomes import at_shortest_delay, focus
from cofilter.evaluation.replay import Replay, replays
from cofilter.evaluation.results import Run, errors_by_track, plan_of
from cofilter.forecast import mapped, rows_last, rows_of_forecast
from cofilter.ingest.tracks.store import TrackStore, marks_of
from cofilter.reports import answer
from cofilter.reports.conflicts import closest
from cofilter.reports.documents.document import shown
from cofilter.support.storage import digest, records, safe_name

MOST_ROWS, MOST_TRACKS, MOST_LISTED = 160_000, 800, 50_000
_WORST = 12
_UNIT_M, _NONE = 0.01, 2**32 - 1
# These arrays are drawn at a scale of tens of metres, and most of a page's size is theirs.
_COARSE_M = {
    "ahead": 0.05,
    "region": 0.1,
    "modes": 0.5,
    "senders": 0.5,
    "leaders": 0.1,
    "heading": 0.02,
}
_ROAD_CELL_M, _ROAD_POINTS = 1.5, 6000


def page_name(track_id: str) -> str:
    return f"{safe_name(track_id)}-{digest(track_id)[:6]}.html"


def vehicle_path(run: Run, track_id: str) -> Path:
    return run.folder / "vehicles" / page_name(track_id)


class Vehicles:
    def __init__(self, run: Run) -> None:
        self.run, self.focus = run, focus(run)
        self.variants = at_shortest_delay(run)
        wanted = {*answer.headliners(run), self.focus.baseline}
        self.drawn = [variant for variant in self.variants if variant in wanted]
        self.plan = replace(plan_of(run), variants=tuple(self.drawn))
        self._errors = errors_by_track(run, self.drawn)
        self.by_horizon = {s: self._errors[s] for s in (min(self._errors), max(self._errors))}
        self.rmse = next(iter(self.by_horizon.values()))
        self.tracks = self.plan.store.index.set_index("track_id").loc[self.rmse.index]
        self._places = pd.Series(self.plan.store.index.index, self.plan.store.index.track_id)
        self._rank = self.rmse[self.focus.name].rank(method="min") - 1
        self._stride = self.plan.steps_in(0.5)

    def notable(self) -> dict[str, str]:
        """By RMSE. Among tracks of at least half the median length, since short ones are luck."""
        lengths = self.tracks["rows"]
        ranked = self.rmse[self.focus.name][lengths >= lengths.median() / 2].sort_values(
            kind="stable"
        )
        return {
            "Best": ranked.index[0],
            "Median": ranked.index[len(ranked) // 2],
            "Worst": ranked.index[-1],
        }

    def selection(self) -> list[str]:
        """All if they fit. Otherwise the notable and the worst ones, and the middle of the largest
        recording.
        """
        tracks = self.tracks
        if len(tracks) <= MOST_TRACKS and tracks["rows"].sum() <= MOST_ROWS:
            return tracks.index.tolist()
        site, recording = tracks.groupby(["site", "recording"])["rows"].sum().idxmax()
        own = tracks[(tracks.site == site) & (tracks.recording == recording)]
        nearest = (own.start_s - own.start_s.median()).abs().sort_values(kind="stable").index
        first = pd.Index([*self.notable().values(), *self._worst()]).unique()
        wanted = first.append([self._in_conflict(), nearest]).unique()[:MOST_TRACKS]
        fits = tracks["rows"][wanted].clip(upper=MOST_ROWS // 4).cumsum() <= MOST_ROWS
        return wanted[fits | wanted.isin(first)].tolist()

    def _worst(self) -> list[str]:
        """The very worst at every horizon come first, and then the next."""
        each = (
            own[self.focus.name].dropna().nlargest(_WORST).index for own in self._errors.values()
        )
        return [name for names in zip_longest(*each) for name in names if name]

    def _in_conflict(self) -> pd.Index:
        if not self.run.about["conflicts"]:
            return self.tracks.index[:0]
        return pd.Index(
            closest(self.run.conflict_events())[["track_a", "track_b"]].to_numpy().ravel()
        )

    def back_to_map(self, track_id: str) -> np.ndarray:
        """The matrix that takes a track's axes to the file's."""
        store = self.plan.store
        return np.eye(2) if store.road == "any" else store.turns[self._places[track_id]].T

    def _roads(self) -> dict[str, list[list[float]]]:
        """By site, places on the file's axes at which vehicles drove."""
        store = TrackStore(self.plan.store.folder)
        found = {}
        for site, own in store.index.groupby("site"):
            tracks = store.tracks_in(partition := own.partition.mode()[0])
            places = store.positions(partition)[:, np.repeat(tracks.site == site, tracks["rows"])]
            cells = np.unique(np.rint((places[0] + 1j * places[1]) / _ROAD_CELL_M)) * _ROAD_CELL_M
            cells = np.random.default_rng(0).permutation(cells)[
                : _ROAD_POINTS // len(store.manifest["sites"]) + 1
            ]
            found[str(site)] = [cells.real.tolist(), cells.imag.tolist()]
        return found

    def replays(self, track_ids: list[str]) -> Iterator[Replay]:
        return replays(self.plan, track_ids, with_modes=(self.focus, self.drawn[-1]))

    def shared(self) -> dict[str, Any]:
        """What the drawing of every vehicle needs."""
        plan = self.plan
        pooled = [self.run.by_horizon(v).set_index("horizon_s").rmse_m for v in self.drawn]
        return {
            "step": plan.store.step_s,
            "stride": self._stride,
            "focus": self.drawn.index(self.focus),
            "roads": self._roads(),
            "turns": plan.store.road == "any",
            "warmup": plan.experiment.warmup,
            "horizons": plan.horizon_steps,
            "delay": self.focus.delay,
            "scored": list(self.by_horizon),
            "predictors": [
                {
                    "name": variant.predictor,
                    "about": variant.method.summary,
                    "colour": variant.method.colour,
                    "on": variant == self.focus or variant == self.drawn[-1],
                    "all": [shown(rmse.get(horizon)) for horizon in self.by_horizon],
                }
                for variant, rmse in zip(self.drawn, pooled, strict=True)
            ],
        }

    def packed(self, track: Replay, most_steps: int | None = None) -> dict[str, Any]:
        """Arrays as offsets from the recorded position, which is itself stored as steps."""
        name, cut = track.track_id, slice(most_steps)
        truth, every = track.truth[:, cut], slice(0, most_steps, self._stride)
        ahead = np.minimum(
            np.arange(len(track.time_s))[every] + np.array(track.horizon_steps)[:, None],
            truth.shape[1] - 1,
        )
        moves = np.diff(np.rint((truth - truth[:, :1]) / _UNIT_M), axis=1, prepend=0) * _UNIT_M
        arrays = {
            "moves": moves,
            "local": track.local[:, cut] - truth,
            "external": track.external[:, cut] - truth,
            "leaders": track.leaders[..., cut] - truth[-track.leaders.shape[1] :],
            "senders": track.senders[..., every] - truth[:, :: self._stride],
        }
        for number, variant in enumerate(self.drawn):
            forecast = mapped(rows_of_forecast(track.forecasts[variant], every), rows_last)
            made = forecast.positions
            arrays[f"next{number}"] = track.one_step(variant)[:, cut] - truth
            arrays[f"ahead{number}"] = made - truth[:, ahead[: len(made)]].swapaxes(0, 1)
            if forecast.semi_axes is not None:
                arrays[f"region{number}"] = forecast.semi_axes
            if forecast.headings is not None:
                arrays[f"heading{number}"] = forecast.headings
            if branches := track.with_modes.get(variant):
                arrays[f"modes{number}"] = rows_last(branches.means[: made.shape[-1]]) - made
                arrays[f"weights{number}"] = rows_last(branches.weights[: made.shape[-1]])
        units = {key: _COARSE_M.get(key.rstrip("0123456789"), _UNIT_M) for key in arrays}
        own = self.drawn.index(self.focus)
        far = np.where(ahead[-1] < truth.shape[1] - 1, np.hypot(*arrays[f"ahead{own}"][-1]), 0)
        worst_steps = {
            "worst": np.nan_to_num(far).argmax() * self._stride,
            "worst-step": np.nan_to_num(np.hypot(*arrays[f"next{own}"])).argmax() - 1,
        }
        kind = " ".join([*marks_of(self.run.about["data"]), "track"])
        steps, count = len(track.time_s), len(self.rmse)
        verdict = (
            f"One {kind} of {steps:,} steps ({self.plan.seconds(np.array(steps)):g} s). One step "
            f"ahead, {self.focus.predictor} has an RMSE of {self.rmse[self.focus.name][name]:.3f} "
            f"m here; {self._rank[name]:,.0f} of the {count:,} tracks have a lower one."
        )
        return {
            "title": f"Vehicle {self.tracks.vehicle_id[name]}: {name}",
            "verdict": verdict
            + (f" Its first {truth.shape[1]:,} steps are drawn." if truth.shape[1] < steps else ""),
            "scores": [
                [shown(t[v.name].get(name)) for t in self.by_horizon.values()] for v in self.drawn
            ],
            "worst": {key: float(step * track.step_s) for key, step in worst_steps.items()},
            "start": truth[:, 0].tolist(),
            "site": self.tracks.site[name],
            "begins": round(float(self.tracks.start_s[name]), 3),
            "toMap": self.back_to_map(name).round(6).tolist(),
            "shapes": [
                [n, v.size // v.shape[-1], v.shape[-1], units[n]] for n, v in arrays.items()
            ],
            "data": _compressed(np.concatenate([v.ravel() / units[n] for n, v in arrays.items()])),
        }

    def listing(self, embedded: list[str]) -> dict[str, Any]:
        listed = pd.Index(embedded).append(self.rmse.index).unique()[:MOST_LISTED].sort_values()
        rmse = self.rmse.loc[listed]
        table = rmse.add_suffix(" (m)").round(3)
        if self.focus.baseline:
            saved = 1 - rmse[self.focus.name] / rmse[self.focus.baseline.name]
            table[f"gain of {self.focus.name} (%)"] = (100 * saved).round(1)
        for seconds, far in list(self.by_horizon.items())[1:]:
            table[f"{self.focus.name}, {seconds:g} s ahead (m)"] = far[self.focus.name].round(3)
        table.insert(0, "steps", self.tracks["rows"])
        table.insert(0, "vehicle", self.tracks.vehicle_id)
        table = table.rename_axis("track").reset_index()
        written = {path.name for path in self.run.folder.glob("vehicles/*.html")}
        others = listed.difference(embedded) if written else ()
        return {
            "header": list(table),
            "rows": [list(row.values()) for row in records(table)],
            "left_out": len(self.rmse) - len(table),
            "files": {name: page for name in others if (page := page_name(name)) in written},
        }


def _compressed(values: np.ndarray) -> str:
    """Signs go into the lowest bit, and like bytes together, so that small numbers pack well."""
    units = np.rint(np.clip(np.nan_to_num(values), -1e9, 1e9)).astype(np.int64)
    words = np.where(np.isnan(values), _NONE, (units << 1) ^ (units >> 63)).astype("<u4")
    planes = words.view(np.uint8).reshape(-1, 4).T.tobytes()
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(planes) + packer.flush()).decode()
