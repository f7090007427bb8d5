"""Looks for rot in a tree that its owner also edits, and mends only the rot."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FILE
from fountain.messages import Command, Message, Option
from fountain.portion import Portion
from fountain.text import show
from fountain.trees.checking.block_map import BlockMap, BlockReader
from fountain.trees.checking.compare import (
    Comparison,
    compare,
    compare_all,
    compare_some,
    compare_with_changes,
    listing_errors,
    scan_entries,
    visibly_changed,
)
from fountain.trees.checking.copies import Archive, CopyGroup, group_copies, open_archive
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.pairing import pair_files
from fountain.trees.checking.scan import ScanResult, Slice, scan_files
from fountain.trees.checking.scrub_round import KnownRot, NextSlices, Position, Round, entry_at
from fountain.trees.options import TreeOptions
from fountain.trees.report import DAMAGED, UNREADABLE, Finding
from fountain.trees.restoring.alerts import alert_costly_changes, alert_mended_rot
from fountain.trees.restoring.heal_copies import (
    RepairFileCheck,
    check_repair_file,
    further_copies,
    heal,
)
from fountain.trees.restoring.mend_rot import mend_rot
from fountain.trees.scrub_report import ScrubbedArchive
from fountain.trees.set_aside import is_kept_name
from fountain.trees.stored.state import OpenReader, State, StripeId
from fountain.trees.verdict import Outcome, describe_check, outcome_of, read_error, with_status

_REMEMBERED_RUNS = 1000
"""With more runs of bad blocks than this, one stretch is remembered for each rotten file."""


class Scrubbed(NamedTuple):
    outcomes: list[Outcome]
    rounds: dict[str, Round]
    """What to remember, by repair file. It can be stored as JSON."""


def scrub(
    paths: Sequence[str],
    options: TreeOptions,
    portion: Portion,
    mending: bool,
    rounds: Mapping[str, Any],
    context: Context,
) -> Scrubbed:
    """Scrub the tree of each repair file of one set id. `rounds` has what the last run returned."""
    scrubbed = Scrubbed([], {})
    groups = group_copies(paths, options)
    portion = portion._replace(seconds=portion.seconds / len(groups))
    for group in groups:
        path = group.paths[0]
        try:
            outcomes, scrubbed.rounds[path] = _scrub_group(
                group, options, portion, mending, Round.from_json(rounds.get(path)), context
            )
        except FountainError as error:
            outcomes = [error]
        scrubbed.outcomes.extend(outcomes)
    return scrubbed


def _scrub_group(
    group: CopyGroup,
    options: TreeOptions,
    portion: Portion,
    mending: bool,
    last_round: Round,
    context: Context,
) -> tuple[list[Outcome], Round]:
    started_ns, started = time.time_ns(), time.monotonic()
    reads_all = portion.is_all or bool(group.lenders)
    with open_archive(group.paths[0], group.lenders, options, context, scan=reads_all) as archive:
        state = archive.state
        if mending:
            archive.repair_set.lock()
        homes = pair_files(archive, context)
        _require_archive(archive, homes)
        portion = portion._replace(seconds=portion.seconds - (time.monotonic() - started))
        search = _look_for_rot(state, homes, portion, last_round, context)
        comparison = _judge(state, homes, search, portion, mending, last_round, context)
        rot = {} if comparison is None else _rot_in(comparison)

        at_home = BlockMap(state.manifest, homes, {}, BlockRuns())
        block_map = at_home if comparison is None else comparison.block_map
        open_reader: OpenReader = partial(BlockReader, block_map)
        shares = [*last_round.bad_shares, *last_round.packet_shares(search.covered)]
        if portion.is_all:
            check = check_repair_file(archive, open_reader, options.deep, context)
            bad_shares = [(0.0, 1.0)] if check.is_damaged else []
        else:
            check, bad_shares = _check_shares(archive, shares, open_reader, options.deep, context)

        error = None
        if mending and comparison is not None:
            mended = mend_rot(comparison, rot, context)
            rot = mended.outcomes.apply_to(rot, state.manifest)
            alert_mended_rot(rot.values(), archive.top, context)
            check = check._replace(suspect={*check.suspect, *mended.suspect})
            open_reader, error = mended.open_reader, mended.outcomes.error()
        is_healed = mending and heal(archive, check, open_reader, False, context)
        if is_healed:
            context.alert(f"mended the repair file {show(archive.repair_set.path)}")

        next_round = last_round.after(search.stop, started_ns)._replace(
            packets=(last_round.packets + search.covered) % 1,
            rot=[] if comparison is None else _to_remember(comparison, rot),
            bad_shares=[] if is_healed else bad_shares,
        )
        report = describe_check(ScrubbedArchive, archive, homes.disk, options)
        report = replace(
            _with_changes(report, state, homes),
            findings=list(rot.values()),
            margin=comparison.margin if comparison and comparison.is_complete else None,
            checked_size=search.bytes_read,
            oldest_check_ns=next_round.oldest_check_ns,
        )
        report = with_status(check.added_to(report, is_healed), rot.values())
        _warn_if_times_are_gone(report, context)
        if comparison is not None and report.status == "lost":
            alert_costly_changes(comparison.findings.values(), state.manifest.block, context)
        if error is None and comparison is not None:
            error = read_error(report, archive, comparison)
        copies = further_copies(group, report, open_reader, options, context, mending)
        return [outcome_of(report, error), *copies], next_round


def _require_archive(archive: Archive, homes: Homes) -> None:
    """Raise unless some protected file is there. A dead disk must not pass for deletions."""
    has_files = archive.state.manifest.summary.files > 0
    is_there = any(node != ABSENT for node in homes.nodes) if has_files else homes.disk.found
    if not is_there and not homes.disk.errors:
        raise StorageError(
            "nothing that {repair_file} protects is at {top}; is the disk mounted?\n"
            "if it was moved, say where it is with {base}",
            repair_file=show(archive.repair_set.path),
            top=show(archive.top),
            base=Option("base"),
        )


class _Search(NamedTuple):
    """What one run's reading showed."""

    scan: ScanResult
    suspects: list[int]
    stop: Position | None
    covered: float
    """The share of the round."""
    bytes_read: int


