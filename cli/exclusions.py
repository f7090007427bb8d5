"""The options that leave files of a folder out."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from fountain.storage.sources import reading

from . import options

Function = TypeVar("Function", bound=Callable[..., Any])


def exclude_options(function: Function) -> Function:
    """Add --exclude and --exclude-from. Pass their values to `patterns`."""
    function = click.option(
        "--exclude-from",
        type=options.PATH,
        metavar="FILE",
        multiple=True,
        help="Take such patterns from a file, one a line.",
    )(function)
    return click.option(
        "--exclude",
        metavar="PATTERN",
        multiple=True,
        help="Leave out what matches, by gitignore's rules. May be repeated.",
    )(function)


def patterns(exclude: tuple[str, ...], exclude_from: tuple[str, ...]) -> list[str] | None:
    """Return the patterns of the files and then the others, or None if neither was given."""
    if not exclude and not exclude_from:
        return None
    return [*(line for path in exclude_from for line in read_list(path)), *exclude]


def read_list(path: str) -> list[str]:
    """Return the items of a list file, or for "-" of standard input."""
    from fountain.storage.exclusions import split_list  # only these options need it

    with reading(path):
        if path == "-":
            return split_list(sys.stdin.buffer.read())
        with open(path, "rb") as file:
            return split_list(file.read())
