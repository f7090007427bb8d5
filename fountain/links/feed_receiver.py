"""Receives live feeds, and writes their messages to a pipe or sends them on as datagrams.

A pipe follows one feed at a time. Another takes its place when the first has ended or fallen
silent, which is how a restarted sender is followed. Datagrams are passed on from every feed.
"""

from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import Any

from fountain.context import Context
from fountain.engine.demultiplexer import Demultiplexer, Limits
from fountain.errors import FountainError
from fountain.format.packet import UNEVEN, Run
from fountain.format.pieces import DIGEST, ENDS, LINES, PREFIX, REPAIR, STARTS, first_piece
from fountain.format.status import Status
from fountain.links.feed import LATE, Feed, Gap
from fountain.links.inputs import PacketInput
from fountain.links.ledger import Ledger
from fountain.links.listener import Ending, Receiving
from fountain.links.outputs import Datagrams, UdpOutput
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Received, set_facts
from fountain.links.senders import NOTABLE_SILENCE
from fountain.messages import Message, Option
from fountain.storage.pipes import Pipe
from fountain.text import counted

_SILENCE = 0.6
"""Seconds after which a feed gives way to another on a pipe."""
_MOST_FEEDS = 64
_REMEMBERED_FEEDS = 4096
_LARGEST_DATAGRAM = 65_507


