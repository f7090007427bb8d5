"""The one policy on what a new set may replace, and the removal of what it has replaced."""

from collections.abc import Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING

from fountain.context import Context
from fountain.errors import InputChangedError, OutputExistsError
from fountain.format.description import Description
from fountain.messages import Option
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.naming import chunk_name, stem, stem_of
from fountain.sets.writing.chunk_writer import ChunkOutput
from fountain.sets.writing.commit_lock import has_file, require_unchanged
from fountain.sets.writing.markers import commit_marker, remove_marker
from fountain.sets.writing.request import EncodeRequest
from fountain.storage.inputs import Input
from fountain.storage.places import Place, for_all, home_of
from fountain.storage.sources import Source
from fountain.text import amount, moment, reason, show

if TYPE_CHECKING:
    from fountain.sets.writing.existing import OldChunks

_MOST_LOOKED_FOR = 256
_NAME = Option("name")
_FORCE = Option("force", True)


class ExistingSets:
    """The sets of chunks at a destination that have the name of a new set."""

    def __init__(
        self, listings: Sequence[FolderListing], name: bytes, request: EncodeRequest
    ) -> None:
        self._listings = listings
        self._name = name
        self._request = request
        self._force = request.options.force
        self._files = _files_with_name(listings, name, self._force)
        self.sets: list[OldChunks] = []
        self._unreadable: list[tuple[Source, OSError]] = []
        if self._files:
            from fountain.sets.writing.existing import find_old_chunks  # start-up time

            self.sets, self._unreadable = find_old_chunks(self._files, name)

    @property
    def survive(self) -> int:
        """The most places that one of the sets must be able to lose."""
        return max((old.chunks.promise.survive for old in self.sets), default=0)

    def current_copy(self) -> "OldChunks | None":
        """Return the only set of this name, if it holds the input and has all its chunks.

        While a place is down, enough chunks to decode will do.
        """
        if len(self.sets) != 1 or self._places_marking(old := self.sets[0]):
            return None
        is_down = any(listing.failure for listing in self._listings)
        is_there = old.looks_decodable() if is_down else old.chunks.has_every_chunk()
        return old if is_there and self._holds_input(old) else None

    def _holds_input(self, old: "OldChunks") -> bool:
        holds_input = self._request.holds_input
        return holds_input is not None and holds_input(old.chunks)

    def require_replaceable(self) -> None:
        """Raise OutputExistsError if something is in the way, and `force` was not given.

        What a killed `encode` left is not in the way. Nor is another attempt at the same set.
        """
        if self._force or not self._files:
            return
        for old in self.sets:
            if not self._places_marking(old) and not self._is_same_set(old):
                raise self._refusal(old)
        if self.sets:
            return
        for listing in self._listings:
            for file_name in listing.named_like(self._name):
                if stem_of(file_name) != stem(self._name):
                    continue
                raise OutputExistsError(
                    "{path} already exists; use {name}, or {force} to write beside it",
                    path=show(listing.place.join(file_name)),
                    name=_NAME,
                    force=_FORCE,
                )

    @property
    def places(self) -> list[Place]:
        """The places that have files with the name."""
        return list(self._files)

    @property
    def replaces_another(self) -> bool:
        """Whether the new set takes the place of a different one."""
        return not all(map(self._is_same_set, self.sets))

    def reusing_files(self, outputs: Sequence[ChunkOutput]) -> list[ChunkOutput]:
        """Return the outputs, changed to replace the files of another attempt at the same set."""
        reused = list(outputs)
        for old in filter(self._is_same_set, self.sets):
            for source, chunk in old.replaceable.items():
                name = home_of(source)[1]
                if chunk < len(reused) and reused[chunk].place.join(name) == source.path:
                    reused[chunk] = reused[chunk]._replace(name=name, replaces=source)
        return reused

    def check_replacement(self, new: Description) -> None:
        """Raise an error if the new set, now that it is known, must not replace the old ones."""
        for old in self.sets:
            said = old.metadata.description
            is_equal = said is not None and said._replace(label=new.label, counts=new.counts) == new
            if old.chunks.id == new.set_id and not is_equal:
                raise OutputExistsError(
                    "set {id} exists with other content or options; change {option}",
                    id=old.chunks.hex_id,
                    option=Option("set_id"),
                )
            may_decode = said is None or len(old.chunks.chunks) >= said.shape.code.k
            is_other_file = old.metadata.size_and_digest != (new.size, new.digest)
            # A folder's tar has its set's id in it, so two attempts differ in their digests.
            if not self._force and may_decode and is_other_file and not self._holds_input(old):
                raise self._refusal(old)

    def require_plausible(self, source: Input, size: int, context: Context) -> None:
        """Raise OutputExistsError if an input that has been read must not replace the old sets."""
        for old in self.sets:
            from fountain.sets.writing.existing import require_plausible  # start-up time

            require_plausible(source, size, old.chunks, old.metadata, context)

    def require_unchanged(self) -> None:
        """Raise InputChangedError if another command has changed the sets since they were found."""
        for old in self.sets:
            require_unchanged(old.chunks.sources)
            marked = self._places_marking(old)
            was_finished = not all(
                has_file(place, commit_marker(old.chunks.id)) for place in marked
            )
            if was_finished or self._has_gained_chunks(old):
                raise InputChangedError(
                    f"another command has just changed {show(self._name)}, so nothing was replaced"
                )

    def _has_gained_chunks(self, old: "OldChunks") -> bool:
        """Return True if a chunk that a set lacked has appeared under its usual name."""
        names = [chunk_name(self._name, chunk) for chunk in islice(old.missing(), _MOST_LOOKED_FOR)]
        known = set(old.chunks.paths)
        for listing in self._listings:
            new_names = [name for name in names if listing.place.join(name) not in known]
            if any(set_id == old.chunks.id for _, set_id, _ in listing.heads(new_names)):
                return True
        return False

    def remove(self, outputs: Sequence[ChunkOutput], context: Context) -> list[ChunkOutput]:
        """Remove the old sets, once the new one is whole. Return its chunks, under their new names.

        A chunk that had to take another name gets the usual one, where the place can rename.
        """
        for source, error in self._unreadable:
            context.alert(
                f"cannot read {show(source.path)}: {reason(error)}; "
                "it is kept, and may be a chunk of the old set"
            )
        if not self.sets:
            return list(outputs)
        written = {output.path for output in outputs}
        for old in self.sets:
            removable = old.replaceable
            sources = [source for source in old.chunks.sources if source.path not in written]
            for source in sources:
                if source not in removable:
                    path = show(source.path)
                    context.warn(f"{path} is not just a chunk of the old set; it is kept")
            remove_files([source for source in sources if source in removable], context)
            if old.chunks.id != self._request.set_id:
                remove_marker(commit_marker(old.chunks.id), self._places_marking(old))
        renamed = [self._with_usual_name(output) for output in outputs]
        if context.sync:
            places = [*self._files, *(output.place for output in outputs)]
            for place in dict.fromkeys(places):
                place.sync()
        return renamed

    def _with_usual_name(self, output: ChunkOutput) -> ChunkOutput:
        usual = chunk_name(self._name, output.chunk)
        if output.name != usual and output.place.rename(output.name, usual):
            return output._replace(name=usual)
        return output

    def _is_same_set(self, old: "OldChunks") -> bool:
        return self._request.is_retry and old.chunks.id == self._request.set_id

    def _places_marking(self, old: "OldChunks") -> list[Place]:
        """Return the places where a set was marked as unfinished when they were listed."""
        marker = commit_marker(old.chunks.id)
        return [listing.place for listing in self._listings if marker in listing.names]

    def _refusal(self, old: "OldChunks") -> OutputExistsError:
        folder = home_of(next(iter(old.chunks.sources)))[0].path or "."
        fields = {"folder": show(folder), "set": show(self._name), "name": _NAME, "force": _FORCE}
        if len(self.sets) > 1:
            from fountain.sets.writing.existing import list_old_sets

            return OutputExistsError(
                "{folder} already holds {count} sets named {set}; "
                "keep them with {name}, or replace them all with {force}:\n{sets}",
                count=len(self.sets),
                sets=list_old_sets(self.sets),
                **fields,
            )
        size = old.metadata.size
        return OutputExistsError(
            "{folder} already holds a set named {set} ({size}, {time})\n"
            "keep both with {name}, or replace it with {force}",
            size="size unknown" if size is None else amount(size),
            time=moment(old.metadata.label.mtime_ns if old.metadata.label else None),
            **fields,
        )


