"""Decides what a repair does with each entry that differs. It changes nothing."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from fountain.errors import StorageError
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER
from fountain.messages import Message, Option
from fountain.storage import system
from fountain.text import counted, show
from fountain.trees.checking.compare import Comparison
from fountain.trees.options import TreeOptions
from fountain.trees.report import (
    CREATED,
    LINKED,
    MISSING,
    MOVED,
    PATCHED,
    REBUILT,
    RENAMED,
    RESET,
    ROT,
    TOUCHED,
)


class Plan(NamedTuple):
    actions: Mapping[int, str] = MappingProxyType({})
    """By entry, in their order."""
    link_targets: Mapping[int, int] = MappingProxyType({})
    """For each entry that is to be a hard link, the entry that has or gets the content."""
    mended: Collection[int] = ()
    """The rotten files that keep the names, modes and times that they have now."""

    def entries(self, action: str) -> list[int]:
        return [entry for entry, planned in self.actions.items() if planned == action]


def plan_repair(comparison: Comparison, entries: Iterable[int], options: TreeOptions) -> Plan:
    """Plan the repair of those of `entries` that differ. Raises if `in_place` is not safe.

    Without `revert`, that is only the rot, and what is missing from a free path.
    """
    tree, findings, homes = comparison.state.manifest.tree, comparison.findings, comparison.homes
    linked = {*tree.hard_links, *tree.hard_links.values()}
    wanted = [entry for entry in entries if entry in findings]
    if not options.revert:
        wanted = _undoing_nothing(comparison, wanted)
    actions: dict[int, str] = {}
    mended = set()
    for entry in worth_restoring(comparison, wanted):
        moved_to = homes.nodes[entry] if findings[entry].status == MOVED else ABSENT
        if not options.revert and homes.nodes[entry] != ABSENT:
            mended.add(entry)
        if findings[entry].status == TOUCHED:
            # A further name outside the tree would get the mode and the time too.
            node = comparison.disk.matches[entry]
            if tree.kind(entry) == FOLDER or entry in linked or _link_count(comparison, node) == 1:
                actions[entry] = RESET
        elif _may_rename(comparison, moved_to, entry in linked):
            actions[entry] = RENAMED
        elif tree.kind(entry) != FILE:
            actions[entry] = CREATED
        elif options.in_place and _has_home_to_patch(comparison, entry):
            actions[entry] = PATCHED
        else:
            actions[entry] = REBUILT
    link_targets = _choose_links(comparison, actions, mended)
    plan = Plan(actions | dict.fromkeys(link_targets, LINKED), link_targets, mended)
    if options.in_place:
        _require_patchable(comparison, plan, options.force)
    return plan


def _undoing_nothing(comparison: Comparison, entries: Iterable[int]) -> list[int]:
    """Return the rotten entries, and the missing ones that can be put back without displacing any.

    A folder that was renamed is not missing.
    """
    tree, findings, homes = comparison.state.manifest.tree, comparison.findings, comparison.homes
    vacated = {above for entry in homes.renamed for above in tree.ancestors(entry)}

    def can_be_put_back(entry: int) -> bool:
        absent = [e for e in (entry, *tree.ancestors(entry)) if homes.nodes[e] == ABSENT]
        if tree.kind(entry) == FOLDER and not vacated.isdisjoint(absent):
            return False
        return all(comparison.disk.matches[e] == ABSENT for e in absent)

    return [
        entry
        for entry in entries
        if (findings[entry].verdict == ROT and tree.kind(entry) == FILE)
        or (
            findings[entry].status == MISSING
            and homes.nodes[entry] == ABSENT
            and can_be_put_back(entry)
        )
    ]


def worth_restoring(comparison: Comparison, entries: Iterable[int]) -> list[int]:
    """Return those that can be restored, without the folders of lost files."""
    tree, findings = comparison.state.manifest.tree, comparison.findings
    lost = {entry for entry, finding in findings.items() if not finding.repairable}
    able = [entry for entry in entries if entry not in lost]
    if lost and not comparison.disk.has_content and not any(tree.sizes[entry] for entry in able):
        return []  # most likely the archive is elsewhere
    above_lost: set[int] = set()
    for entry in lost:
        while entry and tree.parents[entry] not in above_lost:
            entry = tree.parents[entry]
            above_lost.add(entry)
    needless = {e for e in above_lost if e in findings and findings[e].status != TOUCHED}
    return [entry for entry in able if entry not in needless]


def _link_count(comparison: Comparison, node: int) -> int:
    try:
        return system.status(comparison.disk.path(node), follow=False).st_nlink
    except OSError:
        return 0


def _may_rename(comparison: Comparison, node: int, is_hard_linked: bool) -> bool:
    """Return False for a file outside the tree, at a listed path, or with unlisted names."""
    if node == ABSENT or comparison.state.manifest.tree.kind(0) != FOLDER:
        return False
    is_only_ours = is_hard_linked or _link_count(comparison, node) == 1
    return comparison.disk.is_unlisted(node) and is_only_ours


def _has_home_to_patch(comparison: Comparison, entry: int) -> bool:
    """Return True if the file at an entry's path is the one whose bad blocks are known."""
    homes, first = comparison.homes, comparison.first_name(entry)
    if homes.nodes[entry] == ABSENT or entry in homes.renamed:
        return False
    was_compared = entry == first or entry in homes.aliases
    return was_compared and first not in comparison.block_map.copies


