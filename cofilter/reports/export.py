"""Figures, tables and citations for a paper."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from cofilter.errors import InputError
from cofilter.evaluation.comparing import differing_settings
from cofilter.evaluation.results import Run
from cofilter.ingest.tracks import ngsim
from cofilter.ingest.tracks.store import marks_of
from cofilter.reports import paper_table
from cofilter.reports.documents.document import Document, Table
from cofilter.reports.documents.drawing import save_for_paper
from cofilter.reports.pages import run_page
from cofilter.reports.study import PAGE_FILE, STUDY_FILE, runs_of
from cofilter.reports.sweep import sweep_study
from cofilter.reports.vehicles import Vehicles
from cofilter.support.storage import read_json, safe_name, write_csv, write_text

_PAPER = r"""@misc{qian2026cofilter,
  author = {Qian, Jiachen and Zheng, Yang},
  title = {Regret Guarantees for Model-Free Cooperative Filtering under Asynchronous Observations},
  year = {2026},
  eprint = {2603.05661},
  archivePrefix = {arXiv},
}
"""
_NGSIM = r"""@misc{fhwa2016ngsim,
  author = {{U.S. Department of Transportation, Federal Highway Administration}},
  title = {Next Generation Simulation ({NGSIM}) Vehicle Trajectories and Supporting Data},
  year = {2016},
  doi = {10.21949/1504477},
}
"""
_FIGURE = r"^(?P<value>N)%?(?: ± (?P<sd>N)%?)?(?: \((?P<low>N)%? to (?P<high>N)%?\))?$".replace(
    "N", r"-?\d[\d,]*(?:\.\d+)?"
)
_ROWS_ON_A_PAGE = 35
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "²": r"\textsuperscript{2}", "∞": r"$\infty$", "°": r"\textdegree{}", "±": r"$\pm$",
}  # fmt: skip


def export(folder: Path, target: Path, reference: str | None = None) -> list[Path]:
    """Of the run or study in `folder`. Returns the files written."""
    if target.exists() and not target.is_dir():
        raise InputError(f"--export {target} is a file. Name a folder.")
    if (folder / STUDY_FILE).exists():
        page, about = stored_page(folder), read_json(folder / STUDY_FILE)
        numbers: dict[str, pd.DataFrame] = {
            key: pd.DataFrame(about[key])
            for key in ("summary", "claims", "conflicts")
            if key in about
        }
        text = " ".join([page.title, *page.notes])
        is_ngsim, sources = ngsim.CREDIT in text, []
        marks = [mark for mark in ("simulated", "interpolated") if mark in page.title]
        predictors = _of_study(folder, about, reference)
    else:
        run = Run(folder)
        predictors = paper_table.of_runs([run], reference)
        vehicles, manifest = Vehicles(run), run.about["data"]
        page = run_page(run, vehicles, list(vehicles.replays(vehicles.selection())))[0]
        numbers = {"summary": run.summary, "situations": run.situations, "conflicts": run.conflicts}
        numbers |= {"conflict_events": run.conflict_events()} if len(run.conflicts) else {}
        is_ngsim, marks = bool(set(manifest["sites"]) & set(ngsim.SITES)), marks_of(manifest)
        sources = [Path(source["name"]).name for source in manifest["sources"]]

    for chart in page.charts:
        save_for_paper(
            chart,
            target / "figures",
            ", ".join(marks or (["simulated"] if "simulated" in chart.title else [])),
        )
        write_csv(target / "figures" / f"{chart.name}.csv", chart.numbers())
    for table in (*page.tables, *page.details):
        stem = target / "tables" / safe_name(table.title.lower()).replace(".", "_")
        write_csv(stem.with_suffix(".csv"), _numbers(table))
        write_text(stem.with_suffix(".tex"), _latex(table, ", ".join(marks)))
    if predictors is not None:
        write_csv(target / "predictors.csv", paper_table.as_numbers(predictors))
        write_text(
            target / "predictors.tex", _latex(paper_table.as_table(predictors), ", ".join(marks))
        )
    for name, rows in numbers.items():
        if len(rows):
            write_csv(target / f"{name}.csv", rows)
    others = (
        ""
        if is_ngsim or "simulated" in marks or not sources
        else f"\n% Also cite the makers of {_one_line(', '.join(sources)).replace('@', ' at ')}.\n"
    )
    write_text(target / "references.bib", _PAPER + (f"\n{_NGSIM}" if is_ngsim else "") + others)
    write_text(target / "captions.txt", _captions(page, folder.name))
    return sorted(path for path in target.rglob("*") if path.is_file())


def _of_study(folder: Path, about: dict[str, Any], reference: str | None) -> pd.DataFrame | None:
    """The table of predictors by horizon, for the benchmark and for several seeds."""
    if "paired" in about:
        return paper_table.of_benchmark(about, reference)
    runs = [Run(path) for path in runs_of(folder) if path.exists()]
    if runs and not any(differing_settings(runs[0], run).keys() - {"seed"} for run in runs):
        return paper_table.of_runs(runs, reference)
    if reference:
        raise InputError("--reference is for a run, several seeds or the benchmark. Leave it out.")
    return None


def _numbers(table: Table) -> pd.DataFrame:
    """With a spread or an interval in columns of its own, and a share's % in the heading."""
    columns = []
    for place, (name, cells) in enumerate(
        pd.DataFrame(table.rows, columns=table.header, dtype=str).items()
    ):
        parts = cells.str.extract(_FIGURE)
        if place < table.text_columns or (parts.value.isna() & (cells != "")).any():
            columns.append(cells)
            continue
        stem = (
            str(name).removesuffix(" (95% interval)")
            + " (%)" * cells.str.contains("%").any().item()
        )
        for part, values in parts.items():
            if part == "value" or values.notna().any():
                numbers = pd.to_numeric(values.str.replace(",", ""))
                columns.append(numbers.rename(stem + f", {part}" * (part != "value")))
    return pd.concat(columns, axis=1)


