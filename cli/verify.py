"""fountain verify"""

from typing import Any

import click

from fountain.jobs.verify import verify_each

from . import options, set_options
from .console import Console
from .verdict_text import VerdictText


@click.command(
    "verify",
    epilog=options.example(
        "fountain verify chunks/",
        "fountain verify /mnt/a /mnt/b /mnt/c --survive 1",
        "fountain verify photos.repair --json",
    ),
)
@set_options.sources
@click.option("--deep", is_flag=True, help="Also make the repair packets anew, and compare.")
@click.option(
    "--survive",
    type=options.COUNT,
    metavar="N",
    help="Exit 1 unless any N places may be lost.  [default: as stored]",
)
@click.option(
    "--alone", is_flag=True, help="Check only the chunks at hand, such as those on one disc."
)
@options.base
@click.option("--strict", is_flag=True, help="Repair files: exit 1 if there are unprotected files.")
@click.option(
    "--only",
    multiple=True,
    type=options.PATH,
    metavar="PATH",
    help="Repair files: check only this; may be repeated.",
)
@set_options.search
@set_options.ago
@options.cluster
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Read everything, change nothing, and name what is missing or damaged.

    A SOURCE is a chunk, a stream, a repair file, a folder, a URL or -. Exits 0 if all is intact,
    1 if it is degraded but can be repaired, 3 if some data is lost, and 4 if too much could not
    be read to tell.
    """
    with Console.take(arguments) as console:
        outcomes = verify_each(console.given(sources), **arguments, **console.callbacks())
        text = VerdictText("verify", console.verbose)
        return console.report(outcomes, text.lines)
