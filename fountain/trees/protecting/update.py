"""Decides what a run of `protect` records: which files it keeps, encodes, drops and holds.

A file with its listed size and time keeps its checks, unread. So rot that an update does not see
is never taken for the file's content.
"""

from __future__ import annotations

import os
from array import array
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import StorageError
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, Tree
from fountain.messages import Option
from fountain.text import show
from fountain.trees.checking.compare import scan_entries
from fountain.trees.checking.holding import (
    BUSY,
    REWRITTEN,
    UNMOUNTED,
    UNREADABLE,
    lasting_holds,
    lost_mounts,
)
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.judge import Judgement, judge
from fountain.trees.checking.scan import ScanResult
from fountain.trees.disk import input_files
from fountain.trees.disk.input_files import DIFFERS, ByteCount, cause_of
from fountain.trees.disk.walk import Walk, is_kept_aside
from fountain.trees.protecting.acceptance import DEFAULT_MAX_CHANGE, accepted_entries, is_too_much
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.new_state import Settings
from fountain.trees.protecting.protect_options import ProtectOptions
from fountain.trees.protecting.protect_report import Move
from fountain.trees.protecting.snapshot import MergedTree, Snapshot, with_held, without
from fountain.trees.report import EDITED, GONE, ROT, SUSPECT, UNKNOWN, Held
from fountain.trees.set_aside import is_kept_name

Failures = Mapping[int, str]
"""Why each of some nodes could not be encoded."""


class Decision(NamedTuple):
    """A snapshot, and how it differs from the last state. Folders are not listed."""

    snapshot: Snapshot
    nodes: Sequence[int]
    """For each entry of the snapshot, its node on disk, or ABSENT."""
    skipped: Mapping[str, str]
    """Why each busy or unreadable path is not recorded as it is now."""
    added: Sequence[str]
    changed: Sequence[str] = ()
    moved: Sequence[Move] = ()
    held: Sequence[Held] = ()
    dropped: Sequence[int] = ()
    """The entries of the last state whose names are gone."""
    lost: Sequence[int] = ()
    """Its files whose content is nowhere now, as they were deleted or emptied."""
    superseded: Sequence[int] = ()
    """All its entries whose content is not on disk, whether or not they are held."""


class FirstRun(NamedTuple):
    """Takes every file as it is."""

    top: str
    walk: Walk
    bytes_read: ByteCount

    def decide(self, failures: Failures) -> Decision:
        disk = self.walk.tree
        merged = without(disk, {*failures, *_kept_aside(disk, range(len(disk)))})
        origins = array("i", [ABSENT]) * len(merged.tree)
        times = _change_times(merged, self.walk.change_times)
        snapshot = Snapshot(self.top, merged.tree, times, self.bytes_read, origins, {})
        added = [snapshot.label(e) for e in range(len(origins)) if merged.tree.kind(e) != FOLDER]
        skipped = {disk.relative(node): cause for node, cause in failures.items()}
        return Decision(snapshot, merged.nodes, skipped, added)


