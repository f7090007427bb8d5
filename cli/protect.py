"""fountain protect"""

import os
from functools import partial
from typing import Any

import click

from fountain.errors import UsageError
from fountain.folders.output import names_folder
from fountain.format.repair_file.packets import SUFFIX
from fountain.jobs.protect import ProtectOptions, protect_each
from fountain.storage.names import quote
from fountain.text import show
from fountain.trees.stored.repair_set import is_repair_file

from . import exclusions, options
from .console import Console
from .grouped import GroupedCommand
from .protect_report import lines
from .values import PercentOrSize


@click.command(
    "protect",
    cls=GroupedCommand,
    groups={
        "Everyday options": ["-r", "-o", "--dry-run", "--force"],
        "Updates": ["--update", "--keep", "--accept", "--max-change"],
        "Choosing files": ["--exclude", "--exclude-from", "--files-from", "--keep-going"],
    },
    epilog=options.example(
        "fountain protect photos/ -r 10 --exclude '*.tmp'",
        "fountain protect photos/ --update",
        "fountain protect photos/ --update --accept photos/2024/cover.jpg",
    ),
)
@options.paths_argument("paths", "PATH...", required=True)
@click.option(
    "-r",
    "--redundancy",
    type=options.PERCENT_OR_SIZE,
    help="Repair data: a percentage of the data, or a size such as 2G.  [default: 10]",
)
@click.option(
    "-o",
    "--output",
    type=options.PATH,
    metavar="FILE",
    multiple=True,
    callback=options.once,
    help="The repair file, or a folder for it.  [default: PATH.repair]",
)
@click.option("--dry-run", is_flag=True, help="Show what would change and the space it needs.")
@click.option("--force", is_flag=True, help="Replace a repair file without checking against it.")
@click.option(
    "--update",
    is_flag=True,
    help="Bring a repair file up to date, reading only new and edited files.",
)
@click.option(
    "--keep",
    type=options.COUNT,
    metavar="N",
    help="Keep the last N states.  [default: 3]",
)
@click.option(
    "--accept",
    type=options.PATH,
    metavar="PATH",
    multiple=True,
    help="Take this held file or folder as it is now; may be repeated.",
)
@click.option(
    "--max-change",
    type=options.PERCENT,
    help="Hold what is gone or rewritten if it is over this share.  [default: 5]",
)
@exclusions.exclude_options
@click.option(
    "--files-from",
    type=options.PATH,
    metavar="FILE",
    help="Protect only the paths in this list, or - for standard input.",
)
@click.option(
    "--keep-going",
    is_flag=True,
    help="Go on past busy and unreadable files, as an update does, and exit 1.",
)
@click.option("--block-size", type=options.SIZE, help="What a bad sector costs.  [default: 4K]")
@click.option("--set-id", type=options.SET_ID, help="A fixed id, for a reproducible repair file.")
@click.option(
    "--with-reader",
    is_flag=True,
    help="Put a Python script beside the repair file that can restore without fountain.",
)
@options.no_sync
@options.cluster
@options.common
def command(
    paths: tuple[str, ...],
    output: str | None,
    redundancy: PercentOrSize | None,
    exclude: tuple[str, ...],
    exclude_from: tuple[str, ...],
    files_from: str | None,
    sync: bool,
    cluster: str | None,
    threads: int | None,
    as_json: bool,
    quiet: bool,
    verbose: bool,
    **rest: Any,
) -> int:
    """Write one repair file for each file or folder tree, and change nothing else.

    The repair file holds repair blocks and a list of the files. With it, verify finds damage and
    repair undoes it. Links are recorded and never followed, and other repair files are left out.
    It remembers -r, --keep, --max-change, --block-size and the choice of files for later updates.

    An update holds rotten, busy and unreadable files, and large losses, as they were last
    protected. It names them, protects the rest, and exits 1.
    """
    chosen = _without_repair_files(paths)
    _check_output(chosen, output)
    if len(chosen) > 1 and (files_from is not None or rest["accept"]):
        raise UsageError("--files-from and --accept name files of one tree; give one PATH")
    settings = ProtectOptions(
        redundancy=None if redundancy is None else redundancy.percent,
        repair_size=None if redundancy is None else redundancy.size,
        exclude=exclusions.patterns(exclude, exclude_from),
        files_from=None if files_from is None else exclusions.read_list(files_from),
        **rest,
    )
    with Console(threads, as_json, quiet, verbose) as console:
        outcomes = protect_each(chosen, output, settings, console.context(sync, cluster))
        return console.report(outcomes, partial(lines, verbose=verbose))


def _without_repair_files(paths: tuple[str, ...]) -> list[str]:
    """A glob picks up the repair files of an earlier run, and may name one thing twice."""
    distinct = {os.path.realpath(path): path for path in paths}.values()
    others = [path for path in distinct if not (path.endswith(SUFFIX) and is_repair_file(path))]
    return others or list(distinct)


def _check_output(paths: list[str], output: str | None) -> None:
    if output is None or len(paths) == 1:
        return
    if not names_folder(output):
        raise UsageError(f"several paths need a folder: -o {quote(output + '/')}")
    names: dict[str, str] = {}
    for path in paths:
        first = names.setdefault(os.path.basename(os.path.realpath(path)), path)
        if first != path:
            raise UsageError(
                f"{show(first)} and {show(path)} would share a repair file; give each its own -o"
            )
