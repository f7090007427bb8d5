"""The text of `verify` and `repair`: where a set stands, and what it may still lose."""

import os
from collections.abc import Iterator, Sequence

from fountain.reports import Verified
from fountain.text import counted, show
from fountain.trees.report import ArchiveReport

from .wording import details, folders, heading, items, places_spared, tree_lines

_FOLDERS_NAMED = 3


class VerdictText:
    """Words reports in turn. It remembers names, to tell sets that share one apart."""

    def __init__(self, verb: str, verbose: bool) -> None:
        self._verb = verb
        self._verbose = verbose
        self._id_by_name: dict[str | None, str] = {}

    def lines(self, report: Verified | ArchiveReport) -> Iterator[str]:
        """Yield the lines of a report on a chunk set, a stream or a repair file."""
        if not isinstance(report, Verified):
            yield from tree_lines(report, self._verb, self._verbose)
            return
        yield f"{heading(report)}: {self._verdict(report)}"
        name_repeats = self._id_by_name.setdefault(report.name, report.id) != report.id
        if self._verbose:
            yield from details(report)
        if self._verbose or name_repeats or report.status != "intact":
            yield f"  set {report.id} in {_first_folders(report.paths)}"
        yield from items("missing", report.missing, self._verbose)
        yield from items("damaged", report.damaged, self._verbose)
        if report.kind == "stream":
            ranges = [f"bytes {a} to {'the end' if b is None else b - 1}" for a, b in report.holes]
            yield from items("lost", ranges, self._verbose)
        yield from _place_lines(report)

    def _verdict(self, report: Verified) -> str:
        unit = "packet" if report.kind == "stream" else "chunk"
        margin = report.margin or 0
        needed = counted(-margin, f"more {unit}")
        if report.alone and margin < 0:
            state = "damaged" if report.status != "intact" else "undamaged"
            return f"the chunks here are {state}; restoring it needs {needed}"
        if report.status == "unknown":
            return f"not known, as some of it could not be read; {needed} needed"
        if report.status == "lost" and report.rank == report.k:
            return "lost; its packets do not give the data that was stored"
        if report.status == "lost":
            return f"lost; {needed} needed"
        if (report.spare_places or 0) < report.survive:
            return f"{report.status}; it cannot lose {counted(report.survive, 'place')}"
        return f"{report.status}; {_what_may_be_lost(report, unit)}"


def _what_may_be_lost(report: Verified, unit: str) -> str:
    """Return the margin in words, as a guarantee only where it is one."""
    margin = report.margin or 0
    guaranteed = report.guaranteed_margin or 0
    more = "" if report.status == "intact" else "more "
    if margin == 0:
        return f"no {more}{unit} may be lost"
    if guaranteed == margin:
        return f"any {counted(margin, more + unit)} may be lost"
    spare = f"{counted(margin, 'spare ' + unit)} in the worst stripe"
    if guaranteed:
        return f"any {counted(guaranteed, more + unit)} may be lost; {spare}"
    return f"{spare}, which is no guarantee"


def _first_folders(paths: Sequence[str]) -> str:
    one_of_each = list({os.path.dirname(path): path for path in paths}.values())
    more = ", and others" if len(one_of_each) > _FOLDERS_NAMED else ""
    return folders(one_of_each[:_FOLDERS_NAMED]) + more


def _place_lines(report: Verified) -> Iterator[str]:
    if len(report.places) > 1:
        for place in report.places:
            state = counted(place["chunks"], "intact chunk") if place["readable"] else "unreadable"
            yield f"  {'place':<9}{show(place['path'])}: {state}"
    if report.spare_places is not None:
        readable = sum(place["readable"] for place in report.places)
        yield f"  {places_spared(report.spare_places, readable)}"
