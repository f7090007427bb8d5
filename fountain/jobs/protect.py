"""fountain.protect: writes a repair file for files that stay as they are."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from fountain.arguments import PathArg, Paths, optional, path_list, path_of
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError
from fountain.format.repair_file.packets import SUFFIX
from fountain.jobs.verb import execute
from fountain.sets.executor import Executor, Task
from fountain.standalone import put_reader
from fountain.storage.places import Folder
from fountain.trees.protecting.encoding import Workers
from fountain.trees.protecting.protect import (
    entered_repair_file,
    protect_path,
    tree_around,
    tree_of,
)
from fountain.trees.protecting.protect_options import (
    ProtectOptions,
    output_exists,
    output_for,
    top_of,
)
from fountain.trees.protecting.protect_report import Protected
from fountain.trees.stored.repair_set import is_repair_file

__all__ = ["ProtectOptions", "Protected", "protect", "protect_each"]


def protect(
    path: PathArg,
    output: PathArg | None = None,
    *,
    redundancy: float | None = None,
    update: bool = False,
    force: bool = False,
    block_size: int | None = None,
    set_id: int | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
    repair_size: int | None = None,
    keep: int | None = None,
    exclude: str | Iterable[str] | None = None,
    files_from: Iterable[PathArg] | None = None,
    accept: Paths = (),
    max_change: float | None = None,
    keep_going: bool = False,
    dry_run: bool = False,
    with_reader: bool = False,
    cluster: str | None = None,
) -> Protected:
    """Write a repair file for the file or tree at `path` to `output`, by default PATH.repair.

    `redundancy` is a percentage, 10 by default; `repair_size` gives the file's size in bytes
    instead. `exclude` takes patterns with gitignore's rules, and `files_from` the only paths to
    protect. With `set_id`, the bytes of a new file depend only on the tree and the options.
    `block_size` is in bytes. `with_reader` puts read-fountain.py beside the repair file.

    `update` adds the tree's present state to an existing repair file. `path` may then name that,
    or a file in the tree. It reads only new and edited files, and keeps the last `keep` states.
    Options that are not given stay as they were. It holds, as they were last protected, the files
    that are rotten, busy or unreadable, and all that are gone or rewritten if they are ten or more
    and over `max_change` percent of the tree. `accept` takes paths as they are now. `force`
    replaces the file unchecked.

    Raises OutputExistsError, and StorageError for too little space. Unless `keep_going`, a first
    run also raises for a busy or unreadable file. After any failure the earlier state is whole, and
    after a kill the same call resumes.
    """
    options = ProtectOptions(
        redundancy=redundancy,
        repair_size=repair_size,
        update=update,
        force=force,
        block_size=block_size,
        set_id=set_id,
        keep=keep,
        exclude=optional(path_list, exclude, "exclude"),
        files_from=optional(path_list, files_from, "files_from"),
        accept=path_list(accept, "accept"),
        max_change=max_change,
        keep_going=keep_going,
        dry_run=dry_run,
        with_reader=with_reader,
    )
    destination = optional(path_of, output, "output")
    context = Context(threads, sync, progress, warn, cluster)
    (outcome,) = protect_each([path_of(path, "path")], destination, options, context)
    if isinstance(outcome, FountainError):
        raise outcome
    return outcome


def protect_each(
    paths: Iterable[str], output: str | None, options: ProtectOptions, context: Context
) -> Iterator[Protected | FountainError]:
    """Yield the report or the error for each path in turn, so that one failure stops no other."""

    def job(executor: Executor) -> Iterator[Protected | FountainError]:
        workers = None
        if context.cluster is not None:
            workers = Workers(executor.parallelism(), partial(_run_tasks, executor))
        for path in paths:
            try:
                yield _protect_one(path, output, options, context, workers)
            except FountainError as error:
                yield error

    return execute(job, context)


def _run_tasks(executor: Executor, calls: list[Callable[[Context], Any]]) -> Iterator[Any]:
    return executor.map(Task("a part of an archive", call) for call in calls)


def _protect_one(
    path: str,
    output: str | None,
    options: ProtectOptions,
    context: Context,
    workers: Workers | None,
) -> Protected:
    if options.update and output is None:
        path, output = _to_update(path)
    if options.with_reader and not options.dry_run:
        # It goes first, so that it is protected too if the repair file lies inside the tree.
        repair_file = output_for(path, top_of(path), output, make_folder=True)
        output_exists(repair_file, top_of(path), options.update or options.force)
        put_reader(Folder(os.path.dirname(repair_file) or "."), context)
    return protect_path(path, output, options, context, workers)


def _to_update(path: str) -> tuple[str, str | None]:
    """Return the tree that a path stands for in an update, and its repair file if that is known."""
    if path.endswith(SUFFIX) and is_repair_file(path):
        return tree_of(path), path
    if not os.path.isdir(path):
        from fountain.jobs.archive_sources import repair_file_above  # for start-up time

        above = repair_file_above(path)
        if above and is_repair_file(above) and (top := tree_around(path, above)):
            return top, above
    return path, entered_repair_file(path)
