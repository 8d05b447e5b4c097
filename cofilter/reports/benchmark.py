"""The page of the NGSIM benchmark."""

from typing import Any

from cofilter.evaluation.studies.ngsim_benchmark import Benchmark
from cofilter.ingest.tracks.store import credit
from cofilter.reports.documents.document import Document, Table, shown
from cofilter.reports.study import Study
from cofilter.support.storage import records

_SOURCE, _PUBLISHED_S = "Deo and Trivedi (2018, arXiv:1805.06771)", 5
# Each has its inputs, and its RMSE in metres at that horizon.
_PUBLISHED = {
    "constant velocity": ("local", 6.68),
    "LSTM": ("local", 6.27),
    "S-LSTM": ("local, neighbours", 4.55),
    "CS-LSTM": ("local, neighbours", 4.37),
}


def benchmark_study(found: Benchmark, manifest: dict[str, Any]) -> Study:
    verdict = (
        f"These figures cannot be compared with published ones: {found.shortfall}."
        if found.shortfall
        else "The data are the six whole freeway recordings, as in published figures."
    )
    size = (
        f"{found.samples:,} samples from {found.test_tracks:,} test tracks; the fleets learned "
        f"from {found.training_tracks:,} others. No noise or delay is added."
    )
    rmse_m, inputs = found.rmse_m.copy(), dict(found.inputs)
    figures = ", ".join(f"{name} {error_m:g} m" for name, (_, error_m) in _PUBLISHED.items())
    note = f"On both whole sites, {_SOURCE} give at {_PUBLISHED_S} s: {figures}. "
    note += f"Those cannot be compared with these, as {found.shortfall}."
    for name, (given, error_m) in () if found.shortfall else _PUBLISHED.items():
        rmse_m.loc[f"{name}, published", _PUBLISHED_S], inputs[f"{name}, published"] = (
            error_m,
            given,
        )
        note = f"The published rows are from {_SOURCE}, and were not run here."
    rows = [
        [name, inputs[name], *(shown(v, ".2f") for v in row)] for name, row in rmse_m.iterrows()
    ]
    header = ["predictor", "inputs", *(f"{seconds} s" for seconds in rmse_m)]
    title = "NGSIM benchmark" + (" on simulated traffic" if manifest["simulated"] else "")
    notes = [note, *found.notes, *credit(manifest)]
    page = Document(title, [verdict, size], [Table("RMSE (m)", header, rows, 2)], [], notes)
    long = rmse_m.rename_axis(index="predictor", columns="horizon_s").stack().dropna()
    summary = long.rename("rmse_m").reset_index()
    findings = {
        "comparable": not found.shortfall,
        "samples": found.samples,
        "summary": records(summary.assign(inputs=summary.predictor.map(inputs))),
        "paired": records(found.paired),
    }
    ours = [(f"rmse_m/{name}", v, int(s)) for (name, s), v in long.items() if name in found.inputs]
    return Study(page, findings, ours)
