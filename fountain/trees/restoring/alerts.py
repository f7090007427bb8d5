"""What a repair tells the caller even if asked for quiet: undone changes and widened modes."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence

from fountain.context import Context
from fountain.format.repair_file.manifest import Manifest
from fountain.messages import Message, Option
from fountain.text import amount, counted, show
from fountain.trees.report import DAMAGED, MISSING, MODIFIED, MOVED, PATCHED, SUSPECT, Finding
from fountain.trees.restoring.tree_writer import WidenedMode

_NAMED = 20
"""How many renames, deletions and modes are named. A file that was replaced always is."""
_COSTLIEST = 3


def alert_undone_changes(findings: Iterable[Finding], top: str, context: Context) -> None:
    """Name each change that looks deliberate and was undone, and where its content is kept."""
    edits: list[str] = []
    others: list[str] = []
    for finding in findings:
        change = _deliberate_change(finding) if finding.action or finding.kept else None
        if change is None:
            continue
        line = f"{show(finding.path)} {change}"
        if finding.kept is not None:
            edits.append(f"{line}; what was there is kept as {show(finding.kept)}")
        elif finding.action == PATCHED:
            edits.append(f"{line}; what was there is overwritten")
        else:
            others.append(line)
    if edits or others:
        count = counted(len(edits) + len(others), "change")
        lines = [f"undid {count} in {show(top)} that may have been meant:", *edits]
        context.alert("\n  ".join(lines + _first_of(others)))


def _deliberate_change(finding: Finding) -> str | None:
    if finding.status == MOVED or (finding.status == DAMAGED and finding.renamed):
        return f"was renamed to {show(finding.found_at or '')}"
    if finding.status in (MODIFIED, SUSPECT):
        return "was edited"
    if finding.status == MISSING and finding.kind != "folder":
        return "was deleted"
    return None


def alert_widened_modes(
    widened: Sequence[WidenedMode], manifest: Manifest, top: str, context: Context
) -> None:
    """Name each path that got its protected mode back, where that grants more than it had."""
    lines = [
        f"{show(manifest.tree.path(top, entry))}: {before:04o} is {after:04o} again"
        for entry, before, after in widened
    ]
    if lines:
        heading = f"widened the mode of {counted(len(lines), 'path')}:"
        context.alert("\n  ".join([heading, *_first_of(lines)]))


def alert_other_owners(paths: Sequence[str], context: Context) -> None:
    """Name each restored path that may not have the owner that it had."""
    if paths:
        heading = f"cannot give {counted(len(paths), 'restored path')} the old owner:"
        context.alert("\n  ".join([heading, *_first_of(list(map(show, paths)))]))


def alert_mended_rot(findings: Iterable[Finding], top: str, context: Context) -> None:
    """Name each file that a scrub rebuilt, and where the old one is kept."""
    lines = [
        f"{show(finding.present_path)}; the old one is kept as {show(finding.kept)}"
        for finding in findings
        if finding.action and finding.kept
    ]
    if lines:
        heading = f"mended rot in {counted(len(lines), 'file')} of {show(top)}:"
        context.alert("\n  ".join([heading, *lines]))


def alert_costly_changes(findings: Iterable[Finding], block: int, context: Context) -> None:
    """Name the edited and deleted files that use up most of the repair data which rot needs."""
    changes = [f for f in findings if f.status in (MODIFIED, MISSING) and f.bad_blocks]
    costliest = heapq.nlargest(_COSTLIEST, changes, key=lambda finding: finding.bad_blocks)
    costs = [f"{show(f.path)} ({amount(f.bad_blocks * block)})" for f in costliest]
    if costs:
        context.alert(
            Message(
                "files that were edited or deleted since the last update use up repair data too,"
                " most of all {files}\n"
                "to mend the rot, give repair their old versions with {search}, and the rotten"
                " files with {only}",
                files=", ".join(costs),
                search=Option("search"),
                only=Option("only"),
            )
        )


def _first_of(lines: list[str]) -> list[str]:
    if len(lines) <= _NAMED:
        return lines
    return [*lines[:_NAMED], f"and {len(lines) - _NAMED:,} more, which the report names"]
