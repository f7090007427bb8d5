"""Compares a tree with its manifest, and works out what can be had back. It writes nothing."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, KIND_NAMES
from fountain.text import reason
from fountain.trees.checking.block_map import BlockMap, BlockReader
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.judge import Judgement, judge
from fountain.trees.checking.locate_data import Damage, Located, locate_data
from fountain.trees.checking.scan import ScanResult, scan_files, whole_files
from fountain.trees.checking.search_paths import SearchPaths
from fountain.trees.disk.disk_tree import DiskTree
from fountain.trees.disk.walk import is_kept_aside
from fountain.trees.report import (
    DAMAGED,
    EDITED,
    GONE,
    MISSING,
    MODIFIED,
    MOVED,
    NEW,
    ROT,
    SOUND,
    SUSPECT,
    TOUCHED,
    UNKNOWN,
    UNREADABLE,
    Finding,
)
from fountain.trees.stored.state import State

_STATUSES = {ROT: DAMAGED, SUSPECT: SUSPECT, EDITED: MODIFIED, UNKNOWN: UNREADABLE}


class Comparison(NamedTuple):
    """How a tree differs from one state of its repair file, and where its data is."""

    state: State
    block_map: BlockMap
    findings: Mapping[int, Finding]
    """By entry, in their order."""
    broken: Collection[int]
    """The files whose content lies whole nowhere. Of hard links, only the first name."""
    unrecoverable: BlockRuns
    """The lost blocks that the repair data cannot give."""
    margin: int
    margin_bytes: int
    is_complete: bool
    """Whether every file was read. If not, the others were taken to be sound."""

    @property
    def homes(self) -> Homes:
        return self.block_map.homes

    @property
    def disk(self) -> DiskTree:
        return self.block_map.homes.disk

    def open_reader(self) -> BlockReader:
        return BlockReader(self.block_map)

    def findings_of(self, entries: Iterable[int]) -> dict[int, Finding]:
        return {entry: self.findings[entry] for entry in entries if entry in self.findings}

    def first_name(self, entry: int) -> int:
        """Return the entry under which a hard-linked file's content is recorded."""
        return self.state.manifest.tree.hard_links.get(entry, entry)

    def lost_blocks(self, entries: Iterable[int]) -> BlockRuns:
        """Return the blocks of these files that only the repair data can give."""
        span = self.state.manifest.placement.span
        lost = self.block_map.lost()
        firsts = {self.first_name(entry) for entry in entries}
        spans = BlockRuns(span(entry) for entry in firsts if entry in self.broken)
        return BlockRuns.merged([(run for blocks in spans for run in lost.within(blocks))])

    def is_affected(self, entry: int, blocks: BlockRuns) -> bool:
        """Return True if a file cannot be had without one of these blocks."""
        first = self.first_name(entry)
        return first in self.broken and blocks.count(self.state.manifest.placement.span(first)) > 0

    def new_files(self) -> list[Finding]:
        """Return what is in the tree but unprotected. A folder counts only if it is empty."""
        if self.state.manifest.tree.kind(0) != FOLDER:
            return []
        tree = self.disk.tree
        known = {self.homes.nodes[entry] for entry in self.homes.renamed}
        return [
            Finding(tree.relative(node), KIND_NAMES[tree.kind(node)], NEW, repairable=None)
            for node in self.disk.unlisted
            if node not in known and not is_kept_aside(tree, node)
            if not (tree.kind(node) == FOLDER and tree.children(node))
        ]


def scan_entries(
    state: State, homes: Homes, entries: Sequence[int], context: Context, from_medium: bool = True
) -> ScanResult:
    """Read all of the files among `entries`."""
    tree = state.manifest.tree
    if len(entries) < len(tree):
        entries = sorted({*entries, *(tree.hard_links.get(entry, entry) for entry in entries)})
    total = sum(tree.sizes[entry] for entry in entries if entry not in homes.aliases)
    slices = whole_files(state, homes, entries)
    return scan_files(state, slices, total, context, from_medium=from_medium)


def compare_all(
    state: State,
    homes: Homes,
    context: Context,
    search: SearchPaths | None = None,
    *,
    thorough: bool = True,
    from_medium: bool = True,
) -> Comparison:
    """Read and judge the whole tree."""
    entries = range(len(state.manifest.tree))
    scan = scan_entries(state, homes, entries, context, from_medium)
    return compare(
        state, homes, scan, entries, context, is_complete=True, search=search, thorough=thorough
    )


