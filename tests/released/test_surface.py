"""The names, flags and JSON keys of each release remain."""

import importlib
import inspect
from operator import attrgetter
from pkgutil import resolve_name

import typer

import cofilter
from cofilter.cli.commands import app
from helpers import command_json


def test_public_names_remain(expected):
    for module, names in expected["public"].items():
        found = importlib.import_module(module)
        assert set(names) <= set(found.__all__)
        assert all(hasattr(found, name) for name in names)


def test_arguments_remain_in_their_places(expected):
    for method, names in expected.get("arguments", {}).items():
        now = list(inspect.signature(attrgetter(method)(cofilter)).parameters)
        assert [name for name in now if name in names] == [
            n for n in names if n != "road" or "__init__" in method
        ], method


def test_keywords_and_settings_remain(expected):
    for name, keywords in expected.get("keywords", {}).items():
        assert set(keywords) <= set(inspect.signature(resolve_name(name)).parameters), name


def test_no_public_signature_hides_its_arguments():
    public = [getattr(cofilter, name) for name in cofilter.__all__]
    methods = [m for kind in public for _, m in inspect.getmembers(kind, inspect.isfunction)]
    for function in filter(inspect.isfunction, public + methods):
        kinds = {argument.kind for argument in inspect.signature(function).parameters.values()}
        assert inspect.Parameter.VAR_KEYWORD not in kinds, function.__qualname__


def test_commands_and_flags_remain(expected):
    commands = typer.main.get_command(app).commands
    for name, flags in expected["flags"].items():
        assert set(flags) <= {flag for given in commands[name].params for flag in given.opts}


def test_json_keys_of_ingest_and_predict_remain(stored, expected):
    sensors = ["--local", "a", "--external", "b", "--delay", 1]
    for name, arguments in (("ingest", ["traffic.csv"]), ("predict", ["log.csv", *sensors])):
        found = command_json(name, stored / arguments[0], *arguments[1:], "--workspace", stored)
        assert set(expected["keys"][name]) <= set(found)
