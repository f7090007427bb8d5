"""Protects a file or a folder tree: writes its repair file, or brings that up to date.

    list the tree > judge it against the last state > encode what is new > commit

A file that fails while it is encoded is held or skipped, and the rest is tried again.
"""

from __future__ import annotations

import errno
import os
import time
from array import array
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from fountain.context import Context
from fountain.errors import InputChangedError, StorageError, UsageError
from fountain.format.repair_file.layout import DEFAULT_BLOCK, PERCENT
from fountain.format.repair_file.manifest import INSIDE, IS_TREE, Rules
from fountain.format.repair_file.tree import ABSENT, FILE, FOLDER, Tree
from fountain.format.repair_file.version1 import usual_block
from fountain.messages import Message, Option
from fountain.standalone import renew_reader
from fountain.storage.exclusions import Selection, exclusion_patterns
from fountain.storage.names import SYSTEM_FOLDERS, lies_within
from fountain.storage.register import ArchiveRecord, enter_archive, note_failure, records
from fountain.storage.scrub_log import ScrubLog
from fountain.text import as_text, counted, moment, show
from fountain.trees.checking.find_top import kind_at, locate
from fountain.trees.checking.holding import alert_unsettled
from fountain.trees.checking.only import entry_at
from fountain.trees.checking.pairing import pair
from fountain.trees.checking.scrub_round import Round, log_key, recall
from fountain.trees.disk.disk_tree import match_tree
from fountain.trees.disk.input_files import BUSY, ByteCount, FilesFailed, cause_of
from fountain.trees.disk.walk import Walk
from fountain.trees.protecting.commit import Destination, readers_of
from fountain.trees.protecting.encoding import Workers
from fountain.trees.protecting.last_file import LastFile, open_last
from fountain.trees.protecting.losses import (
    beyond_restoring,
    folders_past_restoring,
    warn_of_losses,
)
from fountain.trees.protecting.new_state import Settings
from fountain.trees.protecting.protect_options import (
    ProtectOptions,
    output_exists,
    output_for,
    paths_from_top,
    top_of,
    usual_name,
)
from fountain.trees.protecting.protect_report import Protected, Skipped
from fountain.trees.protecting.protect_run import Run
from fountain.trees.protecting.update import Decision, FirstRun, Update
from fountain.trees.protecting.work_files import Journal, remove_work_files, work_folder_for
from fountain.trees.report import ROT, SUSPECT
from fountain.trees.stored.opened_file import write_lock

DEFAULT_REDUNDANCY = 10 * PERCENT
DEFAULT_KEEP = 3


def tree_of(repair_file: str) -> str:
    """Return where the file or tree is that a repair file protects."""
    with open_last(repair_file, None, lock=False) as last:
        return locate(last.manifest, repair_file, None)


def tree_around(file: str, repair_file: str) -> str | None:
    """Return where a repair file's tree is, if an update of it would look at this file."""
    with open_last(repair_file, None, lock=False) as last:
        top, manifest = locate(last.manifest, repair_file, None), last.manifest
    folder, name = os.path.split(file)
    real_file, real_top = os.path.join(os.path.realpath(folder), name), os.path.realpath(top)
    if not lies_within(real_file, real_top):
        return None
    names, selection = os.path.relpath(real_file, real_top).split(os.sep), Selection(manifest.rules)
    is_taken = all(
        selection.takes("/".join(names[:count]), is_folder=count < len(names))
        for count in range(1, len(names) + 1)
    )
    is_listed = entry_at(manifest.tree, "/".join(names)) != ABSENT
    return top if is_listed or (is_taken and kind_at(file) == FILE) else None


def entered_repair_file(path: str) -> str | None:
    """Return the one repair file that the register has for a tree, unless one lies beside it."""
    top = top_of(path)
    if os.path.lexists(os.path.join(os.path.dirname(top), usual_name(top))):
        return None
    with closing(ScrubLog(lambda warning: None, create=False)) as log:
        entered = [r.repair_file for r in records(log, ArchiveRecord) if r.tree == top]
    entered = list(filter(os.path.exists, entered))
    return entered[0] if len(entered) == 1 else None


