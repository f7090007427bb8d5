"""Moves, adds and copies the chunks of an intact set until any N places may be lost.

Everything new is written before anything is removed. So at each moment the places hold all that
they held at the start, or all that they will hold at the end.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import StorageError, UsageError
from fountain.format.description import Description, Promise, is_recoded
from fountain.messages import Option
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet
from fountain.sets.writing.chunk_copier import copy_chunk
from fountain.sets.writing.chunk_placer import new_output, usable_listing
from fountain.sets.writing.chunk_writer import ChunkOutput
from fountain.sets.writing.commit_lock import commit_lock, has_file, require_unchanged
from fountain.sets.writing.distinct_places import named_places
from fountain.sets.writing.markers import move_marker, remove_marker
from fountain.sets.writing.overwrite import remove_files
from fountain.sets.writing.placement import rotated, warn_if_absent
from fountain.sets.writing.regenerate import add_chunks, describe, unused_indices, with_new_chunks
from fountain.sets.writing.survival_plan import PlaceChunks, plan_survival
from fountain.storage.places import Place
from fountain.storage.sources import Source, reading
from fountain.text import counted, show

_LONGEST_MARKER = 1 << 20


class ChunkFile(NamedTuple):
    """An intact chunk, and the file that holds it."""

    chunk: int
    place: str
    """The place that it counts towards. Its folder may lie further inside."""
    folder: Place
    name: str
    is_alone: bool
    """Whether the file holds nothing else."""
    promise: Promise
    source: Source | None = None
    """The file as it was when it was checked. None for one that this command wrote."""

    @property
    def path(self) -> str:
        return self.source.path if self.source else self.folder.join(self.name)

    def open(self) -> Source:
        """Return the file as a source."""
        with reading(self.path):
            return self.source or self.folder.source(self.name)


class Spread(NamedTuple):
    """What spreading a set did, or would do."""

    files: list[ChunkFile]
    """The intact chunks afterwards."""
    written: list[str]
    removed: list[str]
    added: int
    """How many repair chunks the set has gained."""


class _Changes(NamedTuple):
    additions: list[ChunkOutput]
    """New repair chunks, in ascending order."""
    copies: list[tuple[ChunkFile, ChunkOutput]]
    removals: list[ChunkFile]


def spread_for_survival(
    chunks: ChunkSet,
    metadata: SetMetadata,
    repaired: Sequence[ChunkOutput],
    files: Sequence[ChunkFile],
    survive: int | None,
    places: SourcePlaces,
    dest: Sequence[str],
    dry_run: bool,
    context: Context,
) -> Spread:
    """Make a set survive the loss of so many places, and remember that.

    `files` are its intact chunks, including those that were just `repaired`. Without `survive` it
    is the number that the set remembers, and the set stays as it is where that cannot be reached.
    """
    promise = chunks.promise.changed_to(survive)
    unchanged = Spread(list(files), [], [], 0)
    named = named_places(places, dest)
    folders = {path: named[path] for path in rotated(list(named), chunks.id)}
    outside = [f for f in files if f.place not in folders and f.place not in places.unreadable]
    # A place that is down may come back, and growing the set for its sake would be for good.
    if survive is None and (outside or places.unreadable or len(folders) <= promise.survive):
        return unchanged
    if outside:
        raise UsageError(
            "{path} is in none of the folders that were named; {option} counts only those",
            path=show(outside[0].path),
            option=Option("survive"),
        )
    files = [file for file in files if file.place in folders]
    described = describe(chunks, metadata, context)
    marked = [place for place in folders.values() if has_file(place, move_marker(chunks.id))]
    leftovers = _leftovers(files, marked, chunks.id)
    # A full place, too, is done without only on request.
    sizes = (file.source.size for file in files if file.source and file.is_alone)
    size = 0 if survive is None else max(sizes, default=0)
    changes = _plan(described, metadata, files, leftovers, folders, promise.survive, size, places)
    if changes is None:
        if survive is None:
            return unchanged
        raise StorageError(
            f"{metadata.display_name}: no way was found to spread its chunks over the writable "
            f"places so that {counted(survive, 'place')} may be lost"
        )

    outputs = [*changes.additions, *(output for _, output in changes.copies)]
    outputs.sort(key=lambda output: output.chunk)
    for folder in dict.fromkeys(output.place for output in outputs):
        if folder.path not in dest:
            warn_if_absent(folder, context)
    leaving = {file.path for file in changes.removals}
    staying = [file for file in files if file.path not in leaving]
    new = [ChunkFile(o.chunk, o.place.path, o.place, o.name, True, promise) for o in outputs]
    outdated = _to_carry_promise([*staying, *new], promise)
    if promise != chunks.promise and not (new or outdated):
        raise StorageError(f"{metadata.display_name}: none of its chunks can be written to")

    if not dry_run:
        if changes.additions:
            counts = (*described.counts, described.counts[-1] + len(changes.additions))
            current, extended = with_new_chunks(chunks, repaired), described._replace(counts=counts)
            add_chunks(current, extended, changes.additions, promise, places, context)
        marked += _write_markers(changes.removals, folders, chunks.id, context)
        copies = [copy_chunk(file.open(), to, promise, context) for file, to in changes.copies]
        _remove_originals(changes.removals, staying, copies, list(folders.values()), context)
        remove_marker(move_marker(chunks.id), marked)
        for file in outdated:
            original = file.open()
            output = ChunkOutput(file.chunk, file.folder, file.name, original)
            copy_chunk(original, output, promise, context)
            if context.sync:
                file.folder.sync()
    written = [file.path for file in (*new, *outdated)]
    removed = [file.path for file in changes.removals]
    return Spread(staying + new, written, removed, len(changes.additions))


def _to_carry_promise(files: Sequence[ChunkFile], promise: Promise) -> list[ChunkFile]:
    """Return a chunk to write again in each place where none carries the promise yet."""
    done = {file.place for file in files if file.promise == promise}
    chosen: dict[str, ChunkFile] = {}
    for file in sorted(files, key=lambda file: file.chunk):
        if file.place not in done and _is_removable(file):
            chosen.setdefault(file.place, file)
    return list(chosen.values())


def _leftovers(files: Sequence[ChunkFile], marked: Sequence[Place], set_id: int) -> list[ChunkFile]:
    """Return the originals that a killed command had copied to another place but not removed."""
    holders: dict[int, set[str]] = defaultdict(set)
    for file in files:
        holders[file.chunk].add(file.place)
    leftovers = []
    for place in marked:
        for chunk in _read_marker(place, set_id):
            here = [file for file in files if (file.chunk, file.place) == (chunk, place.path)]
            if here and all(file.is_alone for file in here) and holders[chunk] - {place.path}:
                holders[chunk].remove(place.path)
                leftovers += here
    return leftovers


def _read_marker(place: Place, set_id: int) -> set[int]:
    with suppress(OSError, ValueError), closing(place.source(move_marker(set_id))) as marker:
        return set(map(int, bytes(marker.read(0, _LONGEST_MARKER)).split()))
    return set()


def _write_markers(
    removals: Sequence[ChunkFile], folders: Mapping[str, Place], set_id: int, context: Context
) -> list[Place]:
    """List in each place the chunks that are to leave it. Return those places."""
    leaving: dict[str, list[int]] = defaultdict(list)
    for file in removals:
        leaving[file.place].append(file.chunk)
    for path, numbers in leaving.items():
        text = "".join(f"{number}\n" for number in numbers).encode()
        # Moving chunks away is also how room is made, so a full disk must not prevent it.
        with suppress(StorageError):
            place, name = folders[path], move_marker(set_id)
            with place.create(name, 0o600, context.sync, len(text)) as marker:
                marker.write([text])
                marker.commit(replace=has_file(place, name))
    return [folders[path] for path in leaving]


def _plan(
    described: Description,
    metadata: SetMetadata,
    files: Sequence[ChunkFile],
    leftovers: Sequence[ChunkFile],
    folders: Mapping[str, Place],
    survive: int,
    chunk_size: int,
    places: SourcePlaces,
) -> _Changes | None:
    """Return the files to write and to remove, or None. Recoded chunks neither count nor move.

    If the others suffice, nothing goes to a place that lacks room for its new chunks.
    """
    held: dict[str, dict[int, list[ChunkFile]]] = {path: defaultdict(list) for path in folders}
    originals: dict[int, ChunkFile] = {}
    for file in files:
        if not is_recoded(file.chunk):
            held[file.place][file.chunk].append(file)
            if file.is_alone:
                originals.setdefault(file.chunk, file)
    left_over = {(file.place, file.chunk) for file in leftovers}

    holdings = []
    for path, by_chunk in held.items():
        counted_chunks = [chunk for chunk in by_chunk if (path, chunk) not in left_over]
        movable = [chunk for chunk in counted_chunks if all(map(_is_removable, by_chunk[chunk]))]
        holdings.append(PlaceChunks(counted_chunks, movable, _can_take_chunks(folders[path])))
    unused = unused_indices(described)
    plan = None
    while found := plan_survival(described.shape.code, holdings, survive, unused, originals.keys()):
        plan = found
        shares = enumerate(zip(folders.values(), plan.gains, strict=True))
        full = [at for at, (place, new) in shares if not place.has_room(len(new) * chunk_size)]
        if not full:
            break
        for at in full:
            holdings[at] = holdings[at]._replace(writable=False)
    if plan is None:
        return None

    changes = _Changes([], [], [])
    for (path, by_chunk), gains, losses in zip(held.items(), plan.gains, plan.losses, strict=True):
        for chunk in gains:
            if (path, chunk) in left_over:
                left_over.remove((path, chunk))
                continue
            output = new_output(usable_listing(places, folders[path]), metadata, chunk)
            if chunk in unused:
                changes.additions.append(output)
            else:
                changes.copies.append((originals[chunk], output))
        for chunk in losses:
            changes.removals.extend(by_chunk[chunk])
    changes.removals.extend(file for file in leftovers if (file.place, file.chunk) in left_over)
    changes.additions.sort(key=lambda output: output.chunk)
    return changes


def _is_removable(file: ChunkFile) -> bool:
    return file.is_alone and _can_take_chunks(file.folder)


def _can_take_chunks(place: Place) -> bool:
    """Return True for a writable place, or a local one that has yet to be made."""
    return place.writable() or not (place.remote or place.is_folder())


def _remove_originals(
    removals: Sequence[ChunkFile],
    staying: Sequence[ChunkFile],
    copies: Sequence[Source],
    folders: Sequence[Place],
    context: Context,
) -> None:
    """Make the copies durable, check that the set is still as planned, and remove the originals."""
    if context.sync and (copies or removals):
        for folder in folders:
            if folder.writable():
                folder.sync()
    if not removals:
        return
    with commit_lock(folders, context):
        originals = [file.open() for file in removals]
        require_unchanged([*originals, *copies, *(file.open() for file in staying)])
        remove_files(originals, context)
