"""Reads a folder's tar front to back, past any holes, and writes the members that are whole."""

from bisect import bisect_right

from fountain.folders import index, tar
from fountain.folders.tar import BLOCK, Member
from fountain.folders.writer import FolderWriter
from fountain.format.packet import Buffer
from fountain.text import show


class Unpacker:
    """Takes the tar's bytes in rising order.

    After a hole it searches for the next mark. The index, as far as it survives, names the members
    that lay in the holes.
    """

    def __init__(self, set_id: int, writer: FolderWriter) -> None:
        self._set_id, self._writer = set_id, writer
        self._pending = b""
        self._position = 0
        """The offset of the first pending byte."""
        self._content = self._padding = 0
        """What is still to come of the current member."""
        self._current: Member | None = None
        """A file that is written and not yet known to be whole."""
        self._resume_at = 0
        """Where the first member starts that is not known to be whole."""
        self._searching = False
        self._hole_starts: list[int] = []
        self._hole_ends: list[int] = []
        """Members whose headers start in one of these ranges were not written."""
        self._in_index = False
        self.ended = False
        """Whether the index's trailer has been read."""
        self.lost: dict[bytes, None] = {}
        """The paths of the members that are known to be missing, in order."""
        self.index_is_whole = True
        """Whether the index can have named every missing member."""

    @property
    def has_holes(self) -> bool:
        return bool(self._hole_starts)

    def feed(self, offset: int, data: Buffer) -> None:
        if offset > self._position + len(self._pending):
            self._interrupt()
            self._position, self._pending = offset, b""
        view = memoryview(data)
        while self._pending and view:  # Only enough to complete a header is copied.
            more = view[: max(len(self._pending), 4 * BLOCK)]
            view = view[len(more) :]
            self._use(memoryview(self._pending + more))
            if len(self._pending) <= len(more):
                view = memoryview(data)[len(data) - len(view) - len(self._pending) :]
                self._pending = b""
        if view:
            self._use(view)

    def _use(self, view: memoryview) -> None:
        while view and not self.ended and (used := self._step(view)):
            view = view[used:]
            self._position += used
        self._pending = b"" if self.ended else bytes(view)
        self._position += len(view) - len(self._pending)

    def finish(self) -> None:
        """Account for the end of the bytes."""
        if not self.ended:
            self._interrupt()
            self.index_is_whole = False

    def _interrupt(self) -> None:
        """Give up the member that a hole cuts into, and start to search."""
        if self.ended:
            return
        if self._current is not None:
            self._writer.drop_file()
            self.lost[self._current.path] = None
        if not self._searching:
            self._hole_starts.append(self._resume_at)
        self.index_is_whole &= not self._in_index
        self._current, self._content, self._padding, self._searching = None, 0, 0, True

    def _step(self, view: memoryview) -> int:
        """Use some bytes, and return how many. 0 asks for more."""
        if self._content:
            return self._copy(view[: self._content])
        if self._padding:
            used = min(self._padding, len(view))
            self._padding -= used
            return used
        if self._searching and (skipped := self._search(view)) is not None:
            return skipped
        if len(view) < tar.MARK_REACH:
            return 0
        folder, files, used = tar.find_files(view, self._set_id, self._position)
        if files:
            self._end_file()
            self._writer.add_files(folder, files, view)
            self._in_index, self._resume_at = False, self._position + used
            return used
        role = tar.role_at(view, self._set_id, self._position)
        if role == tar.TRAILER:
            self.index_is_whole &= self._in_index
            self.ended = True
            return BLOCK
        if role == tar.PAGE:
            return self._read_page(view)
        if role is None and self._in_index:
            return BLOCK  # The table of pages is not needed here.
        if role is None:
            raise tar.malformed(f"there is no header at byte {self._position}")
        return self._read_header(view, role)

    def _search(self, view: memoryview) -> int | None:
        """Return how many bytes to skip, or None if the view starts at a mark."""
        start = tar.find_mark(view, self._set_id, self._position)
        if start is None:
            return max(0, len(view) - tar.MARK_REACH)
        if start > self._position:
            return start - self._position
        self._searching = False
        self._hole_ends.append(start)
        self._resume_at = start
        return None

    def _copy(self, data: memoryview) -> int:
        assert self._current is not None
        self._writer.write(data)
        self._content -= len(data)
        # A large file waits for the next header, which may withdraw it.
        if not self._content and self._current.size <= tar.SMALL_FILE:
            self._end_file()
        return len(data)

    def _end_file(self) -> None:
        if self._current is not None:
            self._writer.end_file()
            self._resume_at = self._current.offset + tar.padded(self._current.size)
            self._current = None

    def _read_header(self, view: memoryview, role: bytes) -> int:
        if role != tar.WITHDRAWAL:
            self._end_file()
        size = tar.header_size(view)
        if len(view) < size:
            return 0
        member = tar.parse_header(view, self._position)
        if role == tar.MEMBER:
            self._add(member)
        elif role == tar.WITHDRAWAL:
            self._writer.drop_file()
            self.lost.pop(member.path, None)
            self._current = None
        self._in_index = role == tar.INDEX
        if self._current is None:
            self._resume_at = member.offset
        return size

    def _add(self, member: Member) -> None:
        if member.kind == tar.HARD_LINK and not self._writer.has_file(member.target):
            self._miss_link(member)
            return
        self._writer.add(member)
        if member.kind == tar.FILE:
            self._current = member
            self._content, self._padding = member.size, -member.size % BLOCK
            if not member.size:
                self._end_file()

    def _miss_link(self, member: Member) -> None:
        """Account for a hard link whose file was not written."""
        if member.target in self._writer.refused:
            self._writer.refused[member.path] = "it is a hard link to a file that was not restored"
        elif self.has_holes:
            self.lost[member.path] = None
        else:
            raise tar.malformed(f"the hard link {show(member.path)} names no earlier file")

    def _read_page(self, view: memoryview) -> int:
        size = index.page_size(view)
        if len(view) < size:
            return 0
        self.index_is_whole &= self._in_index
        self._in_index = True
        if self.has_holes:
            for member in index.parse_page(bytes(view[:size])):
                if member.path in self.lost or self._is_in_hole(member.start):
                    self._recover(member)
        return size

    def _is_in_hole(self, offset: int) -> bool:
        hole = bisect_right(self._hole_starts, offset) - 1
        return hole >= 0 and offset < self._hole_ends[hole]

    def _recover(self, member: Member) -> None:
        """Write a member from its index entry if it needs no content, or else record it as lost."""
        self.lost.pop(member.path, None)
        if member.kind == tar.FILE and member.size:
            self.lost[member.path] = None
        else:
            self._add(member.without_owner())