def _look_for_rot(
    state: State, homes: Homes, portion: Portion, last_round: Round, context: Context
) -> _Search:
    """Read the next portion of the unedited files, and whatever was rotten last time."""
    tree, disk = state.manifest.tree, homes.disk
    is_unedited = bytearray(len(tree))
    truncated = set()
    for entry in tree.of_kind(FILE):
        node = homes.stand_ins.get(entry, homes.nodes[entry])
        if node != ABSENT and disk.is_unedited(node, tree.times[entry]):
            is_unedited[entry] = True
            if disk.tree.sizes[node] < tree.sizes[entry]:
                truncated.add(entry)

    def size_of(entry: int) -> int:
        return 0 if entry in homes.aliases else tree.sizes[entry]

    slices = NextSlices(state.manifest, last_round.marks[0].start, portion, size_of)
    again = () if portion.is_all else _slices_of(last_round.rot, state)
    bytes_read = 0

    def to_read() -> Iterator[Slice]:
        nonlocal bytes_read
        for slice_ in chain(again, slices):
            if is_unedited[slice_.entry] and size_of(slice_.entry):
                bytes_read += slice_.stop - slice_.start
                yield slice_._replace(path=homes.path(slice_.entry))

    scan = scan_files(state, to_read(), slices.budget, context)
    unlistable = listing_errors(state, disk)
    scan |= ScanResult(frozenset(e for e in chain(truncated, unlistable) if tree.sizes[e]))
    suspects = {*scan.bad_files, *scan.errors, *unlistable}
    suspects.update([entry for entry in homes.aliases if tree.hard_links[entry] in suspects])
    covered = 1.0 if slices.stop is None else slices.covered / slices.total
    return _Search(scan, sorted(suspects), slices.stop, covered, bytes_read)


def _slices_of(rot: Sequence[KnownRot], state: State) -> Iterator[Slice]:
    tree, block = state.manifest.tree, state.manifest.block
    for start, stop, _ in rot:
        entry, is_listed = entry_at(tree, start)
        if is_listed:
            first = start.offset - start.offset % block
            end = min(stop + -stop % block, tree.sizes[entry])
            if first < end:
                yield Slice(entry, None, first, end)


