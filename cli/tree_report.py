"""The text of a report on a protected file or tree."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

from fountain.storage import system
from fountain.storage.names import quote
from fountain.text import amount, counted, moment, show
from fountain.trees.report import (
    DAMAGED,
    MISSING,
    MODIFIED,
    MOVED,
    NEW,
    PARTIAL,
    ROT,
    SUSPECT,
    TOUCHED,
    UNREADABLE,
    ArchiveReport,
    Finding,
)

if TYPE_CHECKING:  # for start-up time
    from fountain.trees.scrub_report import ScrubbedArchive

_LISTED = 20
"""How many new or touched files, or files of a vanished folder, are named without -v."""
_PLANNED = {
    "rebuilt": "rebuild",
    "patched": "patch",
    "renamed": "rename",
    "created": "create",
    "linked": "link",
    "reset": "reset",
}


def lines(report: ArchiveReport, verb: str, verbose: bool) -> Iterator[str]:
    """Yield the report's lines. `verb` is the command: verify, repair, decode, scrub or info."""
    if verb == "info":
        yield f"{title(report)}: protected by {show(report.repair_file)}"
        yield from _details(report)
        yield from _states(report)
        return
    is_absent = not report.found and report.status == "lost"
    yield f"{title(report)}: {_absence(report) if is_absent else _verdict(report, verb)}"
    if verbose:
        yield from _details(report)
    if verbose or not is_absent or any(finding.action for finding in report.findings):
        yield from _findings(report, verbose)
    yield from _held(report, verbose)
    if report.repair_file_status in ("damaged", "mended"):
        yield f"  {_repair_file(report)}"
    if verb == "scrub":
        yield from _scrub_summary(cast("ScrubbedArchive", report))
    if not is_absent:
        yield from (f"  {advice}" for advice in _advice(report, verb))


def title(report: ArchiveReport) -> str:
    """Return the path that was checked, or else the stored name, with the size."""
    files = f"{counted(report.files, 'file')}, " if report.kind == "tree" else ""
    state = f", as of {counted(report.ago, 'update')} ago" if report.ago else ""
    return f"{show(report.path or report.name)} ({files}{amount(report.size)}{state})"


