"""fountain recode"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.recode import recode_each
from fountain.reports import Added
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.text import counted

from . import options, wording
from .console import Console, away_from_terminal


@click.command(
    "recode",
    short_help="Mix new chunks from any that are held, or top up a stream.",
    epilog=options.example(
        "fountain recode some-chunks/ -n 6 -o mixed/",
        "lossy-link | fountain recode - -o - | next-link",
    ),
)
@options.sources
@click.option("-n", "count", type=int, metavar="N", help="How many chunks to make.")
@click.option(
    "-o",
    "--output",
    "dest",
    required=True,
    type=options.OUTPUT,
    metavar="DEST",
    multiple=True,
    callback=options.once,
    help="A folder or URL, or - to top up a stream.",
)
@click.option("--seed", type=int, metavar="N", help="Make the same packets from the same sources.")
@options.no_sync
@options.common
def command(
    sources: tuple[str, ...],
    wanted: str | None,
    count: int | None,
    dest: str,
    seed: int | None,
    sync: bool,
    **common: Any,
) -> int:
    """Make N chunks that are random combinations of the packets held, even far fewer than k.

    They can be recoded again, and decode mixes them freely with ordinary chunks. With -o -, it
    forwards a stream and brings each stripe that it holds whole back to its first redundancy.
    """
    with Console(**common) as console:
        given, where = console.given(sources), _destination(dest, console)
        outcomes = recode_each(given, wanted, count, where, seed, console.context(sync))
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _destination(dest: str, console: Console) -> list[str] | Pipe:
    if dest == "-":
        return console.stdout(packets=True)
    return away_from_terminal(open_pipe(dest, "wb")) if is_pipe(dest) else [dest]


def _lines(report: Added, verbose: bool) -> Iterator[str]:
    if report.written:
        made = (
            f"{counted(len(report.written), 'recoded chunk')} to {wording.folders(report.written)}"
        )
        yield f"{wording.heading(report)}: wrote {made}"
        yield f"  together they have rank {report.rank} of {report.k}"
    if verbose:
        yield from wording.items("wrote", report.written, True)
