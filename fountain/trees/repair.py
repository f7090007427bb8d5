"""Puts a tree back as its repair file has it: compare, plan, apply, and heal the repair file."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import StorageError
from fountain.messages import Option
from fountain.reports import EXIT_CODES
from fountain.trees.checking.block_map import BlockReader
from fountain.trees.checking.compare import Comparison, compare_all
from fountain.trees.checking.copies import CopyGroup, open_archive
from fountain.trees.checking.only import select_entries
from fountain.trees.checking.pairing import pair_files
from fountain.trees.options import TreeOptions
from fountain.trees.report import PATCHED, ArchiveReport, Finding
from fountain.trees.restoring.alerts import alert_undone_changes, alert_widened_modes
from fountain.trees.restoring.apply import apply_plan
from fountain.trees.restoring.heal_copies import check_repair_file, further_copies, heal
from fountain.trees.restoring.plan import Plan, plan_repair
from fountain.trees.stored.state import OpenReader, StripeId
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status


class _Result(NamedTuple):
    """The tree after a repair, or after a dry run."""

    findings: Mapping[int, Finding]
    open_reader: OpenReader
    suspect: Collection[StripeId] = ()
    error: StorageError | None = None


def repair_group(group: CopyGroup, options: TreeOptions, context: Context) -> Iterator[Outcome]:
    """Repair a group's tree, and yield a report for each of its repair files."""
    with open_archive(group.paths[0], group.lenders, options, context) as archive:
        state = archive.state
        entries = select_entries(state.manifest.tree, archive.top, options.only)
        if not options.dry_run:
            archive.repair_set.lock()
        homes = pair_files(archive, context)
        thorough = options.in_place or options.dry_run
        comparison = compare_all(state, homes, context, archive.search, thorough=thorough)
        check = check_repair_file(archive, comparison.open_reader, options.deep, context)

        plan = plan_repair(comparison, entries, options.in_place, options.force)
        if options.dry_run or not plan.actions:
            result = _as_planned(comparison, plan)
        else:
            result = _carry_out(comparison, plan, context)

        healing = not (options.only or options.dry_run)
        check = check._replace(suspect={*check.suspect, *result.suspect})
        is_healed = healing and heal(archive, check, result.open_reader, options.in_place, context)

        report = describe_check(ArchiveReport, archive, homes.disk, options)
        report = _conclude(check.added_to(report, is_healed), comparison, result, entries, healing)
        yield outcome_of(report, result.error or read_error(report, archive, comparison))
        if not options.only:
            yield from further_copies(group, report, result.open_reader, options, context, healing)


def _as_planned(comparison: Comparison, plan: Plan) -> _Result:
    findings = dict(comparison.findings)
    for entry, action in plan.actions.items():
        findings[entry] = replace(findings[entry], action=action)
    return _Result(findings, comparison.open_reader)


def _carry_out(comparison: Comparison, plan: Plan, context: Context) -> _Result:
    manifest, top = comparison.state.manifest, comparison.disk.top
    applied = apply_plan(comparison, plan, context)
    findings = applied.outcomes.apply_to(comparison.findings, manifest)
    alert_undone_changes(findings.values(), top, context)
    alert_widened_modes(applied.widened, manifest, top, context)
    error = applied.outcomes.error()
    if error and applied.outcomes.ran_out_of_space and not plan.entries(PATCHED):
        error = StorageError(
            "{error}; make room, or use {in_place}",
            error=error.message,
            in_place=Option("in_place", True),
        )
    open_reader = partial(BlockReader, comparison.block_map, applied.current_path)
    return _Result(findings, open_reader, applied.suspect, error)


def _conclude(
    report: ArchiveReport,
    comparison: Comparison,
    result: _Result,
    entries: Sequence[int],
    healing: bool,
) -> ArchiveReport:
    """Return the report with the whole tree's status, and the selected entries' exit code."""
    report = with_status(report, result.findings.values())
    selected = [result.findings[entry] for entry in entries if entry in result.findings]
    if any(finding.repairable is False for finding in selected):
        exit_code = EXIT_CODES["lost"]
    else:
        exit_code = int(healing and report.repair_file_status == "damaged")
    is_sound = report.status == "intact"
    margin = comparison.state.manifest.best_margin if is_sound else comparison.margin
    return replace(report, findings=selected, margin=margin, exit_code=exit_code)