class FeedReceiver(Receiving):
    def __init__(
        self,
        source: PacketInput,
        out: Pipe | UdpOutput,
        options: ReceiveOptions,
        ledger: Ledger,
        context: Context,
        now: float,
    ) -> None:
        super().__init__(source, ledger, context)
        self._out = out
        self._options = options
        self._started = now
        self._old_format = Demultiplexer(Limits(_MOST_FEEDS, options.max_memory // 2, 1024))
        self._feeds: dict[int, Feed] = {}
        self._followed: Feed | None = None
        self._left: OrderedDict[int, tuple[int, int] | None] = OrderedDict(
            (set_id, (due, position)) for set_id, due, position in ledger.fact("feeds", [])
        )
        """The due piece and the position of each feed that was left, or None if it is over."""
        self._series: OrderedDict[int, int] = OrderedDict(ledger.fact("series", []))
        """How many feeds of each series have been heard or reported."""
        self._counted: dict[int, tuple[int, int, int]] = {}
        self._reports: deque[Received] = deque()
        self._ended_feeds = 0
        self._has_heard = False
        mid_line, is_line_cut = ledger.fact("line", (None, False))
        self._mid_line = None if mid_line is None else Feed(mid_line, 0, 0, False, now)
        """The feed that wrote last, in this run or before, unless it stopped at a line end."""
        self._is_line_cut: bool = is_line_cut

    # Packets

    def _feed(self, set_id: int, now: float) -> Feed | None:
        """Return the feed that a packet has come for, or None if it is over."""
        feed = self._feeds.get(set_id)
        if feed is None:
            place = self._left.get(set_id, (0, 0))
            if place is None:
                return None
            self._has_heard = True
            if len(self._feeds) >= _MOST_FEEDS:
                self._drop(self._weakest())
            feed = self._feeds[set_id] = Feed(set_id, *place, isinstance(self._out, UdpOutput), now)
        feed.last_heard, feed.silence_reported = now, False
        return feed

    def add_pieces(self, run: Run, now: float) -> None:
        if feed := self._feed(run.header.set_id, now):
            feed.packets += run.packets
            if run.header.kind == REPAIR and (first := first_piece(run.header)):
                feed.mark(now, first)
            feed.took(feed.decoder.add(run))

    def add_status(self, status: Status, packet: Run, now: float) -> None:
        feed = self._feed(status.sender, now) if status.live else None
        if feed is None:
            return
        if feed.status is None:
            is_known = feed.set_id in self._left or status.series in self._series
            began_earlier = status.finished > 0 and now - status.age < self._started
            feed.may_be_joined_late = self._is_udp and began_earlier and not is_known
            self._check_series(feed, status)
        feed.hear(status, now)

    def _check_series(self, feed: Feed, status: Status) -> None:
        """Report the feeds that a sender has sent since the last that was heard to its end."""
        if not status.series:
            return
        heard = self._series.pop(status.series, status.serial)
        if status.serial > heard:
            feeds = counted(status.serial - heard, "earlier feed")
            self._stats.lost += status.serial - heard
            self._report(feed, "lost", reason=f"all or the rest of {feeds} did not come")
        self._series[status.series] = max(heard, status.serial + 1)
        if len(self._series) > _MOST_FEEDS:
            self._series.popitem(last=False)

    def add_blocks(self, run: Run, now: float) -> None:
        """Take a feed of release 1.0, which is a stream. Each of its stripes counts as a piece."""
        if not run.header.flags & UNEVEN:
            self._pass_over(
                Message("passing over files, which {live} does not take", live=Option("live", True))
            )
            return
        try:
            progress = self._old_format.admit(run.header)
        except FountainError:
            return
        stripe = self._old_format.add(progress, run)
        if stripe and stripe.record and (feed := self._feed(progress.set_id, now)):
            record, data = stripe.record, bytes(stripe.content)
            feed.has_lines = feed.has_lines or b"\n" in data
            flags = LINES if feed.has_lines else LINES | STARTS | ENDS
            feed.packets = progress.packets
            feed.mark(now, record.stripe, record.offset)
            feed.decoder.put([(record.stripe, PREFIX.pack(record.offset, 0, flags) + data)])
            if record.file_digest is not None:
                last = PREFIX.pack(record.end, 0, DIGEST) + record.file_digest
                feed.decoder.put([(record.stripe + 1, last)])
            self._old_format.skip_to(feed.set_id, feed.due)

    # Following

    def _review(self, now: float) -> None:
        """Deliver what is due, and leave the feeds that others have taken the place of."""
        for feed in list(self._feeds.values()):
            if not self._must_take_turns(feed) and not self.is_done:
                self._advance(feed, now)
                if feed.is_silent(now, self._options.give_up) and len(self._feeds) > 1:
                    self._leave(feed, now)
        while isinstance(self._out, Pipe) and not self.is_done:
            if self._followed is not None:
                self._advance(self._followed, now)
            successor = self._successor(now)
            if successor is None or self.is_done:
                return
            if self._followed is not None and self._followed.decoder.pieces:
                self._leave(self._followed, now)
            self._followed = successor

    def _must_take_turns(self, feed: Feed) -> bool:
        """Return True if a feed has bytes for a pipe. Of any other, the gaps can be told now."""
        return isinstance(self._out, Pipe) and bool(feed.decoder.pieces)

    def _successor(self, now: float) -> Feed | None:
        """Return the feed to follow from now on, if that is another. Drop those that cannot be."""
        followed = self._followed
        waiting = [f for f in self._feeds.values() if f is not followed and f.decoder.pieces]
        if followed is None or not followed.decoder.pieces or followed.is_silent(now, _SILENCE):
            return next(iter(waiting), None)
        for feed in waiting:
            if followed.last_heard > feed.first_heard + NOTABLE_SILENCE:
                self._drop(feed)
        return None

    def _weakest(self) -> Feed:
        return min(self._feeds.values(), key=lambda feed: (feed is self._followed, feed.packets))

    def _limit_memory(self, now: float) -> None:
        while (
            sum(feed.decoder.size for feed in self._feeds.values()) > self._options.max_memory // 2
        ):
            feed = max(self._feeds.values(), key=lambda feed: feed.decoder.size)
            size = feed.decoder.size
            if feed is self._followed or isinstance(self._out, UdpOutput):
                self._advance(feed, now, patient=False)
                feed.decoder.forget_before(feed.due)
            if feed.set_id in self._feeds and feed.decoder.size >= size:
                self._drop(feed)

    def _drop(self, feed: Feed) -> None:
        """Take no more of a feed, so that a later part of it is not mistaken for all."""
        if feed.decoder.size:
            self._context.warn_once("several live feeds are on the link, and not all are followed")
            self._gap(feed, Gap(feed.position, None, "another feed was followed"))
        self._forget(feed, None if feed.decoder.size else (feed.due, feed.position))

    def _leave(self, feed: Feed, now: float) -> None:
        """Stop following a feed that has fallen silent."""
        self._advance(feed, now, patient=False)
        if feed.set_id in self._feeds:
            self._gap(feed, Gap(feed.position, None, "the feed broke off with no end mark"))
            self._forget(feed, (feed.due, feed.position))

    def _forget(self, feed: Feed, place: tuple[int, int] | None) -> None:
        """Forget all of a feed but how far it was delivered, so that no byte is delivered twice."""
        self._left[feed.set_id] = place
        if len(self._left) > _REMEMBERED_FEEDS:
            self._left.popitem(last=False)
        self._feeds.pop(feed.set_id, None)
        self._counted.pop(feed.set_id, None)
        self._old_format.remove(feed.set_id)
        if feed is self._followed:
            self._followed = None

    # Delivering

    def _advance(self, feed: Feed, now: float, patient: bool = True) -> None:
        if feed.set_id not in self._feeds:
            return
        feed.advance(now, patient)
        self._count(feed)
        items, feed.out, messages = feed.out, [], []
        for item in items:
            if not isinstance(item, Gap):
                messages.append(item)
                continue
            self._write(feed, messages)
            messages = []
            if item.start == 0 and item.reason == LATE and feed.may_be_joined_late:
                self._context.warn(f"joined a live feed at byte {item.end:,}")
            else:
                self._gap(feed, item)
        self._write(feed, messages)
        if feed.has_ended:
            digest = feed.digest.hex() if feed.digest else None
            self._report(feed, "ended", size=feed.position, xxh128=digest)
            self._forget(feed, None)
            self._ended_feeds += 1
            self.is_done = self._ended_feeds == self._options.count

    def _count(self, feed: Feed) -> None:
        """Add what has become of a feed's pieces to the totals."""
        now = feed.taken, feed.decoder.rebuilt, feed.skipped
        before = self._counted.get(feed.set_id, (0, 0, 0))
        taken, rebuilt, skipped = (new - old for new, old in zip(now, before, strict=True))
        self._counted[feed.set_id] = now
        self._stats.expected += taken + skipped
        self._stats.missed += rebuilt + skipped
        self._stats.recovered += rebuilt
        self._stats.lost += skipped

    def _write(self, feed: Feed, messages: list[tuple[bytes, int]]) -> None:
        if not messages:
            return
        if isinstance(self._out, UdpOutput):
            datagrams = list(_datagrams(messages))
            sendable = [one for one in datagrams if len(one) <= _LARGEST_DATAGRAM]
            self._out.failures += len(datagrams) - len(sendable)
            self._out.send(Datagrams.of(sendable), 0, 0)
            self._stats.send_failures = self._out.failures
            return
        data = b"".join([message for message, _ in messages])
        if not data:
            return
        is_of_lines, last = bool(messages[0][1] & LINES), self._mid_line
        feed.has_lines = feed.has_lines or (is_of_lines and b"\n" in data)
        feed.is_binary = feed.is_binary or not is_of_lines or b"\0" in data
        # The start of a line that was delivered by itself must not be joined to another's.
        follows_text = last is not None and last.set_id != feed.set_id and not last.is_binary
        must_end_line = follows_text or (self._is_line_cut and feed.has_lines)
        self._out.write_whole(b"\n" + data if must_end_line else data)
        self._is_line_cut = False
        self._mid_line = None if data.endswith(b"\n") else feed

    def _gap(self, feed: Feed, gap: Gap) -> None:
        if self._mid_line and self._mid_line.set_id == feed.set_id:
            self._is_line_cut = True
        self._report(feed, "gap", reason=gap.reason, holes=[(gap.start, gap.end)])

    def _report(self, feed: Feed, status: str, **fields: Any) -> None:
        self.missing += status != "ended"
        expected = feed.taken + feed.skipped
        loss = (
            round(min(1, (feed.decoder.rebuilt + feed.skipped) / expected), 6) if expected else None
        )
        facts = set_facts(feed.set_id) | fields
        self._reports.append(Received(**facts, status=status, packets=feed.packets, loss=loss))

    # Reports

    def poll(self, now: float) -> Iterator[Received]:
        self._review(now)
        self._limit_memory(now)
        for feed in self._feeds.values():
            is_notable = feed.packets or len(self._feeds) == 1
            if is_notable and not feed.silence_reported and feed.is_silent(now, NOTABLE_SILENCE):
                feed.silence_reported = True
                self._context.warn(
                    "no heartbeat from the live feed: its sender or the link is down"
                )
        while self._reports:
            yield self._reports.popleft()
        self._save_if_due(now)

    def _memory(self) -> dict[str, object]:
        """A feed that is in progress is not counted in its series: its rest is yet to be heard."""
        series = dict(self._series)
        for feed in self._feeds.values():
            if feed.status and feed.status.series in series:
                series[feed.status.series] = min(series[feed.status.series], feed.status.serial)
        places = [(set_id, *place) for set_id, place in self._left.items() if place]
        places += [(feed.set_id, feed.due, feed.position) for feed in self._feeds.values()]
        last = self._mid_line
        line = (last.set_id, self._is_line_cut) if last and not last.is_binary else (None, False)
        return {"series": list(series.items()), "feeds": places[-2 * _MOST_FEEDS :], "line": line}

    def finish(self, ending: Ending, now: float) -> Iterator[Received]:
        """Deliver all that is held. A feed that is still being sent has no gap at its end."""
        for feed in sorted(self._feeds.values(), key=lambda feed: feed is not self._followed):
            if self.is_done:
                break
            if self._must_take_turns(feed):
                if self._followed not in (None, feed):
                    self._drop(feed)
                    continue
                self._followed = feed
            if ending is not Ending.STOPPED or feed.is_silent(now, _SILENCE):
                self._leave(feed, now)
            else:
                self._advance(feed, now, patient=False)
        while self._reports:
            yield self._reports.popleft()
        self._save()
        if self._stats.send_failures:
            self._fall_short("some messages came, but could not be sent on")
        count, ended = self._options.count, self._ended_feeds
        if count is not None and ended < count and not self.missing:
            self._fall_short(f"only {ended:,} of {counted(count, 'live feed')} came to an end")
        self._check_link(ending, None if self._has_heard else "no live feed was heard")

    def close(self) -> None:
        if isinstance(self._out, UdpOutput):
            self._out.close()
        super().close()


def _datagrams(messages: list[tuple[bytes, int]]) -> Iterator[bytes]:
    """Yield each message, or each line of one. A very long line comes in parts."""
    for message, flags in messages:
        if not flags & LINES:
            yield message
            continue
        start = 0
        while start < len(message):
            limit = start + _LARGEST_DATAGRAM
            end = message.find(b"\n", start, limit) + 1 or limit
            yield message[start:end]
            start = end
