"""The names, flags and JSON keys of release 0.1.0 remain."""

import importlib

import typer

from cofilter.cli.commands import app
from helpers import command_json


def test_public_names_remain(expected):
    for module, names in expected["public"].items():
        found = importlib.import_module(module)
        assert set(names) <= set(found.__all__)
        assert all(hasattr(found, name) for name in names)


def test_commands_and_flags_remain(expected):
    commands = typer.main.get_command(app).commands
    for name, flags in expected["flags"].items():
        assert set(flags) <= {flag for given in commands[name].params for flag in given.opts}


def test_json_keys_of_ingest_and_predict_remain(stored, expected):
    sensors = ["--local", "a", "--external", "b", "--delay", 1]
    for name, arguments in (("ingest", ["traffic.csv"]), ("predict", ["log.csv", *sensors])):
        found = command_json(name, stored / arguments[0], *arguments[1:], "--workspace", stored)
        assert set(expected["keys"][name]) <= set(found)
