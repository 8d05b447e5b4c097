import argparse
import platform
import tempfile
from pathlib import Path

from benchmarks import pipeline, predictors, release
from cofilter.support.threads import cores

NGSIM_ROWS = 11_850_000


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time cofilter beside its peers."
    )
    parser.add_argument("--only", choices=["predictors", "release", "pipeline"])
    parser.add_argument("--quick", action="store_true", help="a twentieth of the data")
    parser.add_argument("--sample", type=Path, help="for the run beside 0.1.0; default: simulated")
    given = parser.parse_args()
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "predictors": predictors.measure(given.quick),
            "release": release.measure(Path(scratch), given.sample),
            "pipeline": pipeline.measure(Path(scratch), NGSIM_ROWS // (20 if given.quick else 1)),
        }
        for name in [given.only] if given.only else parts:
            for line in parts[name]:
                print(line, flush=True)


if __name__ == "__main__":
    main()
