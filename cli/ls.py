"""fountain ls"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from fountain.jobs.ls import ls_each
from fountain.reports import ListedEntry, ListedSet
from fountain.text import moment, show
from fountain.trees.report import ListedArchive

from . import options, set_options
from .console import Console

_DIGEST_DIGITS = 32
_TIME_WIDTH = len("2025-01-01 00:00:00")


@click.command(
    "ls",
    epilog=options.example("fountain ls chunks/", "fountain ls photos.repair --only 2024"),
)
@set_options.sources
@click.option(
    "--only",
    multiple=True,
    type=options.PATH,
    metavar="PATH",
    help="Folders and repair files: list only this; may be repeated.",
)
@set_options.ago
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Print a line for each set, each member of a stored folder and each file of a repair file.

    A line has the size in bytes, the time, the XXH3-128 digest and the path, with - for what is not
    recorded. -v adds the mode. The data is not read, so this does not show damage: verify does.
    """
    with Console.take(arguments) as console:
        outcomes = ls_each(console.given(sources), **arguments, warn=console.warn)
        return console.report(outcomes, partial(_lines, console.verbose))


def _lines(verbose: bool, report: ListedSet | ListedArchive) -> Iterator[str]:
    """Yield the entries. Those of a tree start with its name, as a stored folder's do."""
    is_tree = not isinstance(report, ListedSet) and report.kind == "tree"
    prefix = f"{report.name}/" if is_tree else ""
    for entry in report.entries:
        yield _line(entry, prefix, verbose)


def _line(entry: ListedEntry, prefix: str, verbose: bool) -> str:
    has_size = entry["size"] is not None and entry["kind"] not in ("folder", "link")
    time = "-" if entry["mtime_ns"] is None else moment(entry["mtime_ns"])
    path = show(prefix + entry["path"])
    if entry["kind"] == "folder":
        path += "/"
    elif entry["target"] is not None:
        path += f" {'->' if entry['kind'] == 'link' else 'link to'} {show(entry['target'])}"
    columns = [
        f"{entry['size'] if has_size else '-':>12}",
        f"{time:<{_TIME_WIDTH}}",
        f"{entry['xxh128'] or '-':<{_DIGEST_DIGITS}}",
        path,
    ]
    if verbose:
        columns.insert(0, "   -" if entry["mode"] is None else f"{entry['mode']:04o}")
    return "  ".join(columns)
