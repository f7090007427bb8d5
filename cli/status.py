"""fountain status"""

import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from fountain.jobs.status import DEFAULT_MAX_AGE, Status, status_each
from fountain.messages import Command, Message, join
from fountain.text import amount, counted, show
from fountain.trees.checking.holding import unsettled
from fountain.trees.report import Held

from . import options, wording
from .console import Console

_COLOURS = {"ok": "green", "attention": "red", "absent": "red", "overdue": "yellow"}


@click.command(
    "status",
    epilog=options.example(
        "fountain status",
        "fountain status photos/ --max-age 14d",
        "fountain status /mnt/old-disk --forget",
    ),
)
@click.argument("sources", nargs=-1, type=options.PATH, metavar="[SOURCE]...")
@click.option(
    "--max-age",
    type=options.DURATION,
    default=str(DEFAULT_MAX_AGE),
    metavar="DURATION",
    help="What has gone unchecked for longer is overdue.  [default: 45d]",
)
@click.option(
    "--forget",
    is_flag=True,
    help="Stop listing what is absent from SOURCE, or if nothing is, all that is in it.",
)
@options.common
def command(sources: tuple[str, ...], **arguments: Any) -> int:
    """Give a line for each archive and set that this user has protected or scrubbed.

    It tells what the last runs found, and reads no data. Exits 1 if one needs attention, is absent
    or is overdue.
    """
    with Console.take(arguments) as console:
        outcomes = list(status_each(sources, **arguments, warn=console.warn))
        if not outcomes and not console.as_json:
            console.say("nothing has been protected or scrubbed by this user yet")
        has_colour = sys.stdout.isatty() and not console.quiet and not os.environ.get("NO_COLOR")
        return console.report(outcomes, partial(_lines, has_colour, console.verbose), whole=True)


def _lines(has_colour: bool, verbose: bool, report: Status) -> Iterator[str]:
    word = f"{report.status:<9}"
    if has_colour:
        word = click.style(word, fg=_COLOURS.get(report.status), bold=True)
    name = show(report.name)
    if report.kind != "archive":
        name += f" in {', '.join(map(show, report.places))}"
    if report.status == "forgotten":
        yield f"{word} {name}"
        return
    size = "" if report.size is None else f" ({amount(report.size)})"
    yield f"{word} {name}{size}: {'; '.join(_facts(report))}"
    yield from wording.items("rot", [p for p in report.rot if p not in report.held], verbose)
    held = [f"{path} ({cause})" for path, cause in report.held.items()]
    yield from wording.items("held", held, verbose)
    waiting = [] if report.absent else [Held(*item) for item in report.held.items()]
    problems = list(unsettled(waiting, report.name, report.places[0])) if waiting else []
    for problem, _, ways in problems:
        yield join("\n    ", [f"  {problem}", *ways])
    if report.status != "ok" and (report.problem or not problems):
        yield Message("  {advice}", advice=_advice(report))


def _facts(report: Status) -> Iterator[str]:
    for path in report.absent:
        yield f"{show(path)} is not there" if report.kind == "archive" else f"not in {show(path)}"
    if report.problem:
        yield report.problem
    if report.rot:
        yield f"rot in {counted(len(report.rot), 'file')}"
    if report.held:
        yield f"{counted(len(report.held), 'file')} held"
    if report.updated_ns is not None:
        yield f"updated {_ago(report.updated_ns)}"
    if report.oldest_check_ns is not None:
        yield f"oldest check {_ago(report.oldest_check_ns)}"
    elif report.kind != "archive":
        yield "not checked yet"
    elif report.size is not None:
        yield "not all checked yet"
    if report.margin_bytes is not None:
        yield _margin(report.margin_bytes, report)


def _ago(time_ns: int) -> str:
    hours = max(0, time.time_ns() - time_ns) // (3600 * 10**9)
    if not hours:
        return "within the hour"
    return f"{counted(hours // 24, 'day') if hours >= 48 else counted(hours, 'hour')} ago"


def _margin(margin: int, report: Status) -> str:
    """Return how much may still be lost, in bytes and in the units that are lost."""
    if margin <= 0:
        return "nothing more may be lost"
    if report.kind == "archive":
        share = min(margin / max(report.size or 0, 1), 1)
        part = "all of it" if share == 1 else f"about 1 byte in {round(1 / share):,}"
        part = f"{share:.0%} of it" if 0.5 < share < 1 else part
    else:
        part = f"any {counted(report.spare_chunks or 0, 'chunk')}"
        if report.spare_places is not None:
            spare = report.spare_places
            part += f", or any {counted(spare, 'place')}" if spare else ", but no whole place"
    return f"{amount(margin)} may be lost ({part})"


def _advice(report: Status) -> Message:
    there = [place for place in report.places if place not in report.absent]
    if report.absent and (report.kind == "archive" or not there):
        command = Command("status", report.places[0], forget=True)
        return Message("bring it back; or if it is gone for good, run {command}", command=command)
    if report.kind != "archive" and report.problem == "lost":
        return Message(
            "scrub it with all its places; or if it is gone for good, run {command}",
            command=Command("rm", *there, set=report.name),
        )
    if report.kind == "archive":
        command = Command("scrub", *report.places, repair=True, update=True)
    else:
        command = Command("scrub", *there, repair=True)
    return Message(
        "{first}run {command}", first="bring it back, or " * bool(report.absent), command=command
    )
