"""Looks for rot in a tree that its owner also edits, and mends the rot for which there is proof."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER
from fountain.messages import Option
from fountain.portion import Portion
from fountain.text import show
from fountain.trees.checking.compare import (
    Comparison,
    compare,
    compare_all,
    compare_some,
    compare_with_changes,
    scan_entries,
    warn_of_errors,
)
from fountain.trees.checking.copies import Archive, CopyGroup, group_copies, open_archive
from fountain.trees.checking.findings_log import learn
from fountain.trees.checking.holding import alert_unsettled, still_held
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.judge import judge
from fountain.trees.checking.pairing import pair_files
from fountain.trees.checking.scan import ScanResult
from fountain.trees.checking.scrub_reading import Reading, read_portion
from fountain.trees.checking.scrub_round import Round
from fountain.trees.disk.walk import is_kept_aside
from fountain.trees.options import TreeOptions
from fountain.trees.report import EDITED, GONE, ROT, SUSPECT, UNKNOWN, Finding, Held
from fountain.trees.restoring.alerts import alert_costly_changes, alert_mended_rot
from fountain.trees.restoring.apply import apply_plan
from fountain.trees.restoring.heal_copies import (
    RepairFileCheck,
    check_repair_file,
    further_copies,
    heal,
)
from fountain.trees.restoring.plan import plan_repair
from fountain.trees.scrub_report import ScrubbedArchive
from fountain.trees.stored.state import OpenReader, StripeId
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status

_TROUBLE = (ROT, SUSPECT, UNKNOWN)


class Scrubbed(NamedTuple):
    """The scrub of one tree."""

    repair_files: Sequence[str]
    outcomes: Sequence[Outcome]
    top: str | None = None
    """None if the scrub failed."""
    round: Round = Round()
    """What to remember."""


def scrub(
    paths: Sequence[str],
    options: TreeOptions,
    portion: Portion,
    mending: bool,
    updating: bool,
    remembered: Mapping[str, Any],
    context: Context,
) -> list[Scrubbed]:
    """Scrub the tree of each repair file of one set id. `remembered` has the log's values.

    With `updating`, an update follows, and gives the advice that it could make out of date.
    """
    results = []
    groups = group_copies(paths, options)
    portion = portion._replace(seconds=portion.seconds / len(groups))
    for group in groups:
        path, started = group.paths[0], time.monotonic()
        reads_all = portion.is_all or bool(group.lenders)
        try:
            with open_archive(path, group.lenders, options, context, scan=reads_all) as archive:
                known = Round.of_tree(remembered.get(path), archive.top)
                if mending:
                    archive.repair_set.lock()
                homes = pair_files(archive, context, known)
                _require_archive(archive, homes)
                left = portion._replace(seconds=portion.seconds - (time.monotonic() - started))
                one = _Scrub(group, archive, homes, options, known, context)
                results.append(one.run(left, mending, updating))
        except FountainError as error:
            results.append(Scrubbed(group.paths, [error]))
    return results


def _require_archive(archive: Archive, homes: Homes) -> None:
    """Raise unless some protected file is there. A dead disk must not pass for deletions."""
    files = homes.manifest.tree.of_kind(FILE)
    is_there = homes.disk.found and not homes.manifest.summary.files
    if not (is_there or homes.disk.errors or any(homes.nodes[file] != ABSENT for file in files)):
        raise StorageError(
            "nothing that {repair_file} protects is at {top}; is the disk mounted?\n"
            "if it was moved, say where it is with {base}",
            repair_file=show(archive.repair_set.path),
            top=show(archive.top),
            base=Option("base"),
        )


class _Scrub(NamedTuple):
    group: CopyGroup
    archive: Archive
    homes: Homes
    options: TreeOptions
    known: Round
    context: Context

    def run(self, portion: Portion, mending: bool, updating: bool) -> Scrubbed:
        group, archive, homes, options, known, context = self
        state, started_ns = archive.state, time.time_ns()
        reading = read_portion(state, homes, portion, known, context)
        warn_of_errors(homes, reading.scan, context)
        verdicts = judge(state, homes, reading.scan, context, reading.unread).verdicts
        comparison = self._assess(reading, verdicts, portion.is_all, mending)
        trouble = {e: f for e, f in comparison.findings.items() if f.verdict in _TROUBLE}
        check, bad_shares = self._check_packets(reading, portion.is_all, comparison.open_reader)

        proven = [e for e, finding in trouble.items() if finding.proof] if mending else []
        applied = apply_plan(comparison, plan_repair(comparison, proven, TreeOptions()), context)
        trouble = applied.outcomes.apply_to(trouble, state.manifest)
        alert_mended_rot(trouble.values(), archive.top, context)
        check = check._replace(suspect={*check.suspect, *applied.suspect})
        is_healed = mending and heal(archive, check, applied.open_reader, context)
        if is_healed:
            context.alert(f"mended the repair file {show(archive.repair_set.path)}")

        findings = {
            entry: Finding("", "", "", verdict=verdict) for entry, verdict in verdicts.items()
        }
        findings |= {**comparison.findings, **trouble}
        next_round = learn(
            known._replace(rot=[]), comparison, findings, reading.whole, applied.outcomes.stamps
        )
        next_round = next_round.after(reading.stop, started_ns)._replace(
            packets=(known.packets + reading.covered) % 1,
            bad_shares=[] if is_healed else bad_shares,
            begun=reading.begun,
        )
        held = still_held(homes, findings)
        report = replace(
            describe_check(ScrubbedArchive, archive, homes.disk, options),
            findings=list(trouble.values()),
            held=held,
            margin=comparison.margin if comparison.is_complete else None,
            margin_bytes=comparison.margin_bytes if comparison.is_complete else None,
            checked_size=reading.size,
            oldest_check_ns=next_round.oldest_check_ns,
            **_changes(homes, verdicts),
        )
        report = with_status(check.added_to(report, is_healed), trouble.values())
        self._alert(report, comparison, updating)
        error = applied.outcomes.error() or read_error(report, archive, comparison)
        copies = further_copies(group, report, applied.open_reader, options, context, mending)
        return Scrubbed(group.paths, [outcome_of(report, error), *copies], archive.top, next_round)

    def _assess(
        self, reading: Reading, verdicts: Mapping[int, str], is_all: bool, mending: bool
    ) -> Comparison:
        """Work out whether the rot can be repaired, reading more only where the answer needs it."""
        state, homes, context = self.archive.state, self.homes, self.context
        tree = state.manifest.tree
        trouble = [entry for entry, verdict in verdicts.items() if verdict in _TROUBLE]
        if not trouble:
            return compare_with_changes(state, homes, ScanResult(), [], context)
        unseen = (e for e in trouble if homes.nodes[e] == ABSENT or homes.growth(e))
        scan = reading.scan | ScanResult(frozenset(e for e in unseen if tree.sizes[e]))
        if is_all:
            scan |= scan_entries(state, homes, homes.displaced(), context, False)
            return compare(state, homes, scan, range(len(tree)), context, is_complete=True)
        estimate = compare_with_changes(state, homes, scan, trouble, context)
        findings = estimate.findings_of(trouble)
        known_lost = {rot.start.path for rot in self.known.rot if rot.is_lost}
        lost = [entry for entry, finding in findings.items() if finding.repairable is False]
        if any(tree.relative(entry) not in known_lost for entry in lost):
            return compare_all(state, homes, context)
        if mending and any(finding.proof and finding.repairable for finding in findings.values()):
            return compare_some(state, homes, trouble, context)
        return estimate

    def _check_packets(
        self, reading: Reading, is_all: bool, open_reader: OpenReader
    ) -> tuple[RepairFileCheck, list[tuple[float, float]]]:
        """Check this run's share of the repair file. Return the result, and the damaged shares."""
        archive, deep, context = self.archive, self.options.deep, self.context
        if is_all:
            check = check_repair_file(archive, open_reader, deep, context)
            return check, [(0.0, 1.0)] if check.is_damaged else []
        packets = 0
        suspect: set[StripeId] = set()
        bad_shares = []
        shares = [*self.known.bad_shares, *self.known.packet_shares(reading.covered)]
        for start, stop in _without_overlaps(shares):
            count = archive.repair_set.check_packets(start, stop)
            if deep:
                wrong = archive.state.find_wrong_packets(open_reader, context, start, stop)
                count += wrong.count
                suspect |= wrong.suspect
            if count:
                packets += count
                bad_shares.append((start, stop))
        is_resized = archive.repair_set.file.extra_bytes() != 0 and archive.state.damage().resized
        return RepairFileCheck(packets, is_resized, suspect), bad_shares

    def _alert(self, report: ScrubbedArchive, comparison: Comparison, updating: bool) -> None:
        """Tell the owner of all that only they can settle."""
        unproven = [
            Held(finding.path, finding.verdict)
            for finding in report.findings
            if finding.verdict in (ROT, SUSPECT) and not finding.proof and finding.repairable
            if not (updating and finding.renamed)
        ]
        others = [] if updating else [h for h in report.held if h.cause not in (ROT, SUSPECT)]
        alert_unsettled([*unproven, *others], self.archive.top, report.repair_file, self.context)
        if report.status == "lost":
            alert_costly_changes(comparison.findings.values(), report.block_size, self.context)


def _without_overlaps(shares: Sequence[tuple[float, float]]) -> Iterator[tuple[float, float]]:
    reached = 0.0
    for start, stop in sorted(shares):
        if stop > reached:
            yield max(start, reached), min(stop, 1.0)
            reached = stop


def _changes(homes: Homes, verdicts: Mapping[int, str]) -> dict[str, Any]:
    """Return the counts of the owner's changes to files."""
    tree, there = homes.manifest.tree, homes.disk.tree
    of_files = [verdict for entry, verdict in verdicts.items() if tree.kind(entry) == FILE]
    renamed = {homes.nodes[entry] for entry in homes.renamed if tree.kind(entry) == FILE}
    unlisted = homes.disk.unlisted if tree.kind(0) == FOLDER else ()
    new = sum(
        there.kind(node) == FILE and node not in renamed and not is_kept_aside(there, node)
        for node in unlisted
    )
    edited, deleted = of_files.count(EDITED), of_files.count(GONE)
    return {"edited": edited, "renamed": len(renamed), "deleted": deleted, "new": new}
