"""Writes one set's file as its stripes are solved, and commits it only if it is right."""

import os
from collections.abc import Callable
from typing import NamedTuple

import xxhash

from fountain.arguments import path_of
from fountain.context import Context
from fountain.engine.file_assembler import FileAssembler, FilePart
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.errors import OutputExistsError, StorageError, UsageError
from fountain.format.record import Label
from fountain.messages import Message, Option
from fountain.reports import Decoded
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.faults import loss_error, warn_about_damage
from fountain.sets.reading.file_reader import ReadResult, read_parts
from fountain.sets.reading.set_reader import SetReader
from fountain.storage.names import NAME_MAX, fit_name
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.storage.places import Folder, is_url
from fountain.storage.sources import FileSource, reading
from fountain.storage.targets import ExistingTarget, FileTarget, PipeTarget, Target, taken
from fountain.text import show

WrapTarget = Callable[[SetMetadata, str, Callable[[], Target]], Target]
"""Given a set, its output's path and a way to open that as a file, returns what to write to."""

_OUTPUT = Option("output")


class FallbackPipe(NamedTuple):
    """As an output: the current folder, but this pipe for a set that has no name."""

    pipe: Pipe


class Destination(NamedTuple):
    """Where restored files go."""

    output: str | Pipe | None = None
    unnamed: Pipe | None = None
    """Takes a set that has no name, when `output` is None."""
    force: bool = False
    partial: bool = False
    wrap: WrapTarget | None = None
    default_folder: str = ""
    """Takes the files when `output` is None."""

    @classmethod
    def of(cls, output: object, force: bool, partial: bool) -> "Destination":
        """Return the destination for a verb's `output` argument, with a named pipe opened."""
        if isinstance(output, FallbackPipe):
            return cls(None, output.pipe, force, partial)
        if output is None or isinstance(output, Pipe):
            return cls(output, None, force, partial)
        if hasattr(output, "write"):
            return cls(Pipe(output, argument="output"), None, force, partial)  # type: ignore[arg-type]
        path = path_of(output, "output")
        if is_url(path) or not path:
            raise UsageError(
                "{option} takes a local file or folder; use a pipe to send the file elsewhere",
                option=_OUTPUT,
            )
        return cls(open_pipe(path, "wb") if is_pipe(path) else path, None, force, partial)

    @property
    def folder(self) -> str | None:
        """The folder in which files get their stored names, or None for a single output."""
        output = self.output
        if isinstance(output, str) and (output.endswith("/") or os.path.isdir(output)):
            return output
        return self.default_folder if output is None else None

    def resolve(self, metadata: SetMetadata) -> str | Pipe:
        """Return where one set's file goes."""
        folder = self.folder
        if folder is None:
            assert self.output is not None
            return self.output
        if self.output is None and metadata.label is not None and not metadata.name:
            if self.unnamed is None:
                raise UsageError(
                    "{name} has no name; say where it goes with {option}",
                    name=metadata.display_name,
                    option=_OUTPUT,
                )
            return self.unnamed
        name = metadata.name or metadata.hex_id.encode()
        if name in (b".", b"..") or b"/" in name or b"\0" in name:
            raise StorageError(
                "the stored name {name} is not a file name; give one with {option}",
                name=show(name),
                option=_OUTPUT,
            )
        return os.path.join(folder, os.fsdecode(name))


