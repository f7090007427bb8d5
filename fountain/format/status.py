"""The status packet, in which a sender on a link says how far it is. See docs/format-links.md."""

import os
import struct
from typing import NamedTuple

from fountain.format.packet import HEADER_SIZE, Header, Run

STATUS = 192
"""The packet's kind, which is an optional one."""

MAX_SETS = (1 << 31) - 1
"""The most sets that one sender can number."""
LONGEST_RANGE = 0xFFFF

_ZERO_BITS = 16
_LAYOUT = struct.Struct("<BIIQQQII")
_OF_FILES = struct.Struct("<II")
_RANGE = struct.Struct("<IH")
_OF_FEED = struct.Struct("<III")
_LIVE, _ENDED, _WATCHING, _REMOVING = 1, 2, 4, 8
_MAX_32 = 0xFFFFFFFF


def new_sender() -> int:
    """Return a random id for a sender or a feed, with room above it for the ids of its sets."""
    return int.from_bytes(os.urandom(8), "little") >> _ZERO_BITS + 1 << _ZERO_BITS


def ranges_that_fit(packet_size: int) -> int:
    """Return how many ranges `again` may have in a packet of this size."""
    return (packet_size - HEADER_SIZE - _LAYOUT.size - _OF_FILES.size) // _RANGE.size


class Status(NamedTuple):
    """A heartbeat or, with `ended`, an end mark. Times are in seconds."""

    sender: int
    """The id of the sender's set number 0, or of the live feed."""
    sets: int
    """How many sets the sender has numbered."""
    live: bool = False
    ended: bool = False
    finished: int = 0
    """No more packets will come for so many pieces, or sets except those in `again`."""
    position: int = 0
    """The bytes in a live feed's finished pieces; for files, the passes that this run has begun."""
    rate: int = 0
    """The bytes a second that the sender keeps to, or 0 for no limit."""
    age: float = 0.0
    """How long the run has lasted."""
    interval: float = 0.0
    """The longest time between two status packets."""
    delay: float = 0.0
    """The longest that a live feed holds repair back."""
    run: int = 0
    """Drawn at random for each run of a sender of files."""
    start: int = 0
    """How many sets the sender's earlier runs have numbered."""
    again: tuple[range, ...] = ()
    """The numbers of earlier sets that are being sent again."""
    series: int = 0
    """The same for the feeds that one sender sends to one address, or 0."""
    serial: int = 0
    """The feed's place in that series."""
    watching: bool = False
    """Whether the run may number more sets at any time."""
    removing: bool = False
    """Whether the run deletes what it has sent, so that a receiver has the only copy."""

    def pack(self) -> bytes:
        """Return the whole packet."""
        flags = _LIVE * self.live | _ENDED * self.ended
        payload = _LAYOUT.pack(
            flags | _WATCHING * self.watching | _REMOVING * self.removing,
            self.sets,
            self.finished & _MAX_32,
            self.position,
            self.rate,
            round(self.age * 1000),
            min(round(self.interval * 1000), _MAX_32),
            min(round(self.delay * 1000), _MAX_32),
        )
        if self.live:
            payload += _OF_FEED.pack(self.series, self.serial, self.finished >> 32)
        else:
            payload += _OF_FILES.pack(self.run, self.start)
            payload += b"".join(_RANGE.pack(numbers.start, len(numbers)) for numbers in self.again)
        return Header(kind=STATUS, set_id=self.sender).pack(payload)

    @classmethod
    def read(cls, packet: Run) -> "Status | None":
        """Return the status in an intact packet, or None if it holds no valid one."""
        header = packet.header
        if header.kind != STATUS or header.unsupported() or header.length < _LAYOUT.size:
            return None
        if header.set_id % (1 << _ZERO_BITS):
            return None
        flags, sets, finished, position, rate, *times = _LAYOUT.unpack_from(packet.payload)
        age, interval, delay = (milliseconds / 1000 for milliseconds in times)
        live, ended = bool(flags & _LIVE), bool(flags & _ENDED)
        status = cls(
            header.set_id, sets, live, ended, finished, position, rate, age, interval, delay
        )
        rest = bytes(packet.payload[_LAYOUT.size :])
        if live:
            series, serial, high = _OF_FEED.unpack_from(rest.ljust(_OF_FEED.size, b"\0"))
            return status._replace(series=series, serial=serial, finished=high << 32 | finished)
        run, start = _OF_FILES.unpack_from(rest.ljust(_OF_FILES.size, b"\0"))
        rest = rest[_OF_FILES.size :]
        pairs = _RANGE.iter_unpack(rest[: len(rest) - len(rest) % _RANGE.size])
        again = tuple(range(first, first + count) for first, count in pairs)
        if not start <= finished <= sets <= MAX_SETS or any(part.stop > sets for part in again):
            return None
        status = status._replace(watching=bool(flags & _WATCHING), removing=bool(flags & _REMOVING))
        return status._replace(run=run, start=start, again=again)
