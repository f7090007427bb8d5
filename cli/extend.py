"""fountain extend"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.extend import extend_each
from fountain.reports import Added
from fountain.text import counted

from . import options, set_options, wording
from .console import Console


@click.command(
    "extend",
    epilog=options.example("fountain extend chunks/ -m 2"),
)
@set_options.sources
@click.option("-m", type=options.COUNT, required=True, metavar="N", help="How many to add.")
@options.new_chunks
@options.no_sync
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Add N repair chunks to each set, from any sufficient subset of its chunks.

    The existing chunks stay as they are. From then on, verify expects the new ones too.
    """
    with Console.take(arguments) as console:
        outcomes = extend_each(console.given(sources), **arguments, **console.callbacks())
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _lines(report: Added, verbose: bool) -> Iterator[str]:
    added = counted(len(report.written), "repair chunk")
    yield f"{wording.heading(report)}: added {added}; the set is now {report.k}+{report.m}"
    yield from wording.items("wrote", report.written, verbose)
