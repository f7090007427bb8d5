"""Rebuilds rotten files where they are now, and changes nothing else."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import InputChangedError
from fountain.format.repair_file.tree import ABSENT
from fountain.text import show
from fountain.trees.checking.block_map import BlockReader
from fountain.trees.checking.compare import Comparison
from fountain.trees.report import LINKED, REBUILT, Finding
from fountain.trees.restoring.outcomes import EntryResults
from fountain.trees.restoring.rebuild import FileContents, rebuilt_draft, replace_keeping
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.set_aside import is_kept_name
from fountain.trees.stored.state import OpenReader, StripeId


class Mended(NamedTuple):
    outcomes: EntryResults
    suspect: Collection[StripeId]
    """The stripes in which a repair packet turned out to be wrong."""
    open_reader: OpenReader
    """Reads the blocks from where they are afterwards."""


def mend_rot(comparison: Comparison, rot: Mapping[int, Finding], context: Context) -> Mended:
    """Rebuild each rotten file under the name, mode and time that it has now, keeping the old."""
    disk, homes = comparison.disk, comparison.homes
    entries_by_inode: dict[int, list[int]] = defaultdict(list)
    for entry, finding in rot.items():
        if finding.repairable and homes.nodes[entry] != ABSENT:
            entries_by_inode[disk.inode(homes.nodes[entry])].append(entry)
    names_by_inode = {inode: [inode] for inode in entries_by_inode}
    for node, inode in disk.tree.hard_links.items():
        if inode in names_by_inode:
            names_by_inode[inode].append(node)

    writer = TreeWriter(disk.tree, disk.root, context.sync)
    outcomes = EntryResults()
    suspect: Collection[StripeId] = ()
    firsts = [entries[0] for entries in entries_by_inode.values()]
    with outcomes.running(), closing(writer):
        contents = FileContents(
            comparison, firsts, context, writer.scratch_path, writer.current_path
        )
        with closing(contents):
            suspect = contents.recover().suspect
            for inode, entries in entries_by_inode.items():
                with outcomes.attempt(entries[0]):
                    names = names_by_inode[inode]
                    is_right = _mend_file(comparison, contents, entries[0], names, writer, context)
                    for entry in entries:
                        outcomes.record(entry, REBUILT if entry == entries[0] else LINKED, is_right)
    for entry in rot:
        if homes.nodes[entry] in writer.kept:
            outcomes.note_kept(entry, rot[entry].present_path, writer.kept[homes.nodes[entry]])
    open_reader = partial(BlockReader, comparison.block_map, writer.current_path)
    return Mended(outcomes, suspect, open_reader)


def _mend_file(
    comparison: Comparison,
    contents: FileContents,
    entry: int,
    names: Sequence[int],
    writer: TreeWriter,
    context: Context,
) -> bool:
    """Rebuild an entry under all the names that its home has. Return False if it came out wrong."""
    disk, home = comparison.disk, comparison.homes.nodes[entry]
    others = [n for n in names if n != home and not is_kept_name(disk.tree.names[n])]
    for node in (home, *others):
        if node != home and not disk.has_changed(node) and writer.make_hard_link(node, home):
            continue
        with rebuilt_draft(contents, entry, writer, node, context) as draft:
            if draft is None:
                return False
            if disk.has_changed(node):
                raise InputChangedError(
                    "{path} changed during the scrub, and was left alone", path=show(draft.path)
                )
            replace_keeping(draft, writer, node)
    return True