def _judge(
    state: State,
    homes: Homes,
    search: _Search,
    portion: Portion,
    mending: bool,
    last_round: Round,
    context: Context,
) -> Comparison | None:
    """Work out whether the rot can be repaired, reading more only where the answer needs it."""
    if not search.suspects:
        return None
    if portion.is_all:
        changed = scan_entries(state, homes, visibly_changed(state, homes), context, False)
        everything = range(len(state.manifest.tree))
        return compare(state, homes, search.scan | changed, everything, context, is_complete=True)
    estimate = compare_with_changes(state, homes, search.scan, search.suspects, context)
    rot = _rot_in(estimate)
    known_lost = {known.start.path for known in last_round.rot if known.is_lost}
    lost = [entry for entry, finding in rot.items() if finding.repairable is False]
    if any(state.manifest.tree.relative(entry) not in known_lost for entry in lost):
        return compare_all(state, homes, context)
    if mending and len(lost) < len(rot):
        return compare_some(state, homes, sorted(rot), context)
    return estimate


def _rot_in(comparison: Comparison) -> dict[int, Finding]:
    findings = comparison.findings.items()
    return {entry: found for entry, found in findings if found.status in (DAMAGED, UNREADABLE)}


def _check_shares(
    archive: Archive,
    shares: Sequence[tuple[float, float]],
    open_reader: OpenReader,
    deep: bool,
    context: Context,
) -> tuple[RepairFileCheck, list[tuple[float, float]]]:
    """Check some shares of the repair file, and return the result and the damaged shares."""
    packets = 0
    suspect: set[StripeId] = set()
    bad_shares = []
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


def _without_overlaps(shares: Sequence[tuple[float, float]]) -> Iterator[tuple[float, float]]:
    reached = 0.0
    for start, stop in sorted(shares):
        if stop > reached:
            yield max(start, reached), min(stop, 1.0)
            reached = stop


def _to_remember(comparison: Comparison, rot: Mapping[int, Finding]) -> list[KnownRot]:
    """Return the stretches to read again next time, so that rot is reported until it is gone."""
    manifest, mismatched = comparison.state.manifest, comparison.block_map.mismatched
    known = []
    for entry, finding in rot.items():
        size = manifest.tree.sizes[entry]
        if finding.action or not size:
            continue
        entry = comparison.first_name(entry) if entry in comparison.homes.aliases else entry
        span = manifest.placement.span(entry)
        runs = list(mismatched.within(span)) or [span]
        if len(mismatched) > _REMEMBERED_RUNS:
            runs = [range(runs[0].start, runs[-1].stop)]
        for run in runs:
            start, stop = ((n - span.start) * manifest.block for n in (run.start, run.stop))
            position = Position(manifest.tree.relative(entry), start)
            known.append(KnownRot(position, stop, finding.repairable is False))
    return list(dict.fromkeys(known))


def _with_changes(report: ScrubbedArchive, state: State, homes: Homes) -> ScrubbedArchive:
    """Return the report with the counts of the owner's changes, which names and times show."""
    tree, disk = state.manifest.tree, homes.disk
    unlistable = listing_errors(state, disk)
    edited = deleted = 0
    for entry in tree.of_kind(FILE):
        node = homes.nodes[entry]
        if node == ABSENT:
            deleted += entry not in unlistable
        elif not disk.is_unedited(node, tree.times[entry]):
            edited += 1
        else:
            edited += disk.tree.sizes[node] > tree.sizes[entry]
    new_homes = {homes.nodes[entry] for entry in homes.renamed}
    new = sum(
        disk.tree.kind(node) == FILE and not is_kept_name(disk.tree.names[node])
        for node in disk.unlisted
        if node not in new_homes and report.kind == "tree"
    )
    return replace(report, edited=edited, renamed=len(homes.renamed), deleted=deleted, new=new)


def _warn_if_times_are_gone(report: ScrubbedArchive, context: Context) -> None:
    if report.files >= 10 and 2 * report.edited > report.files:
        context.warn(
            Message(
                "most files in {top} have a new time, as after a copy that did not keep times,"
                " and were not read; {verify} compares them all",
                top=show(report.path or ""),
                verify=Command("verify", report.repair_file),
            )
        )
