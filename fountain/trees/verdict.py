"""Builds reports, and derives their status and exit code from the findings."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from fountain.errors import FountainError, StorageError
from fountain.format.repair_file.layout import PERCENT
from fountain.format.repair_file.manifest import IS_TREE, Manifest
from fountain.reports import EXIT_CODES
from fountain.text import as_text, counted, reason, show
from fountain.trees.checking.compare import Comparison
from fountain.trees.checking.copies import Archive
from fountain.trees.checking.holding import BUSY
from fountain.trees.disk.disk_tree import DiskTree
from fountain.trees.options import TreeOptions
from fountain.trees.report import (
    NEW,
    PARTIAL,
    TOUCHED,
    UNREADABLE,
    ArchiveReport,
    Finding,
    KeptState,
)
from fountain.trees.stored.repair_set import RepairSet

Outcome = ArchiveReport | FountainError
Subject = TypeVar("Subject")
Report = TypeVar("Report", bound=ArchiveReport)


def describe(
    kind: type[Report], repair_set: RepairSet, ago: int, manifest: Manifest | None = None
) -> Report:
    """Return a report with what the repair file says of itself. `manifest` spares a reading."""
    summary, digest = (
        (manifest.summary, manifest.digest(0)) if manifest else repair_set.summary(ago)
    )
    layout, is_tree = summary.layout, bool(summary.flags & IS_TREE)
    return kind(
        id=f"{repair_set.set_id:016x}",
        name=as_text(summary.name),
        size=summary.size,
        xxh128=None if is_tree else digest.hex(),
        code=layout.code.name,
        k=layout.code.k,
        m=layout.code.m,
        kind="tree" if is_tree else "file",
        repair_file=repair_set.path,
        files=summary.files,
        redundancy=summary.redundancy / PERCENT,
        stripes=layout.stripes,
        block_size=layout.block,
        ago=ago,
        states=[
            KeptState(ago=number, time_ns=state.time, files=state.files, size=state.size)
            for number, state in enumerate(repair_set.history)
        ],
    )


def describe_check(
    kind: type[Report], archive: Archive, disk: DiskTree, options: TreeOptions
) -> Report:
    """Return a report that also says what was checked, but not yet with what result."""
    return replace(
        describe(kind, archive.repair_set, options.ago, archive.state.manifest),
        path=archive.top,
        found=disk.found,
        base=options.base,
        dry_run=options.dry_run,
        deep=options.deep,
        revert=options.revert,
        only=list(options.only),
        search=list(options.search),
        copies=archive.lenders,
    )


def with_status(report: Report, findings: Iterable[Finding]) -> Report:
    """Return the report with the status and exit code that the findings and its repair file give.

    Another mode or time alone is not damage, and neither is what has been repaired.
    """
    faults = [finding for finding in findings if _is_fault(finding, report.dry_run)]
    if any(fault.repairable is False for fault in faults):
        status = "lost"
    elif any(fault.repairable is None for fault in faults):
        status = "unknown"
    elif faults or report.repair_file_status == "damaged" or _awaits_its_owner(report):
        status = "degraded"
    else:
        status = "intact"
    return replace(report, status=status, exit_code=EXIT_CODES[status])


def _awaits_its_owner(report: ArchiveReport) -> bool:
    """The next update tries a busy file again, and needs no help for that."""
    return any(held.cause != BUSY for held in report.held)


def _is_fault(finding: Finding, dry_run: bool) -> bool:
    is_repaired = finding.action not in (None, PARTIAL) and not dry_run
    return finding.status not in (TOUCHED, NEW) and not is_repaired


def read_error(
    report: ArchiveReport, archive: Archive, comparison: Comparison
) -> StorageError | None:
    """Return the error for files that could not be read, if they leave the verdict open."""
    if any(f.repairable is None and f.status != NEW for f in report.findings):
        unreadable = [f for f in comparison.findings.values() if f.status == UNREADABLE]
        path = unreadable[0].path
        more = len(unreadable) - 1
        return StorageError(
            "cannot check {path}{others}: {cause}",
            path=show(os.path.join(archive.top, path) if report.kind == "tree" else archive.top),
            others=f" and {counted(more, 'other path')}" if more else "",
            cause=unreadable[0].error,
        )
    if report.exit_code == EXIT_CODES["lost"] and archive.search.first_error:
        path, error = archive.search.first_error
        return StorageError(
            "cannot search {path}, which may have what is missing: {cause}",
            path=show(path),
            cause=reason(error),
        )
    return None


def outcome_of(report: Report, error: FountainError | None) -> Report | FountainError:
    """Return the report, or the error with the report as its result."""
    if error is None:
        return report
    error.results = [replace(report, exit_code=error.exit_code)]
    return error


def each(
    job: Callable[[Subject], Iterator[Outcome]], subjects: Iterable[Subject]
) -> Iterator[Outcome]:
    """Yield the outcomes of a job for each subject. An error ends only that subject's job."""
    for subject in subjects:
        try:
            yield from list(job(subject))
        except FountainError as error:
            yield error