def stored_page(folder: Path) -> Document:
    """A sweep that kept no page is drawn again from its runs."""
    if (folder / PAGE_FILE).exists():
        return Document.from_json(read_json(folder / PAGE_FILE))
    runs = runs_of(folder)
    if runs and all(map(Path.exists, runs)):
        return sweep_study([*map(Run, runs)]).page
    raise InputError(f"{folder.name} did not keep its figures' numbers. Run it again.")


def _captions(page: Document, name: str) -> str:
    figures = [f"{chart.name}: {chart.title}. {chart.caption}" for chart in page.charts]
    return "\n\n".join([f"From {name}.", *page.answer, *figures, *page.notes]) + "\n"


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _escaped(text: str) -> str:
    text = "".join(_LATEX.get(c, c) for c in _one_line(text) if c.isprintable())
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text)


def _latex(table: Table, marks: str) -> str:
    """It needs the packages booktabs and graphicx. A long table becomes one for each page."""
    title = f"{table.title}{f', on {marks} traffic' * bool(marks)}"
    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    header = " & ".join(
        r"\shortstack{" + r"\\".join(map(_escaped, re.split(r"(?<=,) | (?=\()", cell))) + "}"
        for cell in table.header
    )
    lines = []
    for first in range(0, max(len(table.rows), 1), _ROWS_ON_A_PAGE):
        caption = f"{title}, continued." if first else f"{title}. {table.note}"
        rows = table.rows[first : first + _ROWS_ON_A_PAGE]
        lines += [r"\begin{table}", r"\centering", rf"\caption{{{_escaped(caption)}}}"]
        # A table that is wider than the text is shrunk to fit.
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header + r" \\", r"\midrule"]
        lines += [" & ".join(map(_escaped, row)) + r" \\" for row in rows]
        lines += [r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join(lines) + "\n"
