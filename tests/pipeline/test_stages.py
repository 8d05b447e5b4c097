"""The five stages, as a user's own flow and Prefect's graph have them."""

from itertools import pairwise

import httpx
import pytest
from pandas.testing import assert_frame_equal
from prefect.runtime import flow_run

import cofilter
from cofilter.pipeline.stages import flow, forecast, ingest, log, report, synthesize
from cofilter.settings import Settings
from helpers import until

STAGES = ["ingest", "synthesize", "forecast", "report", "log"]


def test_a_flow_of_the_stages_shows_as_five_with_arrows(platoon_csv, here):
    given = {"predictor": "kalman", "delay": 1, "horizon": 1}

    @flow
    def own(settings):
        tracks = ingest(settings)
        run = forecast(synthesize(tracks, settings), settings)
        assert len(tracks.to_frame().track_id.unique()) == len(run.scores().track_id.unique())
        assert not run.report.exists()
        return log(report(run)), flow_run.id

    outcome, run_id = own(Settings(source=platoon_csv, **given))
    assert outcome.run_id and outcome.report.exists()
    alone = cofilter.evaluate(platoon_csv, report=False, **given)
    assert_frame_equal(cofilter.load_run(outcome.folder).summary, alone.summary)

    def graph():
        nodes = dict(httpx.get(f"{api}/flow_runs/{run_id}/graph-v2").json()["nodes"])
        return nodes if set(STAGES) <= {node["label"] for node in nodes.values()} else None

    api = here["PREFECT_API_URL"]
    nodes = until(graph, 60)
    outer = {node["label"]: node for node in nodes.values() if not node["encapsulating"]}
    assert sorted(outer) == sorted(STAGES)
    for earlier, later in pairwise(STAGES):
        assert [edge["id"] for edge in outer[later]["parents"]] == [outer[earlier]["id"]]
    inner = {n["label"].split("-")[0]: n["encapsulating"] for n in nodes.values()}
    assert inner["score"] == [{"id": outer["forecast"]["id"]}]

    query = {"logs": {"task_run_id": {"any_": [outer["ingest"]["id"]]}}}
    until(
        lambda: "10 tracks of 10 vehicles" in httpx.post(f"{api}/logs/filter", json=query).text, 60
    )


def test_a_stage_refuses_what_was_made_with_other_settings(platoon_csv, here):
    settings = Settings(source=platoon_csv, predictor="local")

    @flow
    def own():
        tracks = ingest(settings)
        streams = synthesize(tracks, settings)
        with pytest.raises(cofilter.InputError, match="another source"):
            synthesize(tracks, Settings(source="simulated"))
        with pytest.raises(cofilter.InputError, match="other sensors"):
            forecast(streams, settings.model_copy(update={"noise_var": 1.0}))
        return forecast(streams, settings.model_copy(update={"predictor": ("kalman-local",)}))

    assert list(own().methods) == ["kalman-local"]
