import argparse
import platform
import tempfile
from pathlib import Path

from benchmarks import pipeline, predictors
from cofilter.support.threads import cores

NGSIM_ROWS = 11_850_000


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="Time cofilter beside its peers."
    )
    parser.add_argument("--only", choices=["predictors", "pipeline"])
    parser.add_argument("--quick", action="store_true", help="a twentieth of the data")
    given = parser.parse_args()
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}", flush=True)
    if given.only != "pipeline":
        for line in predictors.measure(given.quick):
            print(line, flush=True)
    if given.only != "predictors":
        with tempfile.TemporaryDirectory() as scratch:
            for line in pipeline.measure(Path(scratch), NGSIM_ROWS // (20 if given.quick else 1)):
                print(line, flush=True)


if __name__ == "__main__":
    main()
