"""decode: rebuild files from whatever packets the sources hold."""

from collections.abc import Iterator, Sequence
from functools import partial as bind
from typing import IO

from fountain.arguments import PathArg, Paths
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.folders.output import names_folder
from fountain.jobs.dispatch import (
    Verb,
    checked_tree_options,
    dispatch,
    map_repair_files,
)
from fountain.jobs.verb import collected, execute
from fountain.messages import Command, Option
from fountain.reports import Decoded
from fountain.sets.decode import decode_sets
from fountain.sets.decode_parts import decode_parts
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.finding.stored_sets import RepairFileSet
from fountain.sets.output_plan import Claim, group_by_output
from fountain.sets.pipe_decoder import decode_pipe
from fountain.sets.reading.output import Destination, FallbackPipe
from fountain.sets.selection import Selection, Selector, ambiguous
from fountain.storage.pipes import Pipe
from fountain.storage.sources import Source
from fountain.text import counted, show
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport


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
) -> Iterator[Decoded | ArchiveReport | FountainError]:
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
    context = Context(threads, sync, progress, warn, cluster)
    verb = _Decode(destination, tree_options, range)
    given = normalize_sources(sources)
    if len(given) == 1 and isinstance(given[0], Pipe) and not verb.wants_parts:
        return execute(bind(_decode_as_it_comes, given[0], selector, destination), context)
    return dispatch(verb, given, selector, context)


decode = collected(decode_each)


def _decode_as_it_comes(
    pipe: Pipe, selector: Selector, destination: Destination, executor: Executor
) -> Iterator[Decoded | FountainError]:
    executor.sources([pipe])  # a cluster refuses it
    run = bind(decode_pipe, pipe, selector, destination)
    return executor.map([Task(show(pipe.path), run)])


class _Decode(Verb[Decoded | ArchiveReport]):
    name = "decode"
    shared_options = ("only", "force", "partial")

    def __init__(
        self,
        destination: Destination,
        tree_options: TreeOptions,
        byte_range: tuple[int | None, int | None] | None,
    ) -> None:
        self.destination = destination
        self.tree_options = tree_options
        self.byte_range = byte_range
        self.wants_parts = self.skims = bool(tree_options.only) or byte_range is not None
        # A first try that falls short must have written nothing.
        self.trusts_names = not destination.partial and not isinstance(destination.output, Pipe)
        self.claims: Sequence[Claim] = ()

    def run(
        self, found: Selection, executor: Executor
    ) -> Iterator[Decoded | ArchiveReport | FountainError]:
        """Settle which sets there are and where each goes, before anything is written."""
        destination = executor.destination(self.destination)
        found = _without_unnamed_repair_files(found)
        if self.byte_range is not None and found.has_repair_files:
            raise UsageError("{option} is not for repair files", option=Option("range"))
        if found.repair_files and len(found.sets) > 1 and destination.folder is None:
            problem = f"{len(found.sets)} sets would go to one output, which does not end in /"
            raise ambiguous(problem, found.sets, executor)
        self.claims = _claims_of_repair_files(found, destination, self.tree_options, executor)
        if not found.packet_sets:
            group_by_output([], self.claims, destination, executor)  # it refuses a clash
        return super().run(found, executor)

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Decoded | FountainError]:
        destination = executor.destination(self.destination)
        if self.wants_parts:
            only = self.tree_options.only
            return decode_parts(found, self.claims, only, self.byte_range, destination, executor)
        sets, sources = found.packet_sets, found.sources
        return decode_sets(sets, self.claims, sources, found.places, destination, executor)

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ArchiveReport | FountainError]:
        """Yield each repair file's outcome. They take turns if some hold the same."""
        claims, destination = self.claims, executor.destination(self.destination)
        if claims and (len(claims) > 1 or found.packet_sets):
            destination = destination.shared()
        turns = [found]
        if len({claim.content for claim in claims}) < len(claims):
            turns = [found._replace(sets=[stored]) for stored in found.repair_files]
        decode_one = bind(_decode_repair_file, destination.output)
        for turn in turns:
            yield from map_repair_files(decode_one, turn, self.tree_options, executor)


def _claims_of_repair_files(
    found: Selection, destination: Destination, options: TreeOptions, executor: Executor
) -> list[Claim]:
    """Return what each repair file would write into the output folder, unless it is alone."""
    is_alone = len(found.sets) == 1 and len(found.sets[0].paths) == 1
    if not found.repair_files or is_alone or not (destination.output and destination.folder):
        return []
    from fountain.trees.decode_inputs import tops  # for start-up time

    by_id: dict[int | None, RepairFileSet] = {stored.id: stored for stored in found.repair_files}
    claims = []
    for outcome in map_repair_files(tops, found, options, executor):
        if not isinstance(outcome, FountainError):  # decoding it meets the same error
            stored = by_id[outcome.set_id]
            own = stored.only(bind(_is_among, outcome.paths)) or stored
            claims.append(Claim(own, outcome.name, outcome.content))
    return claims


def _is_among(paths: Sequence[str], source: Source, offset: int) -> bool:
    return source.path in paths


def _without_unnamed_repair_files(found: Selection) -> Selection:
    """Return the selection in which, beside other sets, only named repair files count."""
    if not found.packet_sets:
        return found
    named = {source for source in found.sources if isinstance(source, str)}
    unnamed = [stored for stored in found.repair_files if named.isdisjoint(stored.paths)]
    return found._replace(sets=[stored for stored in found.sets if stored not in unnamed])


def _decode_repair_file(
    output: str | Pipe | None, paths: Sequence[str], options: TreeOptions, context: Context
) -> Iterator[ArchiveReport | FountainError]:
    """Rebuild the protected file or tree at `output`. Copies give one result between them."""
    from fountain.trees.decode import decode_group  # for start-up time
    from fountain.trees.decode_inputs import decode_inputs

    if output is None:
        example = Command("decode", paths[0], output="restored/")
        raise UsageError("say where the protected files go, as in {example}", example=example)
    inputs = decode_inputs(paths, options)
    is_folder = isinstance(output, str) and names_folder(output)
    if len(inputs) > 1 and not is_folder:
        raise UsageError(
            "{sets} would go to one output, which does not end in /",
            sets=counted(len(inputs), "different repair file"),
        )
    for group, mirrors in inputs:
        try:
            with_mirrors = options._replace(search=[*options.search, *mirrors])
            yield decode_group(group, output, with_mirrors, context)
        except FountainError as error:
            yield error
