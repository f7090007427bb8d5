"""The round that successive scrubs make through a tree, and what all verbs remember of the tree.

The round follows the manifest's order and starts again at its end, so the next bytes are always the
least recently checked. A position is kept as a path, which stays in order across updates.
"""

from __future__ import annotations

import os
import time
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, count, repeat
from os.path import realpath
from typing import Any, NamedTuple

from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import Tree
from fountain.portion import Portion
from fountain.storage.scrub_log import ScrubLog

_TIMED_SLICE = 32 << 20
"""With a time limit, how much of one file is read between looks at the clock."""


class Position(NamedTuple):
    """A byte of a file, whose path is from the top."""

    path: str = ""
    offset: int = 0

    def order(self) -> tuple[int, list[bytes], int]:
        """Return a key that sorts positions as a manifest sorts its entries."""
        names = os.fsencode(self.path).split(b"/") if self.path else []
        return len(names), names, self.offset


class Mark(NamedTuple):
    """When the bytes from `start` to the next mark were last checked; None for never."""

    start: Position
    time_ns: int | None


class KnownRot(NamedTuple):
    """A stretch of a file that was found rotten or suspect, and not mended."""

    start: Position
    stop: int
    is_lost: bool


class Round(NamedTuple):
    marks: Sequence[Mark] = (Mark(Position(), None),)
    """The least recently checked first."""
    packets: float = 0.0
    """The share of the repair file after which its next check starts."""
    rot: Sequence[KnownRot] = ()
    bad_shares: Sequence[tuple[float, float]] = ()
    """The shares of the repair file in which damage was found and not mended."""
    seals: frozenset[int] = frozenset()
    """Of the files that were found right under other stamps than the manifest has."""
    begun: int = 0
    """The seal of the file in which the round stopped, if that is right so far."""
    released: Sequence[str] = ()
    """The held files that have been mended or have come back since the last update."""
    updated_ns: int | None = None

    @classmethod
    def of_tree(cls, value: Any, top: str) -> Round:
        """Return a tree's round from the log's value for its repair file, or else a new round."""
        try:
            marks, packets, rot, shares, seals, begun, released, updated = value[realpath(top)]
            stored = cls(
                [Mark(_position(start), when and int(when)) for start, when in marks],
                float(packets) % 1,
                [KnownRot(_position(start), int(stop), bool(lost)) for start, stop, lost in rot],
                [(float(start), float(stop)) for start, stop in shares],
                frozenset(array("Q", bytes.fromhex(seals))),
                int(begun),
                list(map(str, released)),
                updated and int(updated),
            )
        except (TypeError, ValueError, KeyError):
            return cls()
        return stored if stored.marks else cls()

    def store(self, log: ScrubLog, repair_file: str, top: str) -> None:
        """Put the round into the log. A repair file has one for each copy of its tree."""
        old = log.get(log_key(repair_file))
        fields = self._asdict() | {"seals": array("Q", sorted(self.seals)).tobytes().hex()}
        rounds = {**(old if isinstance(old, dict) else {}), realpath(top): list(fields.values())}
        log.put(log_key(repair_file), rounds)

    @property
    def oldest_check_ns(self) -> int | None:
        return self.marks[0].time_ns

    def after(self, stop: Position | None, time_ns: int) -> Round:
        """Return the round after a check from its first mark to `stop`, or with None of all."""
        start = self.marks[0].start
        if stop is None:
            return self._replace(marks=[Mark(start, time_ns)])

        def distance(position: Position) -> tuple[bool, tuple[int, list[bytes], int]]:
            return position.order() < start.order(), position.order()

        passed = [mark for mark in self.marks if distance(mark.start) <= distance(stop)]
        ahead = self.marks[len(passed) :]
        return self._replace(marks=[Mark(stop, passed[-1].time_ns), *ahead, Mark(start, time_ns)])

    def packet_shares(self, covered: float) -> list[tuple[float, float]]:
        """Return the next shares of the repair file, which add up to `covered`."""
        stop = self.packets + covered
        return [(self.packets, stop)] if stop <= 1 else [(self.packets, 1.0), (0.0, stop - 1)]


def log_key(repair_file: str) -> str:
    return f"tree {realpath(repair_file)}"


def recall(repair_file: str, top: str) -> Round:
    """Return what is remembered of a tree."""
    with closing(ScrubLog(lambda warning: None, create=False)) as log:
        return Round.of_tree(log.get(log_key(repair_file)), top)


def remember(repair_file: str, top: str, known: Round) -> None:
    """Store what is known of a tree, if that is news. Only `scrub` complains of a broken log."""
    old = recall(repair_file, top)
    if any(one != other and (one or other) for one, other in zip(known, old, strict=True)):
        with closing(ScrubLog(lambda warning: None)) as log:
            known.store(log, repair_file, top)


def _position(value: Any) -> Position:
    path, offset = value
    return Position(str(path), max(0, int(offset)))


def _entry_from(tree: Tree, position: Position) -> tuple[int, bool]:
    """Return the first entry that is not before a position's path, and whether it has that path."""
    wanted = Position(position.path).order()
    entry = bisect_left(range(len(tree)), wanted, key=lambda e: Position(tree.relative(e)).order())
    return entry, entry < len(tree) and tree.relative(entry) == position.path


class NextSlices:
    """Iterates over one run's slices. Afterwards it tells where it stopped and how much it covered.

    `sizes` has the bytes that each entry adds to the round.
    """

    def __init__(
        self, manifest: Manifest, start: Position, portion: Portion, sizes: Sequence[int]
    ) -> None:
        self._tree, self._block = manifest.tree, manifest.block
        self._start, self._sizes = start, sizes
        self._deadline = time.monotonic() + portion.seconds
        self.is_timed = portion.seconds != float("inf")
        self.total = sum(sizes)
        self.budget = portion.size(self.total)
        self.covered = 0
        self.stop: Position | None = None
        """Where the next run starts; None if this one covered everything."""

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        """Yield each slice as its entry, its start and its stop."""
        longest = _TIMED_SLICE if self.is_timed else self.budget
        for entry, start, end in self._whole_round():
            while start < end:
                room = min(self.budget - self.covered, longest)
                is_late = self.is_timed and self.covered and time.monotonic() >= self._deadline
                if is_late or room <= 0:
                    self.stop = Position(self._tree.relative(entry), start)
                    return
                stop = end if end - start <= room else min(end, start + room + -room % self._block)
                self.covered += stop - start
                yield entry, start, stop
                start = stop

    def _whole_round(self) -> Iterator[tuple[int, int, int]]:
        first, is_exact = _entry_from(self._tree, self._start)
        offset = self._start.offset - self._start.offset % self._block if is_exact else 0
        if self.budget == self.total and not self.is_timed:
            offset = 0  # so that every file is read in one piece, and compared with its digest
        sizes = self._sizes
        yield from zip(count(first), chain([offset], repeat(0)), sizes[first:])
        yield from zip(range(first), repeat(0), sizes)
        if offset:
            yield first, 0, min(offset, sizes[first])
