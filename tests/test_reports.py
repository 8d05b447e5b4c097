"""The pages, in headless Chromium."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from cofilter import InputError
from cofilter.catalog import Variant
from cofilter.evaluation.replay import replays
from cofilter.evaluation.results import plan_of
from cofilter.reports import vehicles
from cofilter.reports.pages import write_report
from helpers import braking, command, command_json, evaluate, score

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
    page.on(
        "request", lambda request: request.url.startswith("file:") or trouble.append(request.url)
    )
    yield page
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def run(traffic, tmp_path_factory):
    rows = pd.concat([traffic, traffic[traffic.Vehicle_ID == 30].assign(Location=HOSTILE)])
    run = evaluate(rows, tmp_path_factory.mktemp("report"), delay=[1, 3], beta=[1, 2], name=HOSTILE)
    write_report(run)
    return run


def column(page, number):
    return page.locator(f"#vehicles td:nth-child({number})").all_inner_texts()


def plotted(page, plot):
    """Each named trace's x values."""
    page.locator(f"#{plot} .main-svg").first.wait_for()
    found = "plot => plot.data.filter(t => t.name).map(t => [t.name, Array.from(t.x)])"
    return dict(page.locator(f"#{plot}").evaluate(found))


def test_the_page_opens_with_the_answer_and_holds_its_figures(page, run):
    page.goto(run.report.as_uri())
    answer, fleet = page.locator(".answer").first.inner_text(), score(run, "fleet", 1)
    assert (
        f"{fleet.gain:.1%} (95% interval {fleet.gain_low:.1%} to {fleet.gain_high:.1%})" in answer
    )
    assert "simulated tracks" in answer
    assert "0.1 s late" in answer
    widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
    assert widths == [1000] * 6
    assert f"{run.folder} --export" in page.inner_text("body")


@pytest.mark.parametrize("width", [1100, 380])
def test_a_click_draws_a_vehicle_whose_forecasts_follow_the_slider(width, page, run):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(run.report.as_uri())
    page.fill("#search", "/31/")
    (name,) = column(page, 1)
    page.click("#vehicles td:nth-child(3)")
    assert "leader" in plotted(page, "road")
    (track,) = replays(plan_of(run), [name])
    for place in (10, 25):
        page.fill("#time", str(place))
        made = track.forecasts[Variant("fleet", 1)].positions[5 * place, :, 1]
        # A page keeps forecasts to the nearest 5 cm, from a position kept to the nearest 1 cm.
        assert plotted(page, "road")["fleet"] == pytest.approx(made, abs=0.03)
    assert "kalman" not in plotted(page, "errors")
    page.get_by_label("kalman").check()
    assert "kalman" in plotted(page, "errors")
    fits = "part => part.scrollWidth <= part.clientWidth"
    assert all(page.eval_on_selector(part, fits) for part in ("html", "#sheet"))


def test_a_drive_plays_and_its_address_opens_the_same_moment(page, run):
    page.goto(run.report.as_uri())
    page.click("button[data-track]")
    plotted(page, "road")
    before = page.inner_text("#now")
    page.click("#play")
    page.wait_for_function("before => byId('now').textContent !== before", arg=before)
    page.click("#play")
    address, shown = page.url, [page.inner_text(part) for part in ("#name", "#now")]
    page.goto("about:blank")
    page.goto(address)
    plotted(page, "road")
    assert [page.inner_text(part) for part in ("#name", "#now")] == shown


def test_a_click_on_a_line_opens_its_vehicle_with_the_traffic_ahead(page, run):
    page.goto(run.report.as_uri())
    line = page.locator(".picture path").nth(-15)
    line.scroll_into_view_if_needed()
    on_it = "p => (({x, y}) => [x, y])(p.getPointAtLength(20).matrixTransform(p.getScreenCTM()))"
    place = line.evaluate(on_it)
    name = page.evaluate("([x, y]) => document.elementFromPoint(x, y).dataset.track", place)
    page.mouse.click(*place)
    drawn = plotted(page, "road")
    assert name in page.inner_text("#name")
    assert 0 < np.median(drawn["traffic ahead"]) - drawn["now"][0] < 150