class Update:
    """Reads the files whose verdicts are open, and decides again after each failure to encode."""

    def __init__(
        self,
        last: LastFile,
        homes: Homes,
        settings: Settings,
        options: ProtectOptions,
        bytes_read: ByteCount,
        context: Context,
    ) -> None:
        self._last, self._homes, self._context = last, homes, context
        self._tree, self._disk = last.manifest.tree, homes.disk.tree
        self._bytes_read, self._max_change = bytes_read, settings.max_change
        self._reviews_holds = options.max_change is not None
        self._accepted = accepted_entries(homes, options.accept, settings.rules)
        has_history = settings.keep > 1 and last.catalog is not None
        self._may_hold_more = has_history and (self._max_change or 0) <= DEFAULT_MAX_CHANGE
        self._held_too: set[int] = set()
        doubtful = {*homes.retimed(), *homes.unconfirmed, *homes.distrusted, *self._tree.held}
        doubtful.update(self._accepted.contents, _linked_to_changes(homes))
        if last.catalog is None or last.manifest.block != settings.block:
            doubtful = set(self._tree.of_kind(FILE))  # none of their checks can be kept
        self._read = {e for e in doubtful if homes.nodes[e] != ABSENT and not homes.growth(e)}
        homes.settle()
        self._scan = self._scanned(self._read)

    def decide(self, failures: Failures) -> Decision:
        """Return what to record. Raises StorageError if everything is gone."""
        homes = self._homes
        entry_of = {node: entry for entry, node in enumerate(homes.nodes)} if failures else {}
        differing = (entry_of.get(node) for node, cause in failures.items() if cause == DIFFERS)
        scan = self._scan | ScanResult(frozenset(e for e in differing if e is not None))
        judgement = judge(self._last.state, homes, scan, self._context)
        verdicts = self._with_accepted(judgement)
        held = {
            entry: UNREADABLE if verdict == UNKNOWN else verdict
            for entry, verdict in verdicts.items()
            if verdict in (ROT, SUSPECT, UNKNOWN)
        }
        self._require_some_left(verdicts)
        held |= self._large_changes(verdicts)

        skipped = {
            homes.label(entry): cause_of(error)
            for entry, error in judgement.errors.items()
            if held.get(entry) == UNREADABLE and self._tree.parents[entry] not in judgement.errors
        }
        left_out = set(_kept_aside(self._disk, homes.disk.unlisted))
        for node, cause in failures.items():
            entry = entry_of.get(node)
            if cause == DIFFERS and entry in verdicts:
                continue
            if entry is None:
                left_out.add(node)
            else:
                held.setdefault(entry, BUSY if cause == input_files.BUSY else UNREADABLE)
            if entry is not None or os.path.lexists(homes.disk.path(node)):
                skipped[self._disk.relative(node) or homes.label(0)] = cause
        left_out.update(self._new_names_of(held))
        return self._decision(with_held(homes, left_out, held), verdicts, held, skipped)

    def hold_too(self, gone: set[int]) -> bool:
        """Count these deletions as a large change. Return True if that alters the decision."""
        more = gone - self._accepted.changes - self._held_too if self._may_hold_more else set()
        self._held_too |= more
        return bool(more)

    def _scanned(self, entries: Collection[int]) -> ScanResult:
        self._bytes_read.add(sum(self._tree.sizes[entry] for entry in entries))
        return scan_entries(self._last.state, self._homes, sorted(entries), self._context)

    def _with_accepted(self, judgement: Judgement) -> dict[int, str]:
        verdicts = dict(judgement.verdicts)
        for entry in self._accepted.contents:
            if verdicts.get(entry) in (ROT, SUSPECT):
                verdicts[entry] = GONE if self._homes.nodes[entry] == ABSENT else EDITED
        return verdicts

    def _is_lost(self, entry: int, verdict: str | None) -> bool:
        """Return True for a file that was deleted or emptied."""
        is_emptied = verdict == EDITED and not self._disk.sizes[self._homes.nodes[entry]]
        return self._tree.sizes[entry] > 0 and (verdict == GONE or is_emptied)

    def _require_some_left(self, verdicts: Mapping[int, str]) -> None:
        files = [e for e in verdicts if self._is_lost(e, verdicts[e])]
        is_all = files and len(files) == len(self._tree) - self._tree.sizes.count(0)
        if (is_all and not self._accepted.changes.issuperset(files)) or not self._homes.disk.found:
            raise StorageError(
                "all that {path} protects is gone; is the disk mounted?\n"
                "if that was meant, protect with {force}",
                path=show(self._last.repair_set.path),
                force=Option("force", True),
            )

    def _large_changes(self, verdicts: Mapping[int, str]) -> dict[int, str]:
        """Return the gone and edited entries that are to be held, with why."""
        homes, tree = self._homes, self._tree
        unasked = {
            entry: verdict
            for entry, verdict in verdicts.items()
            if verdict in (GONE, EDITED) and entry not in self._accepted.changes
        }
        held = lasting_holds(homes, unasked)
        if self._reviews_holds:
            held = {entry: cause for entry, cause in held.items() if cause == UNMOUNTED}
        recent = {
            entry: GONE if verdict == GONE else REWRITTEN
            for entry, verdict in unasked.items()
            if entry not in held and tree.kind(entry) != FOLDER
        }
        if self._is_too_much(recent):
            longer = {e for e in recent if recent[e] == REWRITTEN and homes.growth(e) > 0}
            scan = self._scanned(longer)
            rewritten = scan.bad_files.union(scan.errors)
            for entry in longer:
                if rewritten.isdisjoint({entry, tree.hard_links.get(entry, entry)}):
                    del recent[entry]  # it only grew
            gone = {entry: GONE for entry in recent if recent[entry] == GONE}
            edited = recent.keys() - gone.keys()
            if self._is_too_much(gone) and not self._is_too_much(edited):
                held |= gone  # the day's few edits have no part in it
            elif self._is_too_much(recent):
                held |= recent
        held |= dict.fromkeys(self._held_too, GONE)
        # An empty folder stays with the files around it.
        causes = {above: cause for e, cause in held.items() for above in tree.ancestors(e)}
        for entry in unasked:
            is_empty_folder = tree.kind(entry) == FOLDER and not tree.children(entry)
            if is_empty_folder and tree.parents[entry] in causes:
                held[entry] = causes[tree.parents[entry]]
        return held

    def _is_too_much(self, entries: Collection[int]) -> bool:
        return is_too_much(self._homes.manifest, entries, self._max_change)

    def _new_names_of(self, held: Collection[int]) -> set[int]:
        """Return the new hard links to held files, through which their rot would be adopted."""
        disk, nodes = self._homes.disk, self._homes.nodes
        inodes = {disk.inode(nodes[entry]) for entry in held}
        names = {n for pair in self._disk.hard_links.items() if pair[1] in inodes for n in pair}
        return names.difference(nodes) if names else names

    def _decision(
        self,
        merged: MergedTree,
        verdicts: Mapping[int, str],
        held: Mapping[int, str],
        skipped: Mapping[str, str],
    ) -> Decision:
        homes, old, new = self._homes, self._tree, merged.tree
        times = _change_times(merged, homes.disk.change_times)
        is_usual = not (verdicts or held or self._read) and new.hard_links == old.hard_links
        if (
            is_usual
            and homes.disk.has_same_paths
            and not homes.renamed
            and merged.nodes == range(len(old))
        ):
            new.stamps = old.stamps[:]
            snapshot = Snapshot(homes.disk.top, new, times, self._bytes_read, merged.nodes, {})
            return Decision(snapshot, merged.nodes, skipped, [])
        entry_of = array("i", [ABSENT]) * (len(self._disk) + 1)  # the last is that of ABSENT
        for entry, node in enumerate(homes.nodes):
            entry_of[node] = entry
        entry_of[ABSENT] = ABSENT
        origins = array("i", [ABSENT]) * len(new)
        bases: dict[int, int] = {}
        snapshot = Snapshot(homes.disk.top, new, times, self._bytes_read, origins, bases, homes)
        added, changed, moved = [], [], []
        disk_held = lost_mounts(homes) if UNMOUNTED in held.values() else ()
        for number, node in enumerate(merged.nodes):
            entry = merged.entries.get(number, entry_of[node])
            if entry == ABSENT:
                if new.kind(number) != FOLDER:
                    added.append(snapshot.label(number))
                continue
            if entry in homes.renamed:
                moved.append(Move(homes.manifest.label(entry), snapshot.label(number)))
            if entry in disk_held:
                new.mounts.add(number)
            is_edited = entry in verdicts and number not in new.held
            if is_edited:
                changed.append(snapshot.label(number))
            if old.sizes[entry]:
                first, stored = new.hard_links.get(number, number), old.hard_links.get(entry, entry)
                if is_edited:
                    bases[first] = stored
                else:
                    origins[first] = stored
                    if entry not in self._read:
                        new.stamps[number] = old.stamps[entry]
        for number in bases:  # one name of a file may have been read, and another not
            origins[number] = ABSENT

        leaving = {e: v for e, v in verdicts.items() if e not in held and old.kind(e) != FOLDER}
        lost = [entry for entry, verdict in leaving.items() if self._is_lost(entry, verdict)]
        remaining = set(origins) if lost else set()
        return Decision(
            snapshot,
            merged.nodes,
            skipped,
            added,
            changed,
            moved,
            [Held(snapshot.label(e), why) for e, why in new.held.items() if new.kind(e) != FOLDER],
            [entry for entry, verdict in leaving.items() if verdict == GONE],
            [entry for entry in lost if old.hard_links.get(entry, entry) not in remaining],
            [entry for entry, verdict in verdicts.items() if verdict in (GONE, EDITED)],
        )


def _linked_to_changes(homes: Homes) -> list[int]:
    """Return the hard links of changed files, whose rot would be encoded as that change."""
    disk, nodes = homes.disk, homes.nodes
    inodes = set(disk.tree.hard_links.values())
    inodes.intersection_update(disk.inode(nodes[entry]) for entry in homes.displaced())
    return [e for e, node in enumerate(nodes if inodes else ()) if disk.inode(node) in inodes]


def _kept_aside(tree: Tree, nodes: Sequence[int]) -> list[int]:
    return [node for node in nodes if is_kept_name(tree.names[node]) and is_kept_aside(tree, node)]


def _change_times(merged: MergedTree, on_disk: Sequence[float]) -> Sequence[float]:
    if isinstance(merged.nodes, range):
        return on_disk
    return array("d", (0.0 if node == ABSENT else on_disk[node] for node in merged.nodes))
