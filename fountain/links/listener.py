"""The loop that the receivers and the relay share: read packets, keep time, and stop when told."""

import threading
import time
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing
from enum import Enum, auto

from fountain.codes.base import INDEX_MASK
from fountain.context import Context
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.errors import StorageError
from fountain.format.packet import BLOCK, STREAM, Run
from fountain.format.pieces import PIECE, REPAIR
from fountain.format.status import STATUS, Status
from fountain.links.inputs import PacketInput
from fountain.links.ledger import Ledger
from fountain.links.reports import Received, Stats, note_alert
from fountain.messages import Alert

_FILTER_ADVICE = (
    "; if a packet capture shows its datagrams here, check the firewall, and on Linux rp_filter, "
    "which drops what comes from an address that this machine has no route to"
)
_SAVE_INTERVAL = 0.25
_TICK = 0.02
_LAST_READS = 1.0
"""After a request to stop, the most seconds spent on packets that had already arrived."""
_HAND_OVER = 0.1
"""The least seconds so spent on a socket, whose thread may not yet have passed them all on."""


class Ending(Enum):
    """Why listening stops."""

    DONE = auto()
    STOPPED = auto()
    SILENCE = auto()
    END_OF_PIPE = auto()


class Handler(ABC):
    """What is done with the packets of a link. Times are those of `time.monotonic`."""

    is_done = False
    """Set when it wants no more packets."""
    missing = 0
    """Above 0 if something has not arrived."""
    is_storing = False
    """Set while it waits for whole files to be put in place, which must not be cut short."""
    is_behind = False
    """Set by the loop while packets arrive faster than they are handled."""

    @abstractmethod
    def add_blocks(self, run: Run, now: float) -> None:
        """Take intact blocks of a stream."""

    @abstractmethod
    def add_pieces(self, run: Run, now: float) -> None:
        """Take intact pieces of a live feed, or their repair packets."""

    @abstractmethod
    def add_status(self, status: Status, packet: Run, now: float) -> None:
        """Take a sender's status, and the packet that it was read from."""

    def add_other(self, run: Run) -> None:  # noqa: B027
        """Take intact packets of any other kind."""

    @abstractmethod
    def poll(self, now: float) -> Iterator[Received]:
        """Do what is due, and yield the reports that are ready. It is called often."""

    @abstractmethod
    def finish(self, ending: Ending, now: float) -> Iterator[Received]:
        """Yield the last reports."""

    def close(self) -> None:  # noqa: B027
        """Drop whatever is unfinished."""


class Receiving(Handler):
    """What the receivers of files and of feeds share: their ledger, and their last checks."""

    def __init__(self, source: PacketInput, ledger: Ledger, context: Context) -> None:
        self._stats = source.stats
        self._is_udp = source.address is not None
        self._ledger = ledger
        self._context = context
        self._saved: dict[str, object] = {}
        self._next_save = 0.0
        self._stats.last_alert = self._stats.last_alert or ledger.fact("last_alert", None)
        self._saved_alert: float | None = None

    @abstractmethod
    def _memory(self) -> dict[str, object]:
        """Return the facts with which a successor can name what was sent in between."""

    def _save_if_due(self, now: float) -> None:
        if now >= self._next_save:
            self._next_save = now + _SAVE_INTERVAL
            self._save()

    def _save(self) -> None:
        """Update the ledger. Call it when all reports have been taken, so that none is skipped."""
        self._save_alert()
        if self._is_udp and (memory := self._memory()) != self._saved and self._record(**memory):
            self._saved = memory

    def _save_alert(self) -> None:
        """Keep the time of the last alert, which monitoring may not see before a restart."""
        if self._stats.last_alert != self._saved_alert:
            self._saved_alert = self._stats.last_alert
            self._record(last_alert=self._saved_alert)

    def _record(self, **facts: object) -> bool:
        """Store facts in the ledger, or warn and return False."""
        try:
            self._ledger.record((), **facts)
        except StorageError as error:
            self._context.warn_once(error.message)
            return False
        return True

    def _fall_short(self, why: str) -> None:
        self.missing += 1
        self._context.alert(why)

    def _pass_over(self, why: str) -> None:
        """Say once that packets are for another kind of receiver, and count that as an alert."""
        self._context.warn_once(Alert(why))
        note_alert(self._stats)

    def _check_link(self, ending: Ending, silence: str | None) -> None:
        """Count an overflow, and the `silence` of a link on which nothing of use was heard.

        Being stopped excuses the silence only if nothing at all came.
        """
        if self._stats.overflows and ending is not Ending.DONE:
            self._fall_short("all that a sender sent may have been lost in an overflow")
        anything_came = self._stats.packets or self._stats.rejected
        if silence and (anything_came or ending is not Ending.STOPPED):
            is_filtered = self._is_udp and not anything_came
            self._fall_short(silence + (_FILTER_ADVICE if is_filtered else ""))

    def close(self) -> None:
        with closing(self._ledger):
            self._save_alert()