def test_names_stay_text(page, run):
    page.goto(run.report.as_uri())
    assert page.inner_text("h1") == HOSTILE
    page.fill("#search", "onerror")
    assert [name.startswith(HOSTILE) for name in column(page, 1)] == [True]


def test_the_table_works_in_a_sandboxed_frame(page, run, tmp_path):
    inner = f'<iframe sandbox="allow-scripts" width=1000 height=900 src="{run.report.as_uri()}">'
    (tmp_path / "outer.html").write_text(inner)
    page.goto((tmp_path / "outer.html").as_uri())
    frame = page.frame_locator("iframe")
    for _ in range(2):
        frame.locator("#vehicles th", has_text="fleet-d1 (m)").click()
    worst = run.scores(0.1).query("predictor == 'fleet' and delay == 1").rmse_m.nlargest(50)
    place = 1 + frame.locator("#vehicles th").all_inner_texts().index("fleet-d1 (m)")
    assert column(frame, place) == [f"{value:.3f}" for value in worst]
    frame.locator("#vehicles td button").first.click()
    assert "fleet" in plotted(frame, "road")


@pytest.mark.slow
def test_four_thousand_vehicles_stay_light(page, tmp_path):
    vehicle, frame = np.divmod(np.arange(4_000 * 25), 25)
    rows = pd.DataFrame(
        {"Vehicle_ID": vehicle, "Frame_ID": frame, "Local_X": 6.0, "Local_Y": 3.0 * frame}
    )
    run = evaluate(rows, tmp_path, predictor="cofilter", delay=1)
    write_report(run)
    page.goto(run.report.as_uri())
    page.click("#next")
    assert page.inner_text("#position") == "51 to 100 of 4000"
    page.fill("#search", "/3999/")
    assert column(page, 2) == ["3999"]
    assert run.report.stat().st_size < 6.7e6  # Plotly is 5 MB of that.
    page.click("#vehicles td button")
    assert page.locator("#vehicles .absent").count() == 1
    assert f"{run.folder} --vehicle '" in page.inner_text("#elsewhere")


def test_any_vehicle_gets_a_page_from_what_is_stored(page, run):
    workspace = run.folder.parents[1]
    with pytest.raises(InputError) as refused:
        command("report", "--vehicle", 30, "--workspace", workspace)
    candidates = str(refused.value).splitlines()[1:]
    assert len(candidates) == 2
    shutil.rmtree(workspace / "streams")
    track_id = next(name.strip() for name in candidates if HOSTILE in name)
    path = command("report", run.folder, "--vehicle", track_id).splitlines()[0]
    assert path.startswith(str(run.folder / "vehicles"))
    page.goto(f"file://{path}")
    own = run.scores(0.1).query("track_id == @track_id and predictor == 'fleet' and delay == 1")
    assert "fleet" in plotted(page, "road")
    assert f"{own.rmse_m.item():.3f} m" in page.inner_text(".answer")
    assert run.folder.name in page.inner_text("body")


def test_vehicles_that_do_not_fit_are_linked_once_all_are_written(
    page, platoon, tmp_path, monkeypatch
):
    monkeypatch.setattr(vehicles, "MOST_TRACKS", 4)
    run = evaluate(platoon, tmp_path, predictor="local")
    command("report", "--all", "--workspace", tmp_path)
    assert len(list(run.folder.glob("vehicles/*.html"))) == 10
    page.goto(run.report.as_uri())
    assert page.locator("#vehicles td a").count() == 6
    page.locator("#vehicles td a").first.click()
    assert "local" in plotted(page, "road")