def _choose_links(
    comparison: Comparison, actions: Mapping[int, str], mended: Collection[int]
) -> dict[int, int]:
    """Return the entries to restore as hard links, each with the name that has the content.

    Names are one file if the manifest says so, or if they are one on disk and have one content.
    """
    manifest, disk = comparison.state.manifest, comparison.disk
    groups: dict[object, list[int]] = defaultdict(list)
    for entry, first in manifest.tree.hard_links.items():
        groups.setdefault(first, [first]).append(entry)
    for entry, action in actions.items() if disk.tree.hard_links else ():
        node = disk.file_at(entry)
        is_listed_link = comparison.first_name(entry) in groups
        if action in (REBUILT, PATCHED) and node != ABSENT and not is_listed_link:
            groups[disk.inode(node), manifest.digest(entry)].append(entry)

    targets = {}
    aliases, at_own_path = comparison.homes.aliases, set(mended) - comparison.homes.renamed
    for names in groups.values():
        findings = comparison.findings
        sound = [e for e in names if e not in findings or findings[e].status == TOUCHED]
        cheapest_first = [
            entry
            for action in (RENAMED, PATCHED, REBUILT)
            for entry in names
            if actions.get(entry) == action and (entry in at_own_path or entry not in mended)
        ]
        for entry in cheapest_first:
            target = (sound or [e for e in cheapest_first if e in at_own_path] or cheapest_first)[0]
            # Mending keeps together the names that a file has on disk, and joins no others.
            is_own = entry in mended and (actions[entry] == REBUILT or entry not in aliases)
            if entry != target and actions[entry] != RENAMED and not is_own:
                targets[entry] = target
    return targets


def _require_patchable(comparison: Comparison, plan: Plan, force: bool) -> None:
    block_map, disk = comparison.block_map, comparison.disk
    shifted = {_identity(path) for found in block_map.found for path in found.paths}
    copied = {_identity(copy.path) for copy in block_map.copies.values()}
    further_names = Counter(
        target
        for entry, target in plan.link_targets.items()
        if disk.inode(disk.matches[entry]) == disk.inode(disk.matches[target])
    )

    def why_not(entry: int) -> str | None:
        node = comparison.homes.nodes[entry]
        identity = _identity(disk.path(node))
        if identity in copied:
            return "is another file of the archive"
        if identity in shifted:
            return "holds data that has shifted, which patching would overwrite"
        if _link_count(comparison, node) > 1 + further_names[entry]:
            return "has several links, and patching would change them all"
        if force or comparison.findings[entry].verdict == ROT:
            return None
        forcing = Option("force", True)
        if disk.tree.sizes[node] > block_map.manifest.tree.sizes[entry]:
            return Message("has grown, and only {force} cuts off what was added", force=forcing)
        return Message("may have been edited, and only {force} patches it", force=forcing)

    refused = [(entry, why) for entry in plan.entries(PATCHED) if (why := why_not(entry))]
    if refused:
        entry, why = refused[0]
        raise StorageError(
            "cannot repair in place: {path} {why}{others}\n"
            "nothing was changed; repair without {in_place}, or choose other files with {only}",
            path=show(comparison.findings[entry].path),
            why=why,
            others=f" ({counted(len(refused) - 1, 'other file')} too)" if refused[1:] else "",
            in_place=Option("in_place"),
            only=Option("only"),
        )


def _identity(path: str) -> object:
    """Return a value that is equal for all paths to one file."""
    try:
        status = system.status(path)
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
