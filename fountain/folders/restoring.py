"""Restores a stored folder: all of it as its bytes arrive, or some members by its index."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Protocol

from fountain.context import Context
from fountain.errors import NotEnoughDataError
from fountain.folders import tar
from fountain.folders.output import FolderOutput, RestoredFolder
from fountain.folders.tar import Member
from fountain.folders.unpacking import Unpacker
from fountain.folders.writer import FolderWriter
from fountain.storage import access, system
from fountain.storage.targets import Target
from fountain.text import as_text, show


class TarReader(Protocol):
    """Gives the checked bytes of a tar, or raises NotEnoughDataError."""

    def read(self, offset: int, size: int) -> bytes: ...

    def pieces(self, start: int, end: int) -> Iterator[memoryview]: ...


class FolderTarget(Target):
    """Takes the bytes of a folder's tar. Nothing appears in the output until `publish`."""

    def __init__(self, set_id: int, output: FolderOutput, context: Context) -> None:
        self._writer = FolderWriter(set_id, output, context)
        self._unpacker = Unpacker(set_id, self._writer)

    def _append(self, data: memoryview) -> None:
        self._unpacker.feed(self.position, data)

    def _skip(self, size: int) -> None:
        """Do nothing: the unpacker sees the hole in the offset of the next bytes."""

    def publish(
        self, *, partial: bool = False, path: str | None = None, sources: Sequence[str] = ()
    ) -> RestoredFolder:
        """Move the members to the output, as `FolderWriter.publish` does.

        Call it only once the set's digest is known to be right or, with `partial`, once the
        set is known to have holes.
        """
        unpacker = self._unpacker
        unpacker.finish()
        if unpacker.has_holes and not partial:
            raise tar.malformed("it ends too soon")
        restored = self._writer.publish(path=path, sources=sources, is_whole=not unpacker.lost)
        lost = list(map(as_text, unpacker.lost))
        return restored._replace(lost=lost, lost_are_all_named=unpacker.index_is_whole)

    def close(self) -> None:
        self._writer.close()


def restore_members(
    above: Iterable[Member],
    members: Iterable[Member],
    reader: TarReader,
    set_id: int,
    output: FolderOutput,
    context: Context,
    *,
    partial: bool = False,
    sources: Sequence[str] = (),
) -> RestoredFolder:
    """Restore members of the index, and the folders `above` them. Both come in its order.

    Raises NotEnoughDataError if a member's data is missing, unless `partial`.
    """
    lost = []
    first_names: dict[bytes, bytes] = {}  # for files that are restored only under other names
    with closing(FolderWriter(set_id, output, context)) as writer:
        for folder in above:
            writer.add(_with_owner(folder, reader), on_the_way=True)
        for member in members:
            member = _with_owner(member, reader)
            if member.kind == tar.HARD_LINK:
                target = first_names.get(member.target, member.target)
                if writer.has_file(target):
                    writer.add(member._replace(target=target))
                    continue
                first_names[member.target] = member.path
                member = member._replace(kind=tar.FILE)
            writer.add(member)
            try:
                if member.kind == tar.FILE and member.path not in writer.refused:
                    _copy(member, reader, writer)
            except NotEnoughDataError:
                if not partial:
                    raise
                writer.drop_file()
                lost.append(as_text(member.path))
        return writer.publish(sources=sources, is_whole=not lost)._replace(lost=lost)


def _with_owner(member: Member, reader: TarReader) -> Member:
    """Return a member with the owner that only its header has, if that matters and can be read."""
    if system.is_root() or access.without_group_rights(member.mode) != member.mode:
        with suppress(NotEnoughDataError):
            size = tar.header_size(reader.read(member.start, tar.BLOCK))
            header = tar.parse_header(reader.read(member.start, size), member.start)
            return member._replace(owner=header.owner)
    return member.without_owner()


def _copy(member: Member, reader: TarReader, writer: FolderWriter) -> None:
    copied = 0
    for piece in reader.pieces(member.offset, member.offset + member.size):
        writer.write(piece)
        copied += len(piece)
    if copied != member.size:
        raise tar.malformed(f"{show(member.path)} lies beyond its end")
    writer.end_file()
