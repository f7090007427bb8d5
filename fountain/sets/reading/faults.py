"""Words what a pass over a set met: warnings about its sources, and why its file is lost."""

import os

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError
from fountain.messages import Message, join
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.naming import stem, stem_of
from fountain.sets.reading.file_reader import ReadResult
from fountain.text import reason, show

_CAUSES_NAMED = 3


def unsupported_error(stored: PacketSet, metadata: SetMetadata) -> FountainError | None:
    """Return the error for a set that has packets which this release cannot use, if it has any."""
    if stored.unsupported is None:
        return None
    return type(stored.unsupported)(f"{metadata.display_name}: {stored.unsupported}")


def loss_error(
    stored: PacketSet,
    result: ReadResult,
    places: SourcePlaces | None = None,
    advice: Message | None = None,
) -> FountainError:
    """Return the error for a set whose file did not come out whole.

    It is a NotEnoughDataError only if all that was named could be read, and was too little.
    """
    if error := unsupported_error(stored, result.metadata):
        return error
    name = result.metadata.display_name
    cause = result.file.cause_of_loss(isinstance(stored, StreamSet))
    if unread := _unread_that_might_suffice(stored, result, places):
        if len(unread) > _CAUSES_NAMED:
            unread[_CAUSES_NAMED:] = [f"and {len(unread) - _CAUSES_NAMED:,} more"]
        summary = f"{name}: it may not be lost, but in what could be read: {cause}"
        return StorageError("\n".join([*unread, summary]))
    text: str = f"{name}: {cause}"
    if holes := result.file.describe_holes():
        text += f"\nmissing bytes: {holes}"
    if isinstance(stored, ChunkSet) and stored.promise.survive and _has_too_few(stored, result):
        text += "\nit was spread over several places; were they all named?"
    lost = NotEnoughDataError(join("\n", [text, advice]) if advice else text)
    lost.holes = result.file.holes
    return lost


def _has_too_few(chunks: ChunkSet, result: ReadResult) -> bool:
    """Return True if the chunks that were found would not suffice even without damage."""
    return result.metadata.code is not None and len(chunks.chunks) < result.metadata.code.k


def _unread_that_might_suffice(
    stored: PacketSet, result: ReadResult, places: SourcePlaces | None
) -> list[str]:
    """Return a message for each thing that could not be read, unless all together are too few."""
    own = {}
    for source, error in result.unreadable:
        where = getattr(error, "place", None) or source.path
        own[source.path] = f"cannot read {show(where)}: {reason(error)}"
    for source in stored.sources:
        if source.unreadable:
            own.setdefault(source.path, f"{show(source.path)} has sectors that cannot be read")
    of_unknown_size = list(places.unreadable.values()) if places else []
    its_stem = stem(result.metadata.name) if result.metadata.label else None
    for path, message in places.unread_files.items() if places else ():
        file_stem = stem_of(os.path.basename(path))
        if file_stem is None:
            of_unknown_size.append(message)
        elif its_stem in (None, file_stem):
            own[path] = message
    needed = -(result.file.margin or 0)
    one_chunk_each = all(path.endswith(".chunk") for path in own)
    if not of_unknown_size and one_chunk_each and len(own) < needed:
        return []
    return list(dict.fromkeys([*of_unknown_size, *own.values()]))


def warn_about_damage(stored: PacketSet, result: ReadResult, context: Context) -> None:
    """Warn of each source that was seen to be damaged, or to repeat another."""
    damaged = stored.damaged_sources | {source for source, _ in result.damaged}
    damaged.difference_update(source for source, _ in result.unreadable)
    copies = stored.copies if isinstance(stored, ChunkSet) else []
    if isinstance(stored, ChunkSet):
        damaged.update(copy.source for copy in copies if not stored.is_complete(copy))
    wrong = result.wrong_sources
    for source in stored.sources:
        if source.unreachable:
            continue  # its place has been named
        if source.unreadable:
            context.warn(f"{show(source.path)} has sectors that cannot be read")
        elif source in damaged:
            context.warn(f"{show(source.path)} is damaged or truncated")
        elif source in wrong:
            context.warn(f"{show(source.path)} is damaged: it has wrong data under valid CRCs")
    first_path: dict[int, str] = {}
    for copy in sorted(copies, key=lambda copy: len(copy.source.path)):
        if copy.source in damaged or copy.source in wrong:
            continue
        first = first_path.setdefault(copy.chunk, copy.source.path)
        if first != copy.source.path:
            context.warn(f"{show(copy.source.path)} duplicates {show(first)}")
