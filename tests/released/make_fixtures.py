"""Writes format1.zip from simulated traffic. Run it with release 0.1.0 (commit 5852ed4) installed.

Usage: python make_fixtures.py SCRATCH_FOLDER format1.zip
"""

import importlib
import json
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import cofilter
from cofilter.cli.commands import app

CUT, DELAY = 70, 2


def command(*arguments):
    line = [sys.executable, "-m", "cofilter", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(line, check=True, capture_output=True).stdout)


def workspace():
    rows = importlib.import_module("cofilter.tracks.simulate").simulated_traffic(18, 1).to_pandas()
    rows = rows[rows.Vehicle_ID.between(8, 13)]
    rows = rows[["Vehicle_ID", "Frame_ID", "Local_X", "Local_Y", "Preceding", "Location"]]
    later = rows.assign(recording="b", Local_Y=(rows.Local_Y * 0.9).round(3))
    pd.concat([rows.assign(recording="a"), later]).to_csv("traffic.csv", index=False)
    flags = ["traffic.csv", "--delay", 1, "--horizon", 1, "--workspace", "workspace"]
    flags += ["--loss", 0.1, "--bias", 0.3, "--noise-correlation", 0.2]
    first = command("run", *flags, "--save-predictions")
    warm = ["--warm-start", first["folder"], "--predictor", "fleet-leader", "--seed", 1]
    return first, command("run", *flags, *warm, "--workspace", "other")["summary"]


def streams():
    random = np.random.default_rng(0)
    speeds = np.array([0.0, 1.0]) + np.cumsum(random.normal(0, 0.02, (2, 160, 2)), axis=1)
    local, external = np.cumsum(speeds, axis=1) + random.normal(0, 0.3, (2, *speeds.shape))
    external[:, ::7] = np.nan
    return local, external, local[..., 1:] + 20 + random.normal(0, 0.3, (2, 160, 1))


def predictors(local, external, ahead):
    both = np.kron(np.eye(2), [1, 0])
    motion = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    car = cofilter.LinearSystem(motion, both, both, *(0.1 * np.eye(n) for n in (4, 2, 2)))
    made = {
        "cofilter": cofilter.CoFilter(DELAY),
        "ensemble": cofilter.EnsembleCoFilter(DELAY, betas=(1, 2)),
        "delayed": cofilter.DelayedKalman(car, DELAY),
        "velocity": cofilter.ConstantVelocityKalman(DELAY, process_noise=(0.1, 1), offset_std=1),
        "fleet": cofilter.FleetCoFilter(DELAY, horizons_s=[1]).fit(local[1:], external[1:]),
        "fleet-local": cofilter.FleetCoFilter(None, horizons_s=[1]),
    }
    expected = {}
    for name, predictor in made.items():
        forecasts = []
        for k in range(local.shape[1]):
            if k == CUT:
                Path(f"{name}.pickle").write_bytes(pickle.dumps(predictor))
            predictor.update(local[0, k], external[0, k - DELAY] if k >= DELAY else None)
            forecasts.append(predictor.predict())
        expected[name] = np.array(forecasts[CUT:])

    fleet, forecasts = cofilter.FleetCoFilter(DELAY, horizons_s=[1], leaders=1), []
    for k in range(local.shape[1]):
        if k == CUT:
            Path("two-cars.pickle").write_bytes(pickle.dumps(fleet))
        for i in range(2):
            late = {"external": external[i, k - DELAY], "leaders": ahead[i, k - DELAY]}
            late = late | {"senders": [7]} if k >= DELAY else {}
            fleet.update(local[i, k], **late, vehicle=i, time_s=100 + 0.1 * k)
            forecasts.append([fleet.forecast(i).positions, fleet.forecast(i).semi_axes])
    fleet.save("fleet.npz")
    (again,) = cofilter.FleetCoFilter.load("fleet.npz").forecast_many(
        local[:1], external[:1], leaders=ahead[:1], senders=np.ones((1, 160, 1))
    )
    saved = np.array([again.positions, again.semi_axes])
    return expected | {"two-cars": np.array(forecasts[2 * CUT :]), "saved": saved}


def logged_model(local, external):
    importlib.import_module("cofilter.pipeline")  # Turns telemetry off.
    from mlflow import MlflowClient, pyfunc

    client = MlflowClient("sqlite:///workspace/mlflow.db")
    (model,) = client.search_logged_models(["1"], "tags.fleet = 'fleet-d1'")
    shutil.copytree(model.artifact_location.removeprefix("file://"), "model")
    names = ["local_x_m", "local_y_m", "external_x_m", "external_y_m"]
    rows = pd.DataFrame(np.hstack([local[0], external[0]]), columns=names)
    return pyfunc.load_model("model").predict(rows).to_numpy()


def surface(run):
    names = ["cofilter", *(m.name for m in pkgutil.walk_packages(cofilter.__path__, "cofilter."))]
    public = {name: getattr(importlib.import_module(name), "__all__", []) for name in names}
    commands = typer.main.get_command(app).commands
    log = pd.DataFrame({"a": np.sin(np.arange(99)), "b": np.cos(np.arange(99))})
    log.to_csv("log.csv", index=False)
    sensors = ["--local", "a", "--external", "b", "--delay", 1, "--workspace", "other"]
    few = ["traffic.csv", "--workspace", "other"]
    return {
        "public": {name: list(exported) for name, exported in public.items() if exported},
        "flags": {n: [o for p in c.params for o in p.opts] for n, c in commands.items()},
        "keys": {
            "run": list(run),
            "summary": list(run["summary"][0]),
            "ingest": list(command("ingest", *few)),
            "sweep": list(command("sweep", *few, "--delay", 1)),
            "predict": list(command("predict", "log.csv", *sensors)),
        },
    }


def main(scratch, target):
    assert cofilter.__version__ == "0.1.0"
    target = Path(target).resolve()
    os.chdir(scratch)
    (run, warm), (local, external, ahead) = workspace(), streams()
    expected = predictors(local, external, ahead) | {"model": logged_model(local, external)}
    np.savez("expected.npz", local=local, external=external, ahead=ahead, **expected)
    Path("expected.json").write_text(json.dumps(surface(run) | {"warm": warm}))
    shutil.rmtree("other")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        for path in sorted(Path().rglob("*")):
            if path.is_file() and path.suffix not in (".png", ".html", ".lock"):
                archive.write(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
