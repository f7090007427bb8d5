"""fountain repair"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from fountain.jobs.repair import repair_each
from fountain.reports import Verified
from fountain.trees.report import ArchiveReport

from . import options, set_options, wording
from .console import Console
from .options import PATH
from .verdict_text import VerdictText


@click.command(
    "repair",
    epilog=options.example(
        "fountain repair chunks/",
        "fountain repair /mnt/a /mnt/b /mnt/new --survive 1",
        "fountain repair photos.repair",
    ),
)
@set_options.sources
@options.new_chunks
@click.option(
    "--survive",
    type=options.COUNT,
    metavar="N",
    help="Move or add chunks until any N places may be lost, and remember N.",
)
@click.option("--dry-run", is_flag=True, help="Show what would be written, and write nothing.")
@options.base
@click.option(
    "--only",
    multiple=True,
    type=PATH,
    metavar="PATH",
    help="Repair files: repair only this; may be repeated.",
)
@click.option("--revert", is_flag=True, help="Repair files: also undo edits, renames and modes.")
@click.option(
    "--in-place", is_flag=True, help="Repair files: patch the bad blocks, keeping no copy."
)
@click.option(
    "--force", is_flag=True, help="Repair files: let --revert --in-place patch an edited file."
)
@click.option(
    "--deep", is_flag=True, help="Repair files: also find and rewrite wrong repair blocks."
)
@set_options.search
@set_options.ago
@options.no_sync
@options.cluster
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Write missing and damaged chunks anew, byte for byte as they were.

    A damaged chunk is replaced only if its file holds nothing else, and only once the new one is
    whole.

    Given a protected tree or its repair file, mends rot and puts back missing files, and keeps each
    old one as NAME.damaged. Edits, renames and modes are listed and left alone, with exit 1.
    """
    with Console.take(arguments) as console:
        outcomes = repair_each(console.given(sources), **arguments, **console.callbacks())
        text = VerdictText("repair", console.verbose)
        return console.report(
            outcomes, partial(_lines, text, arguments["dry_run"], console.verbose)
        )


def _lines(
    text: VerdictText, dry_run: bool, verbose: bool, report: Verified | ArchiveReport
) -> Iterator[str]:
    yield from text.lines(report)
    if isinstance(report, Verified):
        yield from wording.items("to write" if dry_run else "wrote", report.written, verbose)
        yield from wording.items("to move" if dry_run else "removed", report.removed, verbose)
