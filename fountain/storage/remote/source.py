"""An object as a source: read in ranges, ahead of need, and each byte once."""

import threading
from collections.abc import Sequence
from typing import Protocol
from weakref import WeakSet

from fountain.storage.base import ObjectSource, Place
from fountain.storage.remote.store import Entry, Store
from fountain.storage.sources import Unreachable

_MEMORY = 144 << 20
"""Shared equally by the sources that are being read."""
_MOST_STRIDES = 8
_READS_BEFORE_READ_AHEAD = 4

_active: "WeakSet[RemoteSource]" = WeakSet()


class RemotePlace(Protocol):
    """What a source needs from the place in which it was found."""

    store: Store
    path: str

    def parent_of(self, key: str, path: str) -> tuple[Place, str]: ...


class _Range:
    """Bytes that have been asked for."""

    def __init__(self, store: Store, entry: Entry, start: int, end: int) -> None:
        self.start = start
        self.end = end
        self.unread = end - start
        self.data = store.fetch(entry, start, end)


class RemoteSource(ObjectSource):
    """A range is kept until all of it has been read, in whatever order.

    Reading ahead begins after a few adjacent reads, and never goes further than the run of bytes
    that was read without a gap. So a small read, or a packet here and there, costs only itself.
    """

    replaceable = True
    mode = 0o666

    def __init__(self, place: RemotePlace, entry: Entry, path: str) -> None:
        self.place = place
        self.entry = entry
        self.path = path
        self.size = entry.size
        self.mtime_ns = entry.mtime_ns
        self.identity = place.store.address, entry.key
        self._lock = threading.Lock()
        self._start_over()

    def _start_over(self) -> None:
        self._ranges: list[_Range] = []
        self._run = 0  # the bytes read, less the gaps between them
        self._skipped = 0  # what those gaps have taken off
        self._largest_read = 0
        self._furthest = 0  # the end of what has been read
        self._asked = 0  # the end of what has been read ahead

    def __reduce__(self) -> tuple[object, ...]:
        return RemoteSource, (self.place, self.entry, self.path)

    def changed(self) -> bool:
        try:
            now = self.place.store.entry(self.entry.key)
        except OSError:
            return False
        if now is None or now.size != self.size:
            return True
        return bool(now.version and self.entry.version) and now.version != self.entry.version

    def home(self) -> tuple[Place, str]:
        return self.place.parent_of(self.entry.key, self.path)

    def prefetch(self, offset: int, size: int) -> None:
        with self._lock:
            self._cover(max(0, offset), offset + size)

    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        end = min(offset + sum(map(len, buffers)), self.size)
        if end <= offset:
            return 0
        with self._lock:
            ranges = self._cover(offset, end)
            for held in ranges:
                held.unread -= min(end, held.end) - max(offset, held.start)
            share = _MEMORY // max(len(_active), 1)
            self._note_read(offset, end, share)
            self._read_ahead(share)
            self._drop_ranges(offset, share)
        try:
            return _copy(ranges, offset, buffers)
        except OSError as error:
            self.close()
            if isinstance(error, Unreachable):
                self.unreachable = True
                raise Unreachable(str(error), self.place.path) from None
            raise

    def _cover(self, start: int, end: int) -> list[_Range]:
        """Return the ranges that hold these bytes, in order, having asked for any that lack."""
        _active.add(self)
        end = min(end, self.size)
        store, ranges = self.place.store, self._ranges
        covering = []
        at = 0
        while start < end:
            while at < len(ranges) and ranges[at].end <= start:
                at += 1
            if at == len(ranges) or ranges[at].start > start:
                stop = min(end, start + store.stride)
                if at < len(ranges):
                    stop = min(stop, ranges[at].start)
                ranges.insert(at, _Range(store, self.entry, start, stop))
            covering.append(ranges[at])
            start = ranges[at].end
        return covering

    def _note_read(self, start: int, end: int, share: int) -> None:
        size = end - start
        if start < self._furthest - max(share, 8 * size):
            self._start_over()
        self._run += size
        if start >= self._furthest:
            skipped = min(start - self._furthest, self._run)
        else:  # threads read slightly out of order, so a gap may be filled after all
            skipped = -min(size, self._skipped)
        self._run -= skipped
        self._skipped += skipped
        self._largest_read = max(size, self._largest_read if self._run else 0)
        self._furthest = max(self._furthest, end)
        self._asked = max(self._asked, self._furthest)

    def _read_ahead(self, share: int) -> None:
        """Ask for what should come next, within `share` bytes of memory."""
        stride = self.place.store.stride
        reach = min(self._run, share * 2 // 3, _MOST_STRIDES * stride)
        step = min(reach // 2, stride)
        is_sequential = self._run >= _READS_BEFORE_READ_AHEAD * self._largest_read
        if is_sequential and reach >= self._largest_read and step:
            while self._asked < self.size and self._asked + step <= self._furthest + reach:
                self._cover(self._asked, self._asked + step)
                self._asked += step

    def _drop_ranges(self, start: int, share: int) -> None:
        """Drop the ranges that have been read, and those before `start` that exceed `share`."""
        kept = [held for held in self._ranges if held.unread > 0]
        excess = sum(held.end - held.start for held in kept) - share
        while excess > 0 and kept and kept[0].end <= start:
            excess -= kept[0].end - kept[0].start
            del kept[0]
        self._ranges = kept

    def close(self) -> None:
        with self._lock:
            self._start_over()
            _active.discard(self)


def _copy(ranges: Sequence[_Range], offset: int, buffers: Sequence[memoryview]) -> int:
    """Fill the buffers from the ranges, waiting for each. Return the count."""
    position = offset
    targets = [buffer for buffer in reversed(buffers) if buffer]
    for held in ranges:
        data = memoryview(held.data.result())[position - held.start :]
        while data and targets:
            target = targets.pop()
            count = min(len(data), len(target))
            target[:count] = data[:count]
            data = data[count:]
            position += count
            if count < len(target):
                targets.append(target[count:])
        if position < held.end:  # the buffers are full, or the object has shrunk
            break
    return position - offset
