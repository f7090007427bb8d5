"""File descriptors: a budget that keeps any number of files under the limit, and full writes."""

import os
import threading
from collections.abc import Iterator, Sequence

from fountain.format.packet import Buffer
from fountain.storage import system

_lock = threading.Lock()
_held = 0
_budget = 0
IOV_MAX = 1024
"""The most buffers that one system call takes."""
_SHORTEST_HOLE = 32 << 10
_ZEROS = bytes(_SHORTEST_HOLE)


def reserve() -> bool:
    """Return True if one more file may stay open. If not, open the file anew for each use."""
    global _held, _budget
    with _lock:
        if _held == 0 or _held >= _budget:  # the limit may have changed
            _budget = system.open_file_limit() // 2 - 8
        if _held >= _budget:
            return False
        _held += 1
        return True


def release() -> None:
    """Give back what `reserve` granted."""
    global _held
    with _lock:
        _held -= 1


def close_reserved(fd: int) -> None:
    """Close a file that was only read, and give back what `reserve` granted for it."""
    release()
    try:  # noqa: SIM105 - `suppress` costs as much as the call, for each of many files
        os.close(fd)
    except OSError:
        pass  # nothing was written, so nothing can be lost


def write_all(fd: int, buffers: Sequence[Buffer]) -> None:
    """Write the buffers in order, however little each system call takes."""
    pending = list(buffers)
    while pending:
        written = system.write_some(fd, pending[:IOV_MAX])
        done = 0
        while done < len(pending) and written >= len(pending[done]):
            written -= len(pending[done])
            done += 1
        del pending[:done]
        if written:
            pending[0] = memoryview(pending[0])[written:]


def write_at(fd: int, data: Buffer, offset: int) -> None:
    """Write all of `data`, however little each system call takes."""
    view = memoryview(data)
    while view:
        written = system.write_some_at(fd, view, offset)
        view, offset = view[written:], offset + written


def append_sparse(fd: int, data: Buffer) -> None:
    """Append `data` to a file whose position is its end, leaving long runs of zeros as holes."""
    view = memoryview(data)
    done = 0
    for start, end in _zero_runs(view):
        if start > done:
            write_all(fd, [view[done:start]])
        append_zeros(fd, end - start)
        done = end
    if done < len(view):
        write_all(fd, [view[done:]])


def _zero_runs(view: memoryview) -> Iterator[tuple[int, int]]:
    """Yield the (start, end) of long runs of zeros.

    Only a piece whose first byte is zero is compared, so other data costs one byte a piece.
    """
    first_bytes = bytes(view[::_SHORTEST_HOLE])
    piece = first_bytes.find(0)
    while piece >= 0:
        start = end = piece * _SHORTEST_HOLE
        while end < len(view) and _ZEROS.startswith(view[end : end + _SHORTEST_HOLE]):
            end = min(end + _SHORTEST_HOLE, len(view))
        if end - start >= _SHORTEST_HOLE:
            yield start, end
        piece = first_bytes.find(0, end // _SHORTEST_HOLE + 1)


def append_zeros(fd: int, size: int) -> None:
    """Append zeros to a file whose position is its end, as a hole if the file system has them."""
    if system.append_hole(fd, size):
        return
    whole, rest = divmod(size, len(_ZEROS))
    for done in range(0, whole, IOV_MAX):
        write_all(fd, [_ZEROS] * min(IOV_MAX, whole - done))
    if rest:
        write_all(fd, [_ZEROS[:rest]])