@pytest.mark.slow
def test_an_export_has_each_figure_with_its_numbers_and_keeps_text_as_text(run, tmp_path):
    command("report", run.folder, "--export", tmp_path)
    for picture in run.folder.glob("figures/*.png"):
        assert {path.suffix for path in tmp_path.glob(f"figures/{picture.stem}.*")} == {
            ".pdf", ".svg", ".csv",
        }  # fmt: skip
    drawn = (tmp_path / "figures/gain_by_delay.svg").read_text()
    assert 'width="252pt"' in drawn
    assert "simulated" in drawn
    assert "Gain against delay" not in drawn
    points = pd.read_csv(tmp_path / "figures/gain_by_delay.csv").query("series == 'fleet'")
    assert points["RMSE saved (%)"].iloc[0] == pytest.approx(100 * score(run, "fleet", 1).gain)
    settings = (tmp_path / "tables/settings_and_sources.tex").read_text()
    assert r"\$\textbackslash{}x\$ {[}b{]}" in settings
    weights = next(tmp_path.glob("tables/weights*.tex")).read_text().split(r"\begin{table}")[1:]
    assert len(weights) > 1
    assert max(page.count("\n") for page in weights) < 50
    assert "2603.05661" in (tmp_path / "references.bib").read_text()


def test_the_address_is_the_whole_view_and_back_and_forward_work(page, run):
    page.goto(run.report.as_uri())
    page.fill("#search", "31")
    assert column(page, 2) == ["31"]  # Other tracks' names hold those digits too.
    page.click("#vehicles td button")
    page.get_by_label("kalman", exact=True).check()
    address = page.url
    page.click("#close")
    expect(page.locator("#sheet")).to_be_hidden()
    assert "vehicle=" not in page.url
    page.go_forward()
    expect(page.locator("#sheet")).to_be_visible()
    page.goto("about:blank")
    page.goto(address)
    assert "kalman" in plotted(page, "road")
    page.evaluate("location.hash = location.hash.replace('show=kalman', 'show=cofilter')")
    expect(page.get_by_label("cofilter", exact=True)).to_be_checked()


def test_an_error_leads_to_its_moment_and_the_axes_keep_their_scale(page, run):
    page.goto(run.report.as_uri() + "#search=31")
    (track,) = replays(plan_of(run), column(page, 1))
    page.click("#vehicles td:last-child")
    plotted(page, "road")
    made = track.forecasts[Variant("fleet", 1)].positions[:-51:5, -1]
    worst = np.nanargmax(np.hypot(*(made - track.truth.T[50:-1:5]).T))
    assert page.inner_text("#now") == f"{worst / 2:g} s"
    assert "fleet's largest error 5 s ahead" in page.inner_text("#moment")
    spans = "plot => [plot.layout.xaxis, plot.layout.yaxis].map(a => a.range[1] - a.range[0])"
    before = page.locator("#road").evaluate(spans)
    area = page.locator("#errors .nsewdrag").first
    area.click(position={"x": 0.6 * area.bounding_box()["width"], "y": 40}, force=True)
    expect(page.locator("#now")).not_to_have_text(f"{worst / 2:g} s")
    assert float(page.inner_text("#now")[:-2]) == pytest.approx(0.06 * len(track.time_s), abs=2)
    assert page.locator("#road").evaluate(spans) == pytest.approx(before)


def test_the_worst_at_each_horizon_are_in_the_page(run, monkeypatch):
    monkeypatch.setattr(vehicles, "MOST_ROWS", 4)
    monkeypatch.setattr(vehicles, "MOST_TRACKS", 80)
    held = set(vehicles.Vehicles(run).selection())
    for seconds in run.summary.horizon_s.unique():
        own = run.scores(seconds).query("predictor == 'fleet' and delay == 1")
        assert set(own.nlargest(12, "rmse_m").track_id) <= held


def test_on_a_phone_nothing_runs_off_and_a_swipe_is_no_zoom(browser, run):
    phone = {"viewport": {"width": 380, "height": 800}, "has_touch": True, "is_mobile": True}
    with browser.new_context(offline=True, **phone) as context:
        (page := context.new_page()).goto(run.report.as_uri())
        page.click("button[data-track]")
        plotted(page, "road")
        too_wide = "all => all.filter(part => part.scrollWidth > part.clientWidth + 1).length"
        assert not page.eval_on_selector_all("html, #sheet, figure", too_wide)
        assert page.evaluate("document.documentElement.scrollHeight") < 10_000
        first, *others = page.eval_on_selector_all(
            "img", "all => all.map(i => i.width / i.naturalWidth)"
        )
        assert min(2 * first, *others) > 0.75  # The first has two pixels to a point.
        assert page.locator("#road").evaluate("plot => plot.layout.dragmode") is False


