"""fountain info"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.info import info_each
from fountain.reports import SetInfo
from fountain.text import show
from fountain.trees.report import ArchiveReport

from . import options, set_options, wording
from .console import Console


@click.command(
    "info",
    epilog=options.example("fountain info chunks/"),
)
@set_options.sources
@set_options.ago
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """List each set found, with its id, code, size, time, digest and files.

    An undisturbed chunk is read only at its ends, so this does not show damage: verify does.
    """
    with Console.take(arguments) as console:
        outcomes = info_each(console.given(sources), **arguments, warn=console.warn)
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _lines(report: SetInfo | ArchiveReport, verbose: bool) -> Iterator[str]:
    if not isinstance(report, SetInfo):
        yield from wording.tree_lines(report, "info", verbose)
        return
    yield wording.heading(report)
    yield from wording.details(report)
    yield from (f"  {show(path)}" for path in report.paths)
