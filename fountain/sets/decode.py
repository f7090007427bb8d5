"""Restores chunk sets and streams from storage, each to an output of its own."""

import os
from collections.abc import Iterator, Sequence
from functools import partial

from fountain.context import Context
from fountain.errors import FountainError
from fountain.messages import Command, Message
from fountain.reports import Decoded
from fountain.sets import diagnosis
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_args import SourceArgs
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.output_plan import Alternatives, Claim, group_by_output
from fountain.sets.reading.file_reader import examine, read_parts
from fountain.sets.reading.output import Destination, OutputWriter
from fountain.sets.reading.set_reader import SetReader


def decode_sets(
    sets: Sequence[PacketSet],
    repair_files: Sequence[Claim],
    sources: SourceArgs,
    places: SourcePlaces,
    destination: Destination,
    executor: Executor,
) -> Iterator[Decoded | FountainError]:
    """Yield the report or error for each file. Raises UsageError if two would share an output."""
    named_sources = sources if len(sets) == 1 else ()
    if len(sets) + len(repair_files) > 1:
        destination = destination.shared()
    tasks = []
    groups, refusals = group_by_output(sets, repair_files, destination, executor)
    for alternatives in groups:
        its_sources = [source for stored, _ in alternatives for source in stored.sources]
        its_places = executor.places_for(places, its_sources)
        run = partial(_decode_first_whole, alternatives, its_places, named_sources, destination)
        tasks.append(Task(alternatives[0][1].display_name, run, run_again=run))
    yield from refusals
    yield from executor.map(tasks)


def _decode_first_whole(
    alternatives: Alternatives,
    places: SourcePlaces,
    named_sources: SourceArgs,
    destination: Destination,
    context: Context,
) -> Decoded:
    """Restore a file from the first of its sets that is whole, or else from the first."""
    stored, metadata = alternatives[0]
    output = destination.resolve(metadata) if destination.partial else None
    # A file that is already there is compared with a whole one, and never with a part.
    if len(alternatives) > 1 or (isinstance(output, str) and os.path.lexists(output)):
        quiet = Context.quiet(context.threads)
        for alternative in alternatives:
            if not examine(SetReader(alternative[0], quiet)).file.lost:
                stored, metadata = alternative
                destination = destination._replace(partial=False)
                break
    return decode_set(stored, metadata, destination, places, context, named_sources)


def decode_set(
    stored: PacketSet,
    metadata: SetMetadata,
    destination: Destination,
    places: SourcePlaces,
    context: Context,
    named_sources: SourceArgs = (),
) -> Decoded:
    """Restore one set's file or folder. `named_sources` are looked beside, if it is lost."""
    with OutputWriter(stored, metadata, destination, context) as writer:
        reader = SetReader(stored, context, place_of=places.place_of)
        result = read_parts(reader, metadata, writer.write, writer.new_assembler())
        advice = _advise_folder(stored, named_sources) if result.file.lost else None
        return writer.finish(result, places, advice)


def _advise_folder(stored: PacketSet, named_sources: SourceArgs) -> Message | None:
    """Return the command that may work, if the files named have more of the set beside them."""
    folder = diagnosis.folder_with_more_chunks(stored, named_sources)
    if folder is None:
        return None
    return Message(
        "more of its chunks lie beside it. Run {command}", command=Command("decode", folder)
    )
