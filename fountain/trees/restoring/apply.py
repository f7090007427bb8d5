"""Carries out a plan of repair."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import InputChangedError, StorageError
from fountain.format.repair_file.tree import FOLDER, LINK, same_time, stored_time
from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.text import show
from fountain.trees.checking.block_map import BlockReader
from fountain.trees.checking.compare import Comparison
from fountain.trees.disk.markers import remove_marker
from fountain.trees.report import CREATED, LINKED, MISSING, PATCHED, REBUILT, RENAMED, RESET, ROT
from fountain.trees.restoring.alerts import alert_other_owners, alert_widened_modes
from fountain.trees.restoring.mend_rot import Mender
from fountain.trees.restoring.outcomes import EntryResults
from fountain.trees.restoring.patch import Patcher
from fountain.trees.restoring.plan import Plan
from fountain.trees.restoring.rebuild import FileContents, rebuilt_draft, replace_keeping
from fountain.trees.restoring.tree_writer import TreeWriter
from fountain.trees.stored.state import OpenReader, StripeId


class Applied(NamedTuple):
    outcomes: EntryResults
    suspect: frozenset[StripeId]
    """The stripes in which a repair packet turned out to be wrong."""
    open_reader: OpenReader
    """Reads the blocks from where they are afterwards."""


def apply_plan(comparison: Comparison, plan: Plan, context: Context) -> Applied:
    """Restore the entries of a plan. What is replaced is kept, unless it is patched."""
    manifest, disk = comparison.state.manifest, comparison.disk
    if not plan.actions:
        return Applied(EntryResults(), frozenset(), comparison.open_reader)
    writer = TreeWriter(manifest.tree, disk.top, context.sync, disk.spellings)
    repair = _Repair(comparison, plan, writer, context)
    outcomes = repair.outcomes
    with outcomes.running(), closing(writer):
        repair.run()
    for folder in writer.created:
        outcomes.record(folder, CREATED)
    for entry, name in writer.kept.items():
        outcomes.note_kept(entry, manifest.label(entry), name)
    alert_widened_modes(writer.widened, manifest, disk.top, context)
    alert_other_owners([*writer.unowned, *repair.mender.writer.unowned], context)
    open_reader = partial(BlockReader, comparison.block_map, repair.current_path)
    return Applied(outcomes, repair.suspect, open_reader)


class _Repair:
    def __init__(
        self, comparison: Comparison, plan: Plan, writer: TreeWriter, context: Context
    ) -> None:
        self._comparison, self._plan = comparison, plan
        self._writer, self._context = writer, context
        self.outcomes = EntryResults()
        self.suspect: frozenset[StripeId] = frozenset()
        mended = [entry for entry in plan.entries(REBUILT) if entry in plan.mended]
        self.mender = Mender(comparison, mended, context)

    def current_path(self, path: str) -> str:
        """Return where a file that the comparison knows is now."""
        return self._writer.current_path(self.mender.writer.current_path(path))

    def run(self) -> None:
        comparison, plan, writer, mender = self._comparison, self._plan, self._writer, self.mender
        patched = plan.entries(PATCHED)
        patcher = Patcher(comparison, patched, plan.mended, writer, self._context.sync)
        rebuilt = [entry for entry in plan.entries(REBUILT) if entry not in plan.mended]
        scratch_path = (writer if rebuilt else mender.writer).scratch_path

        def patch(entry: int) -> None:
            is_right = contents.is_available(entry) and patcher.finish(entry)
            self.outcomes.record(entry, PATCHED, is_right)

        steps: dict[str, Callable[[int], None]] = {
            PATCHED: patch,
            REBUILT: lambda entry: self._rebuild(entry, contents),
            RENAMED: lambda entry: self._rename(entry, contents),
            LINKED: lambda entry: self._link(entry, contents),
            CREATED: self._create,
            RESET: self._reset,
        }
        files = [*mender.entries, *rebuilt]
        with ExitStack() as stack:
            with closing(mender.writer):
                contents = FileContents(
                    comparison, files, self._context, scratch_path, self.current_path
                )
                stack.callback(contents.close)
                recovery = contents.recover(
                    comparison.lost_blocks(patched), patcher.write_recovered
                )
                self.suspect = recovery.suspect
                mender.run(contents, self.outcomes)
            for action, step in steps.items():
                for entry in rebuilt if action == REBUILT else plan.entries(action):
                    with self.outcomes.attempt(entry):
                        step(entry)
        self._remove_emptied_folders()

    def _rebuild(self, entry: int, contents: FileContents) -> None:
        with rebuilt_draft(contents, entry, self._writer, entry, self._context) as draft:
            if draft is not None:
                if self._comparison.findings[entry].status == MISSING and os.path.lexists(
                    draft.path
                ):
                    raise _changed(draft.path)
                replace_keeping(draft, self._writer, entry)
                self.outcomes.note_stamp(entry, draft.path)
                self._set_aside_renamed_rot(entry)
            self.outcomes.record(entry, REBUILT, draft is not None)

    def _set_aside_renamed_rot(self, entry: int) -> None:
        """Take a rotten file from its new name, where an update would protect it as a new one."""
        disk, finding = self._comparison.disk, self._comparison.findings[entry]
        node = self._comparison.homes.nodes[entry]
        is_in_tree = self._writer.tree.kind(0) == FOLDER and disk.is_unlisted(node)
        if finding.verdict == ROT and finding.renamed and is_in_tree:
            with suppress(StorageError):  # another file system, or a folder that is not ours
                self._writer.keep_beside(entry, self.current_path(disk.path(node)))

    def _rename(self, entry: int, contents: FileContents) -> None:
        old_path = self._comparison.disk.path(self._comparison.homes.nodes[entry])
        self._require_unedited(entry)
        if self._writer.move_here(entry, old_path):
            self._writer.set_metadata(entry)
            self.outcomes.record(entry, RENAMED)
        elif self._writer.tree.kind(entry) == LINK:
            self._create(entry)
        else:
            self._rebuild(entry, contents)

    def _link(self, entry: int, contents: FileContents) -> None:
        target, outcomes = self._plan.link_targets[entry], self.outcomes
        if target in outcomes.errors:
            outcomes.errors[entry] = outcomes.errors[target]
        elif target in outcomes.wrong:
            outcomes.wrong.add(entry)
        elif self._writer.make_hard_link(entry, target):
            outcomes.record(entry, LINKED)
        else:
            self._rebuild(entry, contents)

    def _create(self, entry: int) -> None:
        if self._writer.tree.kind(entry) == FOLDER:
            self._writer.make_folder(entry)
        else:
            self._writer.make_link(entry)
        self.outcomes.record(entry, CREATED)

    def _reset(self, entry: int) -> None:
        if self._writer.tree.kind(entry) == FOLDER:
            self._writer.make_folder(entry)
        else:
            self._require_unedited(entry)
            self._writer.set_metadata(entry)
            remove_marker(self._writer.path(entry))
        self.outcomes.record(entry, RESET)

    def _require_unedited(self, entry: int) -> None:
        """Raise if a file was written to since it was read: its old time would make that rot."""
        disk, node = self._comparison.disk, self._comparison.homes.nodes[entry]
        path = self.current_path(disk.path(node))
        with writing(path):
            time = stored_time(system.status(path, follow=False))
        if time != disk.tree.times[node] and not same_time(self._writer.tree.times[entry], time):
            raise _changed(path)

    def _remove_emptied_folders(self) -> None:
        """Remove the unlisted folders that held only files which were renamed back."""
        disk = self._comparison.disk
        folders: set[int] = set()
        for entry in self._plan.entries(RENAMED):
            node = self._comparison.homes.nodes[entry]
            while node and disk.tree.parents[node] not in folders:
                node = disk.tree.parents[node]
                folders.add(node)
        for node in sorted(folders, reverse=True):
            if disk.is_unlisted(node):
                with suppress(OSError):
                    os.rmdir(self._writer.current_path(disk.path(node)))


def _changed(path: str) -> InputChangedError:
    return InputChangedError(
        "{path} changed during the repair, and was left alone", path=show(path)
    )
