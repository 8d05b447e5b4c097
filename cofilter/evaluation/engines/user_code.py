"""Finding and loading a user's predictor and checking its answers."""

import importlib.util
import sys
import threading
import traceback
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cofilter.catalog import GIVEN_CLASSES, LEARNER, OWN, PREDICTORS, is_learner
from cofilter.errors import InputError, PredictorError
from cofilter.forecast import Forecast, has_modes
from cofilter.support.provenance import code_and_parameters
from cofilter.support.storage import digest

_PACKAGE = Path(__file__).parents[1]
_LARGEST = 1e12
_lock = threading.Lock()
_loaded: dict[str, tuple[str, type]] = {}


@dataclass(frozen=True)
class OwnCode:
    """It carries its source, so that a cluster's workers run what the user has."""

    name: str
    given: Any = None
    module: str = ""
    path: Path = Path()
    source: bytes = b""
    root: Path = Path()  # the folder from which it imports its own helpers
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def family(self) -> str:
        return LEARNER if is_learner(self.load()) else OWN

    def load(self) -> Any:
        """A class, or a learner."""
        if self.given is not None:
            return self.given
        with _lock:
            if _loaded.get(self.name, ("",))[0] != self.token:
                _loaded[self.name] = self.token, self._executed()
            return _loaded[self.name][1]

    def fingerprint(self) -> str:
        """Changes with its file, and with the helpers beside it that it imports."""
        self.load()
        helpers = sorted(_own_modules(self.root).values()) if not self.given else []
        given = [code_and_parameters(self.given)] if self.given is not None else []
        return digest(self.source.hex(), [path.read_bytes().hex() for path in helpers], *given)

    def record(self) -> dict[str, Any]:
        """Its code and parameters, as a run stores them."""
        found = code_and_parameters(self.load())
        return found | ({"code": self.source.decode(errors="replace")} if self.source else {})

    @property
    def is_pretrained(self) -> bool:
        return self.family == LEARNER and not hasattr(self.load(), "fit")

    def _executed(self) -> Any:
        for name in _own_modules(self.root):
            del sys.modules[name]
        if str(self.root) not in sys.path:
            sys.path.append(str(self.root))
        importlib.invalidate_caches()
        module = ModuleType(f"{self.module}_as_predictor")
        module.__file__, module.__package__ = str(self.path), self.module.rpartition(".")[0]
        sys.modules[module.__name__] = module
        before, sys.dont_write_bytecode = sys.dont_write_bytecode, True  # which can go stale
        known = set(sys.modules)
        try:
            exec(compile(self.source, self.path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise failure(f"{self.path} failed while it was loaded", error) from error
        finally:
            sys.dont_write_bytecode = before
            _imported.update(set(sys.modules) - known)
        found = getattr(module, self.name, None)
        if not (isinstance(found, type) or is_learner(found)):
            classes = ", ".join(
                n
                for n, value in vars(module).items()
                if hasattr(value, "forecast") or is_learner(value)
            )
            raise InputError(
                f"{self.path} has no class {self.name}. Its predictors: {classes or 'none'}."
            )
        return found


_imported: set[str] = set()


def _own_modules(root: Path) -> dict[str, Path]:
    """Those that a user's code imported from its own folder, and not from a library."""
    files = {n: Path(getattr(sys.modules.get(n), "__file__", None) or "/") for n in _imported}
    return {
        name: file
        for name, file in files.items()
        if file.suffix == ".py" and file.is_relative_to(root) and not _is_installed(file)
    }


def _is_installed(file: Path) -> bool:
    homes = (_PACKAGE, Path(sys.prefix), Path(sys.base_prefix) / "lib")
    return "site-packages" in file.parts or any(map(file.is_relative_to, homes))


def find_code(text: str) -> OwnCode:
    where, _, name = text.rpartition(":")
    if name in PREDICTORS:
        raise InputError(f"{name} is the name of a built-in predictor. Rename the class.")
    if text in GIVEN_CLASSES:
        code = OwnCode(name, GIVEN_CLASSES[text])
    elif where.endswith(".py"):
        path = Path(where).expanduser().resolve()
        if not path.is_file():
            raise InputError(f"{where} does not exist. Check the path in --predictor.")
        code = OwnCode(name, None, path.stem, path, path.read_bytes(), path.parent)
    else:
        code = _in_module(where, name)
    for needed in ("update", "forecast") if code.family == OWN else ():
        if not callable(getattr(code.load(), needed, None)):
            raise InputError(
                f"{name} has no {needed} method. A predictor needs update and forecast, or predict."
            )
    return code


def _in_module(module: str, name: str) -> OwnCode:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    known = set(sys.modules)
    try:
        spec = importlib.util.find_spec(module)
    except (ModuleNotFoundError, ValueError):
        spec = None
    except Exception as error:
        raise failure(f"{module} failed while it was loaded", error) from error
    _imported.update(set(sys.modules) - known)
    if spec is None or not spec.origin:
        raise InputError(
            f"There is no module {module}. Install it, run from its folder, or give its file as "
            f"--predictor path/to/file.py:{name}."
        )
    path = Path(spec.origin)
    if _is_installed(path):  # A library must not run twice, so this source only imports from it.
        line = f"from {module} import {name}  # {digest(path.read_bytes().hex())}"
        return OwnCode(name, None, module, path, line.encode(), path.parent)
    if path.stem == "__init__":
        module += ".__init__"
    return OwnCode(name, None, module, path, path.read_bytes(), path.parents[module.count(".")])


def failure(what: str, error: BaseException) -> PredictorError:
    """With the part of the traceback that is the user's own."""
    told = traceback.TracebackException.from_exception(error)
    while told.stack and Path(told.stack[0].filename).parent == Path(__file__).parent:
        del told.stack[0]
    return PredictorError(f"{what}:\n{''.join(told.format()).rstrip()}")


class UnusableError(Exception):
    """A user's predictor gave something that is no forecast."""


def checked_answer(answer: Any, shape: tuple[int, ...], may_turn: bool) -> dict[str, np.ndarray]:
    """The arrays of a `Forecast`, or of bare positions, which must have this shape."""
    shapes = {"positions": shape, "semi_axes": shape} | (
        {"headings": shape[-1:]} if may_turn else {}
    )
    is_plain = isinstance(answer, Forecast) and not has_modes(answer)
    if not is_plain and getattr(answer, "means", None) is not None:
        modes = (*shape[:-2], *np.shape(getattr(answer, "weights", ()))[-1:])
        shapes |= {"weights": modes, "means": (*modes, *shape[-2:])}
        shapes["covariances"] = (*shapes["means"], shape[-1])
    given = {name: getattr(answer, name, None) for name in shapes}
    given["positions"] = getattr(answer, "positions", answer)
    found = {
        name: _checked(values, shapes[name], name.replace("positions", "forecast"))
        for name, values in given.items()
        if values is not None or name in ("positions", "weights")
    }
    if "weights" in found and not (
        found["weights"].min() >= 0 and np.allclose(found["weights"].sum(axis=-1), 1, atol=1e-4)
    ):
        raise UnusableError("gave weights that are no probabilities. Make them sum to 1.")
    if "covariances" in found and np.linalg.eigvalsh(found["covariances"]).min() <= 0:
        raise UnusableError(
            "gave covariances that are not positive definite. Add a small variance."
        )
    return found


def store_rows(
    out: dict[str, np.ndarray], name: str, rows: Any, values: np.ndarray, shape: tuple[int, ...]
) -> None:
    """Put one of an answer's arrays beside the "positions" of all rows. Each row has this shape."""
    if name not in out:
        out[name] = np.full((len(out["positions"]), *shape), np.nan)
    if out[name].shape[1:] != shape:
        raise UnusableError("changed its number of modes. Give unused ones a weight of 0.")
    out[name][rows] = values


def _checked(answer: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        values = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.shape != shape:
        found = f"shape {values.shape}" if values.ndim else f"type {type(answer).__name__}"
        raise UnusableError(
            f"gave a {name} of {found}. Return {shape}: a row for each of horizons_s."
        )
    if not np.isfinite(values).all():
        raise UnusableError(
            f"gave NaN or infinity in its {name}. If it needs more steps first, raise --warmup."
        )
    if np.abs(values).max(initial=0) > _LARGEST:
        raise UnusableError(
            f"gave {np.abs(values).max():.3g} in its {name}, which is no place on Earth. Check "
            "whether it has diverged."
        )
    return values
