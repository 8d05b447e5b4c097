"""A run's page and its vehicles' pages."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter import progress
from cofilter.catalog import Variant
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import Run, plan_of, rows_of
from cofilter.reports import answer
from cofilter.reports.document import Document, Picture, Table, shown
from cofilter.reports.run_figures import run_pictures
from cofilter.reports.vehicle_figures import vehicle_pictures
from cofilter.storage import atomic, digest, records, safe_name, write_text
from cofilter.tracks.store import describe

_MOST_LISTED = 50_000


def write_report(run: Run) -> None:
    """The page embeds everything, because MLflow's viewer follows no relative link."""
    vehicles = _Vehicles(run)
    notable = vehicles.notable()
    pages = dict(vehicles.pages(list(notable.values())))
    for track_id, document in pages.items():
        write_text(vehicle_path(run, track_id), document.html())
    page = answer.overview(run)
    page.pictures = [*run_pictures(run), pages[notable["Median"]].pictures[0]]
    write_pictures(run.folder, page.pictures)
    manifest, settings = run.about["data"], run.about["settings"]
    used = [[key, str(value)] for key, value in settings.items() if value not in (None, {}, [])]
    used += [[source["name"], f"SHA-256 {source['sha256']}"] for source in manifest["sources"]]
    html = page.html(
        "run.html",
        details=[
            answer.all_metrics(run),
            Table("Settings and sources", ["name", "value"], used, 2),
        ],
        data=describe(manifest) + answer.credit(manifest),
        notable={role: pages[track_id] for role, track_id in notable.items()},
        ranked_by=answer.label(vehicles.focus),
        listing=vehicles.listing(),
        version=run.about["version"],
    )
    write_text(run.report, html)


def write_vehicle_pages(run: Run, track_ids: list[str] | None) -> list[Path]:
    """Of these tracks, or of all that were scored."""
    vehicles, paths = _Vehicles(run), []
    track_ids = track_ids or vehicles.rmse.index.tolist()
    with progress.stage("Drawing vehicles", len(track_ids)) as advance:
        for track_id, document in vehicles.pages(track_ids):
            paths.append(vehicle_path(run, track_id))
            write_text(paths[-1], document.html())
            advance(1)
    return paths


def write_pictures(folder: Path, pictures: list[Picture]) -> None:
    for picture in pictures:
        with atomic(folder / "figures" / f"{picture.name}.png") as draft:
            draft.write_bytes(picture.png)


def vehicle_path(run: Run, track_id: str) -> Path:
    return run.folder / "vehicles" / f"{safe_name(track_id)}-{digest(track_id)[:6]}.html"


def median_vehicle(run: Run) -> str:
    return _Vehicles(run).notable()["Median"]


class _Vehicles:
    def __init__(self, run: Run) -> None:
        self.run, self.plan, self.focus = run, plan_of(run), answer.focus(run)
        self.variants = answer.at_shortest_delay(run)
        horizons = run.summary.horizon_s
        self.horizons = sorted({horizons.min(), horizons.max()})
        self.by_horizon = {}
        for horizon in self.horizons:
            scores = run.scores(horizon)
            columns = {
                v.name: rows_of(scores, v).set_index("track_id").rmse_m for v in self.variants
            }
            self.by_horizon[horizon] = pd.DataFrame(columns).sort_index()
        self.rmse = self.by_horizon[self.horizons[0]]
        self.tracks = self.plan.store.index.set_index("track_id")

    def notable(self) -> dict[str, str]:
        """By RMSE. Among tracks of at least half the median length, since short ones are luck."""
        lengths = self.tracks["rows"][self.rmse.index]
        ranked = self.rmse[self.focus.name][lengths >= lengths.median() / 2].sort_values(
            kind="stable"
        )
        return {
            "Best": ranked.index[0],
            "Median": ranked.index[len(ranked) // 2],
            "Worst": ranked.index[-1],
        }

    def pages(self, track_ids: list[str]) -> Iterator[tuple[str, Document]]:
        for track in replays(self.plan, track_ids):
            name = track.track_id
            title = f"Vehicle {self.tracks.vehicle_id[name]}: {name}"
            pictures = vehicle_pictures(track, self._drawn())
            notes = answer.credit(self.run.about["data"])
            yield (
                name,
                Document(title, [self._verdict(name)], [self._scores(name)], pictures, notes),
            )

    def _verdict(self, track_id: str) -> str:
        kind = "simulated track" if self.run.about["data"]["simulated"] else "track"
        steps, rmse = self.tracks["rows"][track_id], self.rmse[self.focus.name]
        return (
            f"A {kind} of {steps:,} steps ({self.plan.seconds(steps):g} s). One step ahead, "
            f"{answer.label(self.focus)} has an RMSE of {rmse[track_id]:.3f} m here; "
            f"{(rmse < rmse[track_id]).sum():,} of the {len(rmse):,} tracks have a lower one."
        )

    def listing(self) -> dict[str, Any]:
        table = self.rmse.head(_MOST_LISTED).add_suffix(" (m)").round(3)
        if self.focus.baseline:
            saved = 1 - self.rmse[self.focus.name] / self.rmse[self.focus.baseline.name]
            table[f"gain of {self.focus.name} (%)"] = (100 * saved).round(1)
        table.insert(0, "steps", self.tracks["rows"])
        table.insert(0, "vehicle", self.tracks.vehicle_id)
        table = table.rename_axis("track").reset_index()
        rows = [list(row.values()) for row in records(table)]
        return {"header": list(table), "rows": rows, "left_out": len(self.rmse) - len(rows)}

    def _drawn(self) -> list[Variant]:
        """The last, and so strongest, of each family: more lines would hide each other."""
        return list({variant.family: variant for variant in self.variants}.values())

    def _scores(self, track_id: str) -> Table:
        header, rows = ["predictor"], [[answer.label(variant)] for variant in self.variants]
        for horizon, rmse in self.by_horizon.items():
            header += [f"this vehicle, {horizon:g} s", f"all vehicles, {horizon:g} s"]
            for row, variant in zip(rows, self.variants, strict=True):
                pooled = self.run.by_horizon(variant).set_index("horizon_s").rmse_m.get(horizon)
                row += [shown(rmse[variant.name].get(track_id)), shown(pooled)]
        return Table("RMSE (m), against the whole fleet's", header, rows)