class OutputWriter:
    """Takes a file's parts in order, and then `finish` commits it. A context manager."""

    def __init__(
        self, stored: PacketSet, metadata: SetMetadata, destination: Destination, context: Context
    ) -> None:
        self._stored = stored
        self._metadata = metadata
        self._destination = destination
        self._context = context
        self._target: Target | None = None
        self._file: Target | None = None
        self._whole_path: str | None = None
        """What a partial file is named if it comes out whole after all."""
        if metadata.label is not None or destination.folder is None:
            self._open()

    def __enter__(self) -> "OutputWriter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._target is not None:
            self._target.close()

    def new_assembler(self) -> FileAssembler:
        """Return the assembler whose parts this writer takes."""
        metadata = self._metadata
        return FileAssembler(metadata.size, metadata.full_shape, partial=self._destination.partial)

    def write(self, stripe: StripeCandidates, parts: list[FilePart]) -> None:
        """Write a stripe's parts. Its record names the file, if nothing has so far."""
        if self._target is None:
            self._metadata = self._metadata.with_record(stripe.record)
        for offset, data in parts:
            self._open().write(offset, data)

    def _open(self) -> Target:
        if self._target is None:
            where = self._destination.resolve(self._metadata)
            wrap = self._destination.wrap
            if isinstance(where, Pipe):
                self._target = PipeTarget(where)
            elif wrap is None:
                self._target = self._open_file(where)
            else:
                self._target = wrap(self._metadata, where, lambda: self._open_file(where))
        return self._target

    def _open_file(self, path: str) -> Target:
        destination = self._destination
        folder, name = os.path.split(path)
        if len(os.fsencode(name)) > NAME_MAX:
            raise StorageError(
                "{path} is too long for a file name; give one with {option}",
                path=show(path),
                option=_OUTPUT,
            )
        if destination.folder is not None:
            Folder(destination.folder).prepare(self._context.sync)
            if destination.partial:
                self._whole_path = path
                path = os.path.join(folder, fit_name(name, ".partial"))
        if destination.partial and not destination.force and os.path.lexists(path):
            raise taken(path)
        self._file = open_file_target(path, self._stored, destination.force, self._context.sync)
        return self._file

    def finish(
        self, result: ReadResult, places: SourcePlaces | None = None, advice: Message | None = None
    ) -> Decoded:
        """Commit the file and return its report. Raises, with a report, unless it is whole."""
        self._metadata = metadata = result.metadata
        warn_about_damage(self._stored, result, self._context)
        fields = {**metadata.report_fields(), "paths": self._stored.paths, "rank": result.file.rank}
        if not result.file.lost:
            output = self._commit_whole()
            already_there = isinstance(self._file, ExistingTarget)
            return Decoded(**fields, output=output, already_there=already_there)
        output = self._commit_part() if self._destination.partial else None
        if advice is None and result.file.any_data and not self._destination.partial:
            advice = Message("{option} writes whatever is left", option=Option("partial", True))
        error = loss_error(self._stored, result, places, advice)
        error.results = [Decoded(**fields, output=output, holes=result.file.holes)]
        raise error

    def _commit_whole(self) -> str | None:
        target = self._open()
        whole_path = self._whole_path
        if isinstance(self._file, FileTarget) and whole_path and not os.path.lexists(whole_path):
            self._file.draft.path = whole_path
        return target.commit(self._metadata.label or Label())

    def _commit_part(self) -> str | None:
        target = self._target
        if target is None or not target.position:
            return None
        if isinstance(self._file, FileTarget) and self._is_whole_file(self._file.draft.path):
            path = show(self._file.draft.path)
            raise OutputExistsError(f"{path} is the whole file, and is not replaced by a part")
        target.write(max(self._metadata.size or 0, target.position), memoryview(b""))
        return target.commit(Label(mode=(self._metadata.label or Label()).mode))

    def _is_whole_file(self, path: str) -> bool:
        """Return True if the file at a path has the set's size and digest."""
        size, digest = self._metadata.size_and_digest
        if not os.path.isfile(path) or os.path.getsize(path) != size:
            return False
        hasher = xxhash.xxh3_128()
        with reading(path), open(path, "rb") as file:
            while data := file.read(1 << 20):
                hasher.update(data)
        return hasher.digest() == digest


def open_file_target(path: str, stored: PacketSet, force: bool, sync: bool) -> Target:
    """Return a target that makes a file, or that only compares one unless `force` replaces it."""
    if not os.path.lexists(path):
        return FileTarget(path, False, sync)
    if not force:
        return ExistingTarget(path)
    if os.path.isfile(path):
        identity = FileSource(path).identity
        if any(source.identity == identity for source in stored.sources):
            raise StorageError(f"{show(path)} is one of the sources, and is not replaced")
    elif not os.path.islink(path):
        raise StorageError(f"{show(path)} is not an ordinary file, and is not replaced")
    return FileTarget(path, True, sync)


def restore_file(
    stored: PacketSet,
    metadata: SetMetadata,
    destination: Destination,
    places: SourcePlaces,
    context: Context,
    advise: Callable[[], Message | None] | None = None,
) -> Decoded:
    """Restore a set's file from storage. `advise` gives advice for the error if it is lost."""
    with OutputWriter(stored, metadata, destination, context) as writer:
        reader = SetReader(stored, context, place_of=places.place_of)
        result = read_parts(reader, metadata, writer.write, writer.new_assembler())
        advice = advise() if advise and result.file.lost else None
        return writer.finish(result, places, advice)
