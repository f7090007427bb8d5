"""The text of reports on sets of chunks and streams."""

import os
from collections.abc import Iterable, Iterator, Sequence

from fountain.reports import SetInfo
from fountain.text import amount, counted, moment, show
from fountain.trees.report import ArchiveReport

_LISTED = 20


def name(report: SetInfo) -> str:
    """Return what a report calls its set."""
    return show(report.name) if report.name else f"set {report.id}"


def heading(report: SetInfo) -> str:
    """Return a set's name and size."""
    return name(report) + ("" if report.size is None else f" ({amount(report.size)})")


def folders(paths: Sequence[str]) -> str:
    """Return the folders that hold these files, each once."""
    return ", ".join(
        show(os.path.join(f or ".", "")) for f in dict.fromkeys(map(os.path.dirname, paths))
    )


def details(report: SetInfo) -> Iterator[str]:
    """Yield the lines that give a set's id, code, size, time and digest."""
    code = f", {report.code} {report.k}+{report.m}" if report.code else ""
    rank = "" if report.rank is None else f", has {report.rank} of the {report.k} needed"
    yield f"  set {report.id}, {report.kind}{code}{rank}"
    mode = "" if report.mode is None else f", mode {report.mode:04o}"
    size = "size unknown" if report.size is None else counted(report.size, "byte")
    yield f"  {size}, {moment(report.mtime_ns)}{mode}"
    if report.xxh128:
        yield f"  xxh128 {report.xxh128}"


def items(word: str, paths: Sequence[str], verbose: bool) -> Iterator[str]:
    """Yield a line for each of the first few paths, or with `verbose` for all."""
    shown = paths if verbose else paths[:_LISTED]
    for path in shown:
        yield f"  {word:<9}{show(path)}"
    if len(shown) < len(paths):
        yield f"  and {len(paths) - len(shown):,} more; -v names them"


def places_spared(spare: int, places: int) -> str:
    """Return how many places may be lost, in words."""
    if spare == 0:
        return f"none of the {places} places may be lost"
    return f"any {spare} of the {places} places may be lost"


def tree_lines(report: ArchiveReport, verb: str, verbose: bool) -> Iterable[str]:
    """Return the text of a report on a repair file."""
    from .tree_report import lines  # for start-up time

    return lines(report, verb, verbose)
