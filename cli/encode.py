"""fountain encode"""

import os
from collections.abc import Iterator
from typing import Any

import click

from fountain.errors import FountainError, UsageError
from fountain.jobs.encode import encode_each
from fountain.reports import Encoded
from fountain.storage.inputs import Command, Origin
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.text import amount, counted, show

from . import options, wording
from .console import Console, away_from_terminal
from .exclusions import exclude_options, patterns
from .grouped import GroupedCommand
from .options import (
    CODE,
    COUNT,
    DURATION,
    PERCENT,
    RATE,
    SET_ID,
    SHARE,
    SIZE,
    TARGET,
    paths_argument,
)

_GROUPS = {
    "Everyday options": "-o -k -m -r --name --force --skip-existing --dry-run",
    "Places and discs": "--survive --chunk-size --with-reader",
    "Folders and commands as input": "--exclude --exclude-from --keep-going --exec",
    "Streams": "--single --rate --flush --endless",
    "Choosing the code": (
        "--code --packet-size --loss --target --inner --inner-code --symbol-size "
        "--components --derivatives --degree --systematic --weight --seed"
    ),
}


@click.command(
    "encode",
    cls=GroupedCommand,
    groups={heading: flags.split() for heading, flags in _GROUPS.items()},
    epilog=options.example(
        "fountain encode photos/",
        "fountain encode photos/ -o /mnt/a/photos -o /mnt/b/photos -o s3://bucket/photos/",
        "fountain encode --exec 'pg_dump db' --name db.sql -o backups",
    ),
)
@paths_argument("files", "FILE...")
@click.option(
    "-o",
    "--output",
    "dests",
    multiple=True,
    type=options.OUTPUT,
    metavar="DEST",
    help="A folder or URL; repeat it for several places. - writes a stream.  [default: chunks]",
)
@click.option("-k", type=COUNT, metavar="N", help="Data chunks.  [default: 10]")
@click.option("-m", type=COUNT, metavar="N", help="Repair chunks.  [default: 40% of k, at least 4]")
@click.option(
    "-r", "--redundancy", type=PERCENT, help="Repair as a share of the data.  [streams: 20%]"
)
@click.option("--name", metavar="NAME", help="The name to store. Chunks from a pipe need one.")
@click.option(
    "--force",
    is_flag=True,
    help="Replace a set of the same name, once the new one is whole and not far smaller.",
)
@click.option(
    "--skip-existing",
    is_flag=True,
    help="Pass over an input whose whole set is already there, with the same size and time.",
)
@click.option("--dry-run", is_flag=True, help="Print the exact sizes, and write nothing.")
@click.option(
    "--survive",
    type=COUNT,
    metavar="N",
    help="Choose m so that any N places may be lost. The set remembers N.",
)
@click.option("--chunk-size", type=SIZE, help="Choose the smallest k whose chunks fit this size.")
@click.option(
    "--with-reader",
    is_flag=True,
    help="Put read-fountain.py, which restores the data with Python alone, in each place.",
)
@exclude_options
@click.option(
    "--keep-going", is_flag=True, help="Skip a folder's files that cannot be read, and exit 1."
)
@click.option(
    "--exec",
    "producer",
    metavar="COMMAND",
    help="Encode this command's output, and commit only if it exits 0.",
)
@click.option("--single", is_flag=True, help="Write a stream as one file, NAME.stream, in DEST.")
@click.option("--rate", type=RATE, help="Stream no faster than this: 10M bytes or 80Mbit a second.")
@click.option("--flush", type=DURATION, help="Close a stripe rather than hold data this long.")
@click.option(
    "--endless", is_flag=True, help="Stream fresh packets until the reader closes the pipe."
)
@click.option(
    "--code",
    type=CODE,
    help="derivative, bardis, lt, hybrid, equal-weight or column.  "
    "[default: derivative; hybrid for streams and where derivative has too few chunks]",
)
@click.option("--packet-size", type=SIZE, help="Bytes in a packet, header included.  [streams: 4K]")
@click.option("--loss", type=SHARE, help="The expected packet loss, for --target and lt's degrees.")
@click.option("--target", type=TARGET, help="With --loss: choose m for this chance of failure.")
@click.option("--inner", type=COUNT, metavar="P", help="Add P parity symbols inside each packet.")
@click.option("--inner-code", type=CODE, help="The code inside a packet.  [default: derivative]")
@click.option("--symbol-size", type=SIZE, help="Bytes in an inner symbol.  [default: 4.5K]")
@options.code_details
@click.option(
    "--set-id", type=SET_ID, help="Use this id, for reproducible output. Give each file its own."
)
@options.no_sync
@options.cluster
@options.common
def command(
    files: tuple[str, ...], dests: tuple[str, ...], producer: str | None, **arguments: Any
) -> int:
    """Split each FILE into k data chunks and m repair chunks, named FILE.0000.chunk and up.

    With the default code, any k of them rebuild it. FILE may be a folder, - for standard input, a
    FIFO or a URL. Nothing appears under its final name until the whole set is written.

    Chunks are not secret: each holds a readable part of the data. Encrypt first, as with
    --exec 'age -r KEY FILE'.
    """
    if "-" in files and "-" in arguments["exclude_from"]:
        raise UsageError("standard input cannot carry both the data and the patterns")
    if files and producer is not None:
        raise UsageError("give a FILE to encode or --exec COMMAND, but not both")
    if not files and producer is None:
        raise UsageError("which file? Try `fountain encode FILE`, or - for standard input")
    if producer is not None and not producer.strip():
        raise UsageError("--exec was given an empty command")
    with Console.take(arguments) as console:
        arguments["exclude"] = patterns(arguments["exclude"], arguments.pop("exclude_from"))
        origins: list[Origin] = [console.stdin("data") if file == "-" else file for file in files]
        if producer is not None:
            origins = [Command(producer)]
        dest = _destination(dests, arguments["single"], arguments["dry_run"], console)
        outcomes = encode_each(origins, dest, **arguments, **console.callbacks())
        if isinstance(dest, Pipe) and dests[0] != "-":
            outcomes = _closing_first(outcomes, dest)
        return console.report(outcomes, lambda report: _lines(report, console, len(dests)))


