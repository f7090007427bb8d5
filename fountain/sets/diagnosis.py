"""Explains sources that gave no set, or not the one that the user must have meant."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError, UsageError
from fountain.messages import Command
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.chunk_copy import first_packet
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_args import SourceArgs, paths_of
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, RepairFileSet, StoredSet
from fountain.sets.naming import stem, stem_of
from fountain.storage.places import OUR_SUFFIXES, READER_NAME, Folder, home_of, is_url, open_place
from fountain.storage.sources import Source
from fountain.text import amount, counted, moment, show

SETS_LISTED = 20
_FILES_NAMED = 10
_SOURCES_NAMED = 3
_COMPRESSED = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".lz4", ".zip", ".7z", ".rar")
_PAR2_MAGIC = b"PAR2\0PKT"


def list_sets(
    sets: Sequence[StoredSet | PacketSet], metadata: Mapping[PacketSet, SetMetadata]
) -> str:
    """Return the first few sets, a line each."""
    lines = []
    for stored in sets[:SETS_LISTED]:
        if isinstance(stored, RepairFileSet):
            facts = [show(stored.paths[0]), "a repair file"]
        else:
            known = metadata.get(stored) or stored.metadata()
            facts = [
                show(known.name) if known.name else "(no name)",
                "size unknown" if known.size is None else amount(known.size),
                moment(known.label.mtime_ns if known.label else None),
                counted(len(stored.chunks), "chunk")
                if isinstance(stored, ChunkSet)
                else "a stream",
            ]
        lines.append("  ".join(["", stored.hex_id, *facts]))
    if len(sets) > SETS_LISTED:
        lines.append(f"  and {len(sets) - SETS_LISTED:,} more")
    return "\n".join(lines)


def sources_without_sets(
    sources: SourceArgs, sets: Sequence[StoredSet], places: SourcePlaces
) -> list[str]:
    """Return the sources, as they were named, that could be read and hold none of the sets."""
    if len(sources) == 1 and sets:
        return []
    used = set(places.unreadable) | places.repeated
    for stored in sets:
        for source in stored.sources:
            used.add(source.path)
            used.add(places.place_of(source))
    paths = (source for source in sources if isinstance(source, str))
    return [path for path in paths if path not in used and open_place(path).path not in used]


def warn_about_unused(
    catalog: Catalog, sets: Sequence[StoredSet], without_sets: Sequence[str], context: Context
) -> None:
    """Warn of the files and folders in which nothing was found."""
    files = [s for s in catalog.unrecognized if os.path.basename(s.path) != READER_NAME]
    files.sort(key=lambda source: not source.path.endswith(OUR_SUFFIXES))
    if any(isinstance(stored, RepairFileSet) for stored in sets):
        # Other files are those that it protects, or are searched for its blocks.
        files = [source for source in files if source.path.endswith(OUR_SUFFIXES)]
    else:
        named_files = {source.path for source in files}
        empty = [path for path in without_sets if path not in named_files]
        for path in empty[:_FILES_NAMED]:
            context.warn(f"{show(path)} holds no chunks")
    for source in files[:_FILES_NAMED]:
        if source.read_error is not None:
            context.cannot_read(source.path, source.read_error)
        else:
            kind = "repair file" if source.path.endswith(".repair") else "chunk"
            context.warn(f"{show(source.path)} is not a {kind}; ignored")
    if len(files) > _FILES_NAMED:
        context.warn(f"{counted(len(files) - _FILES_NAMED, 'more file')} with no packets ignored")


def sets_known_only_by_name(
    catalog: Catalog, sets: Sequence[StoredSet], places: SourcePlaces, sources: SourceArgs
) -> list[FountainError]:
    """Return an error for each set whose files, going by their names, are all empty or unread."""
    if not catalog.unrecognized and not places.unread_files:
        return []
    known_stems: set[str | None] = {None}
    for stored in sets:
        known_stems.update(stem_of(home_of(source)[1]) for source in stored.sources)
        if isinstance(stored, PacketSet) and stored.metadata().label:
            known_stems.add(stem(stored.metadata().name))
    errors: list[FountainError] = []
    for path, message in places.unread_files.items():
        its_stem = stem_of(os.path.basename(path))
        if its_stem not in known_stems or path.endswith((".repair", ".stream")) or _is_folder(path):
            known_stems.add(its_stem)
            errors.append(StorageError(f"{message}; what it holds was not checked"))
    return errors + _destroyed_sets(catalog.unrecognized, known_stems, set(paths_of(sources)))


def _is_folder(path: str) -> bool:
    return not is_url(path) and os.path.isdir(path)


def _destroyed_sets(
    files: Sequence[Source], known_stems: set[str | None], named: set[str]
) -> list[FountainError]:
    groups: list[list[Source]] = []
    chunks_by_stem: dict[str | None, list[Source]] = defaultdict(list)
    for source in files:
        path = source.path
        its_stem = stem_of(home_of(source)[1])
        has_tree = path.endswith(".repair") and os.path.lexists(path.removesuffix(".repair"))
        if its_stem not in known_stems:
            chunks_by_stem[its_stem].append(source)
        elif has_tree or (path in named and path.endswith((".repair", ".stream"))):
            groups.append([source])
    groups += [group for group in chunks_by_stem.values() if len(group) > 1]
    errors: list[FountainError] = []
    for group in groups:
        what = show(group[0].path)
        if len(group) > 1:
            what += f" or {len(group) - 1:,} more like it"
        if any(source.unreadable for source in group):
            errors.append(StorageError(f"cannot read one packet of {what}: it has bad sectors"))
        else:
            errors.append(NotEnoughDataError(f"not one packet is left in {what}"))
    return errors


def unread_error(places: SourcePlaces, problem: str) -> StorageError | None:
    """Return the error for a search that failed while some files could not be read, if any."""
    unread = [*places.unreadable.values(), *places.unread_files.values()]
    if not unread:
        return None
    return StorageError("\n".join([*unread[:_SOURCES_NAMED], f"in what could be read, {problem}"]))


def nothing_found(
    catalog: Catalog,
    places: SourcePlaces,
    sources: SourceArgs,
    errors: Sequence[FountainError],
) -> FountainError:
    """Return the error for sources that hold no set, with the likely reason."""
    paths = paths_of(sources)
    if errors:
        return max(errors, key=lambda error: error.exit_code)
    problem = f"no chunks were found in {', '.join(map(show, paths[:_SOURCES_NAMED]))}"
    if len(paths) > _SOURCES_NAMED:
        problem += f" and {len(paths) - _SOURCES_NAMED:,} more"
    files = catalog.unrecognized
    if par2 := next(filter(_is_par2, files), None):
        problem += f"\n{show(par2.path)} is a PAR2 file, which fountain does not read: use par2"
    elif any(source.path.lower().endswith(_COMPRESSED) for source in files):
        problem += "\ncompressed files cannot be searched; unpack them first"
    return unread_error(places, problem) or NotEnoughDataError(problem)


def _is_par2(source: Source) -> bool:
    if not source.path.lower().endswith(".par2"):
        return False
    with suppress(OSError), closing(source):
        return source.read(0, len(_PAR2_MAGIC)) == _PAR2_MAGIC
    return False


def folder_with_more_chunks(stored: PacketSet, sources: SourceArgs) -> str | None:
    """Return a folder that has more of a set's chunks beside the files that were named, if any."""
    paths = set(stored.paths)
    named = [os.path.split(path) for path in paths.intersection(sources) if not is_url(path)]
    stems = {stem_of(name) for _, name in named}
    for folder in map(Folder, sorted({folder for folder, _ in named})):
        with suppress(OSError):
            for name in folder.names():
                is_candidate = stem_of(name) in stems and folder.join(name) not in paths
                if is_candidate and _starts_with_set(folder, name, stored.id):
                    return os.path.join(folder.path or ".", "")
    return None


