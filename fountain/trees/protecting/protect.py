"""Protects a file or a folder tree: writes its repair file, or brings that up to date.

    list the tree > compare it with the last state, reading new and edited files
    > plan the segments > encode them, reading their files > commit

The two readings of a file must agree, which catches an edit made meanwhile.
"""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack

from fountain.context import Context
from fountain.errors import InputChangedError, StorageError, UsageError
from fountain.format.repair_file.layout import DEFAULT_BLOCK, PERCENT, Placement
from fountain.format.repair_file.manifest import INSIDE, IS_TREE, Rules
from fountain.format.repair_file.tree import ABSENT, FOLDER
from fountain.format.repair_file.version1 import usual_block
from fountain.messages import Message, Option
from fountain.storage.exclusions import exclusion_patterns
from fountain.text import amount, counted, show
from fountain.trees.checking.only import entry_at
from fountain.trees.disk.input_files import BUSY, ByteCount, FilesFailed, cause_of
from fountain.trees.disk.walk import Walk
from fountain.trees.protecting.commit import Destination, free_space, readers_of
from fountain.trees.protecting.last_file import LastFile, open_last
from fountain.trees.protecting.new_state import Settings, estimated_size
from fountain.trees.protecting.protect_options import (
    ProtectOptions,
    output_exists,
    output_for,
    paths_from_top,
    top_of,
)
from fountain.trees.protecting.protect_report import Protected, Skipped
from fountain.trees.protecting.protect_run import Run
from fountain.trees.protecting.snapshot import LeaveOut, Snapshot
from fountain.trees.protecting.work_files import Journal, remove_work_files, work_folder_for
from fountain.trees.stored.opened_file import write_lock

DEFAULT_REDUNDANCY = 10 * PERCENT


