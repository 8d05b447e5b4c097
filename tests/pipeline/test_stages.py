"""The five stages in a user's own flow. The schedule's test has the server that draws them."""

import pytest
from pandas.testing import assert_frame_equal

import cofilter
from cofilter.pipeline.stages import flow, forecast, ingest, log, report, synthesize
from cofilter.settings import Settings


def test_a_flow_of_the_stages_gives_the_scores_of_evaluate(platoon_csv, here):
    given = {"predictor": "kalman", "delay": 1, "horizon": 1}

    @flow
    def own(settings):
        tracks = ingest(settings)
        run = forecast(synthesize(tracks, settings), settings)
        assert len(tracks.to_frame().track_id.unique()) == len(run.scores().track_id.unique())
        assert not run.report.exists()
        return log(report(run))

    outcome = own(Settings(source=platoon_csv, **given))
    assert outcome.run_id and outcome.report.exists()
    alone = cofilter.evaluate(platoon_csv, report=False, **given)
    assert_frame_equal(cofilter.load_run(outcome.folder).summary, alone.summary)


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
