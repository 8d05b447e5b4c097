"""Writes a release's files from simulated traffic. Run it with that release installed.

Usage: python make_fixtures.py SCRATCH_FOLDER formatN.zip
Format 1 is release 0.1.0 (commit 5852ed4), format 2 is 0.2.0 (commit 8516e61), format 3 is
0.3.0 (commit eebe98b), format 4 is 0.4.0 (commit f46252f), and format 5 is 0.5.0.
"""

import importlib
import inspect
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
from live_road import bend, play, play_bend, play_broken, play_surveyed

import cofilter
from cofilter.cli.commands import app

CUT, DELAY = 70, 2
IS_FIRST = cofilter.__version__ == "0.1.0"
HAS_ANY_ROAD = cofilter.__version__ not in ("0.1.0", "0.2.0")
HAS_SURVEY = cofilter.__version__ not in ("0.1.0", "0.2.0", "0.3.0", "0.4.0")


def command(*arguments):
    line = [sys.executable, "-m", "cofilter", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(line, check=True, capture_output=True).stdout)


def workspace():
    package = "tracks" if IS_FIRST else "ingest.datasets" if HAS_SURVEY else "datasets"
    simulator = importlib.import_module(f"cofilter.{package}.simulate")
    rows = simulator.simulated_traffic(18, 1).to_pandas()
    rows = rows[rows.Vehicle_ID.between(8, 13)]
    rows = rows[["Vehicle_ID", "Frame_ID", "Local_X", "Local_Y", "Preceding", "Location"]]
    later = rows.assign(recording="b", Local_Y=(rows.Local_Y * 0.9).round(3))
    pd.concat([rows.assign(recording="a"), later]).to_csv("traffic.csv", index=False)
    flags = ["traffic.csv", "--delay", 1, "--horizon", 1]
    flags += ["--loss", 0.1, "--bias", 0.3, "--noise-correlation", 0.2]
    if not IS_FIRST:
        Path("trace.csv").write_text("time_s,latency_s\n0,0.02\n0.3,0.45\n0.4,0.01\n0.9,\n1,0.1\n")
        flags += ["--latency-trace", "trace.csv"]
    first = command("run", *flags, "--save-predictions", "--workspace", "workspace")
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


def live_roads():
    """Fleets that are pickled on a busy road, with messages on their way."""
    with zipfile.ZipFile(Path(__file__).with_name("format1.zip")) as archive:
        older = cofilter.FleetCoFilter.load(archive.extract("fleet.npz", "other"))
    fleets = {
        "road": cofilter.FleetCoFilter(
            DELAY, horizons_s=[1], leaders=1, traffic=True, max_age_s=0.4
        ),
        "older-road": older,
    }
    if HAS_ANY_ROAD:
        with zipfile.ZipFile(Path(__file__).with_name("format2.zip")) as archive:
            fleets["old-road"] = cofilter.FleetCoFilter.load(archive.extract("fleet.npz", "other"))
    expected = {}
    for name, fleet in fleets.items():
        play(fleet, range(CUT), pickled=Path(f"{name}.pickle"))
        expected[name] = play(pickle.loads(Path(f"{name}.pickle").read_bytes()), range(CUT, 160))
    return expected


