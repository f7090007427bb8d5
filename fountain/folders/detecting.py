"""Tells a stored folder from a stored file, by the marks in the bytes as they are restored."""

from fountain.folders import tar
from fountain.format.packet import Buffer


def is_folder(start: Buffer, set_id: int) -> bool:
    """Return True if a set that starts with these bytes is a folder. 1,024 of them suffice."""
    return tar.role_at(start, set_id, 0) == tar.MEMBER


class FolderDetector:
    """Looks at a set's bytes, which come in rising order, until it knows what the set is.

    If the start of the set is missing, it is taken for a file until a mark is seen. No whole member
    lies before the first mark, so nothing is lost by starting over there.
    """

    def __init__(self, set_id: int, size: int | None) -> None:
        self._set_id = set_id
        self.is_folder: bool | None = False if size is not None and size % tar.BLOCK else None
        """None until that is known."""
        self.held = b""
        """The set's first bytes, while they are too few to tell."""
        self._recent, self._end = b"", 0
        """The last bytes, in which a header may have begun, and where they end."""

    def feed(self, offset: int, data: memoryview) -> list[tuple[int, memoryview]]:
        """Return the offsets and bytes to write, to a folder if `is_folder` and else to a file."""
        if self.is_folder is not None:
            return [(offset, data)]
        recent = self._recent if offset == self._end else b""
        start = offset - len(recent)
        window = memoryview(recent + data) if recent else data
        self._recent, self._end = bytes(window[-tar.MARK_REACH :]), offset + len(data)
        held, self.held = self.held, b""
        if start > 0:
            found = tar.find_mark(window, self._set_id, start)
        elif 0 < len(window) < tar.MARK_REACH and tar.may_start_header(window):
            self.held = self._recent
            return []
        else:
            found = 0 if is_folder(window, self._set_id) else None
        if start == 0 or found is not None:
            self.is_folder = found is not None
        if found is not None:
            return [(found, window[found - start :])]
        return [(0, memoryview(held)), (offset, data)] if held else [(offset, data)]
