"""decode, for part of a set: a range of its bytes, or some members of its folder."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial

from fountain.arguments import optional, whole_number, wrong_type
from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, UsageError
from fountain.folders import tar
from fountain.folders.index import Index
from fountain.folders.restoring import restore_members
from fountain.format.record import Label
from fountain.messages import Command, Message, Option, join
from fountain.reports import Decoded
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.output_plan import Claim, group_by_output
from fountain.sets.reading.output import (
    Destination,
    open_file_target,
    require_all_members,
    with_members,
)
from fountain.sets.reading.range_reader import RangeReader
from fountain.sets.reading.stored_folder import (
    clean_path,
    find_index,
    folders_above,
    members_under,
    outermost,
    resolve,
)
from fountain.sets.selection import Selection, Selector, ambiguous, load_all_metadata
from fountain.storage.pipes import Pipe
from fountain.storage.targets import ExistingTarget, PipeTarget, Target
from fountain.text import as_text, counted, show

ByteRange = tuple[int | None, int | None]
"""A start and an end, which is excluded. None stands for that end of the file."""

_ONLY, _RANGE, _OUTPUT = Option("only"), Option("range"), Option("output")


def decode_parts(
    selection: Selection,
    repair_files: Sequence[Claim],
    only: Sequence[str],
    byte_range: ByteRange | None,
    destination: Destination,
    executor: Executor,
) -> Iterator[Decoded | FountainError]:
    """Yield the report or error for a range of one set, or for each folder that `only` names."""
    if byte_range is None:
        paths_by_set = _paths_by_set(selection.packet_sets, only, destination, executor)
        if len(paths_by_set) + len(repair_files) > 1:
            destination = destination.shared()
            _, refusals = group_by_output(list(paths_by_set), repair_files, destination, executor)
            if refusals:
                raise refusals[0]
        jobs = {s: partial(_decode_members, paths) for s, paths in paths_by_set.items()}
    elif only or destination.partial:
        other = _ONLY if only else Option("partial", True)
        raise UsageError("{range} does not go with {other}", range=_RANGE, other=other)
    else:
        jobs = {only_set(selection, executor): partial(_decode_range, *_checked(byte_range))}
    tasks = []
    for stored, job in jobs.items():
        places = executor.places_for(selection.places, stored.sources)
        run = partial(job, destination, stored, places)
        tasks.append(Task(stored.metadata().display_name, run, run_again=run))
    return executor.map(tasks)


def only_set(selection: Selection, executor: Executor) -> PacketSet:
    """Return the one chunk set or stream of a selection, or raise UsageError."""
    sets = selection.packet_sets
    if len(sets) > 1:
        raise ambiguous(f"there are {len(sets)} sets", sets, executor)
    if not sets:
        raise UsageError(
            "a repair file does not hold the files that it protects; use {command}",
            command=Command("decode", selection.repair_files[0].paths[0], output="DIR"),
        )
    return sets[0]


def _checked(byte_range: object) -> tuple[int, int | None]:
    """Return the start and end of a `range` argument."""
    bounds = byte_range if isinstance(byte_range, tuple | list) else ()
    if len(bounds) != 2:
        raise wrong_type("range", "(start, end)", type(byte_range).__name__)
    start = optional(whole_number, bounds[0], "range") or 0
    end = optional(whole_number, bounds[1], "range")
    if end is not None and end < start:
        raise UsageError("{range} must not start after its end", range=_RANGE)
    return start, end


def _decode_range(
    start: int,
    end: int | None,
    destination: Destination,
    stored: PacketSet,
    places: SourcePlaces,
    context: Context,
) -> Decoded:
    output = destination.unnamed if destination.output is None else destination.output
    if output is None or (destination.output is not None and destination.folder is not None):
        raise UsageError(
            "a range does not get the stored name; give a file with {output}", output=_OUTPUT
        )
    with closing(RangeReader(stored, places, context)) as reader:
        target: Target
        if isinstance(output, Pipe):
            target = PipeTarget(output)
        else:
            target = open_file_target(output, stored, destination.force, context.sync)
        with closing(target):
            _copy(reader.pieces(start, end), target, None if end is None else end - start, context)
            size = reader.metadata.size
            if size is not None and start > size:
                raise UsageError(
                    "{range} starts beyond the end of {name}, which has {size}",
                    range=_RANGE,
                    name=reader.metadata.display_name,
                    size=counted(size, "byte"),
                )
            path = target.commit(Label(mode=(reader.metadata.label or Label()).mode & 0o666))
        return _report(reader, output=path, already_there=isinstance(target, ExistingTarget))


def _copy(pieces: Iterable[memoryview], target: Target, size: int | None, context: Context) -> None:
    for piece in pieces:
        target.write(target.position, piece)
        context.progress(target.position, size)


def _report(reader: RangeReader, output: str | None = None, already_there: bool = False) -> Decoded:
    fields = reader.metadata.report_fields()
    return Decoded(**fields, paths=reader.stored.paths, output=output, already_there=already_there)


def _paths_by_set(
    sets: Sequence[PacketSet], only: Sequence[str], destination: Destination, executor: Executor
) -> dict[PacketSet, list[str]]:
    """Return each set with the paths that are in it. Among several, a path's first name chooses."""
    if len(sets) == 1:
        return {sets[0]: list(only)}
    metadata = load_all_metadata(sets, executor)
    paths_by_set = defaultdict(list)
    for path in only:
        top = Selector(as_text(clean_path(path).partition(b"/")[0]))
        named = [stored for stored in sets if top.has_name(as_text(metadata[stored].name))]
        if len(named) != 1:
            problem = f"{len(named or sets)} sets could hold {show(path)}"
            raise ambiguous(problem, named or sets, executor)
        paths_by_set[named[0]].append(path)
    if len(paths_by_set) > 1 and destination.folder is None:
        problem = f"{len(paths_by_set)} sets would go to one output, which does not end in /"
        raise ambiguous(problem, list(paths_by_set), executor)
    return paths_by_set


