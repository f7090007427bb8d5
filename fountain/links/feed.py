"""One live feed at a receiver: its pieces go in, and whole messages and its gaps come out."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import xxhash

from fountain.engine.piece_decoder import PieceDecoder
from fountain.format.pieces import DIGEST, ENDS, LINES, MAX_PACKETS, PREFIX, STARTS
from fountain.format.status import Status
from fountain.links.senders import heartbeats_overdue

_SHORTEST_WAIT, _USUAL_WAIT, _LONGEST_WAIT = 0.05, 0.2, 10.0
"""Seconds that a piece is waited for once all its repair has been sent: the sender's delay."""
_LONGEST_MESSAGE = 2 << 20
_MOST_MARKS = 1024
_MOST_PIECES_IN_DATAGRAM = 2048
_WHOLE = STARTS | ENDS
LATE = "too few packets came in time"


class Gap(NamedTuple):
    """Bytes that were not delivered. The end is excluded, or None if it is not known."""

    start: int
    end: int | None
    reason: str


class _Mark(NamedTuple):
    """Proof, from this time, that no more will be sent for the pieces below a number."""

    time: float
    finished: int
    position: int | None


class Feed:
    """With `as_they_come`, datagrams do not wait for earlier ones. Lines always do."""

    def __init__(
        self, set_id: int, due: int, position: int, as_they_come: bool, now: float
    ) -> None:
        self.set_id = set_id
        self.decoder = PieceDecoder()
        self.decoder.forget_before(due)
        self.due = due
        """Every piece before this one has been taken or given up."""
        self.position = position
        """Every byte before this one has been delivered, or is in a gap."""
        self.status: Status | None = None
        self.first_heard = self.last_heard = now
        self.packets = self.taken = self.skipped = 0
        self.has_ended = self.has_lines = self.is_binary = self.silence_reported = False
        self.may_be_joined_late = False
        self.digest: bytes | None = None
        self.out: list[tuple[bytes, int] | Gap] = []
        """For the caller to take: messages with the flags of their last piece, and gaps."""
        self._as_they_come = as_they_come
        self._marks: deque[_Mark] = deque(maxlen=_MOST_MARKS)
        self._read = position
        self._partial = bytearray()
        self._partial_start = due
        self._is_in_step = position == 0
        self._is_after_skip = False
        self._hasher = xxhash.xxh3_128() if position == 0 else None
        """Has all the bytes so far, or is None if some were skipped."""

    def is_silent(self, now: float, at_least: float) -> bool:
        """Return True if nothing has come for so long, and several heartbeats are overdue."""
        overdue = heartbeats_overdue(self.status) if self.status else 0
        return now - self.last_heard > max(at_least, overdue)

    def mark(self, now: float, finished: int, position: int | None = None) -> None:
        """Note that the sender is done with the pieces below a number, which end at `position`."""
        newest = self._marks[-1] if self._marks else _Mark(now, self.due, None)
        if finished > newest.finished or (finished == newest.finished and newest.position is None):
            self._marks.append(_Mark(now, finished, position))

    def hear(self, status: Status, now: float) -> None:
        """Take a status, unless it was overtaken by a later one."""
        if self.status is None or (status.ended, status.finished) >= (
            self.status.ended,
            self.status.finished,
        ):
            self.status = status
            self.mark(now, status.finished, status.position)

    def took(self, numbers: Iterable[int]) -> None:
        """Deliver the datagrams that new pieces complete, if they need not wait."""
        pieces, ends = self.decoder.pieces, set()
        for number in numbers if self._as_they_come else ():
            flags = pieces[number][PREFIX.size - 1]
            if number < self.due or flags & (LINES | DIGEST):
                continue
            if flags == _WHOLE:
                self.out.append((pieces[number][PREFIX.size :], flags))
                continue
            last = self._reach(number, 1, ENDS)
            first = None if last is None or last in ends else self._reach(number, -1, STARTS)
            if first is not None and last is not None:
                ends.add(last)
                parts = [pieces[part][PREFIX.size :] for part in range(first, last + 1)]
                self.out.append((b"".join(parts), _WHOLE))

    def _reach(self, number: int, step: int, flag: int) -> int | None:
        """Return the nearest piece with a flag in one direction, if all up to it are there."""
        for other in range(number, number + step * _MOST_PIECES_IN_DATAGRAM, step):
            if other not in self.decoder.pieces:
                break
            if self.decoder.pieces[other][PREFIX.size - 1] & flag:
                return other
        return None

    def advance(self, now: float, patient: bool = True) -> None:
        """Take the pieces that are due. Skip a missing one if it is late, or if not `patient`."""
        pieces, marks = self.decoder.pieces, self._marks
        delay = self.status.delay if self.status else _USUAL_WAIT
        cutoff = now - min(max(delay, _SHORTEST_WAIT), _LONGEST_WAIT)
        while not self.has_ended:
            if self.due in pieces:
                self._take_whole_datagrams()
                if piece := pieces.get(self.due):
                    self._take(piece)
            elif marks and marks[0].finished <= self.due:
                _, finished, position = marks.popleft()
                if finished == self.due and position is not None and position > self._read:
                    self._break_off(position)
                    self._deliver_up_to(position)
            elif marks and (marks[0].time <= cutoff or not patient):
                self._skip_to(min(self._next_held() or marks[0].finished, marks[0].finished))
            elif not patient and (held := self._next_held()):
                self._skip_to(held)
            else:
                break
        if self.status and self.status.ended and self.due >= self.status.finished:
            self._end()
        floor = self.due - MAX_PACKETS
        self.decoder.forget_before(min(floor, self._partial_start) if self._partial else floor)

    def _next_held(self) -> int | None:
        pieces = self.decoder.pieces
        near = (number for number in range(self.due, self.due + MAX_PACKETS) if number in pieces)
        return next(near, None) or min((n for n in pieces if n > self.due), default=None)

    def _skip_to(self, number: int) -> None:
        is_late_join = self.may_be_joined_late and self.position == 0
        self.skipped += 0 if is_late_join else number - self.due
        self.due = number
        self._is_after_skip = not is_late_join
        self._break_off(self._read)

    def _break_off(self, offset: int) -> None:
        """Drop the message that was begun, and go on at an offset."""
        self._partial.clear()
        self._is_in_step = False
        self._hasher = None
        self._read = offset

    def _deliver_up_to(self, offset: int) -> None:
        if offset > self.position:
            self.out.append(Gap(self.position, offset, LATE))
            self.position, self._is_after_skip = offset, False

    def _take_whole_datagrams(self) -> None:
        """Do what `_take` would for the usual pieces, which are out already, in a tight loop."""
        if not self._as_they_come or self._is_after_skip or self._read != self.position:
            return
        pieces, due, position, hasher = self.decoder.pieces, self.due, self.position, self._hasher
        while piece := pieces.get(due):
            size = len(piece) - PREFIX.size
            if PREFIX.unpack_from(piece) != (position, size, _WHOLE):
                break
            if hasher is not None:
                hasher.update(piece[PREFIX.size :])
            position += size
            due += 1
        self.taken += due - self.due
        self.due, self.position, self._read = due, position, position

    def _take(self, piece: bytes) -> None:
        """Take the piece that is due."""
        offset, _, flags = PREFIX.unpack_from(piece)
        data = piece[PREFIX.size :]
        self.due += 1
        self.taken += 1
        if offset < self._read:
            self.out.append(Gap(self.position, None, "a piece overlaps the one before it"))
            return
        if offset > self._read:
            self._break_off(offset)
        elif self._is_after_skip and offset == self.position and not flags & DIGEST:
            self.out.append(Gap(offset, offset, LATE))  # of empty datagrams
        self._is_after_skip = False
        if flags & DIGEST:
            self.digest = data
            self._end()
            return
        self._read = offset + len(data)
        if self._hasher is not None:
            self._hasher.update(data)
        if not self._is_in_step and not flags & STARTS:
            rest_of_line = data.find(b"\n") + 1 if flags & LINES else 0
            if not rest_of_line:
                return
            data = data[rest_of_line:]
        self._is_in_step = True
        if flags & ENDS and not self._partial:
            self._deliver(self._read - len(data), data, flags)
            return
        if not self._partial:
            self._partial_start = self.due - 1
        self._partial += data
        whole = data.rfind(b"\n") + 1 if flags & LINES else 0
        if flags & ENDS or len(self._partial) > _LONGEST_MESSAGE:
            self._release(len(self._partial), flags)
        elif whole:
            self._release(len(self._partial) - len(data) + whole, flags)
            self._partial_start = self.due - 1

    def _release(self, size: int, flags: int) -> None:
        self._deliver(self._read - len(self._partial), bytes(self._partial[:size]), flags)
        del self._partial[:size]

    def _deliver(self, offset: int, message: bytes, flags: int) -> None:
        self._deliver_up_to(offset)
        self.position = offset + len(message)
        if flags & LINES or not self._as_they_come:
            self.out.append((message, flags))

    def _end(self) -> None:
        if self.has_ended:
            return
        self.has_ended = True
        if self._partial:
            self._release(len(self._partial), LINES)
        self._deliver_up_to(self._read)
        if self.digest and self._hasher is not None and self._hasher.digest() != self.digest:
            self.out.append(Gap(0, self.position, "the bytes do not match the feed's digest"))
