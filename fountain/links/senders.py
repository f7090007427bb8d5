"""What a receiver knows of the senders of files on its link, and of the sets that they owe it."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from typing import Any

from fountain.format.status import MAX_SETS, Status

MAX_SENDERS = 1024
NOTABLE_SILENCE = 2.0
"""Seconds without a heartbeat that are worth a warning."""
_MISSED_HEARTBEATS = 3
_LONGEST_INTERVAL = 60.0


def heartbeats_overdue(status: Status) -> float:
    """Return the seconds of silence in which several heartbeats in a row have been missed."""
    return _MISSED_HEARTBEATS * min(status.interval, _LONGEST_INTERVAL)


class Ranges:
    """A set of whole numbers, kept as the edges at which its runs start and stop."""

    def __init__(self, parts: Iterable[range] = ()) -> None:
        self.edges: list[int] = []
        for part in parts:
            self.add(part)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.edges, number) % 2 == 1

    def __iter__(self) -> Iterator[range]:
        return map(range, self.edges[::2], self.edges[1::2])

    def __bool__(self) -> bool:
        return bool(self.edges)

    def add(self, part: range | int) -> None:
        self._set(part, True)

    def discard(self, part: range | int) -> None:
        self._set(part, False)

    def _set(self, part: range | int, is_in: bool) -> None:
        if part := range(part, part + 1) if isinstance(part, int) else part:
            low, high = bisect_left(self.edges, part.start), bisect_right(self.edges, part.stop)
            ends = (part.start, low), (part.stop, high)
            self.edges[low:high] = [edge for edge, place in ends if place % 2 != is_in]

    def __sub__(self, other: "Ranges") -> "Ranges":
        rest = Ranges()
        for part in self:
            low, high = bisect_right(other.edges, part.start), bisect_left(other.edges, part.stop)
            rest.edges += [part.start] * (1 - low % 2) + other.edges[low:high]
            rest.edges += [part.stop] * (1 - high % 2)
        return rest


class Sender:
    """A sender that has been heard, before a restart or since. Sets go by their ids."""

    def __init__(self, status: Status, now: float) -> None:
        self.id = status.sender
        self.status = status
        """Its latest."""
        self.sets = status.start
        """The most sets that it is known to have numbered."""
        self.owed = Ranges()
        """The sets that it has offered, and that have neither arrived nor been reported."""
        self.last_heard = now
        self.heartbeats = 0
        self.silence_reported = False
        self.may_send_more = False
        """Whether it watches a folder, and has neither ended nor been reported as broken off."""
        self._offered = Ranges()
        """The sets that its latest run has offered, or has shown that earlier runs did."""
        self._run_before: int | None = None
        self._run_since = now
        self._suspects = Ranges()
        self._next_check = now

    def hear(self, status: Status, now: float) -> Ranges:
        """Take a status. Return the sets that it is the first of its run to offer."""
        self.last_heard = now
        self.heartbeats += 1
        self.silence_reported = False
        if status.run == self._run_before:
            return Ranges()
        if status.run != self.status.run:
            self._run_before, self._offered, self.status = self.status.run, Ranges(), status
            self._run_since = now
        elif _progress(status) >= _progress(self.status):
            self.status = status
        self.may_send_more = self.status.watching and not self.status.ended
        numbered = range(min(self.sets, status.start), status.sets)
        new = self._ids([numbered, *status.again]) - self._offered
        for part in new:
            self._offered.add(part)
        self.sets = max(self.sets, status.sets)
        return new

    def reused(self, status: Status) -> range:
        """Return the sets whose numbers a new run will give to others, since its state is old."""
        is_new = status.run not in (self.status.run, self._run_before)
        return range(self.id + status.start, self.id + self.sets) if is_new else range(0)

    def has_twin(self, status: Status, now: float) -> bool:
        """Return True if a status shows that an earlier run goes on beside the latest."""
        return status.run == self._run_before and now > self._run_since + NOTABLE_SILENCE

    def _ids(self, numbers: Iterable[range]) -> Ranges:
        return Ranges(range(self.id + part.start, self.id + part.stop) for part in numbers)

    def is_silent(self, now: float, at_least: float = 0.0) -> bool:
        """Return True if several heartbeats in a row are overdue."""
        return now - self.last_heard > max(heartbeats_overdue(self.status), at_least)

    def unfinished(self) -> Ranges:
        """Return the sets that its latest status says it had yet to send, or to send again."""
        return self._ids([range(self.status.finished, self.status.sets), *self.status.again])

    def still_sending(self, now: float, patience: float) -> Ranges:
        """Return the sets for which more packets are to come, if it has been heard of late."""
        is_gone = self.status.ended or self.is_silent(now, patience)
        return Ranges() if is_gone else self.unfinished()

    def overdue(self, now: float, patience: float) -> Ranges:
        """Return the owed sets that it has not been sending for once or twice so many seconds."""
        if now < self._next_check:
            return Ranges()
        self._next_check = now + patience
        before, self._suspects = self._suspects, self.owed - self.still_sending(now, 0)
        return self._suspects - (self._suspects - before)

    def as_json(self) -> list[Any]:
        """Return what `restore` needs."""
        edges = self._offered.edges[:], self.owed.edges[:]
        run, removing = self.status.run, self.status.removing
        return [self.id, run, removing, self.sets, self.may_send_more, *edges]

    @classmethod
    def restore(cls, saved: list[Any], now: float) -> "Sender":
        """Return a sender as it was known before a restart. It is not expected to be heard."""
        sender_id, run, removing, sets, may_send_more, offered, owed = saved
        sender = cls(Status(sender_id, 0, run=run, removing=removing), now)
        sender.sets, sender._offered.edges, sender.owed.edges = sets, offered, owed
        sender.heartbeats, sender.silence_reported, sender.may_send_more = 2, True, may_send_more
        return sender


def _progress(status: Status) -> tuple[int, ...]:
    return status.ended, status.position, status.finished


class Senders:
    """The senders whose status has been heard."""

    def __init__(self, known: Iterable[Sender] = ()) -> None:
        self.by_id = {sender.id: sender for sender in known}
        self._ids = sorted(self.by_id)

    def enter(self, status: Status, now: float) -> Sender:
        """Return the sender of a status, which is entered if it is new."""
        if status.sender not in self.by_id:
            self.by_id[status.sender] = Sender(status, now)
            insort(self._ids, status.sender)
        return self.by_id[status.sender]

    def make_room(self) -> list[Sender]:
        """If there are too many, forget and return half: those heard once, then the oldest."""
        if len(self.by_id) < MAX_SENDERS:
            return []
        ranked = sorted(self.by_id.values(), key=lambda one: (one.heartbeats > 1, one.last_heard))
        self.by_id = {sender.id: sender for sender in ranked[MAX_SENDERS // 2 :]}
        self._ids = sorted(self.by_id)
        return ranked[: MAX_SENDERS // 2]

    def of(self, set_id: int) -> Sender | None:
        """Return the sender that has announced a set, or None."""
        sender = self.origin(set_id)
        return sender if sender and set_id < sender.id + sender.sets else None

    def origin(self, set_id: int) -> Sender | None:
        """Return the sender whose numbers a set is among, even if its announcement was lost."""
        place = bisect_right(self._ids, set_id)
        sender = self.by_id[self._ids[place - 1]] if place else None
        return sender if sender and set_id < sender.id + MAX_SETS else None
