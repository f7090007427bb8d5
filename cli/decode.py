"""fountain decode"""

from collections.abc import Iterable, Iterator
from typing import Any

import click

from fountain.jobs.decode import decode_each
from fountain.reports import Decoded
from fountain.sets.reading.output import FallbackPipe
from fountain.storage.pipes import Pipe
from fountain.text import counted, show

from . import options, set_options, wording
from .console import Console


@click.command(
    "decode",
    epilog=options.example(
        "fountain decode chunks/",
        "fountain decode chunks/ --only photos/2024/cat.jpg -o out/",
        "fountain decode chunks/ --set photos.tar -o - | tar x",
    ),
)
@set_options.sources
@click.option(
    "-o",
    "--output",
    type=options.OUTPUT,
    metavar="OUT",
    multiple=True,
    callback=options.once,
    help="A file, - for standard output, or a folder if it is one or ends in /.  [default: .]",
)
@click.option(
    "--partial",
    is_flag=True,
    help="If data is missing, write the rest and exit 3: a file with zeros for its holes, "
    "or the whole members of a folder.",
)
@click.option("--force", is_flag=True, help="Replace a file that is already there.")
@click.option(
    "--only",
    multiple=True,
    type=options.PATH,
    metavar="PATH",
    help="Restore only this part of a folder or of a protected tree; may be repeated.",
)
@click.option(
    "--range",
    type=options.BYTE_RANGE,
    metavar="START-END",
    help="Restore only these bytes, END excluded, such as 1M-2M, 1G- or -4K. Without -o they go to "
    "standard output.",
)
@options.base
@set_options.search
@set_options.ago
@options.no_sync
@options.cluster
@options.common
def command(sources: tuple[str, ...], output: str | None, **arguments: Any) -> int:
    """Restore each set found under its stored name, with its mode and time.

    A SOURCE is a file, a folder (searched recursively), a URL, or - for standard input. Names and
    order do not matter, and damage is worked around. A file appears only once its digest is right.
    One that is already there is compared, not replaced.
    """
    with Console.take(arguments) as console:
        where: str | Pipe | FallbackPipe
        if output is None:
            where = FallbackPipe(console.stdout(packets=False))
            console.data_on_stdout = False  # until a set that has no name goes there
        else:
            where = console.stdout(packets=False) if output == "-" else output
        outcomes = decode_each(console.given(sources), where, **arguments, **console.callbacks())
        if isinstance(where, FallbackPipe):
            outcomes = _watching(where.pipe, outcomes, console)
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _watching(stdout: Pipe, outcomes: Iterator[Any], console: Console) -> Iterator[Any]:
    """Yield the outcomes, and send reports to standard error once data has gone to `stdout`."""
    try:
        for outcome in outcomes:
            console.data_on_stdout = stdout.used
            yield outcome
    finally:
        console.data_on_stdout = stdout.used


def _lines(report: Any, verbose: bool) -> Iterable[str]:
    if not isinstance(report, Decoded):
        yield from wording.tree_lines(report, "decode", verbose)
        return
    if report.members is not None:
        yield from _folder_lines(report, verbose)
    elif report.holes and report.output:
        yield f"{wording.heading(report)}: wrote {show(report.output)}, which is INCOMPLETE"
        ranges = [f"{a} to the end" if b is None else f"{a}-{b - 1}" for a, b in report.holes]
        yield from wording.items("hole", ranges, True)
    elif report.already_there:
        yield f"{wording.heading(report)}: {show(report.output or '')} exists, and is identical"
    elif report.output:
        yield f"{wording.heading(report)}: restored as {show(report.output)}"
    if verbose:
        yield from wording.details(report)


def _folder_lines(report: Decoded, verbose: bool) -> Iterator[str]:
    heading, output = wording.heading(report), show(report.output or "")
    members = counted(report.members or 0, "member")
    if report.output is None:
        yield f"{heading}: no member could be restored"
    elif report.holes or report.lost_members or report.refused_members:
        yield f"{heading}: restored {members} as {output}, which is INCOMPLETE"
    elif report.already_there:
        yield f"{heading}: {output} exists, and is identical in {members}"
    else:
        yield f"{heading}: restored {members} as {output}"
    yield from wording.items("lost", report.lost_members, True)
    refused = [f"{path}: {reason}" for path, reason in report.refused_members.items()]
    yield from wording.items("refused", refused, verbose)
