import argparse
import platform
import tempfile
from pathlib import Path

from benchmarks import pipeline, predictors, release
from cofilter.support.threads import cores

NGSIM_ROWS, FREEWAY_ROWS = 11_850_000, 8_700_000
# The first run installs packages, and so is measured only if it is named.
_PARTS = ("predictors", "release", "roads", "pipeline", "ngsim")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time cofilter beside its peers."
    )
    parser.add_argument("--only", choices=[*_PARTS, "first-run"])
    parser.add_argument("--quick", action="store_true", help="a twentieth of the data")
    parser.add_argument(
        "--sample", type=Path, help="for the run beside the release; default: simulated"
    )
    given = parser.parse_args()
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "predictors": predictors.measure(given.quick),
            "release": release.measure(Path(scratch), given.sample),
            "roads": pipeline.measure_roads(Path(scratch)),
            "first-run": release.measure_first_run(Path(scratch)),
            "pipeline": pipeline.measure(Path(scratch), NGSIM_ROWS // (20 if given.quick else 1)),
            "ngsim": pipeline.measure_ngsim_benchmark(
                Path(scratch), FREEWAY_ROWS // (20 if given.quick else 1)
            ),
        }
        for name in [given.only] if given.only else _PARTS:
            for line in parts[name]:
                print(line, flush=True)


if __name__ == "__main__":
    main()
