"""Says which entries an update holds, and tells the owner how to settle each kind.

A *held* entry stays in the new state with its last protected content.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping

from fountain.context import Context
from fountain.format.repair_file.packets import SUFFIX
from fountain.format.repair_file.tree import FOLDER
from fountain.messages import Alert, Command, Message, join
from fountain.text import counted, show
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.only import at_or_under
from fountain.trees.report import EDITED, GONE, ROT, SOUND, SUSPECT, UNKNOWN, Finding, Held

BUSY, UNREADABLE, REWRITTEN, UNMOUNTED = "busy", "unreadable", "rewritten", "unmounted"
"""The causes of a hold, besides the verdicts ROT, SUSPECT and GONE."""

_NAMED = 20
_PROBLEMS = {
    ROT: "other content under the same time: rot, or an edit that kept the time",
    SUSPECT: "other content under a new time, where new times mean nothing: rot, or an edit",
    UNMOUNTED: "gone with the disk of a mount point",
    GONE: "gone, as part of a large change",
    REWRITTEN: "rewritten, as part of a large change",
}


def lasting_holds(homes: Homes, verdicts: Mapping[int, str]) -> dict[int, str]:
    """Return the gone and edited entries that are held whatever else has changed, with why."""
    tree = homes.manifest.tree
    lasts = {GONE: (GONE,), REWRITTEN: (GONE, EDITED)}
    held = {e: cause for e, cause in tree.held.items() if verdicts.get(e) in lasts.get(cause, ())}
    for entry in at_or_under(tree, lost_mounts(homes)):
        if verdicts.get(entry) in (GONE, EDITED):
            held[entry] = UNMOUNTED
    return {entry: cause for entry, cause in held.items() if tree.kind(entry) != FOLDER}


def still_held(homes: Homes, findings: Mapping[int, Finding]) -> list[Held]:
    """Return the files that are held and not yet settled, given all that is not sound."""
    tree = homes.manifest.tree
    verdicts = {e: f.verdict for e, f in findings.items() if f.verdict != SOUND and not f.action}
    causes = {
        entry: verdicts[entry] if verdicts[entry] in (ROT, SUSPECT) else cause
        for entry, cause in tree.held.items()
        if verdicts.get(entry) in (ROT, SUSPECT, UNKNOWN) or (entry in verdicts and cause == BUSY)
        if tree.kind(entry) != FOLDER
    }
    causes |= lasting_holds(homes, verdicts)
    return [Held(homes.manifest.label(entry), cause) for entry, cause in sorted(causes.items())]


def lost_mounts(homes: Homes) -> set[int]:
    """Return the folders that were mount points, and are none now."""
    mounts = homes.disk.tree.mounts
    return {folder for folder in homes.manifest.tree.mounts if homes.nodes[folder] not in mounts}


def alert_unsettled(held: Iterable[Held], top: str, repair_file: str, context: Context) -> None:
    """Name the files that wait for their owner, with the command that settles them either way."""
    top, paths_by_cause = os.path.realpath(top), defaultdict(list)
    for path, cause in sorted(held):
        paths_by_cause[cause].append(path)
    for cause, problem in _PROBLEMS.items():
        if paths := paths_by_cause[cause]:
            heading = f"{counted(len(paths), 'file')} of {show(top)}: {problem}"
            lines = [heading, *map(show, paths[:_NAMED])]
            if len(paths) > _NAMED:
                lines.append(f"and {len(paths) - _NAMED:,} more")
            advice = _advice(cause, paths, top, repair_file)
            context.warn_once(Alert(join("\n", ["\n  ".join(lines), advice])))


def _advice(cause: str, paths: list[str], top: str, repair_file: str) -> Message:
    """Rot is settled file by file, and a large change by the folder that has all of it."""
    is_singly = cause in (ROT, SUSPECT)
    relative = paths[0] if is_singly else os.path.commonpath(paths)
    target = os.path.normpath(os.path.join(top, relative)) if os.path.isdir(top) else top
    is_beside = os.path.realpath(repair_file) == top + SUFFIX
    output, base = ({}, {}) if is_beside else ({"output": repair_file}, {"base": top})
    revert = {"revert": True} if cause in (SUSPECT, REWRITTEN) else {}
    return Message(
        "to get {which} back: {restore}\nto keep the change: {accept}",
        which="the first one's content" if is_singly and paths[1:] else "the protected content",
        restore=Command("repair", repair_file, **base, **revert, only=target),
        accept=Command("protect", top, **output, update=True, accept=target),
    )
