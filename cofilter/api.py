"""A whole run from Python, in this process."""

from typing import Any

import numpy as np

from cofilter.errors import InputError
from cofilter.evaluation.evaluate import raise_failures
from cofilter.evaluation.planning import checked
from cofilter.evaluation.repeating import settings_like
from cofilter.evaluation.results import Run
from cofilter.ingest.datasets.reading import source_paths
from cofilter.paper.cofilter import CoFilter
from cofilter.pipeline import work
from cofilter.settings import Settings
from cofilter.support import progress
from cofilter.support.config import is_name, validated, with_keywords
from cofilter.support.terminal import Terminal
from cofilter.support.threads import on_threads
from cofilter.workspace import Workspace


@with_keywords(Settings, "dask")
def evaluate(source: Any = None, *, report: bool = True, **settings: Any) -> Run:
    """Compare predictors on trajectories, and store the run.

    The keywords are the settings of ``cofilter run``, such as ``delay=[1, 3]``. `predictor` also
    takes your own classes and learners, and a configured `CoFilter`. No server is started, and
    nothing is logged until ``cofilter log``.

    Parameters
    ----------
    source : DataFrame, path, name or a list of those, optional
        The trajectories. Without a source, the traffic is simulated.
    report : bool
        Whether to write the run's page.

    Returns
    -------
    Run
        The stored run.
    """
    settings = _with_configured(settings)
    if settings.get("train") is not None:
        settings["train"] = source_paths(
            settings["train"], Workspace.at(settings.get("workspace")) / "frames"
        )
    if like := settings.get("like"):
        settings = settings_like(str(like.folder if isinstance(like, Run) else like), settings)
        stored = settings.pop("source", None)
        source = stored if source is None else source
    given = validated(Settings, settings, {name: name for name in settings})
    if given.dask:
        raise InputError("evaluate runs in this process. For a cluster, use `cofilter run --dask`.")
    own_code = checked(given)[1]
    workspace = Workspace.at(given.workspace).prepared()
    paths = [] if source is None else source_paths(source, workspace / "frames")
    if source is not None and not paths:
        raise InputError("The list of sources is empty. Check the paths.")
    given, spread = given.model_copy(update={"source": tuple(paths)}), on_threads(given.threads)
    # Plain Python is slow enough to want a sign of life.
    with (
        progress.listening(Terminal() if own_code or any(map(is_name, paths)) else None),
        work.Ingested(given) as tracks,
    ):
        run = work.forecast(work.Synthesized(tracks, given, spread), given, spread)
        if report:
            work.report(run)
    raise_failures(run)
    return run


def _with_configured(settings: dict[str, Any]) -> dict[str, Any]:
    """A `CoFilter` among the predictors becomes its name, and its arguments become settings."""
    given = settings.get("predictor")
    predictors, settings = given if isinstance(given, list | tuple) else [given], dict(settings)
    configured = [one for one in predictors if isinstance(one, CoFilter)]
    for name in ("delay", "beta", "ridge", "warmup", "max_lags") if configured else ():
        values = list(
            dict.fromkeys(v for one in configured if (v := getattr(one, name)) is not None)
        )
        stated = settings.get(name)
        if name in ("delay", "beta"):
            values += [] if stated is None else list(np.ravel(stated).tolist())
            settings |= {name: values} if values else {}
        elif len({*values, *([] if stated is None else [stated])}) > 1:
            raise InputError(
                f"A run has one {name}, and these differ. Make two runs, and compare them."
            )
        elif values:
            settings[name] = values[0]
    if any(one.fill != "auto" for one in configured):
        raise InputError(
            "A run's sensors are alike, so its CoFilter has fill='auto'. Leave fill out."
        )
    if configured:
        settings["predictor"] = [
            ("local" if one.delay is None else "cofilter") if isinstance(one, CoFilter) else one
            for one in predictors
        ]
    return settings
