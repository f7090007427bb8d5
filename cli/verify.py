"""fountain verify"""

from collections.abc import Iterable
from typing import Any

import click

from fountain.jobs.verify import Checking, verify_each
from fountain.reports import Verified

from . import options, wording
from .console import Console


@click.command(
    "verify",
    short_help="Say whether each set is intact, degraded or lost.",
    epilog=options.example("fountain verify chunks/", "fountain verify photos.repair --json"),
)
@options.sources
@click.option("--deep", is_flag=True, help="Also make the repair packets anew, and compare.")
@options.base
@click.option("--strict", is_flag=True, help="Repair files: exit 1 if there are unprotected files.")
@options.cluster
@options.common
def command(
    sources: tuple[str, ...],
    wanted: str | None,
    deep: bool,
    base: str | None,
    strict: bool,
    cluster: str | None,
    **common: Any,
) -> int:
    """Read everything, change nothing, and name what is missing or damaged.

    A SOURCE is a chunk, a stream, a repair file, a folder, a URL or -. The margin is how many
    spare packets the worst stripe has. Exits 0 if all is intact, 1 if it is degraded but can be
    repaired, and 3 if some data is lost.
    """
    with Console(**common) as console:
        outcomes = verify_each(
            console.given(sources),
            wanted,
            Checking(deep, base, strict),
            console.context(cluster=cluster),
        )
        return console.report(outcomes, lambda report: _lines(report, console.verbose))


def _lines(report: Any, verbose: bool) -> Iterable[str]:
    if isinstance(report, Verified):
        return wording.standing(report, verbose)
    return wording.archive(report, "verify", verbose)
