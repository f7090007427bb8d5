"""fountain recode"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.recode import recode_each
from fountain.reports import Added
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.text import counted

from . import links, options, set_options, wording
from .console import Console, away_from_terminal


@click.command(
    "recode",
    epilog=options.example(
        "fountain recode some-chunks/ -n 6 -o mixed/",
        "lossy-link | fountain recode - -o - | next-link",
        "fountain recode udp://10.0.0.2:9000 -o udp://10.0.1.2:9000",
    ),
)
@set_options.sources
@click.option("-n", type=options.COUNT, metavar="N", help="How many chunks to make.")
@click.option(
    "-o",
    "--output",
    "dest",
    required=True,
    type=options.OUTPUT,
    metavar="DEST",
    multiple=True,
    callback=options.once,
    help="A folder or URL; or - or a udp:// address, to top up streams.",
)
@click.option(
    "--seed", type=options.COUNT, metavar="N", help="Make the same packets from the same sources."
)
@links.relay_options
@options.no_sync
@options.common
def command(sources: tuple[str, ...], dest: str, **arguments: Any) -> int:
    """Make N chunks that are random combinations of the packets held, even far fewer than k.

    They can be recoded again, and decode mixes them freely with ordinary chunks. With -o -, it
    forwards a stream and brings each stripe that it holds whole back to its first redundancy.
    Between udp:// addresses, it does so for every set on the link.
    """
    with Console.take(arguments) as console:
        if links.is_relay(sources, dest):
            given = {name: arguments[name] for name in links.RELAY_OPTIONS}
            refused = {name: arguments[name] for name in ("n", "set", "match")}
            return links.run_relay(sources, dest, arguments["seed"], console, given, **refused)
        where = _destination(dest, console)
        outcomes = recode_each(console.given(sources), where, **arguments, **console.callbacks())
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _destination(dest: str, console: Console) -> str | Pipe:
    if dest == "-":
        return console.stdout(packets=True)
    return away_from_terminal(open_pipe(dest, "wb")) if is_pipe(dest) else dest


def _lines(report: Added, verbose: bool) -> Iterator[str]:
    if report.written:
        made = (
            f"{counted(len(report.written), 'recoded chunk')} to {wording.folders(report.written)}"
        )
        yield f"{wording.heading(report)}: wrote {made}"
        yield f"  together they count for {report.rank} of the {report.k} chunks needed"
    if verbose:
        yield from wording.items("wrote", report.written, True)