def _decode_members(
    typed: Sequence[str],
    destination: Destination,
    stored: PacketSet,
    places: SourcePlaces,
    context: Context,
) -> Decoded:
    with closing(RangeReader(stored, places, context, partial=destination.partial)) as reader:
        index, paths = _look_up(reader, typed)
        output = destination.resolve(reader.metadata)
        if isinstance(output, Pipe):
            _copy_one_file(reader, index, paths, output, context)
            return _report(reader)
        folder_output = destination.for_folder(
            reader.metadata, paths[0] if len(paths) == 1 else None
        )
        restored = restore_members(
            () if folder_output.root else folders_above(index, paths),
            members_under(index, paths),
            reader,
            stored.id,
            folder_output,
            context,
            partial=destination.partial,
            sources=stored.paths,
        )
        report = with_members(_report(reader), restored)
    if restored.lost:
        lost = counted(len(restored.lost), "member")
        error = NotEnoughDataError(f"{reader.metadata.display_name}: not enough data for {lost}")
        error.results = [report]
        raise error
    return require_all_members(report)


def _look_up(reader: RangeReader, typed: Sequence[str]) -> tuple[Index, list[bytes]]:
    """Return a folder's index, and the stored paths that the typed ones come to."""
    try:
        index = find_index(reader)
        if index is not None:
            return index, outermost(resolve(index, path) for path in typed)
    except NotEnoughDataError as error:
        advice = Message(
            "the index is among them; {partial} without {only} restores every whole member",
            partial=Option("partial", True),
            only=_ONLY,
        )
        error.args = (join("\n", [error.message, advice]),)
        raise
    raise UsageError(
        "{name} is a file, and {only} is for folders; {range} gives part of a file",
        name=reader.metadata.display_name,
        only=_ONLY,
        range=_RANGE,
    )


def _copy_one_file(
    reader: RangeReader, index: Index, paths: Sequence[bytes], pipe: Pipe, context: Context
) -> None:
    member = next(index.members(paths[0]))
    if len(paths) > 1 or member.kind not in (tar.FILE, tar.HARD_LINK):
        raise UsageError(
            "a pipe takes one file of a folder, or without {only} its whole tar", only=_ONLY
        )
    pieces = reader.pieces(member.offset, member.offset + member.size)
    _copy(pieces, PipeTarget(pipe), member.size, context)
