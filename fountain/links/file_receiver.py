"""Receives every set on a link into a folder, and accounts for those that do not arrive."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

from fountain.context import Context
from fountain.engine.demultiplexer import Demultiplexer, Limits, SetProgress
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.errors import FountainError, LimitError
from fountain.format.packet import ENDLESS, Run
from fountain.format.shape import Shape
from fountain.format.status import Status
from fountain.links.inbox import Delivery, Inbox
from fountain.links.incoming import IncomingFile
from fountain.links.inputs import PacketInput
from fountain.links.ledger import Ledger
from fountain.links.listener import Ending, LossCount, Receiving
from fountain.links.paged_spool import PagedSpool
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Received, note_alert, set_facts
from fountain.links.senders import NOTABLE_SILENCE, Ranges, Sender, Senders
from fountain.messages import Alert, Message, Option
from fountain.storage.drafts import writing
from fountain.text import counted

_MOST_UNDELIVERED = 256
_MOST_STRIPES_AHEAD = 1 << 16
_MOST_SINGLE_REPORTS = 256
"""If more sets than this are missing at once, consecutive ones share a report."""
_REVIEW_INTERVAL = 0.1
_FLOOD_MEMORY = 1.0
_KEPT_FOR = 24 * 3600
"""Seconds for which what has come of a lost file is kept, in case that it is sent again."""
_MOST_RANGES = 1 << 16
_TOO_FEW = "too few packets came"
_NOT_SENT = "no packet came before the sender or the receiver stopped"


class _Transfer:
    """A set of which at least one stripe has been solved."""

    def __init__(self, file: IncomingFile, shape: Shape, endless: bool, loss: LossCount) -> None:
        self.file = file
        self.shape = shape
        self.endless = endless
        self.loss = loss


class FileReceiver(Receiving):
    """Writes solved stripes as they come. Checking and committing a file is left to a thread."""

    def __init__(
        self,
        source: PacketInput,
        inbox: Inbox,
        options: ReceiveOptions,
        ledger: Ledger,
        context: Context,
        now: float,
    ) -> None:
        super().__init__(source, ledger, context)
        self._inbox = inbox
        self._options = options
        self._spool = PagedSpool(inbox.folder, options.max_spool)
        limits = Limits(options.max_sets, options.max_memory)
        self._demultiplexer = Demultiplexer(limits, self._spool, self._on_drop)
        self._senders = Senders(Sender.restore(saved, now) for saved in ledger.fact("senders", []))
        self._transfers: dict[int, _Transfer] = {}
        self._kept: OrderedDict[int, float] = OrderedDict()
        """The sets that were given up and are still held, each with the time."""
        self._closed = Ranges()
        """The sets whose packets are of no more use, until another run sends them again."""
        self._arrived = Ranges()
        self._lost = Ranges()
        """The sets that have been reported as lost, and have not arrived since."""
        self._most_ranges = _MOST_RANGES
        self._worker = ThreadPoolExecutor(1, "fountain-delivery")
        self._deliveries: deque[tuple[_Transfer, Received, Future[Delivery]]] = deque()
        self._reports: deque[Received] = deque()
        self._counted: set[object] = set()
        """With a count: the different files that were passed on for delivery, and did not fail."""
        self._dropped = 0
        """The sets that were refused or pushed out, of which no sender has told."""
        self._stripes_ahead = 0
        self._has_blocks = self._has_refused = self._has_heard = self._expects_blocks = False
        self._broken_off: set[int] = set()
        """The senders of watched folders that have fallen silent without an end mark."""
        self._now = self._next_review = self._flooded_until = 0.0

    # Packets

    def add_blocks(self, run: Run, now: float) -> None:
        self._now = now
        set_id = run.header.set_id
        is_new = set_id not in self._demultiplexer.sets
        sender = self._senders.of(set_id)
        if sender is not None:
            sender.last_heard = now
        elif is_new and self.is_behind and now < self._flooded_until:
            return  # a flood must cost as little as it can, or it crowds out real packets
        self._has_blocks = True
        if is_new and set_id in self._closed:
            return
        try:
            progress = self._demultiplexer.admit(run.header)
        except FountainError as error:
            self._refuse(set_id, error, is_new)
            return
        progress.last_heard = now
        progress.announced = sender is not None
        if progress.is_given_up:
            progress.is_given_up = False
            del self._kept[set_id]
        if stripe := self._demultiplexer.add(progress, run):
            self._add_stripe(progress, stripe, bool(run.header.flags & ENDLESS))

    def add_pieces(self, run: Run, now: float) -> None:
        self._pass_over(
            Message("passing over a live feed, which needs {live}", live=Option("live", True))
        )

    def add_status(self, status: Status, packet: Run, now: float) -> None:
        if status.live:
            self.add_pieces(packet, now)
            self._closed.add(status.sender)
            self._forget(status.sender)
            return
        self._dropped += sum(bool(forgotten.owed) for forgotten in self._senders.make_room())
        sender = self._senders.enter(status, now)
        self._has_heard = True
        self._expects_blocks |= status.finished < status.sets or bool(status.again)
        self._broken_off.discard(sender.id)
        if self._is_udp:  # on a pipe, recordings of runs may come in any order
            self._check_numbering(sender, status, now)
        unheard = Ranges([range(sender.id + sender.sets, sender.id + status.sets)])
        is_first = not sender.heartbeats
        offered = sender.hear(status, now)
        for part in () if is_first else offered - unheard:
            self._closed.discard(part)
        for part in offered - self._arrived - self._lost:
            sender.owed.add(part)

    def _check_numbering(self, sender: Sender, status: Status, now: float) -> None:
        """Notice a sender that gives one number to two sets, so that neither hides the other."""
        if reused := sender.reused(status):
            self._collect_deliveries(leave=0)
            for set_id in [held for held in self._demultiplexer.sets if held in reused]:
                self._give_up(set_id, _TOO_FEW)
            self._report_unseen(sender, sender.owed - Ranges([range(sender.id, reused.start)]))
            for known in self._closed, self._arrived, self._lost:
                known.discard(reused)
            sender.sets = status.start
        if reused or sender.has_twin(status, now):
            alert = Alert(
                f"sender {sender.id:016x} uses its numbers twice, so a loss may have gone "
                "unnoticed; its state folder was put back from a backup, or copied to another"
            )
            self.missing += not self._context.has_warned(alert)
            self._context.warn_once(alert)
            note_alert(self._stats)

    def add_other(self, run: Run) -> None:
        if error := run.header.unsupported():
            self._refuse(run.header.set_id, error, is_new=True)

    def _refuse(self, set_id: int, error: FountainError, is_new: bool) -> None:
        """Pass over packets that cannot be used. Only a set that was announced is given up."""
        reason = error.message
        if is_new and self._senders.of(set_id):
            self._closed.add(set_id)
            self._give_up(set_id, reason)
        elif is_new:
            if not self._has_refused:
                self._context.alert(Message("passing over packets: {reason}", reason=reason))
            self._has_refused = True
            self._dropped += 1

    def _on_drop(self, progress: SetProgress) -> None:
        if not self._flooded_until:
            self._context.alert(self._too_many_sets())
        self._flooded_until = self._now + _FLOOD_MEMORY
        if progress.solved or progress.is_given_up:
            self._give_up(progress.set_id, self._too_many_sets())
        elif not progress.announced:
            self._dropped += 1

    def _too_many_sets(self) -> Message:
        return Message(
            "more than {limit:,} sets are in progress, so those with the fewest packets are "
            "dropped; give both ends a {key}, or raise {option}",
            limit=self._options.max_sets,
            key=Option("key"),
            option=Option("max_sets"),
        )

    # Stripes and files

    def _add_stripe(self, progress: SetProgress, stripe: StripeCandidates, endless: bool) -> None:
        decoder, record = stripe.decoder, stripe.record
        assert decoder is not None and record is not None
        set_id = progress.set_id
        transfer = self._transfers.get(set_id)
        if transfer is None:
            file = IncomingFile(
                set_id, self._inbox.folder, self._options.max_size, self._context.sync
            )
            transfer = _Transfer(file, decoder.shape, endless, LossCount(self._stats))
            self._transfers[set_id] = transfer
        if record.stripe == 0:
            transfer.shape = decoder.shape
        transfer.loss.add_solved(decoder, endless)
        try:
            self._write(transfer.file, stripe)
        except FountainError as error:
            # An endless sender offers the set again, by when the disk may have room.
            if not endless or isinstance(error, LimitError):
                self._closed.add(set_id)
            self._give_up(set_id, error.message)
            return
        if transfer.file.is_complete:
            self._submit(progress, transfer)

    def _write(self, file: IncomingFile, stripe: StripeCandidates) -> None:
        assert stripe.record is not None
        self._stripes_ahead -= file.stripes_ahead
        try:
            file.add(stripe.record, stripe.content)
        finally:
            self._stripes_ahead += file.stripes_ahead
        if self._stripes_ahead > _MOST_STRIPES_AHEAD and file.stripes_ahead:
            raise LimitError(
                "more than {limit:,} stripes came before their turn", limit=_MOST_STRIPES_AHEAD
            )

    def _submit(self, progress: SetProgress, transfer: _Transfer) -> None:
        set_id = progress.set_id
        report = self._report(set_id, "arrived", transfer, progress)
        del self._transfers[set_id]
        self._stripes_ahead -= transfer.file.stripes_ahead
        self._demultiplexer.remove(set_id)
        self._closed.add(set_id)
        sender = self._senders.origin(set_id)
        origin = sender.status if sender else None
        future = self._worker.submit(self._check_and_deliver, transfer.file, origin)
        self._deliveries.append((transfer, report, future))
        if self._options.count is not None:
            self._counted.add(_identity(report))
            self.is_done = len(self._counted) == self._options.count
        self._collect_deliveries(leave=_MOST_UNDELIVERED)

    def _check_and_deliver(self, file: IncomingFile, origin: Status | None) -> Delivery:
        with closing(file), writing(self._inbox.folder):
            file.check()
            return self._inbox.deliver(file, origin)

    def _collect_deliveries(self, leave: int) -> None:
        """Report the deliveries that are done, and wait for others until `leave` are left."""
        self.is_storing = True
        while self._deliveries and (len(self._deliveries) > leave or self._deliveries[0][2].done()):
            transfer, report, future = self._deliveries.popleft()
            set_id = transfer.file.set_id
            try:
                delivery = future.result()
            except FountainError as error:
                delivery = Delivery(None, shortfall=error.message)
                if transfer.endless:
                    self._closed.discard(set_id)
            report = replace(report, output=delivery.path, already_there=delivery.already_there)
            if delivery.shortfall is not None:
                self._counted.discard(_identity(report))
                self._arrived.discard(set_id)
                self._report_lost(set_id, replace(report, status="lost", reason=delivery.shortfall))
                continue
            self.missing -= set_id in self._lost
            self._lost.discard(set_id)
            self._arrived.add(set_id)
            self._settle(range(set_id, set_id + 1))
            self._stats.files += 1
            self._reports.append(report)
        self.is_storing = False

    def _settle(self, set_ids: range) -> None:
        if sender := self._senders.of(set_ids.start):
            sender.owed.discard(set_ids)

    # Losses

    def _report(
        self, set_id: int, status: str, transfer: _Transfer | None, progress: SetProgress | None
    ) -> Received:
        sender = self._senders.of(set_id)
        loss = transfer.loss if transfer else LossCount(self._stats)
        for arrived, sent in progress.unsolved() if progress else []:
            loss.add(arrived, sent)
        record, shape = (transfer.file.record, transfer.shape) if transfer else (None, None)
        return Received(
            **set_facts(set_id, record, shape),
            status=status,
            number=set_id - sender.id + 1 if sender else None,
            packets=progress.packets if progress else 0,
            loss=loss.share,
        )

    def _give_up(self, set_id: int, reason: str, keep: bool = False) -> None:
        """Report a set as lost. With `keep`, what has come of it waits for another try."""
        progress = self._demultiplexer.sets.get(set_id)
        if set_id in self._arrived:
            self._context.warn(f"set {set_id:016x} had arrived, but not when it was sent again")
        elif set_id not in self._kept:
            report = self._report(set_id, "lost", self._transfers.get(set_id), progress)
            self._report_lost(set_id, replace(report, reason=reason))
        if keep and progress is not None and set_id not in self._arrived:
            progress.is_given_up = True
            self._kept[set_id] = progress.last_heard
        else:
            self._forget(set_id)

    def _forget(self, set_id: int) -> None:
        self._demultiplexer.remove(set_id)
        self._kept.pop(set_id, None)
        if transfer := self._transfers.pop(set_id, None):
            self._stripes_ahead -= transfer.file.stripes_ahead
            transfer.file.close()

    def _report_lost(self, set_id: int, report: Received) -> None:
        set_ids = range(set_id, set_id + report.count)
        self._settle(set_ids)
        if set_id not in self._lost:
            self._lost.add(set_ids)
            self.missing += report.count
            self._stats.lost += report.count
            self._reports.append(report)

    def _report_unseen(self, sender: Sender, owed: Ranges) -> None:
        """Report those of some sets of which nothing is held."""
        if not owed:
            return
        held = [*self._demultiplexer.sets, *(item[0].file.set_id for item in self._deliveries)]
        parts = list(owed - Ranges(range(set_id, set_id + 1) for set_id in held))
        if len(self._reports) + sum(map(len, parts)) <= _MOST_SINGLE_REPORTS:
            parts = [range(set_id, set_id + 1) for part in parts for set_id in part]
        for part in parts:
            was_sent = part.start - sender.id < sender.status.finished
            report = self._report(part.start, "lost", None, None)
            reason = "no packet came" if was_sent else _NOT_SENT
            self._report_lost(part.start, replace(report, reason=reason, count=len(part), loss=1.0))
        if parts and self._is_udp and self._expects_blocks and not self._has_blocks:
            self._context.warn_once(
                Message(
                    "only heartbeats come; if the path takes only small datagrams, lower {option}",
                    option=Option("packet_size"),
                )
            )

    def _review(self, now: float) -> None:
        """Give up what has had no packet for too long."""
        patience = self._options.give_up
        for progress in list(self._demultiplexer.sets.values()):
            if progress.last_heard < now - patience and not progress.is_given_up:
                sender = self._senders.of(progress.set_id)
                if sender is None or progress.set_id not in sender.still_sending(now, patience):
                    self._give_up(progress.set_id, _TOO_FEW, keep=sender is not None)
        for set_id, since in list(self._kept.items()):
            if len(self._kept) > self._options.max_sets // 4 or since < now - _KEPT_FOR:
                self._forget(set_id)
        for sender in self._senders.by_id.values():
            self._warn_of_silence(sender, now)
            self._check_broken_off(sender, now, max(patience, NOTABLE_SILENCE))
            self._report_unseen(sender, sender.overdue(now, patience))
        self._limit_ranges()
        self.is_done = self._has_accounted_for_count()
        if self._demultiplexer.dropped_stripes:
            self._context.warn_once(
                Message(
                    "packets were dropped for want of room; raise {memory} or {spool}",
                    memory=Option("max_memory"),
                    spool=Option("max_spool"),
                )
            )

    def _limit_ranges(self) -> None:
        """If too much is remembered of sets, forget those of no sender that is known."""
        if max(len(self._closed.edges), len(self._lost.edges)) > self._most_ranges:
            known = Ranges(range(s.id, s.id + s.sets) for s in self._senders.by_id.values())
            self._closed -= self._closed - known
            self._arrived -= self._arrived - known
            self._lost -= self._lost - known
            self._most_ranges = _MOST_RANGES + len(self._closed.edges) + len(self._lost.edges)

    def _has_accounted_for_count(self) -> bool:
        """Return True if lost sets make up the count, and no other set is on its way."""
        count = self._options.count
        if count is None or len(self._counted) + self.missing < count:
            return False
        if len(self._demultiplexer.sets) > len(self._kept) or not self._stats.packets:
            return False
        return not any(s.owed and not s.status.ended for s in self._senders.by_id.values())

    def _warn_of_silence(self, sender: Sender, now: float) -> None:
        is_expected = sender.status.ended or sender.silence_reported or sender.heartbeats == 1
        if not is_expected and sender.is_silent(now, NOTABLE_SILENCE):
            sender.silence_reported = True
            self._context.warn(f"no heartbeat from sender {sender.id:016x}: it or the link is down")

    def _check_broken_off(self, sender: Sender, now: float, patience: float) -> None:
        """Report a silent watcher. If it has lost its state, no gap will show what it sent."""
        if sender.may_send_more and sender.is_silent(now, patience):
            sender.may_send_more = False
            self._broken_off.add(sender.id)
            self._context.alert(
                f"sender {sender.id:016x} broke off with no end mark; unless it is heard again, "
                f"any files from number {sender.sets + 1:,} on are lost"
            )

    # Reports

    def poll(self, now: float) -> Iterator[Received]:
        if now >= self._next_review and not self.is_done:
            self._next_review = now + _REVIEW_INTERVAL
            self._review(now)
        self._collect_deliveries(leave=_MOST_UNDELIVERED)
        while self._reports:
            yield self._reports.popleft()
        self._save_if_due(now)

    def _memory(self) -> dict[str, object]:
        senders = self._senders.by_id.values()
        return {"senders": [s.as_json() for s in senders if s.status.run and s.heartbeats > 1]}

    def finish(self, ending: Ending, now: float) -> Iterator[Received]:
        """Report all that is missing. Once the count is reached, later sets are not wanted."""
        self._collect_deliveries(leave=0)
        wants_all = ending is not Ending.DONE
        for set_id in list(self._demultiplexer.sets):
            sender = self._senders.of(set_id)
            if wants_all or (sender and set_id not in sender.unfinished()):
                self._give_up(set_id, _TOO_FEW)
        for sender in self._senders.by_id.values():
            self._report_unseen(
                sender, sender.owed - (Ranges() if wants_all else sender.unfinished())
            )
            if wants_all:
                self._check_broken_off(sender, now, NOTABLE_SILENCE)
        self.missing += len(self._broken_off) * wants_all
        while self._reports:
            yield self._reports.popleft()
        self._save()
        count, completed = self._options.count, len(self._counted)
        if wants_all and self._dropped:
            self._fall_short("some sets were dropped unread, and may have been files")
        if count is not None and completed < count and (wants_all or not self.missing):
            self._fall_short(f"only {completed:,} of {counted(count, 'file')} came")
        has_heard = self._has_heard or self._has_blocks
        self._check_link(ending, None if has_heard else "no sender of files was heard")

    def close(self) -> None:
        self._worker.shutdown()
        for set_id in list(self._demultiplexer.sets):
            self._forget(set_id)
        self._spool.close()
        super().close()


def _identity(report: Received) -> object:
    """Return what a file has in common with its repeats, whatever numbers they are sent under."""
    return (report.name, report.xxh128, report.mtime_ns) if report.name else report.id