def protect_path(
    path: str,
    output: str | None,
    options: ProtectOptions,
    context: Context,
    workers: Workers | None = None,
) -> Protected:
    """See `fountain.protect`."""
    top = top_of(path)
    output = output_for(path, top, output, make_folder=not options.dry_run)
    work_folder = os.path.dirname(output) if options.dry_run else work_folder_for(output)
    exists = output_exists(output, top, options.update or options.force)
    with ExitStack() as stack:
        last = None
        if exists and not options.force:
            last = stack.enter_context(open_last(output, top, lock=not options.dry_run))
            options = replace(options, keep_going=True)
        elif exists and not options.dry_run:
            stack.enter_context(write_lock(output))
        settings = _settings(top, output, options, last, context)
        if not options.dry_run:
            renew_reader(os.path.dirname(output), context)
        started = time.time_ns()
        walk, errors = _list_tree(top, output, settings.rules, last, context)
        unlisted = _unlisted(top, walk.tree, errors, settings.rules, options, context)
        decider: FirstRun | Update
        if last is None:
            decider = FirstRun(top, walk, ByteCount())
            _advise_first_run(top, walk.tree, context)
            if options.set_id is not None:
                started = max(walk.tree.times)  # the file must depend on the tree alone
        else:
            decider = _start_update(last, top, walk, errors, settings, options, context)
        destination = Destination(
            path=output,
            work_folder=work_folder,
            set_id=_set_id(options, last),
            last=None if last is None else last.repair_set.file,
            replaces=exists,
            readers=readers_of(walk.tree),
            groups=_groups_of(walk.tree),
            sync=context.sync,
        )
        journal = Journal(None if options.dry_run else work_folder, output)
        run = Run(path, destination, last, settings, options, journal, started, context, workers)
        failures = {} if last else {entry_at(walk.tree, at): why for at, why in unlisted.items()}
        failures.pop(ABSENT, None)
        try:
            result = _record(run, decider, walk.tree, failures, unlisted)
        except BaseException as error:
            journal.close(keep=not isinstance(error, Exception))
            if isinstance(error, StorageError) and last is not None and not options.dry_run:
                with closing(ScrubLog(lambda warning: None)) as log:
                    note_failure(log, output, f"the last update failed: {error}")
            raise
        journal.close(keep=False)
        if last is not None and not options.dry_run and not last.repair_set.file.was_replaced():
            remove_work_files(work_folder, output)
    for skipped in result.skipped:
        where = os.path.join(path, skipped.path) if walk.tree.kind(0) == FOLDER else path
        context.alert(f"{show(where)} is skipped: {skipped.cause}")
    alert_unsettled(result.held, top, output, context)
    if not options.dry_run:
        _note_in_log(result, top, is_first=last is None)
    return result


def _start_update(
    last: LastFile,
    top: str,
    walk: Walk,
    errors: dict[str, OSError],
    settings: Settings,
    options: ProtectOptions,
    context: Context,
) -> Update:
    path, made_ns = last.repair_set.path, last.repair_set.history[last.ago].time
    if last.ago:
        context.alert(
            f"the newest state of {show(path)} cannot be read, so the files are compared with that"
            f" of {moment(made_ns)}; what has changed since then is taken as it is"
        )
    disk = match_tree(last.manifest.tree, walk.tree, walk.change_times, top, errors)
    known = recall(path, top)
    if known.bad_shares:
        last.state.damage()  # so that the update finds the segments that a scrub could not heal
    homes = pair(last.state, disk, made_ns or 0, known, context)
    bytes_read = ByteCount()
    bytes_read.add(homes.bytes_read)
    return Update(last, homes, settings, options, bytes_read, context)


def _record(
    run: Run,
    decider: FirstRun | Update,
    disk: Tree,
    failures: dict[int, str],
    unlisted: dict[str, str],
) -> Protected:
    """Try until no further file fails. The journal spares each try what the last one has read."""
    last, keep, context = run.last, run.settings.keep, run.context
    while True:
        decision = decider.decide(failures)
        snapshot, beyond = decision.snapshot, []
        if last is not None and isinstance(decider, Update):
            beyond = beyond_restoring(last, decision, keep, context)
            if decider.hold_too(folders_past_restoring(last, decision, beyond)):
                continue
        if last is not None and snapshot.tree.held and run.starts_afresh:
            run = _with_last_coding(run, last, decision)
        if run.options.set_id is not None:
            snapshot.tree.stamps = array("Q", [0]) * len(snapshot.tree)
        try:
            result = run.attempt(snapshot, len(decision.lost) - len(beyond))
            break
        except FilesFailed as failure:
            causes = {
                disk.hard_links.get(decision.nodes[e], decision.nodes[e]): (e, cause)
                for e, cause in failure.causes.items()
            }
            for node, (entry, cause) in causes.items():
                may_go_on = run.options.keep_going and (entry != 0 or last is not None)
                _require_keep_going(snapshot.path(entry), cause, may_go_on)
                failures[node] = cause
            failures |= {
                name: failures[first] for name, first in disk.hard_links.items() if first in causes
            }
    skipped = {**unlisted, **decision.skipped, **dict(result.skipped)}
    if last is not None and result.action != "current" and not result.dry_run:
        warn_of_losses(last, decision, beyond, keep, context)
    return replace(
        result,
        added=tuple(path for path in decision.added if path not in skipped),
        changed=tuple(decision.changed),
        moved=tuple(decision.moved),
        dropped=tuple(map(last.manifest.label, decision.dropped)) if last else (),
        held=tuple(decision.held),
        skipped=tuple(Skipped(*item) for item in sorted(skipped.items())),
    )


