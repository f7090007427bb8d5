"""Compares a tree with its repair file, and reports. It changes neither."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fountain.context import Context
from fountain.format.repair_file.tree import ABSENT, FOLDER
from fountain.trees.checking.compare import Comparison, compare, compare_all, compare_some
from fountain.trees.checking.copies import Archive, CopyGroup, open_archive
from fountain.trees.checking.findings_log import learn
from fountain.trees.checking.holding import still_held
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.only import select_entries
from fountain.trees.checking.pairing import pair_files
from fountain.trees.checking.parts import Splitter, check_in_parts
from fountain.trees.checking.scrub_round import recall, remember
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport, Finding
from fountain.trees.restoring.heal_copies import RepairFileCheck, check_repair_file, further_copies
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status


def verify_group(
    group: CopyGroup, options: TreeOptions, context: Context, splitter: Splitter | None = None
) -> Iterator[Outcome]:
    """Yield a report for each repair file of a group. With `splitter`, others do the reading."""
    is_partial = bool(options.only) and not options.deep
    if options.only or options.deep:
        splitter = None
    scan = bool(group.lenders or options.search) or not (is_partial or splitter)
    with open_archive(group.paths[0], group.lenders, options, context, scan=scan) as archive:
        state = archive.state
        entries = select_entries(archive, options.only)
        known = recall(archive.repair_set.path, archive.top)
        homes = pair_files(archive, context, known)
        homes.settle()
        check = None
        if is_partial:
            comparison = compare_some(state, homes, entries, context, archive.search)
        elif splitter is None:
            comparison = compare_all(state, homes, context, archive.search)
            check = check_repair_file(archive, comparison.open_reader, options.deep, context)
        else:
            comparison, check = _compare_in_parts(archive, homes, options.ago, splitter, context)
        if not options.ago:
            read = () if splitter else set(entries) if is_partial else range(len(homes.nodes))
            known = learn(known, comparison, comparison.findings, read)
            remember(archive.repair_set.path, archive.top, known)
        report = _report(archive, comparison, entries, check, options)
        yield outcome_of(report, read_error(report, archive, comparison))
        if not is_partial:
            yield from further_copies(group, report, comparison.open_reader, options, context)


def _compare_in_parts(
    archive: Archive, homes: Homes, ago: int, splitter: Splitter, context: Context
) -> tuple[Comparison, RepairFileCheck]:
    """The repair file is read here only if the parts found it damaged."""
    scan, bad_packets = check_in_parts(archive, homes, ago, splitter)
    is_intact = not bad_packets and archive.repair_set.file.extra_bytes() == 0
    comparison = compare(
        archive.state,
        homes,
        scan,
        range(len(archive.state.manifest.tree)),
        context,
        is_complete=True,
        packets_are_intact=is_intact,
        search=archive.search,
    )
    if is_intact:
        return comparison, RepairFileCheck()
    return comparison, check_repair_file(archive, comparison.open_reader, False, context)


def _report(
    archive: Archive,
    comparison: Comparison,
    entries: Sequence[int],
    check: RepairFileCheck | None,
    options: TreeOptions,
) -> ArchiveReport:
    findings = comparison.findings_of(entries).values()
    new = _new_files(comparison, entries if options.only else None)
    report = replace(
        describe_check(ArchiveReport, archive, comparison.disk, options),
        findings=[*findings, *new],
        held=still_held(comparison.homes, comparison.findings_of(entries)),
        margin=comparison.margin if comparison.is_complete else None,
        margin_bytes=comparison.margin_bytes if comparison.is_complete else None,
    )
    if check is not None:
        report = check.added_to(report)
    report = with_status(report, findings)
    if options.strict and new:
        return replace(report, exit_code=report.exit_code or 1)
    return report


def _new_files(comparison: Comparison, selected: Sequence[int] | None) -> list[Finding]:
    """Return the unprotected files, or only those under the selected folders."""
    new = comparison.new_files()
    if selected is None:
        return new
    disk = comparison.disk
    nodes = (disk.matches[entry] for entry in selected)
    folders = {disk.tree.relative(n) for n in nodes if n != ABSENT and disk.tree.kind(n) == FOLDER}

    def is_selected(path: str) -> bool:
        while path:
            path = os.path.dirname(path)
            if path in folders:
                return True
        return False

    return [finding for finding in new if is_selected(finding.path)]
