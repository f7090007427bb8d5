"""The public names, arguments, flags and JSON keys. They may grow, and never shrink."""

import dataclasses
import inspect
import io
import json
import pickle
from pathlib import Path

import click
import pytest

import fountain
from fountain.cli.main import COMMANDS, command
from support.command import ROOT

PINNED = Path(__file__).with_name("public_api.json")


def arguments(function):
    """Each with its default; a positional one also with its place."""
    parameters = inspect.signature(function).parameters.values()
    return [
        (p.name if p.kind == p.KEYWORD_ONLY else f"{place}:{p.name}")
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in enumerate(parameters)
    ]


def members(value):
    if value is fountain.ArchiveReport:  # only ever returned, so its arguments are private
        return list(fountain.info(ROOT / "fixtures/good/repair-file")[0].as_json())
    if value is fountain.Percent:
        return [value.__base__.__name__]
    if inspect.isfunction(value):
        return arguments(value)
    if issubclass(value, Exception):
        bases = [base.__name__ for base in value.__mro__[1:-3]]
        return [f"exit_code={value.exit_code}", *bases]
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    return arguments(value) + [name for name in dir(value) if not name.startswith("_")]


def surface():
    found = {name: members(getattr(fountain, name)) for name in (*fountain.__all__, "open")}
    for verb in COMMANDS:
        options = command.get_command(click.Context(command), verb).params
        flags = (flag for option in options for flag in option.opts + option.secondary_opts)
        found[f"fountain {verb}"] = [flag for flag in flags if flag.startswith("-")]
    return found


def test_the_public_surface_is_the_pinned_one():
    """To add to it, add to public_api.json. Removing from that file breaks a promise."""
    found = {name: sorted(members) for name, members in surface().items()}
    pinned = {name: sorted(members) for name, members in json.loads(PINNED.read_text()).items()}
    assert found == pinned


def test_the_package_says_that_it_is_typed():
    assert Path(fountain.__file__).with_name("py.typed").exists()


def test_a_report_is_a_frozen_dataclass():
    report = fountain.encode(io.BytesIO(b"x"), io.BytesIO(), name="x")
    changed = dataclasses.replace(report, name="y")
    assert dataclasses.asdict(changed) == report.as_json() | {"name": "y"}
    assert pickle.loads(pickle.dumps(report)) == report != changed
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.name = "y"
    with pytest.raises(TypeError, match="has no field colour"):
        dataclasses.replace(report, colour="red")
    with pytest.raises(TypeError, match="needs id"):
        fountain.Encoded()
