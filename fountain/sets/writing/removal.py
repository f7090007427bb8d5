"""Removes a set from its places. Only files that hold nothing else are removed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice, zip_longest

from fountain.context import Context
from fountain.errors import InputChangedError, StorageError
from fountain.format.packet import OPTIONAL_KINDS, STREAM
from fountain.reports import Removed
from fountain.sets.finding.replaceable import single_chunk_files
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.naming import chunk_name
from fountain.sets.reading.file_reader import load_metadata
from fountain.sets.reading.health import ChunkStatus
from fountain.sets.writing.commit_lock import commit_lock, has_file, require_unchanged
from fountain.sets.writing.free_names import blank_file
from fountain.sets.writing.markers import commit_marker, move_marker, remove_marker
from fountain.sets.writing.overwrite import remove_files
from fountain.storage.places import Place, home_of
from fountain.storage.scanner import scan
from fountain.storage.sources import Source, reading
from fountain.text import show

_MISSING_NAMED = 1024


def remove_set(
    stored: PacketSet, places: SourcePlaces, context: Context, *, dry_run: bool = False
) -> Removed:
    """Remove a set of chunks or a stream, and report the files that went and those that stay."""
    metadata = load_metadata(stored, context, with_size=True)
    homes = (home_of(source)[0] for source in stored.sources if source.replaceable)
    folders = list({folder.path: folder for folder in homes}.values())
    missing: list[str] = []
    if isinstance(stored, ChunkSet):
        lacking = [chunk_name(metadata.name, c) for c in ChunkStatus(stored, metadata).missing()]
        blanks = list(_blank_chunks(lacking, folders, places))
        blank_names = {home_of(blank)[1] for blank in blanks}
        missing += islice((name for name in lacking if name not in blank_names), _MISSING_NAMED)
        removable = _in_rounds(single_chunk_files(stored, metadata))
        # These go first: a command that is killed and run again could not find them by themselves.
        removable[:0] = blanks
    else:
        removable = [source for source in stored.sources if _is_only_stream(source, stored.id)]
    gone = set(removable)

    if not dry_run:
        with commit_lock(folders, context):
            require_unchanged(removable)
            for name in (commit_marker(stored.id), move_marker(stored.id)):
                remove_marker(name, [folder for folder in folders if has_file(folder, name)])
            gone.difference_update(remove_files(removable, context))
        if context.sync:
            for folder in folders:
                folder.sync()
    return Removed(
        **metadata.report_fields(),
        paths=stored.paths,
        removed=sorted(source.path for source in gone),
        kept=sorted(source.path for source in stored.sources if source not in gone),
        missing=missing,
        dry_run=dry_run,
    )


def late_chunks(sets: Sequence[ChunkSet], places: SourcePlaces) -> Iterator[InputChangedError]:
    """Yield an error for each removed set that another command has given a chunk meanwhile."""
    now = SourcePlaces()  # its listings are made after the removal
    for stored in sets:
        metadata = stored.metadata()
        known = {source.path for source in stored.sources}
        homes = {home.path: home for home, _ in map(home_of, stored.sources)}
        for folder in (homes | places.folders).values():
            listing = now.listing(folder)
            names = [n for n in listing.named_like(metadata.name) if folder.join(n) not in known]
            if late := [name for name, set_id, _ in listing.heads(names) if set_id == stored.id]:
                yield InputChangedError(
                    f"another command wrote {show(folder.join(late[0]))} while "
                    f"{metadata.display_name} was being removed; remove it again"
                )
                break


def _in_rounds(files: Iterable[Source]) -> list[Source]:
    """Order files so that no folder loses its last one before the final round."""
    by_folder: dict[str, list[Source]] = {}
    for file in files:
        by_folder.setdefault(home_of(file)[0].path, []).append(file)
    rounds = reversed(list(zip_longest(*by_folder.values())))
    return [file for file in chain.from_iterable(rounds) if file is not None]


def refuse_absent_disks(sets: Sequence[PacketSet], places: SourcePlaces) -> None:
    """Raise a StorageError if a set lacks chunks, and a place looks like a bare mount point.

    What is left after a kill in the final round of `remove_set` is too little to count.
    """
    absent = [place for place in places.folders.values() if place.may_be_unmounted()]
    if not absent:
        return
    for stored in sets:
        if not isinstance(stored, ChunkSet) or len(stored.sources) < len(places.folders):
            continue
        if next(ChunkStatus(stored, stored.metadata()).missing(), None) is not None:
            raise StorageError(
                "nothing was removed: chunks are missing, and {path} looks like a mount point "
                "without its disk; mount it, or leave it out",
                path=show(absent[0].path),
            )


def _blank_chunks(
    names: Sequence[str], folders: list[Place], places: SourcePlaces
) -> Iterator[Source]:
    """Yield the files that have the names of a set's missing chunks, and hold nothing."""
    listings = [places.listing(folder) for folder in folders]
    for name in names:
        for listing in listings:
            if blank := blank_file(listing, name):
                yield blank


def _is_only_stream(source: Source, set_id: int) -> bool:
    """Return True if a file holds only packets of this stream, whole or damaged.

    Bytes between packets count as damage only if they have the size of whole packets.
    """
    if not source.replaceable:
        return False
    end = 0
    with reading(source.path), closing(source):
        for run in chain.from_iterable(scan(source.reader())):
            header = run.header
            is_ours = header.flags & STREAM or header.kind in OPTIONAL_KINDS
            if header.set_id != set_id or header.unsupported() or not is_ours:
                return False
            gap = run.offset - end
            if gap > 0 and (end == 0 or gap % header.size):
                return False
            end = run.end
    return end >= source.size
