"""Says which entries an update holds, and tells the owner how to settle each kind.

A *held* entry stays in the new state with its last protected content.
"""

from __future__ import annotations

import os
import posixpath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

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
_MOST_PARTS = 12
"""How many paths an advised command may name."""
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
    for problem, paths, advice in unsettled(held, top, repair_file):
        lines = [problem, *map(show, paths[:_NAMED])]
        if len(paths) > _NAMED:
            lines.append(f"and {len(paths) - _NAMED:,} more")
        context.warn_once(Alert(join("\n", ["\n  ".join(lines), *advice])))


def unsettled(
    held: Iterable[Held], top: str, repair_file: str
) -> Iterator[tuple[str, list[str], list[Message]]]:
    """Yield each problem that only the owner can settle, its files, and the two ways to do so."""
    top, paths_by_cause = os.path.realpath(top), defaultdict(list)
    for path, cause in sorted(held):
        paths_by_cause[cause].append(path)
    for cause, problem in _PROBLEMS.items():
        if paths := paths_by_cause[cause]:
            heading = f"{counted(len(paths), 'file')} of {show(top)}: {problem}"
            others = [p for key, some in paths_by_cause.items() if key != cause for p in some]
            yield heading, paths, _advice(cause, paths, others, top, os.path.realpath(repair_file))


def _advice(
    cause: str, paths: list[str], others: list[str], top: str, repair_file: str
) -> list[Message]:
    """Rot is settled file by file. A large change is kept whole, and undone where most of it is.

    To keep it gives up none of the `others`, which are held for other causes.
    """

    def located(relative: str) -> str:
        return os.path.normpath(os.path.join(top, relative)) if os.path.isdir(top) else top

    if cause in (ROT, SUSPECT):
        parts, count, kept, some = paths[:1], 1, paths[:1], "the first one's content"
    else:
        (parts, count), kept = _bulk(paths), _cover(paths, others)
        some = f"the content of {count:,} of them"
    is_beside = repair_file == top + SUFFIX
    output, base = ({}, {}) if is_beside else ({"output": repair_file}, {"base": top})
    revert = {"revert": True} if cause in (SUSPECT, REWRITTEN) else {}
    restore = Command("repair", repair_file, **base, **revert, only=list(map(located, parts)))
    accepted = list(map(located, kept[:_MOST_PARTS]))
    accept = Command("protect", top, **output, update=True, accept=accepted)
    which = some if count < len(paths) else "the protected content"
    first = "mount the disk; or if it is lost, " if cause == UNMOUNTED else ""
    return [
        Message("{first}to get {which} back: {restore}", first=first, which=which, restore=restore),
        Message("to keep the change: {accept}", accept=accept),
    ]


def _by_child(folder: str, paths: list[str]) -> list[list[str]]:
    """Return some paths in a folder, grouped by the entry of the folder that each lies in."""
    by_name = defaultdict(list)
    for path in paths:
        by_name[path[len(folder) :].lstrip("/" + os.sep).split("/")[0]].append(path)
    return list(by_name.values())


def _cover(paths: list[str], others: list[str]) -> list[str]:
    """Return folders and files that have all these paths and none of the others, fullest first."""
    folder = posixpath.commonpath(paths)
    inside = [path for path in others if not folder or path.startswith(folder + "/")]
    groups = sorted(_by_child(folder, paths), key=len, reverse=True)[:_MOST_PARTS]
    if not inside or len(groups) == 1:
        return [folder]
    return [part for group in groups for part in _cover(group, inside)]


def _bulk(paths: list[str]) -> tuple[list[str], int]:
    """Return a few folders or files that have most of these paths, and how many they have.

    The day's edit of a catalog is held with the mishap of that day. The folder that has both is
    often the whole tree, and to revert that would undo all other work as well.
    """
    folder = posixpath.commonpath(paths)
    children = _by_child(folder, paths)
    groups = [group for group in children if len(group) > 1]
    if 2 * sum(map(len, groups)) <= len(paths):
        groups = [] if folder else children
    if len(groups) == 1 and len(groups[0]) < len(paths):
        return _bulk(groups[0])
    if not 0 < len(groups) <= _MOST_PARTS:
        return [folder], len(paths)
    return list(map(posixpath.commonpath, groups)), sum(map(len, groups))