def oldest_check(time_ns: int | None, now_ns: int) -> str:
    """Return a sentence on how long ago the least recently checked data was checked."""
    if time_ns is None:
        return "some of it has not been checked yet"
    hours = max(0, now_ns - time_ns) // (3600 * 10**9)
    age = counted(hours // 24, "day") if hours >= 48 else counted(hours, "hour")
    return f"the oldest check is {age if hours else 'under an hour'} old"


def _details(report: ArchiveReport) -> Iterator[str]:
    stripes = f"{counted(report.stripes, 'stripe')} of {report.k:,}+{report.m:,} blocks"
    margin = "" if report.margin is None else f", margin {report.margin}"
    yield f"  set {report.id}, {report.redundancy:g}% redundancy"
    yield f"  {report.code} code, {stripes} of {amount(report.block_size)}{margin}"
    if report.xxh128:
        yield f"  xxh128 {report.xxh128}"
    for copy in report.copies:
        yield f"  with repair data from {show(copy)}"


def _states(report: ArchiveReport) -> Iterator[str]:
    """Yield a line for each kept state. A version 1 file has one, without a date."""
    for state in report.states:
        if state["files"] is None or state["size"] is None:
            yield f"  --ago {state['ago']}: cannot be read"
        elif state["time_ns"] is not None or len(report.states) > 1:
            content = f"{counted(state['files'], 'file')}, {amount(state['size'])}"
            yield f"  --ago {state['ago']}: {moment(state['time_ns'])}, {content}"


def _absence(report: ArchiveReport) -> str:
    """Return the verdict on an archive that is not where it was looked for, and is not restored."""
    path = report.path or ""
    lost = counted(sum(f.repairable is False and f.kind == "file" for f in report.findings), "file")
    if report.search or any(finding.action for finding in report.findings):
        return f"nothing is at that path, and {lost} cannot be had from what was found"
    if system.is_link(path):
        return f"that path is a link; to follow it, add --base {quote(path)}"
    there = "something else" if os.path.lexists(path) else "nothing"
    return f"{there} is at that path; if it was moved, add --base FOLDER, or else it is lost"


def _verdict(report: ArchiveReport, verb: str) -> str:
    lost = sum(finding.repairable is False for finding in report.findings)
    if lost and (report.status == "lost" or verb == "decode"):
        if _is_empty_folder(report):
            return "the folder is empty; if its disk is mounted, the files are lost"
        return f"lost, as {counted(lost, 'file')} cannot be repaired{_shortage(report)}"
    if any(f.repairable is None and f.status != NEW for f in report.findings):
        return "not known to be intact, as some of it cannot be read"
    if any(f.error and not f.action and f.status != DAMAGED for f in report.findings):
        return "some of it could not be written"
    if verb == "decode":
        if report.exit_code:
            return "not all of it was written"
        return f"rebuilt as {show(report.output)}" if report.output else "rebuilt"
    was_changed = any(f.action for f in report.findings) or report.repair_file_status == "mended"
    if verb == "scrub":
        return _scrub_verdict(report, was_changed)
    if verb == "repair" and not report.dry_run:
        outcome = "repaired" if was_changed else "nothing was changed"
        if _changes_left(report):
            return f"{outcome}; other changes were left alone, and repair --revert undoes them"
        if report.only and report.status == "degraded" and not report.exit_code:
            return f"{outcome}; other files still differ"
        return f"{outcome}; {'intact' if report.status == 'intact' else 'damage remains'}"
    if report.status == "intact":
        return ("the chosen files are intact" if report.only else "intact") + _reserve(report)
    which = "these" if report.status == "lost" or report.only else "all"
    return f"degraded, and {which} can be repaired{_reserve(report)}"


def _changes_left(report: ArchiveReport) -> bool:
    """Return True if a repair has passed over changes that only --revert undoes."""
    left = (f for f in report.findings if not f.action and f.verdict != ROT)
    return report.exit_code == 1 and not report.revert and next(left, None) is not None


def _scrub_verdict(report: ArchiveReport, was_changed: bool) -> str:
    pending = [finding for finding in report.findings if not finding.action]
    if not pending and report.repair_file_status != "damaged":
        held = f"; {counted(len(report.held), 'file')} held" if report.held else ""
        return ("rot was found and mended" if was_changed else "no rot") + held
    if pending and not any(finding.proof for finding in pending):
        return "rot, or edits that look like it; they were left alone"
    if report.margin is None and pending:
        return "rot, which can be repaired unless there is much more in what was not read"
    return "rot, and all of it can be repaired"


def _held(report: ArchiveReport, verbose: bool) -> Iterator[str]:
    for path, cause in report.held if verbose else report.held[:_LISTED]:
        yield f"  {'held':<8} {show(path)}  ({cause})"
    if len(report.held) > _LISTED and not verbose:
        yield f"  and {len(report.held) - _LISTED:,} more that are held; -v names them"


def _is_empty_folder(report: ArchiveReport) -> bool:
    try:
        with os.scandir(report.path or "") as items:
            return report.kind == "tree" and not report.search and next(items, None) is None
    except OSError:
        return False


def _reserve(report: ArchiveReport) -> str:
    if report.margin is None or report.margin < 0:
        return ""
    if not report.margin_bytes:
        return "; nothing more may be lost"
    return f"; about {amount(report.margin_bytes)} more may be lost"


def _shortage(report: ArchiveReport) -> str:
    if report.margin is None or report.margin >= 0:
        return ""
    short = amount(-report.margin * report.block_size)
    return f"; at least {short} more is damaged or gone than the repair data replaces"


def _findings(report: ArchiveReport, verbose: bool) -> Iterator[str]:
    def order(finding: Finding) -> tuple[bool, list[str]]:
        return finding.status in (NEW, TOUCHED), finding.path.split("/")

    findings = sorted(report.findings, key=order)
    counts: Counter[str] = Counter()
    position = 0
    while position < len(findings):
        finding = findings[position]
        position += 1
        counts[finding.status] += 1
        inside = [] if verbose else _inside(finding, findings, position)
        if folder_line := _folder_line(finding, inside, report.dry_run):
            yield f"  {folder_line}"
            position += len(inside)
        elif verbose or finding.status not in (NEW, TOUCHED) or counts[finding.status] <= _LISTED:
            yield f"  {_line(finding, report.dry_run)}"
    for status in (TOUCHED, NEW):
        if counts[status] > _LISTED and not verbose:
            yield f"  and {counts[status] - _LISTED:,} more that are {status}; -v names them"


def _inside(folder: Finding, findings: Sequence[Finding], start: int) -> Sequence[Finding]:
    """Return the findings under a folder that is gone or closed, which follow it from `start`."""
    if folder.kind != "folder" or folder.status not in (MISSING, UNREADABLE):
        return []
    stop = start
    while stop < len(findings) and findings[stop].path.startswith(f"{folder.path}/"):
        stop += 1
    return findings[start:stop]


def _folder_line(folder: Finding, inside: Sequence[Finding], dry_run: bool) -> str | None:
    """Return one line for a folder whose files all had the same fate, if one line says it."""
    files = [finding for finding in inside if finding.kind != "folder"]
    fates = {(f.status, f.repairable, f.action, f.kept, f.error) for f in files}
    if len(files) < 2 or len(fates) > 1:
        return None
    sample, notes = files[0], [counted(len(files), "file")]
    if sample.status == MOVED:
        new_paths = {(f.found_at or "").removesuffix(f.path[len(folder.path) :]) for f in files}
        if len(new_paths) > 1:
            return None
        notes.append(f"at {show(new_paths.pop())}/")
    elif len(files) <= _LISTED:
        return None
    notes += _outcome_notes(sample, dry_run)
    return f"{sample.status:<8} {show(folder.path)}/  ({'; '.join(notes)})"


def _line(finding: Finding, dry_run: bool) -> str:
    notes = []
    if finding.status == NEW:
        notes.append("unprotected")
    elif finding.status == TOUCHED:
        notes.append("same content, other mode or time")
    if finding.grew:
        notes.append("only added to")
    if finding.found_at:
        where = "found in"
        if finding.renamed:
            where = "at" if finding.status == MOVED else "renamed to"
        notes.append(f"{where} {show(finding.found_at)}")
    if finding.shifted:
        notes.append("data has shifted")
    if finding.bad_blocks and finding.status != MISSING:
        notes.append(counted(finding.bad_blocks, "bad block"))
    notes += _outcome_notes(finding, dry_run)
    name = show(finding.path) + ("/" if finding.kind == "folder" else "")
    return f"{finding.status:<8} {name}" + (f"  ({'; '.join(notes)})" if notes else "")


def _outcome_notes(finding: Finding, dry_run: bool) -> Iterator[str]:
    if finding.error:
        yield finding.error
    if finding.repairable is False:
        yield "CANNOT BE REPAIRED"
    elif finding.repairable is None and finding.status not in (NEW, UNREADABLE):
        yield "its repair needs the unreadable files"
    if finding.action == PARTIAL:
        size = sum(end - start for start, end in finding.holes)
        yield f"written INCOMPLETE, with zeros for {amount(size)}"
    elif finding.action:
        yield f"would {_PLANNED[finding.action]}" if dry_run else finding.action
    if finding.kept:
        yield f"old one kept as {show(finding.kept)}"


def _repair_file(report: ArchiveReport) -> str:
    packets = report.damaged_packets or 0
    note = counted(packets, "bad packet") if packets else "extra bytes"
    if report.repair_file_status == "mended":
        note += "; mended"
    return f"{'damaged':<9}{show(report.repair_file)}  (the repair file: {note})"


def _scrub_summary(report: "ScrubbedArchive") -> Iterator[str]:
    import time  # only here, to keep start-up short

    counts = {
        "edited": report.edited,
        "renamed": report.renamed,
        "deleted": report.deleted,
        "new": report.new,
    }
    changes = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    if changes:
        yield f"  files since the last update: {changes}"
    age = oldest_check(report.oldest_check_ns, time.time_ns())
    yield f"  read {amount(report.checked_size)} of it; {age}"


def _advice(report: ArchiveReport, verb: str) -> Iterator[str]:
    """Yield the commands that would help, and none that would undo an edit without saying so."""
    pending = [f for f in report.findings if f.status not in (NEW, TOUCHED) and not f.action]
    if not report.search and any(finding.repairable is False for finding in pending):
        yield "if a copy or an image of the lost data exists, name it to repair with --search PATH"
    where = quote(report.repair_file) + _flags("--base", [report.base] if report.base else [])
    repairable = [finding for finding in pending if finding.repairable]
    has_bad_packets = report.repair_file_status == "damaged"
    if verb == "scrub" and (has_bad_packets or any(finding.proof for finding in repairable)):
        yield f"to mend it: fountain scrub {where} --repair{' --deep' if report.deep else ''}"
    repair = f"fountain repair {where}{_flags('--ago', [str(report.ago)] if report.ago else [])}"
    repair += _flags("--search", report.search) + _flags("--only", report.only)
    if report.deep and has_bad_packets:
        repair += " --deep"
    has_edits = any(f.status in (MODIFIED, MOVED, SUSPECT) or f.renamed for f in repairable)
    if verb == "verify":
        has_damage = any(f.status in (DAMAGED, MISSING) and f.kind == "file" for f in repairable)
        if not report.ago and (has_damage or (has_bad_packets and report.status != "lost")):
            yield f"{'to repair what can be' if report.status == 'lost' else 'to repair'}: {repair}"
        elif repairable and not has_edits:
            yield f"to repair: {repair}"
    if (verb == "verify" and has_edits) or (verb == "repair" and _changes_left(report)):
        revert = repair if report.ago else f"{repair} --revert"
        yield f"to undo the changes, keeping the edited files as NAME.damaged: {revert}"
        if not report.ago:
            update = "protect --update" + " --accept PATH" * bool(report.held)
            yield f"if they were meant, bring the repair file up to date with {update}"


def _flags(flag: str, values: Sequence[str]) -> str:
    return "".join(f" {flag} {quote(value)}" for value in values)