def listen(
    source: PacketInput, handler: Handler, timeout: float | None, stop: threading.Event
) -> Iterator[Received]:
    """Pass packets to the handler, and yield its reports, until there is a reason to stop."""
    last_heard = time.monotonic()
    stopped = None
    ending = None
    least = _HAND_OVER if source.address else 0
    while ending is None:
        if stopped is None and stop.is_set():
            stopped = time.monotonic()
        runs = source.read(_TICK)
        now = time.monotonic()
        if runs:
            last_heard = now
            handler.is_behind = source.is_behind
            _dispatch(runs, handler, source.stats, now)
        yield from handler.poll(now)
        if handler.is_done:
            ending = Ending.DONE
        elif runs is None:
            ending = Ending.END_OF_PIPE
        elif stopped is not None and now - stopped >= (_LAST_READS if source.is_behind else least):
            ending = Ending.STOPPED
        elif timeout is not None and now - last_heard >= timeout:
            ending = Ending.SILENCE
    source.close()  # which counts the last overflows
    yield from handler.finish(ending, time.monotonic())


def _dispatch(runs: list[Run], handler: Handler, stats: Stats, now: float) -> None:
    for run in runs:
        stats.packets += run.packets
        stats.bytes += len(run.data)
        if run.header.kind == BLOCK and run.header.flags & STREAM:
            handler.add_blocks(run, now)
        elif run.header.kind == STATUS:
            for packet in run.each():
                if status := Status.read(packet):
                    stats.last_heartbeat = time.time()
                    handler.add_status(status, packet, now)
        elif run.header.kind in (PIECE, REPAIR) and not run.header.unsupported():
            handler.add_pieces(run, now)
        else:
            handler.add_other(run)
        if handler.is_done:
            return


class LossCount:
    """Estimates the share of a set's packets that were lost, from the indices that came."""

    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self._arrived = 0
        self._sent = 0

    def add_solved(self, decoder: StripeDecoder, endless: bool) -> None:
        """Count a stripe up to the packet that solved it. A relay's new packets are left out."""
        keys = decoder.blocks.keys
        total = decoder.code.k + decoder.code.m
        highest = max(keys)
        if highest >= decoder.code.k:
            self._stats.recovered += decoder.code.k - bisect_left(sorted(keys), decoder.code.k)
        if endless:
            self.add(len(keys), (highest & INDEX_MASK) - (min(keys) & INDEX_MASK) + 1)
        elif highest < total:
            self.add(len(keys), highest + 1)
        else:
            indices = [key & INDEX_MASK for key in keys if key & INDEX_MASK < total]
            self.add(len(indices), max(indices, default=-1) + 1)

    def add(self, arrived: int, sent: int) -> None:
        """Count packets, here and in the totals of the link."""
        arrived = min(arrived, sent)
        self._arrived += arrived
        self._sent += sent
        self._stats.expected += sent
        self._stats.missed += sent - arrived

    @property
    def share(self) -> float | None:
        return round(1 - self._arrived / self._sent, 6) if self._sent else None
