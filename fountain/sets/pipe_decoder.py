"""Restores a file from a pipe, writing each stripe of a stream as soon as it is proved right.

Packets of the stripe that is due go straight to its buffer. Later ones wait in the spool.
"""

from fountain.context import Context
from fountain.engine.stream_decoder import StreamDecoder
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.format import packet
from fountain.format.packet import Run
from fountain.reports import Decoded
from fountain.sets.decode import decode_set
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import StreamSet
from fountain.sets.pipe_scanner import PipeScanner
from fountain.sets.reading.file_reader import ReadResult, load_metadata, read_parts
from fountain.sets.reading.output import Destination, OutputWriter
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.selection import Selector
from fountain.storage.pipes import Pipe
from fountain.storage.spool import Spool

_FAR_AHEAD = 16
"""With the stream so many stripes on, the one that is due is probably lost."""


def decode_pipe(
    pipe: Pipe, selector: Selector, destination: Destination, context: Context
) -> Decoded:
    """Restore the first set that the pipe brings, or the one that is named."""
    scanner = PipeScanner(pipe, selector, context)
    stored, more_to_come = scanner.choose()
    if not more_to_come or not isinstance(stored, StreamSet):
        scanner.warn_about_others()
        metadata = load_metadata(stored, context)
        return decode_set(stored, metadata, destination, SourcePlaces(), context)
    with OutputWriter(stored, stored.metadata(), destination, context) as writer:
        follower = _StreamFollower(stored, scanner.spool, writer, context)
        batches = scanner.batches()
        while not follower.finished and (runs := next(batches, None)) is not None:
            follower.add(runs)
        decoded = writer.finish(follower.finish())
    if not stored.endless:
        scanner.drain(follower.stripe_bytes)
    scanner.warn_about_others()
    return decoded


class _StreamFollower:
    """Writes a stream's stripes in order. `spooled` indexes the packets that came too early."""

    def __init__(
        self, spooled: StreamSet, spool: Spool, writer: OutputWriter, context: Context
    ) -> None:
        self._spooled = spooled
        self._spool = spool
        self._writer = writer
        self._context = context
        self._stream = StreamDecoder(spooled.id)
        self._assembler = writer.new_assembler()
        self._warns_of_gap = not spooled.endless
        self.stripe_bytes = 0
        """What the sender wrote for the latest stripe."""
        self._catch_up()
        self._warn_if_far_ahead(max(spooled.stripes(), default=0))

    @property
    def finished(self) -> bool:
        return self._assembler.ended

    def add(self, runs: list[Run]) -> None:
        """Take the runs of one read from the pipe."""
        for run in runs:
            if self.finished or not run.header.flags & packet.STREAM:
                continue
            if not self._stream.accepts(run):
                continue
            if run.header.stripe > self._stream.due:
                self._put_off(run)
            elif solved := self._stream.add(run):
                self._write(solved)
                self._catch_up()

    def _put_off(self, run: Run) -> None:
        offset = self._spool.append(run.data)
        self._spooled.add_run(self._spool, run._replace(offset=offset))
        self._warn_if_far_ahead(run.header.stripe)

    def _warn_if_far_ahead(self, number: int) -> None:
        if self._warns_of_gap and number >= self._stream.due + _FAR_AHEAD:
            self._warns_of_gap = False
            self._context.warn(
                f"waiting for the stripe at byte {self._assembler.position}; "
                "later ones go to a temporary file"
            )

    def _catch_up(self) -> None:
        """Give the stripe that is due its spooled packets, and go on while that solves it."""
        while not self.finished:
            number = self._stream.due
            solved = None
            for source, offset, size in self._spooled.block_extents(number):
                for run in packet.find_runs(source.read(offset, size))[0]:
                    if solved is None and self._stream.accepts(run):
                        solved = self._stream.add(run)
            if self._spooled.forget(number):
                self._spool.clear()
            if solved is None:
                return
            self._write(solved)

    def _write(self, stripe: StripeCandidates) -> None:
        self._writer.write(stripe, self._assembler.add_stripe(stripe))
        self._context.progress(self._assembler.position, None)
        if decoder := stripe.decoder:
            packets = decoder.code.k + decoder.code.m
            self.stripe_bytes = packets * (packet.HEADER_SIZE + decoder.block)
        self._stream.recycle(stripe)

    def finish(self) -> ReadResult:
        """Account for the stripe that is due and for all that wait, and return the result."""
        self._spooled.unsupported = self._spooled.unsupported or self._stream.unsupported
        metadata = self._spooled.metadata()
        if self.finished:
            file = self._assembler.finish()
            return ReadResult(metadata.with_record(file.record), file)
        due = self._stream.due
        if unsolved := self._stream.close(due):
            self._write(unsolved)
        reader = SetReader(self._spooled, self._context)
        return read_parts(reader, metadata, self._writer.write, self._assembler, start=due + 1)