def protect_path(
    path: str, output: str | None, options: ProtectOptions, context: Context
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
        elif exists and not options.dry_run:
            stack.enter_context(write_lock(output))
        settings = _settings(top, output, options, last, context)
        started = time.time_ns()
        snapshot, groups, skipped = _list_tree(top, output, settings.rules, options, context)
        if last is None and options.set_id is not None:
            started = max(snapshot.tree.times)  # the file must depend on the tree alone
        if last is None and not options.dry_run:
            _warn_if_tight(snapshot, settings, output, context)
        destination = Destination(
            path=output,
            work_folder=work_folder,
            set_id=_set_id(options, last),
            last=None if last is None else last.repair_set.file,
            replaces=exists,
            readers=readers_of(snapshot.tree),
            groups=groups,
            sync=context.sync,
        )
        journal = Journal(None if options.dry_run else work_folder, output)
        run = Run(path, destination, last, settings, options, journal, started, context)
        try:
            result = _run_skipping(run, snapshot, skipped, last, options, context)
        except BaseException as error:
            journal.close(keep=not isinstance(error, Exception))
            raise
        journal.close(keep=False)
        if last is not None and not options.dry_run and not last.repair_set.file.was_replaced():
            remove_work_files(work_folder, output)
        return result


def _run_skipping(
    run: Run,
    snapshot: Snapshot,
    skipped: dict[str, str],
    last: LastFile | None,
    options: ProtectOptions,
    context: Context,
) -> Protected:
    """Run until no further file fails. The journal spares each try what the last one has read."""
    left_out: set[str] = set()
    last_tree = None if last is None else last.manifest.tree
    while True:
        hold = skipped.keys() - left_out if last is not None and not run.starts_afresh else ()
        reduced = snapshot.skipping(skipped.keys() | left_out, last_tree, hold)
        try:
            result = run.attempt(reduced, [Skipped(*item) for item in sorted(skipped.items())])
        except LeaveOut as request:
            left_out.update(map(reduced.tree.relative, request.entries))
        except FilesFailed as failure:
            causes = dict(failure.causes)
            for entry, first in reduced.tree.hard_links.items():
                if first in failure.causes:
                    causes[entry] = failure.causes[first]
            for entry, cause in causes.items():
                _require_keep_going(reduced.path(entry), cause, options.keep_going and entry != 0)
                skipped[reduced.tree.relative(entry)] = cause
        else:
            break
    for relative, cause in sorted(skipped.items()):
        context.alert(f"{show(os.path.join(result.path, relative))} is skipped: {cause}")
    return result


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
    settings = Settings(DEFAULT_BLOCK, DEFAULT_REDUNDANCY, 0, 0, Rules(), 0)
    if last is not None:
        manifest = last.manifest
        settings = settings._replace(redundancy=manifest.summary.redundancy, rules=manifest.rules)
        if last.catalog is not None:
            keep, repair_size = last.catalog.keep, last.catalog.repair_size
            settings = settings._replace(block=manifest.block, keep=keep, repair_size=repair_size)
        elif manifest.block != usual_block(manifest.summary):
            settings = settings._replace(block=manifest.block)
    if options.redundancy is not None:
        settings = settings._replace(redundancy=round(options.redundancy * PERCENT), repair_size=0)
    if options.repair_size is not None and options.repair_size != settings.repair_size:
        settings = settings._replace(redundancy=0, repair_size=options.repair_size)
    flags = 0
    if os.path.isdir(top):
        is_inside = os.path.realpath(os.path.dirname(output)) == top
        flags = IS_TREE | (INSIDE if is_inside else 0)
    return settings._replace(
        block=options.block_size or settings.block,
        keep=options.keep or settings.keep,
        rules=_rules(top, settings.rules, options, context),
        flags=flags,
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
    top: str, output: str, rules: Rules, options: ProtectOptions, context: Context
) -> tuple[Snapshot, frozenset[int], dict[str, str]]:
    """Return what is on disk, the groups that own it, and why any path must be skipped."""
    troubles: dict[str, OSError] = {}
    try:
        walk = Walk(top, output, troubles.__setitem__, rules=rules, kept_aside=False)
    except OSError as error:
        raise StorageError(f"cannot read {show(top)}: {cause_of(error)}") from error
    for warning in walk.selection.warnings(top):
        context.warn(warning)
    skipped = {}
    for path, error_there in troubles.items():
        relative = os.path.relpath(path, top)
        if relative == "lost+found" and isinstance(error_there, PermissionError):
            # Only root can look into this folder, which every ext4 disk has at its top.
            context.warn(f"cannot read {show(path)}; what it holds is left out")
            continue
        if entry_at(walk.tree, relative) == ABSENT:  # not even its kind is known
            relative = os.path.dirname(relative) or "."
        _require_keep_going(path, cause_of(error_there), options.keep_going and relative != ".")
        skipped[relative] = cause_of(error_there)
    for special in walk.special:
        context.warn(f"{show(special)} is not a file, a folder or a link; it is left out")
    if options.files_from is not None:
        skipped |= _missing_from_list(top, rules.only, options)
    if walk.tree.kind(0) == FOLDER and len(walk.tree) == 1 and rules != Rules():
        context.warn(f"the choice of files leaves nothing of {show(top)} to protect")
    return Snapshot(top, walk.tree, walk.change_times, ByteCount()), frozenset(walk.groups), skipped


def _missing_from_list(
    top: str, listed: Sequence[bytes], options: ProtectOptions
) -> dict[str, str]:
    relative_paths = map(os.fsdecode, listed)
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


def _set_id(options: ProtectOptions, last: LastFile | None) -> int:
    if options.set_id is not None:
        return options.set_id
    if last is not None and last.catalog is not None:
        return last.repair_set.set_id
    return int.from_bytes(os.urandom(8), "little")


def _warn_if_tight(snapshot: Snapshot, settings: Settings, output: str, context: Context) -> None:
    """The exact size is known only after the first reading, which may take hours."""
    tree = snapshot.tree
    size = settings.repair_size
    free = free_space(os.path.dirname(output))
    if free is None or free > 4 * (
        size or sum(tree.sizes) * settings.redundancy // (100 * PERCENT)
    ):
        return
    if not size:
        blocks = Placement(tree.sizes, settings.block, tree.stored_files()).blocks
        size = estimated_size(tree, blocks, settings)
    if free < size:
        context.warn(
            Message(
                "{path} needs {size} unless the files are largely zeros, and {free} is free",
                path=show(output),
                size=amount(size),
                free=amount(free),
            )
        )
