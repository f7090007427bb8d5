"""decode: rebuild files from whatever packets the sources hold."""

import os
from collections.abc import Iterator, Sequence
from functools import partial as bind
from typing import IO, Any, TypeAlias

from fountain.arguments import PathArg, Paths
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, NotEnoughDataError, UsageError
from fountain.jobs.decode_folder import restore_file_or_folder
from fountain.jobs.repair_files import (
    checked_tree_options,
    find_sets_or_search,
    map_repair_files,
    warn_without_repair_files,
)
from fountain.jobs.verb import collected, execute
from fountain.messages import Option
from fountain.reports import Decoded
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import SourceArgs, Sources, normalize_sources
from fountain.sets.finding.stream_layout import predict_stream
from fountain.sets.output_plan import Claim
from fountain.sets.pipe_decoder import decode_pipe
from fountain.sets.reading.output import Destination, FallbackPipe
from fountain.sets.restoration import restore_sets
from fountain.sets.selection import Selection, Selector, ambiguous
from fountain.storage.pipes import Pipe
from fountain.storage.sources import Source
from fountain.text import show
from fountain.trees.options import TreeOptions

Outcome: TypeAlias = "Decoded | Any"
"""A repair file's report is an ArchiveReport. `Any` spares callers a test for it."""

_FOR_REPAIR_FILES = ("base", "search", "ago")


def decode_each(
    sources: Sources,
    output: "PathArg | IO[bytes] | Pipe | FallbackPipe | None" = None,
    *,
    set: str | None = None,
    match: str | None = None,
    only: Paths = (),
    range: tuple[int | None, int | None] | None = None,
    partial: bool = False,
    force: bool = False,
    base: "PathArg | None" = None,
    search: Paths = (),
    ago: int = 0,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator["Outcome | FountainError"]:
    """Restore each set in `sources`, or those that `set` or `match` name, and report on each.

    `output` is a file, a folder (by default the current one) or a binary file object. A file
    appears only once its digest is right, and an existing one is compared unless `force`.
    Raises NotEnoughDataError if a set cannot be restored; with `partial`, after writing what can.
    `only` restores some paths of a folder or a protected tree, and `range` the bytes from a start
    up to an end. `base`, `search` and `ago` are for repair files.
    """
    tree_options = checked_tree_options(base, only, search, ago, force=force, partial=partial)
    destination = Destination.of(output, force, partial)
    selector = Selector.of(set, match)
    job = bind(_decode, normalize_sources(sources), selector, destination, tree_options, range)
    return execute(job, Context(threads, sync, progress, warn, cluster))


decode = collected(decode_each)


def _decode(
    sources: SourceArgs,
    selector: Selector,
    destination: Destination,
    tree_options: TreeOptions,
    byte_range: tuple[int | None, int | None] | None,
    executor: Executor,
) -> Iterator["Outcome | FountainError"]:
    sources = executor.sources(sources)
    destination = executor.destination(destination)
    wants_parts = bool(tree_options.only) or byte_range is not None
    if len(sources) == 1 and isinstance(sources[0], Pipe) and not wants_parts:
        run = bind(restore_file_or_folder, bind(decode_pipe, sources[0], selector), destination)
        yield from executor.map([Task(show(sources[0].path), run)])
        return
    find = bind(find_sets_or_search, sources, selector, "decode", tree_options, executor)
    can_try_again = not destination.partial and not isinstance(destination.output, Pipe)

    def restore(
        found: Selection, claims: Sequence[Claim] = ()
    ) -> Iterator[Decoded | FountainError]:
        sets = found.packet_sets
        if sets and wants_parts:
            from fountain.jobs.decode_parts import decode_parts  # for start-up time

            return decode_parts(found, claims, tree_options.only, byte_range, destination, executor)
        return restore_sets(
            sets, claims, sources, found.places, destination, executor, restore_file_or_folder
        )

    found = find(trust_names=can_try_again, skim=predict_stream if wants_parts else None)
    if not found.is_complete:
        # Only the objects named like the set were read. If they are too few, scan all and retry.
        outcomes = list(restore(found))
        if not any(isinstance(outcome, NotEnoughDataError) for outcome in outcomes):
            yield from outcomes
            return
        found = find()
    found = _without_unnamed_repair_files(found, sources)
    if byte_range is not None and (found.repair_files or found.lost_repair_file):
        raise UsageError("{option} is not for repair files", option=Option("range"))
    for_trees = {name: getattr(tree_options, name) for name in _FOR_REPAIR_FILES}
    warn_without_repair_files(found, executor.context, **for_trees)
    if found.repair_files and len(found.sets) > 1 and destination.folder is None:
        problem = f"{len(found.sets)} sets would go to one output, which does not end in /"
        raise ambiguous(problem, found.sets, executor)
    claims = _claims_of_repair_files(found, destination, tree_options, executor)
    # Repair files come last: they leave a file alone that another set has just restored.
    yield from restore(found, claims)
    if found.repair_files or found.lost_repair_file:
        yield from _decode_repair_files(found, claims, destination.output, tree_options, executor)


def _claims_of_repair_files(
    found: Selection, destination: Destination, options: TreeOptions, executor: Executor
) -> list[Claim]:
    """Return what each repair file would write into the output folder, unless it is alone."""
    is_alone = len(found.sets) == 1 and len(found.sets[0].paths) == 1
    if not found.repair_files or is_alone or not (destination.output and destination.folder):
        return []
    by_id = {stored.id: stored for stored in found.repair_files}
    claims = []
    for outcome in map_repair_files(_tops_of_repair_file, found, options, executor):
        if not isinstance(outcome, FountainError):  # decoding it meets the same error
            stored = by_id[outcome.set_id]
            own = stored.only(bind(_is_among, outcome.paths)) or stored
            claims.append(Claim(own, outcome.name, outcome.content))
    return claims


def _is_among(paths: Sequence[str], source: Source, offset: int) -> bool:
    return source.path in paths


def _decode_repair_files(
    found: Selection,
    claims: Sequence[Claim],
    output: str | Pipe | None,
    options: TreeOptions,
    executor: Executor,
) -> Iterator[Any]:
    """Yield each repair file's outcome. They take turns if some hold the same."""
    if isinstance(output, str) and claims and (len(claims) > 1 or found.packet_sets):
        output = os.path.join(output, "")  # so that no tree takes the shared folder for its top
    turns = [found]
    if len({claim.content for claim in claims}) < len(claims):
        turns = [found._replace(sets=[stored]) for stored in found.repair_files]
    for turn in turns:
        yield from map_repair_files(bind(_decode_repair_file, output), turn, options, executor)


def _without_unnamed_repair_files(found: Selection, sources: SourceArgs) -> Selection:
    """Return the selection in which, beside other sets, only named repair files count."""
    if not found.packet_sets:
        return found
    named = {source for source in sources if isinstance(source, str)}
    unnamed = [stored for stored in found.repair_files if named.isdisjoint(stored.paths)]
    return found._replace(sets=[stored for stored in found.sets if stored not in unnamed])


def _decode_repair_file(
    output: str | Pipe | None, paths: Sequence[str], options: TreeOptions, context: Context
) -> Iterator[Any]:
    from fountain.trees import verbs  # for start-up time

    return verbs.decode(paths, output, options, context)


def _tops_of_repair_file(
    paths: Sequence[str], options: TreeOptions, context: Context
) -> Iterator[Any]:
    from fountain.trees.decode_inputs import tops  # for start-up time

    return tops(paths, options, context)
