"""Tells the owner what an update has let go of, while it can still be had back."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT, FOLDER, Tree
from fountain.messages import Command, Message
from fountain.text import counted, moment, show
from fountain.trees.checking.only import at_or_under, entry_at
from fountain.trees.protecting.last_file import LastFile
from fountain.trees.protecting.update import Decision

_NAMED = 20


def beyond_restoring(last: LastFile, decision: Decision, keep: int, context: Context) -> list[int]:
    """Return the lost files that the history cannot bring back."""
    if not decision.lost or keep < 2 or last.catalog is None:
        return list(decision.lost)
    span, sizes = last.manifest.placement.span, last.manifest.tree.sizes
    lost = BlockRuns(span(entry) for entry in decision.superseded if sizes[entry])
    beyond = last.state.assess(lost, context, assume_intact=True).unrecoverable
    return [entry for entry in decision.lost if beyond.count(span(entry))]


def folders_past_restoring(last: LastFile, decision: Decision, beyond: list[int]) -> set[int]:
    """Return the files of the vanished folders of which the history would lose several."""
    tree = last.manifest.tree
    counts = Counter(above for entry in beyond for above in tree.ancestors(entry))
    vanished = _vanished_folders(tree, decision.dropped if beyond else (), decision.snapshot.tree)
    folders = (folder for folder, _ in vanished if counts[folder] > 1)
    return at_or_under(tree, folders).intersection(decision.dropped)


def warn_of_losses(
    last: LastFile, decision: Decision, beyond: list[int], keep: int, context: Context
) -> None:
    """Name the folders that have vanished, and say for which files there is no way back."""
    manifest, path = last.manifest, os.path.abspath(last.repair_set.path)
    folders = _vanished_folders(manifest.tree, decision.dropped, decision.snapshot.tree)
    short = {above for entry in beyond for above in manifest.tree.ancestors(entry)}
    for folder, files in folders[:_NAMED]:
        label = manifest.label(folder)
        notice = f"{show(label)}/ is gone, with {counted(files, 'file')}"
        if keep > 1 and last.catalog is not None and folder not in short:
            restore = Command("decode", path, ago=1, only=label, output="restored/")
            notice = Message("{gone}; if that was not meant, run {way}", gone=notice, way=restore)
        context.alert(notice)
    if len(folders) > _NAMED:
        context.alert(f"{counted(len(folders) - _NAMED, 'more folder')} of {show(path)} went too")
    if beyond:
        context.alert(
            f"{counted(len(beyond), 'dropped file')} can no longer be restored,"
            f" such as {show(manifest.label(beyond[0]))}"
        )
    # A state's dropped files go when the state before it leaves the history.
    states = last.catalog.states if last.catalog is not None and keep > 1 else ()
    if expiring := [state for state in states[keep - 2 : -1] if state.dropped]:
        count = counted(sum(state.dropped for state in expiring), "file")
        context.warn(
            f"the history has moved past {count} dropped on or before {moment(expiring[0].time)};"
            " only a backup has them now"
        )


def _vanished_folders(old: Tree, dropped: Collection[int], new: Tree) -> list[tuple[int, int]]:
    """Return the topmost folders that have lost all their files, each with how many.

    One that is still there counts only if it had several.
    """
    counts = Counter(above for entry in dropped for above in old.ancestors(entry))
    gone, has_survivor = set(dropped), bytearray(len(old))
    for entry in range(len(old) - 1, 0, -1) if gone else ():
        if has_survivor[entry] or (old.kind(entry) != FOLDER and entry not in gone):
            has_survivor[old.parents[entry]] = True
    has_survivor[0] = True
    return [
        (folder, files)
        for folder, files in sorted(counts.items())
        if has_survivor[old.parents[folder]] and not has_survivor[folder]
        if files > 1 or entry_at(new, old.relative(folder)) == ABSENT
    ]