def compare_some(
    state: State,
    homes: Homes,
    entries: Sequence[int],
    context: Context,
    search: SearchPaths | None = None,
    *,
    from_medium: bool = True,
) -> Comparison:
    """Read and judge `entries`, and as much else as it takes to be sure of the verdict on them.

    Lost blocks are recovered on trial, which reads their stripes. If that fails, all is read.
    """
    scan = scan_entries(state, homes, entries, context, from_medium)
    comparison = compare_with_changes(state, homes, scan, entries, context, search)
    lost = comparison.lost_blocks(entries)
    if lost and state.recover(lost, comparison.open_reader, lambda _: None, context).failed:
        return compare_all(state, homes, context, search, from_medium=from_medium)
    return comparison


def compare_with_changes(
    state: State,
    homes: Homes,
    scan: ScanResult,
    entries: Sequence[int],
    context: Context,
    search: SearchPaths | None = None,
) -> Comparison:
    """Judge `entries`. If they are damaged, also read the changed files, which cost margin."""
    if scan.bad_files:
        changed = homes.displaced()
        scan |= scan_entries(state, homes, changed, context, from_medium=False)
        entries = sorted({*entries, *changed})
    return compare(
        state,
        homes,
        scan,
        entries,
        context,
        is_complete=False,
        packets_are_intact=True,
        search=search,
    )


def compare(
    state: State,
    homes: Homes,
    scan: ScanResult,
    entries: Sequence[int],
    context: Context,
    *,
    is_complete: bool,
    packets_are_intact: bool = False,
    search: SearchPaths | None = None,
    thorough: bool = True,
) -> Comparison:
    """Judge `entries`, which `scan` covers, and look for the data that they lack.

    `is_complete` says that every file was read. With `packets_are_intact`, the repair file is
    not read. Unless `thorough`, shifted data is looked for only if the repair data is too little.
    """
    judgement = judge(state, homes, scan, context)
    warn_of_errors(homes, scan, context)
    statuses = _statuses(homes, judgement, entries)
    spare_nodes = _spare_nodes(homes, statuses, scan.bad_blocks, judgement)
    damage = Damage(judgement.wrong, scan.bad_blocks, spare_nodes, is_complete, packets_are_intact)
    located = locate_data(state, homes, damage, search, context, thorough)

    describer = _Describer(state, judgement, located, statuses, context)
    findings = {entry: describer.finding(entry, status) for entry, status in statuses.items()}
    assessment = located.assessment
    return Comparison(
        state,
        located.block_map,
        findings,
        located.broken,
        assessment.unrecoverable,
        assessment.margin,
        assessment.margin_bytes,
        is_complete,
    )


def warn_of_errors(homes: Homes, scan: ScanResult, context: Context) -> None:
    """Name each path that could not be listed or read."""
    for path, error in homes.disk.errors.items():
        context.cannot_read(path, error)
    for entry, error in scan.errors.items():
        context.cannot_read(homes.path(entry) or homes.disk.top, error)


def _statuses(homes: Homes, judgement: Judgement, entries: Sequence[int]) -> dict[int, str]:
    """Return the word that a report has for each of `entries` that is not exactly as it was."""
    tree, disk = homes.manifest.tree, homes.disk
    wanted = entries if isinstance(entries, range) else set(entries)
    taken = {homes.nodes[entry] for entry in homes.renamed}
    statuses = {}
    for entry in sorted({*homes.differing, *judgement.verdicts}):
        if entry not in wanted:
            continue
        verdict, kind = judgement.verdicts.get(entry, SOUND), tree.kind(entry)
        node, occupant = homes.nodes[entry], disk.matches[entry]
        if verdict in _STATUSES:
            statuses[entry] = _STATUSES[verdict]
        elif verdict == GONE:
            is_replaced = occupant != ABSENT and entry not in judgement.errors
            statuses[entry] = MODIFIED if is_replaced else MISSING
        elif entry in homes.renamed:
            # A file whose path has another content now was copied and edited, and not moved.
            is_vacated = occupant == ABSENT or occupant in taken
            statuses[entry] = MOVED if is_vacated or disk.tree.kind(occupant) != kind else MODIFIED
        elif tree.modes[entry] != disk.tree.modes[node] or (
            kind == FILE and not homes.has_time(entry)  # a folder's time changes with its files
        ):
            statuses[entry] = TOUCHED
    return statuses


