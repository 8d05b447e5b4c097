"""Against a loopback server that behaves as Socrata documents."""

import shutil
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from cofilter import CofilterError, read_tracks
from cofilter.ingest.datasets import download as module
from cofilter.ingest.datasets.download import download
from cofilter.workspace import Workspace
from helpers import cli, refusal
from socrata import portal_with


@pytest.fixture
def portal(few):
    with portal_with(few) as server:
        yield server


@pytest.fixture
def waits(monkeypatch):
    asked = []
    monkeypatch.setattr(time, "sleep", asked.append)
    return asked


def pages(portal):
    return [query["$where"] for query in portal.asked if "$limit" in query]


def test_everything_arrives_despite_truncation_throttling_and_drops(portal, few, tmp_path, waits):
    portal.faults = [429, 503, "cut", None, None, "cut unannounced"]
    path = download(Workspace.at(tmp_path), "US-101", url=portal.url)
    assert len(pd.read_csv(path)) == len(few) + 50
    assert len(read_tracks(path)) == len(few)
    assert waits[:3] == [7, 1, 2]
    assert not any("$offset" in query for query in portal.asked)


def test_an_interrupted_download_resumes(portal, few, tmp_path, waits, monkeypatch):
    monkeypatch.setattr(module, "PAGE_ROWS", 700)
    portal.faults = [None, None] + [503] * 7
    with pytest.raises(CofilterError, match="HTTP 503 7 times"):
        download(Workspace.at(tmp_path), "us-101", url=portal.url)
    assert not list(tmp_path.glob("downloads/*.csv"))
    fetched, portal.asked = pages(portal)[:2], []
    path = download(Workspace.at(tmp_path), "us-101", url=portal.url)
    assert len(pd.read_csv(path)) == len(few) + 50
    assert not set(fetched) & set(pages(portal))


def test_one_vehicle_may_need_several_pages(portal, few, tmp_path):
    portal.cap = 200
    tracks = read_tracks(download(Workspace.at(tmp_path), "us-101", url=portal.url))
    assert (len(tracks), tracks.attrs["manifest"]["rows_dropped"]) == (len(few), {"duplicate": 50})


def test_rows_that_the_server_withholds_are_missed_loudly(portal, tmp_path):
    portal.withheld_from = 10
    with pytest.raises(CofilterError, match="but sent 10"):
        download(Workspace.at(tmp_path), "us-101", url=portal.url)


def test_the_command_takes_a_range_credits_the_data_and_hides_the_token(portal, few, tmp_path):
    last = few.Vehicle_ID.unique()[1]
    environment = {"COFILTER_PORTAL_TOKEN": "s3cret", "COFILTER_PORTAL_URL": portal.url}
    command = ("download", "--site", "i-80", "--workspace", tmp_path, "--vehicles")
    done = cli(*command, f"1-{last}", environment=environment)
    assert "CC BY-SA" in done.stdout
    assert {query["token"] for query in portal.asked} == {"s3cret"}
    assert read_tracks(tmp_path / "downloads").vehicle_id.nunique() == 2
    portal.faults = [403]
    refused = cli(*command, "1-9999", environment=environment)
    assert "COFILTER_PORTAL_TOKEN" in refusal(refused)
    assert "s3cret" not in done.stdout + done.stderr + refused.stderr


@pytest.mark.parametrize("slow", [408, 500, 504, "silent"])
def test_a_pending_query_is_awaited_and_a_slow_one_halved(
    slow, portal, few, tmp_path, waits, monkeypatch
):
    monkeypatch.setattr(module, "_ANSWER_S", 2)
    portal.faults, portal.cap = [202] * 9 + [slow], 10**6
    path = download(Workspace.at(tmp_path), "us-101", url=portal.url)
    assert len(pd.read_csv(path)) == len(few) + 50
    assert len(waits) == 9
    assert len(set(pages(portal)[:10])) == 1
    assert pages(portal)[10] != pages(portal)[9]


@pytest.mark.parametrize(
    ("status", "message"),
    [
        (410, "export them as CSV"),
        (400, "HTTP 400: No such column: local_y"),
        (302, r"give --base-url http://\S+/moved$"),
    ],
)
def test_a_refusal_gives_its_reason_and_a_redirect_its_target(status, message, portal, tmp_path):
    portal.faults = [status]
    with pytest.raises(CofilterError, match=message):
        download(Workspace.at(tmp_path), "us-101", url=portal.url)


def test_a_name_is_downloaded_once(portal, few, tmp_path, monkeypatch):
    monkeypatch.setenv("COFILTER_PORTAL_URL", portal.url)
    monkeypatch.setenv("COFILTER_WORKSPACE", str(tmp_path))
    first = few.Vehicle_ID.min()
    tracks = read_tracks(f"ngsim:i-80/{first}-{first + 1}")
    assert len(tracks) == (few.Vehicle_ID <= first + 1).sum()
    portal.asked = []
    assert read_tracks(f"ngsim:I-80/{first}-{first + 1}").equals(tracks)
    assert not portal.asked


@pytest.mark.slow
def test_a_flow_takes_real_traffic_by_name(portal, prefect, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "flows", tmp_path / "flows")
    with (tmp_path / "flows" / "nightly_comparison.toml").open("a") as settings:
        settings.write("predictor = 'local'")
    script = [sys.executable, str(tmp_path / "flows" / "nightly_comparison.py")]
    environment = {"COFILTER_PORTAL_URL": portal.url, "COFILTER_WORKSPACE": str(tmp_path / "data")}
    done = cli(command=script, environment=prefect | environment)
    assert done.returncode == 0, done.stderr
    report = Path(done.stdout.strip()).read_text()
    assert "ngsim:us-101/1-300" in report
    assert "Federal Highway Administration" in report
