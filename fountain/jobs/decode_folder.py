"""decode, for a set that turns out to be a folder."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.folders import tar
from fountain.folders.detecting import FileOrFolderTarget
from fountain.messages import Option
from fountain.reports import Decoded, Report
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.reading.output import Destination
from fountain.storage.targets import Target
from fountain.text import counted, show

if TYPE_CHECKING:
    from fountain.folders.restoring import FolderOutput, FolderTarget, RestoredFolder


def restore_file_or_folder(
    restore: Callable[[Destination, Context], Decoded], destination: Destination, context: Context
) -> Decoded:
    """Call `restore`, which writes one set as a file, so that a folder is unpacked instead."""
    folder: FolderTarget | None = None

    def open_folder(set_id: int, path: str) -> Target:
        from fountain.folders.restoring import FolderTarget  # for start-up time

        nonlocal folder
        folder = FolderTarget(set_id, folder_output(path, destination), context)
        cleanup.callback(folder.close)
        return folder

    def wrap(metadata: SetMetadata, path: str, open_file: Callable[[], Target]) -> Target:
        if metadata.size is not None and metadata.size % tar.BLOCK:
            return open_file()
        return FileOrFolderTarget(metadata.id, open_file, lambda: open_folder(metadata.id, path))

    with ExitStack() as cleanup:
        try:
            report = restore(destination._replace(wrap=wrap), context)
        except FountainError as error:
            if folder is not None and destination.partial:
                error.results = [_publish_part(folder, part, context) for part in error.results]
            raise
        if folder is None:
            return report
        return require_all_members(with_members(report, folder.publish(sources=report.paths)))


def folder_output(path: str, destination: Destination) -> "FolderOutput":
    """Return how a stored folder is written to a path."""
    from fountain.folders.publishing import Existing  # for start-up time
    from fountain.folders.restoring import FolderOutput

    return FolderOutput(path, Existing.REPLACE if destination.force else Existing.MERGE)


def _publish_part(folder: "FolderTarget", report: Report, context: Context) -> Report:
    """Publish the whole members of a set that has holes, and return its report."""
    if not isinstance(report, Decoded) or (0, report.size) in report.holes:
        return report  # The digest is wrong, so no member can be trusted.
    restored = folder.publish(partial=True, sources=report.paths)
    if not restored.lost_are_all_named:
        context.alert(
            f"part of the index of {show(report.name or report.id)} is lost, "
            "so more members may be missing than are named"
        )
    return with_members(report, restored)


def with_members(report: Decoded, restored: "RestoredFolder") -> Decoded:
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
    error = StorageError(
        "{name}: {count} could not be created in the output; restore to another file system, "
        "or one at a time under another name with {only} and {output}",
        name=show(report.name or report.id),
        count=counted(len(report.refused_members), "member"),
        only=Option("only", "PATH"),
        output=Option("output", "NAME"),
    )
    error.results = [report]
    raise error