def _spare_nodes(
    homes: Homes, statuses: Mapping[int, str], bad_blocks: BlockRuns, judgement: Judgement
) -> list[int]:
    """Return the nodes that are not, whole or nearly, the home of any entry."""
    if not statuses:
        return []
    manifest = homes.manifest
    nodes = set(homes.disk.unlisted)
    for entry, status in statuses.items():
        if status not in (TOUCHED, UNREADABLE):
            nodes.add(homes.disk.matches[entry])
    for entry in statuses:
        if homes.nodes[entry] != ABSENT and not homes.growth(entry):
            is_large = manifest.tree.sizes[entry] >= manifest.block
            span = manifest.placement.span(entry) if is_large else range(0)
            if entry not in judgement.verdicts or 0 < len(span) >= 2 * bad_blocks.count(span):
                nodes.discard(homes.nodes[entry])
    return sorted(nodes - {ABSENT})


class _Describer:
    """Makes the finding for an entry that differs."""

    def __init__(
        self,
        state: State,
        judgement: Judgement,
        located: Located,
        statuses: Mapping[int, str],
        context: Context,
    ) -> None:
        self._state, self._judgement, self._located = state, judgement, located
        self._homes = located.block_map.homes
        self._manifest, self._disk = state.manifest, self._homes.disk
        self._lost = located.block_map.lost()
        self._paths_with_blocks = {p for found in located.block_map.found for p in found.paths}
        self._surely_unrecoverable = self._without_unreadable(statuses, context)

    def _without_unreadable(self, statuses: Mapping[int, str], context: Context) -> BlockRuns:
        """Return the blocks that stay unrecoverable even if every unreadable file is sound."""
        unrecoverable = self._located.assessment.unrecoverable
        if not unrecoverable or UNREADABLE not in statuses.values():
            return unrecoverable
        span = self._manifest.placement.span
        readable = (span(e) for e in self._located.broken if statuses.get(e) != UNREADABLE)
        lost = BlockRuns(run for blocks in readable for run in self._lost.within(blocks))
        return self._state.assess(lost, context).unrecoverable

    def finding(self, entry: int, status: str) -> Finding:
        tree = self._manifest.tree
        path, kind = self._manifest.label(entry), KIND_NAMES[tree.kind(entry)]
        verdict = self._judgement.verdicts.get(entry, SOUND)
        if status == MOVED:
            return Finding(path, kind, status, renamed=True, found_at=self._homes.label(entry))
        error = self._judgement.errors.get(entry)
        cause = None if error is None or status == MISSING else reason(error)
        if status == UNREADABLE:
            return Finding(path, kind, status, repairable=None, error=cause, verdict=verdict)
        if status == TOUCHED or tree.kind(entry) != FILE:
            return Finding(path, kind, status, error=cause, verdict=verdict)

        first, node = tree.hard_links.get(entry, entry), self._homes.nodes[entry]
        is_broken = first in self._located.broken
        span = self._manifest.placement.span(first) if is_broken else range(0)
        is_longer = node != ABSENT and self._disk.tree.sizes[node] > tree.sizes[entry]
        return Finding(
            path,
            kind,
            status,
            repairable=self._is_repairable(span),
            bad_blocks=self._lost.count(span),
            shifted=is_broken and self._homes.path(first) in self._paths_with_blocks,
            grew=is_longer and entry not in self._judgement.wrong,
            renamed=verdict != SOUND and entry in self._homes.renamed,
            found_at=self._found_at(entry, first, span),
            error=cause,
            verdict=verdict,
            proof=entry in self._judgement.proven,
        )

    def _is_repairable(self, span: range) -> bool | None:
        if not self._located.assessment.unrecoverable.count(span):
            return True
        return False if self._surely_unrecoverable.count(span) else None

    def _found_at(self, entry: int, first: int, span: range) -> str | None:
        """Return another file that holds an entry's content, or some of it."""
        block_map = self._located.block_map
        home = self._homes.path(first)
        if entry in self._homes.renamed:
            return self._disk.tree.relative(self._homes.nodes[entry])
        if first in block_map.copies:
            return self._label(block_map.copies[first].path)
        for found in block_map.found_within(span):
            if found.path != home and found.path in self._paths_with_blocks:
                return self._label(found.path)
        return None

    def _label(self, path: str) -> str:
        """Return a path from the tree's top if it is in the tree, and otherwise as it is."""
        root = os.path.join(self._disk.root, "").replace(os.sep, "/")
        return path.replace(os.sep, "/").removeprefix(root)