def _starts_with_set(folder: Folder, name: str, set_id: int) -> bool:
    with suppress(OSError), closing(folder.source(name)) as source:
        first = first_packet(source)
        return first is not None and first.header.set_id == set_id
    return False


def warn_about_unnamed_chunks(
    sets: Sequence[StoredSet], sources: SourceArgs, context: Context
) -> None:
    """Warn if some of one set's files were named, and a count of its chunks would miss the rest."""
    if len(sets) != 1 or not isinstance(sets[0], ChunkSet):
        return
    if folder := folder_with_more_chunks(sets[0], sources):
        name = sets[0].metadata().display_name
        context.warn(f"more chunks of {name} lie in {show(folder)}; name the folder")


def require_chunks(stored: PacketSet, verb: str) -> ChunkSet:
    """Return the set if it is one of chunks. Raises UsageError for a stream."""
    if isinstance(stored, ChunkSet):
        return stored
    raise not_chunks(stored, verb)


def not_chunks(stored: PacketSet | RepairFileSet, verb: str) -> UsageError:
    """Return the error of a verb that adds chunks, for a stream or a repair file."""
    if isinstance(stored, RepairFileSet):
        return UsageError(
            "`{verb}` is for chunks; give a repair file more with {command}",
            verb=verb,
            command=Command("protect", "PATH", update=True, redundancy="N"),
        )
    return UsageError(
        "{name} is a stream; top it up with {command}",
        name=show(stored.paths[0]),
        command=Command("recode", "SOURCE", dest="-"),
    )
