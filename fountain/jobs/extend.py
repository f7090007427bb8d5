"""extend: give a set more repair chunks, and leave those it has untouched."""

from collections.abc import Iterator, Sequence
from functools import partial

from fountain.arguments import Paths, path_list, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.format.description import Description
from fountain.format.limits import MAX_EXTENSIONS
from fountain.jobs.dispatch import Verb, dispatch
from fountain.jobs.verb import collected
from fountain.messages import Command, Message, Option
from fountain.reports import Added
from fountain.sets import diagnosis
from fountain.sets.executor import Executor
from fountain.sets.finding.replaceable import single_chunk_files
from fountain.sets.finding.source_args import Sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.faults import warn_about_damage
from fountain.sets.reading.file_reader import ReadResult, load_metadata
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.selection import Selection, Selector
from fountain.sets.writing import regenerate
from fountain.sets.writing.chunk_placer import ChunkPlacer


def extend_each(
    sources: Sources,
    m: int,
    dest: "Paths | None" = None,
    *,
    set: str | None = None,
    match: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator[Added | FountainError]:
    """Add `m` repair chunks to each set, in `dest` or in the source folder that holds fewest."""
    verb = _Extend(whole_number(m, "m", least=1), path_list(dest, "dest"))
    return dispatch(verb, sources, Selector.of(set, match), Context(threads, sync, progress, warn))


extend = collected(extend_each)


class _Extend(Verb[Added]):
    name = "extend"
    counts_chunks = True

    def __init__(self, more: int, destinations: Sequence[str]) -> None:
        self.more = more
        self.destinations = destinations

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Added | FountainError]:
        extend_one = partial(_extend_set, self.more, self.destinations)
        return executor.map_sets(extend_one, found.packet_sets, found.places)


def _extend_set(
    more: int, dest: Sequence[str], stored: PacketSet, places: SourcePlaces, context: Context
) -> Added:
    chunks = diagnosis.require_chunks(stored, "extend")
    metadata = load_metadata(chunks, context)
    before = regenerate.describe(chunks, metadata, context)
    indices = _new_indices(metadata.display_name, before, more)
    m = before.counts[-1] + more
    after = before._replace(counts=(*before.counts, m))
    placer = ChunkPlacer(metadata, single_chunk_files(chunks, metadata), places, dest, context)
    outputs = [placer.output(index) for index in indices]

    def check(result: ReadResult) -> None:
        warn_about_damage(chunks, result, context)
        regenerate.require_whole(chunks, places, result)

    reader = SetReader(chunks, context, place_of=places.place_of)
    encode = regenerate.ordinary_blocks(after, indices)
    result = regenerate.regenerate_chunks(reader, metadata, after, outputs, encode, check)
    return Added(
        **result.metadata._replace(m=m).report_fields(),
        paths=chunks.paths,
        rank=after.shape.code.k,
        written=[output.path for output in outputs],
    )


def _new_indices(name: str, description: Description, more: int) -> range:
    """Return the indices of the new chunks. Raises UsageError if the set cannot take so many."""
    code = description.shape.code
    if not code.extendable:
        raise UsageError(
            "{name}: the rows of the {code} code depend on m, so it cannot be extended; "
            "decode it and encode it with {option}",
            name=name,
            code=code.name,
            option=Option("m", description.counts[-1] + more),
        )
    if len(description.counts) == MAX_EXTENSIONS:
        raise UsageError(f"{name} has been extended {MAX_EXTENSIONS - 1} times, which is the limit")
    unused = regenerate.unused_indices(description)
    if more > len(unused):
        if unused:
            advice = Message("the nearest is {option}", option=Option("m", len(unused)))
        else:
            advice = Message("{command} can add other chunks", command=Command("recode"))
        raise UsageError(
            "{name} has room for {room:,} more chunks; {advice}",
            name=name,
            room=len(unused),
            advice=advice,
        )
    return unused[:more]
