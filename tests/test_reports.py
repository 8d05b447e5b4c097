"""The pages, in headless Chromium."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from cofilter.reports.pages import write_report
from helpers import cli, evaluate, refusal, score

HOSTILE = '</script><img src=x onerror="document.title=1">$\\x$ [b]'


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not path:
        pytest.skip("Chromium is not on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture
def page(browser):
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda request: request.url.endswith(".html") or trouble.append(request.url))
    yield page
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def run(traffic, tmp_path_factory):
    rows = pd.concat([traffic, traffic[traffic.Vehicle_ID == 30].assign(Location=HOSTILE)])
    run = evaluate(rows, tmp_path_factory.mktemp("report"), beta=[1, 2], name=HOSTILE)
    write_report(run)
    return run


def column(page, number):
    return page.locator(f"#vehicles td:nth-child({number})").all_inner_texts()


def test_the_page_opens_with_the_answer_and_holds_its_figures(page, run):
    page.goto(run.report.as_uri())
    answer, fleet = page.inner_text(".answer"), score(run, "fleet", 1)
    assert (
        f"{fleet.gain:.1%} (95% interval {fleet.gain_low:.1%} to {fleet.gain_high:.1%})" in answer
    )
    assert "simulated tracks" in answer
    assert "up to delay" in answer
    widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
    assert widths == [1000] * (5 + 3 * 4)


def test_names_stay_text(page, run):
    page.goto(run.report.as_uri())
    assert page.inner_text("h1") == HOSTILE
    page.fill("#search", "onerror")
    assert [name.startswith(HOSTILE) for name in column(page, 1)] == [True]


def test_the_table_works_in_a_sandboxed_frame(page, run):
    page.set_content('<iframe sandbox="allow-scripts" width=1000 height=900></iframe>')
    page.eval_on_selector("iframe", "(frame, html) => frame.srcdoc = html", run.report.read_text())
    frame = page.frame_locator("iframe")
    for _ in range(2):
        frame.locator("#vehicles th", has_text="fleet-d1 (m)").click()
    worst = run.scores(0.1).query("predictor == 'fleet' and delay == 1").rmse_m.nlargest(50)
    assert column(frame, 9) == [f"{value:.3f}" for value in worst]


def test_twelve_thousand_vehicles_stay_light(page, tmp_path):
    vehicle, frame = np.divmod(np.arange(12_000 * 25), 25)
    rows = pd.DataFrame(
        {"Vehicle_ID": vehicle, "Frame_ID": frame, "Local_X": 6.0, "Local_Y": 3.0 * frame}
    )
    run = evaluate(rows, tmp_path, predictor="cofilter", delay=1)
    write_report(run)
    page.goto(run.report.as_uri())
    page.click("#next")
    assert page.inner_text("#position") == "51 to 100 of 12000"
    page.fill("#search", "/11999/")
    assert column(page, 2) == ["11999"]
    assert run.report.stat().st_size < 4e6


def test_any_vehicle_gets_a_page_from_what_is_stored(page, run):
    workspace = run.folder.parents[1]
    candidates = refusal(cli("report", "--vehicle", 30, "--workspace", workspace)).splitlines()[1:]
    assert len(candidates) == 2
    shutil.rmtree(workspace / "streams")
    track_id = next(name.strip() for name in candidates if HOSTILE in name)
    path = cli("report", run.folder, "--vehicle", track_id).stdout.strip()
    assert path.startswith(str(run.folder / "vehicles"))
    page.goto(f"file://{path}")
    own = run.scores(0.1).query("track_id == @track_id and predictor == 'fleet' and delay == 1")
    assert f"{own.rmse_m.item():.3f} m" in page.inner_text(".answer")
    assert page.locator("img").count() == 4


def test_all_vehicles_at_once(traffic, tmp_path):
    run = evaluate(traffic[traffic.Vehicle_ID.isin([30, 31])], tmp_path, predictor="local")
    assert cli("report", "--all", "--workspace", tmp_path).returncode == 0
    assert len(list(run.folder.glob("vehicles/*.html"))) == 2
