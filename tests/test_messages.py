"""The library names options and commands as fields. Only the command spells flags."""

import ast
import inspect
import io
import pickle
import re

import click
import pytest

import fountain
from fountain.cli.hints import worded
from fountain.cli.main import COMMANDS, command
from fountain.messages import Command, Message, Option
from support.command import ROOT
from support.systems import quoted

FLAG_OR_COMMAND = re.compile(r"(?<![\w-])(--[a-z][a-z-]+|-[kmnor])(?![\w-])|`fountain ")
LIBRARY = sorted(
    path
    for path in (ROOT / "fountain").rglob("*.py")
    if "standalone" not in path.parts  # a program of its own, with its own flags
)


def strings(tree):
    """Yield the string literals of a module that are not docstrings."""
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        ):
            yield node


def test_no_string_in_the_library_spells_a_flag_or_a_command():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in LIBRARY
        for node in strings(ast.parse(path.read_text()))
        if FLAG_OR_COMMAND.search(node.value) and node.value != "-o"  # an argument of bash
    ]
    assert found == []


def test_no_template_with_fields_is_an_f_string():
    """A file name with braces in it would be taken for a field."""
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in LIBRARY
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and re.search(r"(Error|Message|Alert)$", ast.unparse(node.func))
        and node.keywords
        and node.args
        and isinstance(node.args[0], ast.JoinedStr)
    ]
    assert found == []


def test_an_error_speaks_python_to_python_and_flags_to_the_shell():
    with pytest.raises(fountain.UsageError) as failure:
        fountain.Encoder(b"x", packet_size=10)
    assert "packet_size=128" in str(failure.value) and "--" not in str(failure.value)
    assert "--packet-size 128" in worded(failure.value)
    assert failure.value.fields["option"].name == "packet_size"
    with pytest.raises(fountain.UsageError, match="the nearest is k=1"):
        fountain.encode(io.BytesIO(b"x"), io.BytesIO(), k=0)


def test_a_command_is_quoted_for_its_reader_and_survives_pickling():
    advice = Message("run {it}", it=Command("repair", "a {b}.repair", only=["x y"], sync=False))
    error = pickle.loads(pickle.dumps(fountain.StorageError("{a}: {b}", a="{0}", b=advice)))
    assert str(error) == "{0}: run fountain.repair('a {b}.repair', only=['x y'], sync=False)"
    command = "fountain repair 'a {b}.repair' --only 'x y' --no-sync"
    assert worded(error) == f"{{0}}: run `{quoted(command)}`"
    assert worded(Message("{it}", it=Option("k", 1))) == "-k 1"


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"sources": b"\xf7FNT\0"}, "sources"),
        ({"sources": 3}, "sources"),
        ({"sources": "x", "set": 3}, "set"),
        ({"sources": "x", "threads": "2"}, "threads"),
        ({"sources": "x", "warn": "loud"}, "warn"),
        ({"sources": "x", "base": 3}, "base"),
    ],
)
@pytest.mark.parametrize("verb", [fountain.verify, fountain.decode, fountain.repair])
def test_an_argument_of_the_wrong_type_is_named(verb, arguments, named):
    with pytest.raises(TypeError, match=f"^{named} "):
        verb(**arguments)


PYTHON_ONLY = {"progress", "warn", "stop"}
VERBS_OF = {
    "lab/": ["simulate", "optimize"],
    "links/": ["send", "receive", "recode"],
    "trees/protecting/": ["protect"],
    **{f"jobs/{verb}.py": [verb] for verb in COMMANDS},
}
"""The verbs that a module speaks for. Any other module may speak for all."""


def flags_of(*verbs):
    commands = (command.get_command(click.Context(command), verb) for verb in verbs)
    return {flag for each in commands for p in each.params for flag in p.opts + p.secondary_opts}


def flag(name):
    return worded(Message("{option}", option=Option(name)))


def options_named(tree, verbs):
    """Yield each option that a module's messages name, with the verbs that it may be of."""
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and call.args and isinstance(call.args[0], ast.Constant):
            function, first = ast.unparse(call.func), call.args[0].value
            keywords = {keyword.arg for keyword in call.keywords} - {None}
            if function == "Option":
                yield first, verbs
            elif function == "Command":
                yield from ((name, [first]) for name in keywords)
            elif function == "usage_error":
                yield from ((name, verbs) for name in {*re.findall(r"{(\w+)", first)} - keywords)


def test_every_option_in_a_message_is_a_flag_of_its_verb():
    wrong, count = [], 0
    for path in LIBRARY:
        module = path.relative_to(ROOT / "fountain").as_posix()
        own = next((verbs for at, verbs in VERBS_OF.items() if module.startswith(at)), COMMANDS)
        for name, verbs in options_named(ast.parse(path.read_text()), own):
            count += 1
            if flag(name) not in flags_of(*verbs):
                wrong.append((module, name))
    assert count > 100
    assert wrong == []


@pytest.mark.parametrize("verb", COMMANDS)
def test_every_keyword_that_a_check_can_name_is_a_flag_of_its_verb(verb):
    parameters = inspect.signature(getattr(fountain, verb)).parameters.values()
    keywords = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} - PYTHON_ONLY
    flags = {each.replace("--no-", "--") for each in flags_of(verb)}
    assert {name for name in keywords if flag(name) not in flags} == set()


def test_an_advised_amount_of_repair_has_its_unit():
    advice = Message("{a} {b}", a=Option("repair_size", 4096), b=Option("redundancy", 0.01))
    assert worded(advice) == "-r 4096B -r 0.01%"
