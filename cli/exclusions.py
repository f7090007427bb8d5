"""The options that leave files of a folder out."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from fountain.errors import UsageError
from fountain.storage.sources import reading
from fountain.text import as_text, decode_text, show

from . import options

Function = TypeVar("Function", bound=Callable[..., Any])


def exclude_options(function: Function) -> Function:
    """Add --exclude and --exclude-from. Pass their values to `patterns`."""
    function = click.option(
        "--exclude-from",
        type=options.PATH,
        metavar="FILE",
        multiple=True,
        help="Take such patterns from a UTF-8 file, one a line.",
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
    return [*(line for path in exclude_from for line in _read_patterns(path)), *exclude]


def _read_patterns(path: str) -> list[str]:
    from fountain.storage.exclusions import patterns_in_file  # start-up time

    try:
        return patterns_in_file(decode_text(_read(path)), path)
    except ValueError as error:
        raise UsageError(f"--exclude-from {show(path)}: {error}") from None


def read_list(path: str) -> list[str]:
    """Return the paths in a list: between its zero bytes if it has any, or else one a line."""
    text = _read(path).decode("utf-8-sig", "surrogateescape")  # a name may be any bytes
    paths = text.split("\0") if "\0" in text else filter(str.strip, re.split("\r?\n", text))
    return [as_text(each.encode("utf-8", "surrogateescape")) for each in paths if each]


def _read(path: str) -> bytes:
    with reading(path), click.open_file(path, "rb") as file:
        data: bytes = file.read()
    return data
