"""A run's page and its vehicles' pages."""

import shlex
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from cofilter.evaluation.replay import Replay
from cofilter.evaluation.results import Run, saved_model
from cofilter.ingest.tracks.store import credit, describe
from cofilter.reports import answer, details, track_figures
from cofilter.reports.documents.document import PLOTLY, Document, plotly_script
from cofilter.reports.run_figures import run_charts
from cofilter.reports.vehicles import MOST_ROWS, Vehicles, vehicle_path
from cofilter.support import progress
from cofilter.support.storage import atomic, write_text


def run_page(run: Run, vehicles: Vehicles, tracks: list[Replay]) -> Document:
    page, manifest = answer.overview(run), run.about["data"]
    median = {track.track_id: track for track in tracks}[vehicles.notable()["Median"]]
    site = Counter(vehicles.tracks.site[[track.track_id for track in tracks]]).most_common(1)[0][0]
    together = [track for track in tracks if vehicles.tracks.site[track.track_id] == site]
    best = min(vehicles.drawn, key=lambda v: (-len(own := run.by_horizon(v)), own.rmse_m.iloc[-1]))
    simulated = " (simulated)" if manifest["simulated"] and site != "simulated" else ""
    strongest = list({variant.family: variant for variant in vehicles.drawn}.values())
    charts, turns = run_charts(run), vehicles.plan.store.road == "any"
    saved = saved_model(run, [vehicles.focus, *run.variants]) if turns else None
    learned = [cells] if saved and len(cells := saved[1].paths()) else []
    page.charts = [
        *charts[:1],
        track_figures.time_space(together, best, best.predictor, site + simulated, turns),
        *(track_figures.learned_paths(cells, run.about["name"]) for cells in learned),
        *charts[1:],
        track_figures.trajectory(
            median, strongest, f"the median vehicle, {median.track_id}", turns
        ),
    ]
    if run.experiment.sensing.has_units and vehicles.focus.baseline:
        store = vehicles.plan.store
        back = store.turns[
            pd.Index(store.index.track_id).get_indexer([t.track_id for t in together])
        ]
        back = np.tile(np.eye(2), (len(back), 1, 1)) if turns else back.swapaxes(1, 2)
        sensors = run.about["externals"]
        page.charts.insert(
            0, track_figures.gain_by_place(together, back, vehicles.focus, sensors, site)
        )
    page.details = [
        *details.run_details(run),
        *details.weight_tables(run),
        details.settings_table(run),
    ]
    return page


def write_report(run: Run) -> None:
    """The page embeds everything, because MLflow's viewer follows no relative link."""
    vehicles, folder = Vehicles(run), run.folder
    tracks = list(vehicles.replays(vehicles.selection()))
    page, manifest = run_page(run, vehicles, tracks), run.about["data"]
    write_pictures(run.folder, page)
    longest = MOST_ROWS // 4 if sum(len(track.time_s) for track in tracks) > MOST_ROWS else None
    html = page.html(
        "run.html",
        run=folder.name,
        command=f"cofilter report {shlex.quote(str(folder))}",
        data=describe(manifest),
        notable=vehicles.notable(),
        ranked_by=vehicles.focus.predictor,
        listing=vehicles.listing([track.track_id for track in tracks]),
        shared=vehicles.shared(),
        tracks={track.track_id: vehicles.packed(track, longest) for track in tracks},
        scored=len(vehicles.rmse),
        plotly=plotly_script(),
        version=run.about["version"],
    )
    write_text(run.report, html)


def write_vehicle_pages(run: Run, track_ids: list[str] | None) -> list[Path]:
    """Of these tracks, each whole by itself; or of all, which then share one copy of Plotly."""
    vehicles, paths = Vehicles(run), []
    plotly, shared = plotly_script() if track_ids else None, vehicles.shared()
    if not track_ids:
        write_text(run.folder / "vehicles" / PLOTLY, plotly_script())
    notes = [
        f"From the run {run.folder.name}.",
        answer.origin(run),
        *answer.caveats(run),
        *credit(run.about["data"]),
    ]
    track_ids = track_ids or vehicles.rmse.index.tolist()
    with progress.stage("Writing vehicles' pages", len(track_ids)) as advance:
        for track in vehicles.replays(track_ids):
            packed = vehicles.packed(track)
            page = Document(packed["title"], [], notes=notes)
            paths.append(vehicle_path(run, track.track_id))
            write_text(
                paths[-1],
                page.html(
                    "vehicle.html", shared=shared, tracks={track.track_id: packed}, plotly=plotly
                ),
            )
            advance(1)
    return paths


def write_pictures(folder: Path, page: Document) -> None:
    for name, picture in page.pictures.items():
        with atomic(folder / "figures" / f"{name}.png") as draft:
            draft.write_bytes(picture.png)
