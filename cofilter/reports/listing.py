"""A workspace's runs at a glance."""

from typing import Any

from cofilter.evaluation import answer
from cofilter.evaluation.results import logged_ids, stored_runs
from cofilter.settings import Settings
from cofilter.workspace import Workspace


def listed_runs(workspace: Workspace) -> list[dict[str, Any]]:
    """Oldest first, each with the settings that are not the default."""
    usual = Settings().model_dump(mode="json")
    return [
        {
            "name": run.about["name"],
            "folder": run.folder,
            "created": run.about["created"],
            "run_id": next(reversed(logged_ids(run.folder)), None),
            "settings": {
                key: ",".join(map(str, value)) if isinstance(value, list) else value
                for key, value in run.about["settings"].items()
                if value != usual.get(key) and key not in ("workspace", "name")
            },
            "headline": answer.overview(run).answer[0],
        }
        for run in stored_runs(workspace)
    ]
