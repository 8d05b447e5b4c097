"""The notebooks, the docs and the help's examples run as written."""

import json
import re
import runpy
import shlex
from contextlib import suppress

import numpy as np
import pandas as pd
import pynmea2
import pytest
from matplotlib import pyplot
from typer.main import get_command

import cofilter
from cofilter.cli.commands import app
from cofilter.pipeline import launch, schedule
from cofilter.pipeline.tracking import records, ui
from cofilter.settings import ReproduceSettings, Settings, SweepSettings
from helpers import ROOT, command, evaluate, snippets
from socrata import portal_with

PAGES = ["README.md", "data/README.md", *(f"docs/{p.name}" for p in sorted(ROOT.glob("docs/*.md")))]
COMMANDS = get_command(app).commands


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, traffic, platoon, tmp_path, monkeypatch):
    evaluate(platoon, tmp_path, predictor="fleet-leader", delay=1)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    monkeypatch.setenv("COFILTER_WORKSPACE", str(tmp_path))
    # Learning from the real junction takes minutes, so a few simulated vehicles stand in.
    traffic[traffic.Vehicle_ID.between(30, 37)].to_csv(tmp_path / "few.csv", index=False)
    text = path.read_text().replace("dlr:junction", "few.csv").replace("_s = 600", "_s = 20")
    assert '"image/png"' in text, "it is committed without its outputs"
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    exec("\n".join("".join(cell["source"]) for cell in cells), {"__name__": path.stem})
    assert any(axes.has_data() for axes in pyplot.gcf().axes)
    pyplot.close("all")


@pytest.mark.slow
def test_the_library_page_runs(traffic, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = [code for page in PAGES for code in snippets("python", page) if "mlflow" not in code]
    # Small simulated traffic stands in for the built-in scenes.
    traffic[traffic.Frame_ID < 300].to_csv("simulated", index=False)
    blocks = [code.replace("simulated:junction", "simulated") for code in blocks]
    names = {"__name__": "library"}
    exec("\n".join(blocks), names)
    assert "up to a delay of 2 steps" in capsys.readouterr().out
    own = cofilter.evaluate(
        "simulated", predictor=names["AlphaBeta"], delay=1, report=False
    ).summary
    assert own[own.predictor == "AlphaBeta"].gain.iloc[0] > 0.05


class HandedOverError(Exception):
    """The command has come as far as its servers, which have tests of their own."""


def hand_over(*_):
    raise HandedOverError


def work_without_servers(settings):
    launch.check_early(settings)
    if not isinstance(settings, ReproduceSettings):
        last = settings.points()[-1] if isinstance(settings, SweepSettings) else settings
        given = last.model_dump(exclude={"source", "dask", "workspace"}, exclude_defaults=True)
        given["delay"] = last.delay[:1]
        # Six vehicles stand in for a source that is named, or simulated.
        files = [path for path in settings.source if path.is_file()]
        cofilter.evaluate(files or "traffic.csv", report=False, **given)
    hand_over()


def write_examples_files(folder, few, paths):
    (folder / "incoming").mkdir()
    few.to_csv(folder / "traffic.csv", index=False)
    (folder / "mine.py").write_text(snippets("python", "docs/trials.md")[1].split("learners =")[0])
    (folder / "settings.toml").write_text(*snippets("toml", "docs/running.md"))
    t, (east, north) = np.arange(100) / 10, paths[20][:100].T
    pd.DataFrame({"car": 1, "stamp": t, "east": east, "north": north}).to_csv(folder / "cars.csv")
    log = pd.DataFrame({"car": 1, "t": t, "received": t + 0.15})
    for seed, sensor in enumerate(("gps", "radar")):
        x, y = np.random.default_rng(seed).normal([east, north], 0.3)
        log[[f"{sensor}_{axis}" for axis in ("x", "y", "lat", "lon")]] = np.c_[
            x, y, y / 1e5, x / 1e5
        ]
    log.to_csv(folder / "log.csv", index=False)
    points = [
        (
            f'<trkpt lat="{r.gps_lat}" lon="0"><time>2024-01-02T12:00:{r.t:04.1f}Z</time></trkpt>',
            str(
                pynmea2.RMC(
                    "GP",
                    "RMC",
                    [
                        f"1200{r.t:05.2f}",
                        "A",
                        f"00{60 * abs(r.radar_lat):09.6f}",
                        "N",
                        "00000.000",
                        "E",
                        "",
                        "",
                        "020124",
                    ],
                )
            ),
        )
        for r in log.itertuples()
    ]
    gpx, nmea = zip(*points, strict=True)
    (folder / "phone.gpx").write_text(f"<gpx><trk><trkseg>{''.join(gpx)}</trkseg></trk></gpx>")
    (folder / "receiver.nmea").write_text("\n".join(nmea))


@pytest.mark.slow
def test_each_command_in_the_docs_and_the_help_runs(few, paths, tmp_path, monkeypatch):
    pytest.importorskip("tasi")
    text = [code for page in PAGES for code in snippets("sh", page)]
    text += [found.epilog for found in COMMANDS.values()]
    text = "\n".join(text).replace("\\\n", "").replace("/shared/ngsim", "traffic")
    lines = dict.fromkeys(re.findall("^cofilter (.*)", text, re.MULTILINE))
    assert {line.split()[0] for line in lines} == set(COMMANDS)
    few = few.assign(Vehicle_ID=few.Vehicle_ID - few.Vehicle_ID.min() + 31)
    write_examples_files(tmp_path, few, paths)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launch, "launch", work_without_servers)
    for module, name in ((schedule, "serve"), (ui, "show_ui"), (records, "unlogged")):
        monkeypatch.setattr(module, name, hand_over)
    with portal_with(few) as portal:
        monkeypatch.setenv("COFILTER_PORTAL_URL", portal.url)
        for line in [*lines, "run --config settings.toml"]:
            with suppress(HandedOverError):
                assert command(*shlex.split(line, comments=True)), line
    assert list(tmp_path.glob("paper/figures/*.pdf"))


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_no_type_and_ends_with_an_example(name):
    said = command(name, "-h")
    assert not re.search("<(bool|int|float)", said)
    assert f"cofilter {name}" in said.partition("Example")[2]


def test_the_help_gives_the_true_defaults():
    stated = {
        flag.name: [float(number) for number in found[1].split(", ")]
        for flag in COMMANDS["run"].params
        if (found := re.search(r"Default: ([\d., ]+)\.$", flag.help))
    }
    assert len(stated) > 10
    assert stated == {name: list(np.ravel(getattr(Settings(), name))) for name in stated}


def test_the_reference_is_up_to_date():
    made = runpy.run_path(ROOT / "docs/make_reference.py")
    assert made["reference"]() == made["PAGE"].read_text(encoding="utf-8"), "run make docs"