def _with_last_coding(run: Run, last: LastFile, decision: Decision) -> Run:
    """Return a run that keeps the last state's repair data, as held files cannot be read again."""
    path = last.repair_set.path
    if last.catalog is None:
        alert_unsettled(decision.held, decision.snapshot.top, path, run.context)
        raise StorageError(
            "{path} is of version 1, and can be updated once no file is rotten, gone or unreadable,"
            " such as {example}",
            path=show(path),
            example=show(decision.snapshot.label(max(decision.snapshot.tree.held))),
        )
    run.context.alert(f"{show(path)} keeps its redundancy and block size while files are held")
    return replace(
        run,
        settings=run.settings._replace(
            repair_size=last.catalog.repair_size,
            block=last.manifest.block,
            redundancy=last.manifest.summary.redundancy,
        ),
    )


def _note_in_log(result: Protected, top: str, is_first: bool) -> None:
    """Enter the archive for `status`, and forget the rot that is no longer held."""
    with closing(ScrubLog(lambda warning: None)) as log:
        enter_archive(log, result.output, top)
        known = Round() if is_first else Round.of_tree(log.get(log_key(result.output)), top)
        rotten = {held.path for held in result.held if held.cause in (ROT, SUSPECT)}
        rot = [old for old in known.rot if (old.start.path or result.name) in rotten]
        known._replace(rot=rot, released=[], updated_ns=time.time_ns()).store(
            log, result.output, top
        )


def _require_keep_going(path: str, cause: str, keep_going: bool) -> None:
    if keep_going:
        return
    fields = {"path": show(path), "cause": cause, "option": Option("keep_going", True)}
    if cause == BUSY:
        raise InputChangedError(
            "{path} changed while it was read; run again when it is at rest, or protect the other"
            " files with {option}",
            **fields,
        )
    raise StorageError("cannot read {path}: {cause}; {option} protects the other files", **fields)


def _settings(
    top: str, output: str, options: ProtectOptions, last: LastFile | None, context: Context
) -> Settings:
    settings = Settings(DEFAULT_BLOCK, DEFAULT_REDUNDANCY, 0, DEFAULT_KEEP, Rules(), 0)
    if last is not None:
        manifest = last.manifest
        settings = settings._replace(
            redundancy=manifest.summary.redundancy,
            rules=manifest.rules,
            max_change=manifest.max_change,
        )
        if last.catalog is not None:
            keep, repair_size = last.catalog.keep or DEFAULT_KEEP, last.catalog.repair_size
            settings = settings._replace(block=manifest.block, keep=keep, repair_size=repair_size)
        elif manifest.block != usual_block(manifest.summary):
            settings = settings._replace(block=manifest.block)
    if options.redundancy is not None:
        settings = settings._replace(redundancy=round(options.redundancy * PERCENT), repair_size=0)
    if options.repair_size is not None and options.repair_size != settings.repair_size:
        settings = settings._replace(redundancy=0, repair_size=options.repair_size)
    if options.max_change is not None:
        settings = settings._replace(max_change=round(options.max_change * PERCENT))
    folder = os.path.realpath(os.path.dirname(output))
    flags = IS_TREE | (INSIDE if folder == top else 0) if os.path.isdir(top) else 0
    is_near = folder in (top, os.path.dirname(top)) or options.set_id is not None
    return settings._replace(
        block=options.block_size or settings.block,
        keep=options.keep or settings.keep,
        rules=_rules(top, settings.rules, options, context),
        flags=flags,
        home=b"" if is_near else os.fsencode(top),
    )


