"""Writes one set's file or folder as its stripes are solved, and commits it only if it is right."""

import os
from dataclasses import replace
from typing import NamedTuple

import xxhash

from fountain.arguments import path_of
from fountain.context import Context
from fountain.engine.file_assembler import FileAssembler, FilePart
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.errors import OutputExistsError, StorageError, UsageError
from fountain.folders.detecting import FolderDetector
from fountain.folders.output import (
    PARTIAL_SUFFIX,
    FolderOutput,
    RestoredFolder,
    names_folder,
    path_in,
    refusal_error,
)
from fountain.folders.restoring import FolderTarget
from fountain.format.record import Label
from fountain.messages import Message, Option
from fountain.reports import Decoded
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.faults import loss_error, warn_about_damage
from fountain.sets.reading.file_reader import ReadResult
from fountain.storage import system
from fountain.storage.names import NAME_MAX, fit_name
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.storage.places import Folder, is_url
from fountain.storage.sources import FileSource, reading
from fountain.storage.targets import ExistingTarget, FileTarget, PipeTarget, Target, taken
from fountain.text import show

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
        if isinstance(output, str) and names_folder(output):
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
        return path_in(folder, _name_of(metadata))

    def for_folder(self, metadata: SetMetadata, only: bytes | None = None) -> FolderOutput:
        """Return where a stored folder goes, or `only` one path in it. It is not to a pipe."""
        output = self.output if isinstance(self.output, str) else self.default_folder
        if self.output is None:
            output = os.path.join(output, "")
        return FolderOutput.of(output, _name_of(metadata), self.force, only)

    def shared(self) -> "Destination":
        """Return it for several sets, none of which may take the output folder for its own."""
        if isinstance(self.output, str) and self.folder is not None:
            return self._replace(output=os.path.join(self.output, ""))
        return self


def _name_of(metadata: SetMetadata) -> bytes:
    return metadata.name or metadata.hex_id.encode()


class OutputWriter:
    """Takes a set's parts in order, and then `finish` commits it. A context manager.

    The parts go to a pipe, to a file or, once they prove to be a stored folder, to the tree writer.
    """

    def __init__(
        self, stored: PacketSet, metadata: SetMetadata, destination: Destination, context: Context
    ) -> None:
        self._stored = stored
        self._metadata = metadata
        self._destination = destination
        self._context = context
        self._detector = FolderDetector(metadata.id, metadata.size)
        self._target: Target | None = None
        self._whole_path: str | None = None
        """What a partial file is named if it comes out whole after all."""
        if metadata.label is not None:
            destination.resolve(metadata)  # so that a name that will not do fails at once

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
        for part in parts:
            for offset, data in self._detector.feed(*part) if self._may_be_folder() else [part]:
                self._open().write(offset, data)

    def _may_be_folder(self) -> bool:
        if self._target is None:
            return not isinstance(self._destination.resolve(self._metadata), Pipe)
        return not isinstance(self._target, PipeTarget)

    def _open(self) -> Target:
        if self._detector.is_folder and not isinstance(self._target, FolderTarget):
            if self._target is not None:
                self._target.close()
            output = self._destination.for_folder(self._metadata)
            self._target = FolderTarget(self._metadata.id, output, self._context)
        elif self._target is None:
            where = self._destination.resolve(self._metadata)
            self._target = PipeTarget(where) if isinstance(where, Pipe) else self._open_file(where)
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
                path = os.path.join(folder, fit_name(name, PARTIAL_SUFFIX))
        if destination.partial and not destination.force and os.path.lexists(path):
            raise taken(path)
        return open_file_target(path, self._stored, destination.force, self._context.sync)

    def finish(
        self, result: ReadResult, places: SourcePlaces | None = None, advice: Message | None = None
    ) -> Decoded:
        """Commit the output and return its report. Raises, with a report, unless it is whole."""
        self._metadata = metadata = result.metadata
        warn_about_damage(self._stored, result, self._context)
        if self._detector.held:
            self._open().write(0, memoryview(self._detector.held))
        report = Decoded(
            **metadata.report_fields(), paths=self._stored.paths, rank=result.file.rank
        )
        if not result.file.lost:
            return self._commit_whole(report)
        report = replace(report, holes=result.file.holes)
        if self._destination.partial:
            report = self._commit_part(report)
        elif advice is None and result.file.any_data:
            advice = Message("{option} writes whatever is left", option=Option("partial", True))
        error = loss_error(self._stored, result, places, advice)
        error.results = [report]
        raise error

    def _commit_whole(self, report: Decoded) -> Decoded:
        target = self._open()
        if isinstance(target, FolderTarget):
            return require_all_members(with_members(report, target.publish(sources=report.paths)))
        whole_path = self._whole_path
        if isinstance(target, FileTarget) and whole_path and not os.path.lexists(whole_path):
            target.draft.path = whole_path
        output = target.commit(self._metadata.label or Label())
        return replace(report, output=output, already_there=isinstance(target, ExistingTarget))

    def _commit_part(self, report: Decoded) -> Decoded:
        target = self._target
        if target is None or not target.position:
            return report
        if isinstance(target, FolderTarget):
            return self._commit_members(target, report)
        if isinstance(target, FileTarget) and self._is_whole_file(target.draft.path):
            path = show(target.draft.path)
            raise OutputExistsError(f"{path} is the whole file, and is not replaced by a part")
        target.write(max(self._metadata.size or 0, target.position), memoryview(b""))
        label = Label(mode=(self._metadata.label or Label()).mode)
        return replace(report, output=target.commit(label))

    def _commit_members(self, target: FolderTarget, report: Decoded) -> Decoded:
        """Publish the whole members of a folder that has holes."""
        if (0, report.size) in report.holes:
            return report  # The digest is wrong, so no member can be trusted.
        restored = target.publish(partial=True, sources=report.paths)
        if not restored.lost_are_all_named:
            self._context.alert(
                f"part of the index of {show(report.name or report.id)} is lost, "
                "so more members may be missing than are named"
            )
        return with_members(report, restored)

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
    elif not system.is_link(path):
        raise StorageError(f"{show(path)} is not an ordinary file, and is not replaced")
    return FileTarget(path, True, sync)


def with_members(report: Decoded, restored: RestoredFolder) -> Decoded:
    """Return a set's report with what became of its members."""
    return replace(
        report,
        output=restored.path,
        already_there=restored.already_there,
        members=restored.members,
        lost_members=restored.lost,
        refused_members=restored.refused,
    )


def require_all_members(report: Decoded) -> Decoded:
    """Return the report, or raise StorageError with it if the output refused some members."""
    if not report.refused_members:
        return report
    error = refusal_error(report.name or report.id, report.refused_members)
    error.results = [report]
    raise error