def _files_with_name(
    listings: Sequence[FolderListing], name: bytes, force: bool
) -> dict[Place, list[str]]:
    """Return the files in each place that may hold chunks of a set with this name."""
    files = {listing.place: list(listing.named_like(name)) for listing in listings}
    if force or any(files.values()):  # a refusal names all that `force` would remove
        for listing in listings:
            files[listing.place] += listing.renamed(name)
    return {place: names for place, names in files.items() if names}


def remove_files(sources: Sequence[Source], context: Context) -> list[Source]:
    """Remove files, and return those that were kept since they had changed after they were read."""
    changed: set[Source] = set()

    def remove(source: Source) -> None:
        if source.changed():
            changed.add(source)
        else:
            place, name = home_of(source)
            place.remove(name)

    for_all(remove, sources, any(source.remote for source in sources))
    kept = [source for source in sources if source in changed]
    for source in kept:
        context.warn(f"{show(source.path)} has changed meanwhile; it is kept")
    return kept


def refuse_used_id(listings: Sequence[FolderListing], set_id: int, name: bytes) -> None:
    """Raise an error if a set with another name has this id: the two could not be told apart."""
    for listing in listings:
        files = [*listing.other_files, *chain.from_iterable(listing.chunk_files.values())]
        for file, its_id, its_name in listing.heads(files):
            if its_id == set_id and its_name != name:
                raise OutputExistsError(
                    "{path} already has the id {id:016x}; use another {option}",
                    path=show(listing.place.join(file)),
                    id=set_id,
                    option=Option("set_id"),
                )
