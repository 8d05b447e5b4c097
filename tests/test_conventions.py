"""What the package promises of its names, docstrings and pickles."""

import ast
import doctest
import importlib
import inspect
import io
import pickle
import re
import sys
from collections import Counter

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import cofilter
from cofilter.paper.examples import EXAMPLE_1
from helpers import ROOT, cli, evaluate
from released.live_road import play, play_bend

PUBLIC = [thing for name in cofilter.__all__ if callable(thing := getattr(cofilter, name))]


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "cofilter").rglob("*.py"))
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert Counter(node.name for node in classes).most_common(1)[0][1] == 1


@pytest.mark.parametrize(
    "thing", [t for t in PUBLIC if ">>>" in t.__doc__], ids=lambda t: t.__name__
)
def test_the_examples_in_public_docstrings(thing):
    names = {"np": np} | {each.__name__: each for each in PUBLIC}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_public_argument_is_in_its_docstring():
    kinds = [kind for kind in PUBLIC if inspect.isclass(kind) and not issubclass(kind, Exception)]
    # These serve the evaluation, and take its own types.
    inner = re.compile("^_|_batch$|^(run_unheard|motion|by_horizon)$")
    methods = [
        getattr(kind, name) for kind in kinds for name in dir(kind) if not inner.search(name)
    ]
    for thing in [*kinds, *filter(inspect.isroutine, PUBLIC + methods)]:
        if callable(thing):
            described = " ".join(
                re.findall(r"^\w[\w, ]*", (inspect.getdoc(thing) or "").partition("---")[2], re.M)
            )
            arguments = set(inspect.signature(thing).parameters) - {"self"}
            assert arguments <= set(re.findall(r"\w+", described)), thing


def test_a_pickle_names_only_public_classes_and_carries_a_version(platoon, tmp_path):
    both = {"horizons_s": [1], "leaders": 1, "traffic": True, "max_age_s": 0.4}
    straight, bend = (cofilter.FleetCoFilter(2, road=road, **both) for road in ("straight", "any"))
    play(straight, range(40))
    play_bend(bend, range(40))
    run = evaluate(platoon, tmp_path, predictor="local", delay=1)
    assert run.variants  # It now holds what it has read.
    held = [
        straight,
        bend,
        straight.forecast(0),
        run,
        run.windows(every=50)[0],
        cofilter.learner(Ridge()),
    ]
    held += [cofilter.EnsembleCoFilter(), cofilter.DelayedKalman(EXAMPLE_1)]
    held += [cofilter.ConstantVelocityKalman(process_noise=[1])]
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(held))).load()
    ours = {name.removeprefix("cofilter.") for name in named if name.startswith("cofilter")}
    assert {"FleetCoFilter", "CoFilter"} < ours <= set(cofilter.__all__)
    with pytest.raises(cofilter.InputError, match="Upgrade cofilter"):
        straight.__setstate__(straight.__getstate__() | {"format_version": 99})


def test_the_papers_class_loads_little_and_nothing_of_the_fleet():
    code = "import sys; from cofilter import CoFilter; print(*sys.modules)"
    loaded = cli(command=[sys.executable, "-c", code]).stdout.split()
    ours = [name for name in loaded if name.startswith("cofilter")]
    assert "cofilter.paper.cofilter" in ours
    assert len(ours) <= 20
    assert not [name for name in ours if "fleet" in name]


def test_an_old_import_path_gives_the_module_itself():
    assert importlib.import_module("cofilter.systems.examples").EXAMPLE_1 is EXAMPLE_1
    assert importlib.import_module("cofilter.predictors.cofilter").CoFilter is cofilter.CoFilter
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("cofilter.systems.nothing")
