"""fountain scrub"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from fountain.jobs.scrub import scrub_each
from fountain.reports import Verified
from fountain.sets.scrub import ScrubbedSet
from fountain.text import counted
from fountain.trees.protecting.protect_report import Protected
from fountain.trees.report import ArchiveReport

from . import options, protect_report, set_options, tree_report, wording
from .console import Console
from .verdict_text import VerdictText


@click.command(
    "scrub",
    epilog=options.example(
        "fountain scrub -q photos/ --share 10 --repair --update",
        "fountain scrub /mnt/a /mnt/b /mnt/c --for 2h",
    ),
)
@set_options.sources
@click.option(
    "--repair", is_flag=True, help="Mend proven rot, keeping each old file as NAME.damaged."
)
@click.option("--update", is_flag=True, help="Then bring each repair file up to date.")
@click.option(
    "--share",
    type=options.PERCENT,
    metavar="PERCENT",
    help="Check only this much, the least recently checked first.",
)
@click.option(
    "--for",
    "duration",
    type=options.DURATION,
    metavar="DURATION",
    help="Check only for about this long, such as 90min.",
)
@click.option("--deep", is_flag=True, help="Also make the repair packets anew, and compare.")
@options.base
@options.no_sync
@options.cluster
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Look for rot: other content under the same time, read errors, and damaged repair data.

    Edits, renames, deletions and new files are counted, and are no fault. Exits 0 if there is no
    rot or all was mended, 1 if it can be repaired or files are held, 3 if it cannot, and 4 if the
    archive or its repair file is not there. What was checked when is kept under XDG_STATE_HOME.
    """
    with Console.take(arguments) as console:
        share = arguments["share"]
        if share is not None and 0 < share < 1:
            console.warn(
                f"--share {share:g} is {share:g}%, so a round takes {100 / share:,.0f} runs"
            )
        outcomes = scrub_each(console.given(sources), **arguments, **console.callbacks())
        text = VerdictText("scrub", console.verbose)
        checked: list[ScrubbedSet] = []
        code = console.report(outcomes, partial(_lines, text, checked, console.verbose))
        if checked and not console.as_json:
            last = checked[-1]
            age = tree_report.oldest_check(last.oldest_check_ns, time.time_ns())
            console.say(
                f"checked {last.sets_checked:,} of {counted(last.sets_found, 'set')}; {age}"
            )
        return code


def _lines(
    text: VerdictText, checked: list[ScrubbedSet], verbose: bool, report: Verified | ArchiveReport
) -> Iterator[str]:
    """Yield a report's lines, and leave the last report on a set in `checked`."""
    if isinstance(report, Protected):
        yield from protect_report.lines(report, verbose)
        return
    yield from text.lines(report)
    if isinstance(report, ScrubbedSet):
        checked[:] = [report]
        yield from wording.items("wrote", report.written, verbose)
