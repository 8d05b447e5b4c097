"""What a result was made with: the libraries, and the code and parameters of a user's object."""

import hashlib
import inspect
import pickle
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba", "scikit-learn", "torch")
_LONGEST_TEXT = 500


def library_versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def state_digest(thing: Any) -> str | None:
    """It changes with any attribute, and is None where those cannot be read."""
    try:
        # What a pickle holds twice depends on which objects are shared, so it is made from a copy.
        state = pickle.loads(pickle.dumps(vars(thing)))
        return hashlib.sha256(pickle.dumps(state)).hexdigest()[:20]
    except Exception:  # A user's object can refuse in any way.
        return None


def code_and_parameters(thing: Any) -> dict[str, Any]:
    """Of a class or an object, as JSON values that hold no memory address."""
    kind = thing if isinstance(thing, type) else type(thing)
    try:
        code = inspect.getsource(kind)
    except (OSError, TypeError):  # It was made in a notebook or at a prompt.
        functions = (f.__code__ for f in vars(kind).values() if inspect.isfunction(f))
        code = _text([(c.co_name, c.co_code.hex(), c.co_consts, c.co_names) for c in functions])
    found: dict[str, Any] = {"class": kind.__qualname__, "code": code, "parameters": {}}
    if thing is not kind:
        own = getattr(thing, "estimator", thing)
        values = own.get_params() if hasattr(own, "get_params") else getattr(own, "__dict__", {})
        found["parameters"] = {n: _text(v)[:_LONGEST_TEXT] for n, v in values.items()}
        found |= {"class": type(own).__qualname__, "state": state_digest(thing)}
    return found


def _text(value: Any) -> str:
    return re.sub(r' at 0x[0-9a-fA-F]+(, file "[^"]*", line \d+)?', "", repr(value))
