"""Between a model of settings and its users: files, flags, keywords and one message a mistake."""

import difflib
import inspect
import re
import tomllib
from collections.abc import Callable, Container, Mapping
from inspect import Parameter
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Annotated, Any, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from cofilter.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
Function = TypeVar("Function", bound=Callable[..., Any])


def load_settings(model: type[Model], config: Path | None, flags: Mapping[str, Any]) -> Model:
    """Settings from a file and flags, or an `InputError` that names the wrong one.

    Parameters
    ----------
    model : Settings or another class of `cofilter.settings`
    config : Path or None
        A TOML file. Paths in it are relative to it.
    flags : mapping
        Those that are not None or empty win over the file.

    Returns
    -------
    An instance of `model`
    """
    values, given = given_values(model, config, flags), given_values(model, None, flags)
    return validated(model, values, {key: f"{key} in {config}" for key in values.keys() - given})


def given_values(
    model: type[BaseModel], config: Path | None, flags: Mapping[str, Any]
) -> dict[str, Any]:
    given = {key: value for key, value in flags.items() if value not in (None, [], ())}
    return (_read_toml(config, model) if config else {}) | given


def validated(
    model: type[Model], values: Mapping[str, Any], origins: Mapping[str, str] | None = None
) -> Model:
    try:
        return model(**values)
    except ValidationError as errors:
        error = errors.errors()[0]
        cure = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if not error["loc"]:
            raise InputError(cure.rstrip(".") + ".") from None
        key = str(error["loc"][0])
        where = (origins or {}).get(key, flag_of(key))
        if error["type"] == "missing":
            raise InputError(f"{where} is required. Add it; --help explains.") from None
        inner = error["loc"][2:3] if key == "external" else ()
        where = f"{inner[0]} in {where}" if inner else where
        raise InputError(f"Cannot use {error['input']!r} for {where}: {cure}.") from None


def _read_toml(path: Path, model: type[BaseModel]) -> dict[str, Any]:
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --config.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8, which TOML requires. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that place.") from None
    known, values = list(model.model_fields), {}
    for written, value in stored.items():
        key = written.replace("-", "_")
        key = key if key in known else key.removesuffix("s")
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            cure = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
            raise InputError(f"{path} has an unknown key, {written!r}. {cure}")
        if key in values:
            raise InputError(f"{path} sets {key} twice. Keep one spelling.")
        if written != key and written.endswith("s") and key == "seed" and isinstance(value, int):
            raise InputError(
                f"In {path}, seeds = {value} could be a count or one seed. List them, as "
                f"seeds = [0, 1, 2], or write seed = {value}."
            )
        is_path = key in ("source", "workspace", "warm_start", "latency_trace", "train")
        values[key] = _beside(path, value, "") if is_path else value
        if key == "predictor":
            values[key] = _beside(path, value, ".py:")
    return values


def is_name(source: str | Path) -> bool:
    """Whether a source is a data set's name. A file that is called the same wins."""
    return (
        bool(re.fullmatch(r"simulated|(simulated|ngsim|dlr):.*", str(source), re.I))
        and not Path(source).exists()
    )


def _beside(config: Path, value: Any, mark: str) -> Any:
    """Text with this mark in it is a path."""
    if isinstance(value, list):
        return [_beside(config, item, mark) for item in value]
    if not isinstance(value, str) or mark not in value:
        return value
    path = config.parent / Path(value).expanduser()
    return value if is_name(value) and not path.exists() else str(path)


def flag_of(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def idle_notes(reasons: Mapping[str, str], given: Container[str] | None = None) -> list[str]:
    """A sentence for each setting that was given in vain. An empty reason means that it was not."""
    idle = (n for n, why in reasons.items() if why and (given is None or n in given))
    return [f"{flag_of(name)} is not used, as {reasons[name]}." for name in idle]


class Setting(NamedTuple):
    """One field of a model, as the help and the docs show it."""

    kind: Any  # Its value on a command line has this type: a list of one, if it may be repeated.
    default: Any
    panel: str
    value: str
    meaning: str


def settings_of(model: type[BaseModel]) -> dict[str, Setting]:
    """The fields that say what they mean. One that a subclass declares again keeps its words."""
    described: dict[str, Any] = {
        name: field
        for parent in reversed(model.__mro__)
        if issubclass(parent, BaseModel)
        for name, field in parent.model_fields.items()
        if field.description
    }
    found, own_first = {}, (n for parent in model.__mro__ for n in inspect.get_annotations(parent))
    for name, field in ((n, described[n]) for n in own_first if n in described):
        kind = _flag_type(model.model_fields[name].annotation)
        default = model.model_fields[name].default
        values = default if isinstance(default, tuple) else [default]
        shown = [
            f"{v:g}" if isinstance(v, float) else str(v)
            for v in values
            if type(v) in (int, float, str)
        ]
        meaning = [field.description]
        if get_origin(kind) is list and "," not in field.json_schema_extra["value"]:
            meaning.append("Repeatable.")
        if shown:
            meaning.append(f"Default: {', '.join(shown)}.")
        found[name] = Setting(kind, default, **field.json_schema_extra, meaning=" ".join(meaning))
    return found


def _flag_type(annotation: Any) -> Any:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Annotated, Union, UnionType):
        return _flag_type(parts[0])
    if origin is dict or parts[1:] == (...,):
        return GenericAlias(list, _flag_type(parts[0]))
    is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    return str if origin or is_model else annotation


def with_keywords(model: type[BaseModel], *left_out: str) -> Callable[[Function], Function]:
    """Show a function's **keywords one by one in `help`, as the settings of this model."""

    def named(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = {name: s for name, s in settings_of(model).items() if name not in left_out}
        own += [
            Parameter(n, Parameter.KEYWORD_ONLY, default=s.default) for n, s in keywords.items()
        ]
        listed = "".join(
            f"\n{n} : {s.value or 'bool'}\n    {s.meaning}" for n, s in keywords.items()
        )
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n{'-' * 16}{listed}"
        return function

    return named