def test_a_logs_page_names_its_faulty_vehicle_and_opens_each(page, paths, tmp_path):
    random, cars = np.random.default_rng(0), []
    for name, path in zip(["sound", HOSTILE, "other"], paths[20:], strict=False):
        own, other = (path + random.normal(0, 0.3, path.shape) for _ in range(2))
        other[100:160] = other[100] if name == HOSTILE else other[100:160]
        rows = pd.DataFrame(np.c_[own, other, path], columns=list("abcdxy"))
        cars.append(rows.assign(car=name, t=rows.index / 10))
    pd.concat(cars).to_csv(tmp_path / "log.csv", index=False)
    flags = "--local a,b --external c,d --truth x,y --time t --group car --delay 1 --output"
    found = command_json("predict", tmp_path / "log.csv", *flags.split(), tmp_path / "out.csv")
    assert {one["group"]: one["findings"] for one in found["vehicles"]} == {
        "sound": [], HOSTILE: ["frozen"], "other": [],
    }  # fmt: skip
    rows = pd.read_csv(tmp_path / "out.csv").query("car == 'sound'")
    measured = rows.eval("(forecast_a - x) ** 2 + (forecast_b - y) ** 2").mean() ** 0.5
    (sound,) = (one for one in found["vehicles"] if one["group"] == "sound")
    assert (sound["truth"]["rmse_m"], sound["rmse_m"]) == pytest.approx([measured] * 2, rel=0.25)
    assert np.hypot(*found["disagreement"]["mean_m"]) < 0.1  # A freeze is no offset.
    page.goto((tmp_path / "out.html").as_uri())
    assert page.inner_text("h2") == "Findings"
    assert page.locator("td a").first.get_attribute("href").startswith("#vehicle=")
    assert page.inner_text(".answer p").startswith("Faults found: frozen")
    assert HOSTILE in page.locator("img").first.get_attribute("alt")
    for name in ("sound", HOSTILE):
        page.get_by_role("link", name=name).click()
        expect(page.locator("#name")).to_have_text(f"Vehicle {name}")
        assert bool(page.locator("#plots .shapelayer path").count()) == (name == HOSTILE)
        page.go_back()


def test_the_first_screen_has_large_figures_and_a_chart(page, run):
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto(run.report.as_uri())
    assert page.inner_text(".figures b") == f"{score(run, 'fleet', 1).gain:.1%}"
    assert "co-Filter" in page.inner_text(".figures")
    expect(page.locator("#chart-gain_by_delay img")).to_be_in_viewport(ratio=0.9)
    assert page.inner_text("tr.marked td") == "fleet"
    page.get_by_role("button", name="Vehicles", exact=True).click()
    expect(page.locator("#vehicles")).to_be_in_viewport()


def test_back_and_close_leave_a_vehicle_that_plays_on_a_slow_machine(page, run):
    page.goto("about:blank")
    page.goto(run.report.as_uri())
    page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": 6})
    # Timers fall due between the address changing and the page hearing of it.
    page.evaluate("() => { onpopstate = null; onhashchange = () => setTimeout(follow, 1500); }")
    for leave in (lambda: page.evaluate("history.back()"), lambda: page.click("#close")):
        page.click("button[data-track]")
        plotted(page, "road")
        page.click("#play")
        page.wait_for_function("state.has('t')")
        leave()
        expect(page.locator("#sheet")).to_be_hidden(timeout=60_000)
        assert "vehicle=" not in page.url
    page.go_back()
    assert page.url == "about:blank"


def test_a_click_on_a_conflict_plays_both_vehicles(page, tmp_path):
    run = evaluate(braking(3), tmp_path, predictor="kalman", delay=1, conflicts=True)
    write_report(run)
    page.goto(run.report.as_uri())
    page.get_by_role("link", name=re.compile("1000")).click()
    drawn = plotted(page, "road")
    assert 4.5 < abs(drawn["the other vehicle"][0] - drawn["now"][0]) < 60
    assert page.inner_text("#play") == "Pause"