def _rules(top: str, remembered: Rules, options: ProtectOptions, context: Context) -> Rules:
    """Return the rules in force. Those that are given replace those that are remembered."""
    rules = remembered
    if not os.path.isdir(top):
        if options.exclude or options.files_from:
            context.warn(f"{show(top)} is one file, so the choice of files does not apply to it")
        return Rules()
    if options.exclude is not None:
        rules = rules._replace(excludes=exclusion_patterns(options.exclude))
        if gone := [line for line in remembered.excludes if line not in rules.excludes]:
            context.warn(f"these patterns no longer apply: {', '.join(map(show, gone))}")
    if options.files_from is not None:
        if not options.files_from:
            raise UsageError("{option} lists no files", option=Option("files_from"))
        listed = set(paths_from_top(options.files_from, top, "files_from"))
        only = () if listed == {""} else sorted(os.fsencode(path) for path in listed if path)
        rules = rules._replace(only=tuple(only))
    return rules


def _list_tree(
    top: str, output: str, rules: Rules, last: LastFile | None, context: Context
) -> tuple[Walk, dict[str, OSError]]:
    """Return what is on disk, and why any path could not be listed."""
    errors: dict[str, OSError] = {}
    listed = last.manifest.tree if last is not None and rules == last.manifest.rules else None
    try:
        walk = Walk(top, output, errors.__setitem__, rules=rules, listed=listed)
        if top in errors:
            raise errors[top]
    except OSError as error:
        raise StorageError(f"cannot read {show(top)}: {cause_of(error)}") from error
    for warning in walk.selection.warnings(top):
        context.warn(warning)
    for special in walk.special:
        context.warn(f"{show(special)} is not a file, a folder or a link; it is left out")
    if walk.tree.kind(0) == FOLDER and len(walk.tree) == 1 and rules != Rules():
        context.warn(f"the choice of files leaves nothing of {show(top)} to protect")
    return walk, errors


def _unlisted(
    top: str,
    tree: Tree,
    errors: dict[str, OSError],
    rules: Rules,
    options: ProtectOptions,
    context: Context,
) -> dict[str, str]:
    """Return why each path that should be protected could not be listed."""
    causes = {}
    for path, error in errors.items():
        if os.path.basename(path) in SYSTEM_FOLDERS and isinstance(error, PermissionError):
            context.warn(f"cannot read {show(path)}; what it holds is left out")
            continue
        relative = path.removeprefix(top.rstrip("/")).lstrip("/") or "."
        # If not even its kind is known, the folder is at fault, unless the system refuses the name.
        if entry_at(tree, relative) == ABSENT and error.errno != errno.EINVAL:
            relative = os.path.dirname(relative) or relative
        _require_keep_going(path, cause_of(error), options.keep_going)
        causes[relative] = cause_of(error)
    if options.files_from is not None:
        causes |= _missing_from_list(top, rules.only, options)
    return causes


def _missing_from_list(
    top: str, listed: Sequence[bytes], options: ProtectOptions
) -> dict[str, str]:
    relative_paths = map(as_text, listed)
    missing = [path for path in relative_paths if not os.path.lexists(os.path.join(top, path))]
    if missing and not options.keep_going:
        raise StorageError(
            "{option} names {count} that cannot be found, such as {path}; {keep_going} protects"
            " the other files",
            option=Option("files_from"),
            count=counted(len(missing), "path"),
            path=show(missing[0]),
            keep_going=Option("keep_going", True),
        )
    return dict.fromkeys(missing, "it cannot be found")


def _groups_of(tree: Tree) -> frozenset[int]:
    """Return the groups of all entries but the links."""
    groups = tree.groups[:]
    for link in tree.targets:
        groups[link] = groups[0]
    return frozenset(groups)


def _set_id(options: ProtectOptions, last: LastFile | None) -> int:
    if options.set_id is not None:
        return options.set_id
    if last is not None and last.catalog is not None:
        return last.repair_set.set_id
    return int.from_bytes(os.urandom(8), "little")


def _advise_first_run(top: str, tree: Tree, context: Context) -> None:
    is_par2 = (entry for entry, name in enumerate(tree.names) if name[-5:].lower() == b".par2")
    if (entry := next(is_par2, None)) is not None:
        context.alert(
            Message(
                "fountain takes the files as they are now, and {path} knows how they were: run"
                " `par2 verify` on it first. If par2 then repairs any, protect again with {force}",
                path=show(tree.path(top, entry)),
                force=Option("force", True),
            )
        )
