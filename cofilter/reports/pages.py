"""A run's page and its vehicles' pages."""

import shlex
from collections import Counter
from pathlib import Path

import numpy as np

from cofilter.evaluation.replay import Replay
from cofilter.evaluation.results import Run, saved_model
from cofilter.ingest.tracks.store import credit, describe
from cofilter.reports import answer, conflicts, details, track_figures
from cofilter.reports.documents.document import PLOTLY, Document, Section, plotly_script
from cofilter.reports.run_figures import run_charts
from cofilter.reports.vehicles import MOST_ROWS, Vehicles, vehicle_path
from cofilter.support import progress
from cofilter.support.storage import atomic, write_text


def run_page(run: Run, vehicles: Vehicles, tracks: list[Replay]) -> tuple[Document, list[Section]]:
    """The page, and its tables and charts in the order in which a browser shows them."""
    page, manifest, store = answer.overview(run), run.about["data"], vehicles.plan.store
    median = {track.track_id: track for track in tracks}[vehicles.notable()["Median"]]
    site = Counter(vehicles.tracks.site[[track.track_id for track in tracks]]).most_common(1)[0][0]
    together = [track for track in tracks if vehicles.tracks.site[track.track_id] == site]
    best = min(vehicles.drawn, key=lambda v: (-len(own := run.by_horizon(v)), own.rmse_m.iloc[-1]))
    about = site + (" (simulated)" if manifest["simulated"] and site != "simulated" else "")
    strongest = list({variant.family: variant for variant in vehicles.drawn}.values())
    charts, turns = run_charts(run), store.road == "any"
    saved = saved_model(run, [vehicles.focus, *run.variants]) if turns else None
    learned = [cells] if saved and len(cells := saved[1].paths()) else []
    back = np.stack([vehicles.back_to_map(track.track_id) for track in together])
    places = [
        track_figures.time_space(together, best, best.predictor, about, turns),
        *(track_figures.learned_paths(cells, run.about["name"]) for cells in learned),
        track_figures.trajectory(
            median, strongest, f"the median vehicle, {median.track_id}", turns
        ),
    ]
    sensors = run.about["externals"]
    if run.experiment.sensing.has_units and vehicles.focus.baseline:
        places.insert(0, track_figures.gain_by_place(together, back, vehicles.focus, sensors, site))
    sections = [Section("Predictors", page.tables[:1], charts)]
    if run.about["conflicts"]:
        roads = np.hstack(
            [turn @ one.truth[:, ::5] for one, turn in zip(together, back, strict=True)]
        )
        units = track_figures.unit_marks(sensors, site, roads)[0]
        events, main = run.conflict_events(), conflicts.warner(run)
        tables, drawn = [conflicts.table(run, run.variants)], []
        if len(events):
            shown = [one for v in answer.headliners(run) for one in (v, v.baseline) if one]
            shown = [v for v in dict.fromkeys(shown) if len(v.method.hears) < 2] or [main]
            tables.append(conflicts.events_table(events, main))
            drawn.append(conflicts.curve_chart(run, shown, answer.scope(run)))
            drawn.append(conflicts.map_chart(events, main, roads, units, site))
        sections.append(Section("Collision warnings", tables, drawn))
    if sensors and vehicles.focus.baseline:
        sections.append(Section("External sensors", [answer.externals_table(run)]))
    sections.append(Section("On the road", [], places))
    page.tables = [table for section in sections for table in section.tables]
    page.charts = [chart for section in sections for chart in section.charts]
    page.figures = answer.large_figures(run)
    page.details += [
        *details.run_details(run),
        *details.weight_tables(run),
        details.settings_table(run),
    ]
    return page, sections


def write_report(run: Run) -> None:
    """The page embeds everything, because MLflow's viewer follows no relative link."""
    vehicles, folder = Vehicles(run), run.folder
    tracks = list(vehicles.replays(vehicles.selection()))
    (page, sections), manifest = run_page(run, vehicles, tracks), run.about["data"]
    write_pictures(run.folder, page)
    longest = MOST_ROWS // 4 if sum(len(track.time_s) for track in tracks) > MOST_ROWS else None
    html = page.html(
        "run.html",
        sections=sections,
        caveats=answer.caveats(run),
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
