"""Rebuilds rotten files where they are now, and changes nothing else."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from fountain.context import Context
from fountain.errors import InputChangedError
from fountain.format.repair_file.tree import stamp_of
from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.text import show
from fountain.trees.checking.compare import Comparison
from fountain.trees.report import LINKED, REBUILT
from fountain.trees.restoring.outcomes import EntryResults
from fountain.trees.restoring.rebuild import FileContents, rebuilt_draft, replace_keeping
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.set_aside import is_kept_name


class Mender:
    """Rebuilds files under the names, mode and time that they have now, keeping the old ones."""

    def __init__(self, comparison: Comparison, entries: Iterable[int], context: Context) -> None:
        self._comparison, self._context = comparison, context
        self._disk, self._nodes = comparison.disk, comparison.homes.nodes
        self._entries_by_inode: dict[int, list[int]] = defaultdict(list)
        for entry in entries:
            self._entries_by_inode[self._disk.inode(self._nodes[entry])].append(entry)
        self.writer = TreeWriter(self._disk.tree, self._disk.root, context.sync)
        self.entries = [entries[0] for entries in self._entries_by_inode.values()]
        """One for each file, however many names it has."""

    def run(self, contents: FileContents, outcomes: EntryResults) -> None:
        names = {inode: [inode] for inode in self._entries_by_inode}
        for node, inode in self._disk.tree.hard_links.items():
            if inode in names:
                names[inode].append(node)
        for inode, entries in self._entries_by_inode.items():
            with outcomes.attempt(entries[0]):
                is_right = self._mend(contents, entries[0], names[inode])
                for entry in entries:
                    outcomes.record(entry, REBUILT if entry == entries[0] else LINKED, is_right)
                    if is_right:
                        outcomes.note_stamp(entry, self.writer.path(self._nodes[entry]))
            for entry in entries:
                if kept := self.writer.kept.get(self._nodes[entry]):
                    outcomes.note_kept(entry, self._comparison.homes.label(entry), kept)

    def _mend(self, contents: FileContents, entry: int, names: Sequence[int]) -> bool:
        """Rebuild an entry under all the names of its home. Return False if it came out wrong."""
        disk, writer, home = self._disk, self.writer, self._nodes[entry]
        others = [n for n in names if n != home and not is_kept_name(disk.tree.names[n])]
        for node in (home, *others):
            if node != home and not disk.has_changed(node) and writer.make_hard_link(node, home):
                continue
            with rebuilt_draft(contents, entry, writer, node, self._context) as draft:
                if draft is None:
                    return False
                if disk.has_changed(node) or (node == home and not self._has_its_stamp(node)):
                    raise InputChangedError(
                        "{path} changed while it was rebuilt, and was left alone",
                        path=show(draft.path),
                    )
                replace_keeping(draft, writer, node)
        return True

    def _has_its_stamp(self, node: int) -> bool:
        path = self._disk.path(node)
        with writing(path):
            return stamp_of(system.status(path, follow=False)) == self._disk.tree.stamps[node]
