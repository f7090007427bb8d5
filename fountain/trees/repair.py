"""Mends a tree, or with `revert` puts it back as it was: compare, plan, apply, and heal."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from fountain.context import Context
from fountain.errors import StorageError, UsageError
from fountain.format.repair_file.tree import ABSENT
from fountain.messages import Option
from fountain.reports import EXIT_CODES
from fountain.text import show
from fountain.trees.checking.compare import Comparison, compare_all
from fountain.trees.checking.copies import Archive, CopyGroup, open_archive
from fountain.trees.checking.find_top import is_entered
from fountain.trees.checking.findings_log import learn
from fountain.trees.checking.holding import still_held
from fountain.trees.checking.only import select_entries
from fountain.trees.checking.pairing import pair_files
from fountain.trees.checking.scrub_round import recall, remember
from fountain.trees.options import TreeOptions
from fountain.trees.report import (
    DAMAGED,
    MISSING,
    PATCHED,
    TOUCHED,
    UNREADABLE,
    ArchiveReport,
    Finding,
)
from fountain.trees.restoring.alerts import alert_undone_changes
from fountain.trees.restoring.apply import Applied, apply_plan
from fountain.trees.restoring.heal_copies import check_repair_file, further_copies, heal
from fountain.trees.restoring.plan import Plan, plan_repair
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status


def repair_group(group: CopyGroup, options: TreeOptions, context: Context) -> Iterator[Outcome]:
    """Repair a group's tree, and yield a report for each of its repair files."""
    options = options._replace(revert=options.revert or options.ago > 0)
    with open_archive(group.paths[0], group.lenders, options, context) as archive:
        state, path = archive.state, archive.repair_set.path
        entries = select_entries(archive, options.only)
        if not options.dry_run:
            _require_known_place(archive, options)
            archive.repair_set.lock()
        known = recall(path, archive.top)
        homes = pair_files(archive, context, known)
        homes.settle()
        thorough = options.in_place or options.dry_run
        comparison = compare_all(state, homes, context, archive.search, thorough=thorough)
        check = check_repair_file(archive, comparison.open_reader, options.deep, context)

        plan = plan_repair(comparison, entries, options)
        applied = apply_plan(comparison, Plan() if options.dry_run else plan, context)
        if options.dry_run:
            applied.outcomes.done.update(plan.actions)
        findings = applied.outcomes.apply_to(comparison.findings, state.manifest)
        if not options.dry_run:
            undone = (finding for entry, finding in findings.items() if entry not in plan.mended)
            alert_undone_changes(undone, archive.top, context)
        if not (options.dry_run or options.ago):
            everything = range(len(state.manifest.tree))
            remember(
                path,
                archive.top,
                learn(known, comparison, findings, everything, applied.outcomes.stamps),
            )

        healing = not (options.only or options.dry_run)
        check = check._replace(suspect={*check.suspect, *applied.suspect})
        is_healed = healing and heal(archive, check, applied.open_reader, context)

        report = describe_check(ArchiveReport, archive, homes.disk, options)
        report = _conclude(
            check.added_to(report, is_healed), comparison, findings, entries, healing
        )
        yield outcome_of(report, _error(applied, plan) or read_error(report, archive, comparison))
        if not options.only:
            yield from further_copies(group, report, applied.open_reader, options, context, healing)


def _require_known_place(archive: Archive, options: TreeOptions) -> None:
    """Raise before writing where only the repair file says: a stranger's could name any path."""
    path, top = archive.repair_set.path, archive.top
    is_remembered = options.base is None and os.fsencode(top) == archive.state.manifest.home
    if is_remembered and not is_entered(path, top):
        raise UsageError(
            "{path} says that its files are at {top}; to let it write there, add {base}",
            path=show(path),
            top=show(top),
            base=Option("base", top if os.path.lexists(top) else os.path.dirname(top)),
        )


def _error(applied: Applied, plan: Plan) -> StorageError | None:
    error = applied.outcomes.error()
    if error and applied.outcomes.ran_out_of_space and not plan.entries(PATCHED):
        in_place = Option("in_place", True)
        return StorageError(
            "{error}; make room, or use {option}", error=error.message, option=in_place
        )
    return error


def _conclude(
    report: ArchiveReport,
    comparison: Comparison,
    findings: Mapping[int, Finding],
    entries: Sequence[int],
    healing: bool,
) -> ArchiveReport:
    """Return the report with the whole tree's status, and the selected entries' exit code."""
    homes, manifest = comparison.homes, comparison.state.manifest
    modes, modes_now = manifest.tree.modes, homes.disk.tree.modes

    def is_left_alone(entry: int) -> bool:
        finding, node = findings[entry], homes.nodes[entry]
        if report.revert or finding.action or finding.status in (DAMAGED, UNREADABLE):
            return False
        if finding.status == TOUCHED:
            return node != ABSENT and modes[entry] != modes_now[node]
        return finding.status != MISSING or bool(finding.repairable)

    # An edit that nobody asked to undo is no loss, even if it could not be undone.
    left = set(filter(is_left_alone, findings))
    faults = {e: replace(f, repairable=True) if e in left else f for e, f in findings.items()}
    report = with_status(report, faults.values())
    selected = [entry for entry in entries if entry in findings]
    if any(faults[entry].repairable is False for entry in selected):
        exit_code = EXIT_CODES["lost"]
    else:
        is_damaged = healing and report.repair_file_status == "damaged"
        exit_code = int(is_damaged or not left.isdisjoint(selected))
    is_sound = report.status == "intact"
    return replace(
        report,
        findings=[findings[entry] for entry in selected],
        held=still_held(homes, findings),
        margin=manifest.best_margin if is_sound else comparison.margin,
        margin_bytes=manifest.best_margin_bytes if is_sound else comparison.margin_bytes,
        exit_code=exit_code,
    )
