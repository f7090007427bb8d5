"""fountain rm"""

from collections.abc import Iterator
from typing import Any

import click

from fountain.jobs.rm import rm_each
from fountain.reports import Removed
from fountain.text import counted

from . import options, set_options, wording
from .console import Console


@click.command(
    "rm",
    epilog=options.example(
        "fountain rm /mnt/a /mnt/b s3://vault/photos/ --set photos-2019",
        "fountain rm /mnt/a /mnt/b --match 'db-*' --keep-last 14",
    ),
)
@set_options.sources
@click.option(
    "--keep-last",
    type=options.COUNT,
    metavar="N",
    help="Remove only the sets that are older than the newest N whole ones.",
)
@click.option(
    "--force",
    is_flag=True,
    help="Allow more than one set to be removed; with --keep-last, even for a far smaller one.",
)
@click.option("--dry-run", is_flag=True, help="List the files, and remove nothing.")
@options.no_sync
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Remove the chunks of a set, or its stream file, from every SOURCE.

    Name all its places: nothing is removed while one cannot be read. Exits 1 if some of its
    chunks were not found, or if a file is kept because it holds something else too.
    """
    with Console.take(arguments) as console:
        outcomes = rm_each(console.given(sources), **arguments, **console.callbacks())
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _lines(report: Removed, verbose: bool) -> Iterator[str]:
    verb = "would remove" if report.dry_run else "removed"
    where = f" from {wording.folders(report.removed)}" if report.removed else ""
    left = f"; {counted(len(report.missing), 'chunk')} not found" if report.missing else ""
    yield f"{wording.heading(report)}: {verb} {counted(len(report.removed), 'file')}{where}{left}"
    if verbose:
        yield from wording.details(report)
    if verbose or report.dry_run:
        yield from wording.items("remove" if report.dry_run else "removed", report.removed, verbose)
    if report.kept:
        yield "  these may hold something besides the set:"
        yield from wording.items("kept", report.kept, verbose)
    if report.missing:
        yield "  these were not found, and may lie in a place that was not named:"
        yield from wording.items("missing", report.missing, verbose)