def _destination(
    dests: tuple[str, ...], single: bool, dry_run: bool, console: Console
) -> list[str] | Pipe:
    if not any(dest == "-" or is_pipe(dest) for dest in dests):
        return list(dests or ["chunks"])
    if len(dests) > 1 or single:
        raise UsageError("a stream to a pipe goes with neither --single nor another -o")
    if dry_run:
        return Pipe(open(os.devnull, "wb"))
    if dests[0] == "-":
        return console.stdout(packets=True)
    return away_from_terminal(open_pipe(dests[0], "wb"))


def _closing_first(
    outcomes: Iterator[Encoded | FountainError], pipe: Pipe
) -> Iterator[Encoded | FountainError]:
    """Close a device before its stream is reported, since a tape may fail only then."""
    finished = list(outcomes)
    pipe.close()
    yield from finished


def _lines(report: Encoded, console: Console, places: int) -> Iterator[str]:
    if report.already_there:
        yield f"{wording.heading(report)}: already in {wording.folders(report.paths)}; skipped"
        yield from wording.items("skipped", report.skipped, console.verbose)
        return
    verb = "would write" if report.dry_run else "wrote"
    yield f"{wording.heading(report)}: {verb} {_what_was_written(report)}"
    if console.verbose:
        yield from wording.details(report)
        yield from wording.items(verb, report.paths, True)
    yield from wording.items("skipped", report.skipped, console.verbose)
    yield f"  {report.code} {report.k}+{report.m}: {report.promise}"
    if report.spare_places:
        yield f"  {wording.places_spared(report.spare_places, places - len(report.failed_places))}"


def _what_was_written(report: Encoded) -> str:
    def size(count: int) -> str:
        return f"{count} bytes" if report.dry_run else amount(count)

    if report.kind == "stream":
        where = f" to {show(report.paths[0])}" if report.paths else ""
        return f"a stream of {size(report.total_size)}{where}"
    chunks = f"{counted(len(report.paths), 'chunk')} of {size(report.sizes[0])}"
    return f"{chunks} to {wording.folders(report.paths)} ({size(report.total_size)} in all)"