def any_road():
    """A fleet on a bend with a lag and a lever arm, saved and pickled; and a run on any road."""
    fleet = cofilter.FleetCoFilter(
        DELAY, horizons_s=[1], leaders=1, traffic=True, max_age_s=0.4, road="any"
    )
    play_bend(fleet, range(300))
    assert fleet.alignment["lag_s"] and len(fleet.paths)
    Path("bend.pickle").write_bytes(pickle.dumps(fleet))
    expected = {"bend": play_bend(pickle.loads(Path("bend.pickle").read_bytes()), range(300, 400))}
    fleet.save("bend.npz")
    local, external = (values[:, 0][None] for values in bend())
    (again,) = cofilter.FleetCoFilter.load("bend.npz").forecast_many(local, external)
    flags = ["--road", "any", "--delay", 1, "--horizon", 1, "--save-predictions"]
    flags += ["--predictor", "fleet-traffic", "--predictor", "kalman-turn"]
    command("run", "traffic.csv", *flags, "--workspace", "any-workspace")
    for name in ("mlartifacts", "streams"):
        shutil.rmtree(Path("any-workspace") / name)
    Path("any-workspace/mlflow.db").unlink()
    if cofilter.__version__ != "0.3.0":  # A list of sensors, with a split into training and test.
        sensors = [{"name": "pole", "range": 150}, {"name": "radar", "measures": "velocity"}]
        cofilter.evaluate(
            "traffic.csv", external=sensors, predictor=["fleet", "kalman", "cofilter-pooled"],
            delay=1, horizon=1, modes=3, train_until=6, save_predictions=True, report=False,
            workspace="list-workspace", **({"conflicts": True} if HAS_SURVEY else {}),
        )  # fmt: skip
        guarded = cofilter.FleetCoFilter(DELAY, horizons_s=[1], road="any")
        play_broken(guarded, range(300))
        Path("guarded.pickle").write_bytes(pickle.dumps(guarded))
        expected["guarded"] = play_broken(guarded, range(300, 400))
    return expected | {"saved-bend": np.array([again.positions, again.semi_axes])}


def surveyed():
    """A live fleet with two sensors, of which it has registered one."""
    fleet = cofilter.FleetCoFilter(1, road="any", externals=[{"name": "a"}, {"name": "b"}])
    play_surveyed(fleet, range(155))
    assert fleet.registration["a"]
    Path("surveyed.pickle").write_bytes(pickle.dumps(fleet))
    return {"surveyed": play_surveyed(fleet, range(155, 200))}


def public_objects():
    """Whatever else a user can hold, and so pickle."""
    from sklearn.linear_model import Ridge

    run = cofilter.load_run(workspace="workspace")
    windows, futures = run.windows(every=40)
    model = cofilter.learner(Ridge())
    model.fit(windows, futures)
    made = cofilter.Forecast((0.1,), np.ones((1, 2)), np.full((1, 2), 2.0))
    held = [run, windows, model, made, cofilter.InputError("text")]
    Path("objects.pickle").write_bytes(pickle.dumps(held))
    return {"learner": model.predict(windows)}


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
        "arguments": {
            f"{name}.{method}": list(inspect.signature(function).parameters)
            for name in cofilter.__all__
            if inspect.isclass(kind := getattr(cofilter, name))
            for method, function in inspect.getmembers(kind, inspect.isfunction)
            if method == "__init__" or not method.startswith("_")
        },
        "keywords": {
            f"{module}:{name}": list(inspect.signature(thing).parameters)
            for module, exported in public.items()
            for name in exported
            if inspect.isfunction(thing := getattr(importlib.import_module(module), name))
            or hasattr(thing, "model_fields")
        },
        "flags": {n: [o for p in c.params for o in p.opts] for n, c in commands.items()},
        "keys": {
            "run": list(run),
            "summary": list(run["summary"][0]),
            "externals": [key for row in run.get("externals", ()) for key in row],
            "ingest": list(command("ingest", *few)),
            "sweep": list(command("sweep", *few, "--delay", 1)),
            "predict": list(command("predict", "log.csv", *sensors)),
        },
    }


def main(scratch, target):
    target = Path(target).resolve()
    os.chdir(scratch)
    (run, warm), (local, external, ahead) = workspace(), streams()
    expected = predictors(local, external, ahead) | {"model": logged_model(local, external)}
    expected |= {} if IS_FIRST else live_roads()
    expected |= any_road() | public_objects() if HAS_ANY_ROAD else {}
    expected |= surveyed() if HAS_SURVEY else {}
    np.savez("expected.npz", local=local, external=external, ahead=ahead, **expected)
    Path("expected.json").write_text(json.dumps(surface(run) | {"warm": warm}))
    shutil.rmtree("other")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        for path in sorted(Path().rglob("*")):
            if path.is_file() and path.suffix not in (".png", ".html", ".lock"):
                archive.write(path)
    # A test that still reached for these files would pass here, and fail everywhere else.
    Path("workspace").rename("packed-workspace")


if __name__ == "__main__":
    main(*sys.argv[1:])
