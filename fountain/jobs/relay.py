"""recode as a relay: forwards streams, and tops up each stripe that it can solve."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain

from fountain.context import Context
from fountain.engine.demultiplexer import Limits
from fountain.engine.relay import Relay
from fountain.engine.stream_decoder import StreamDecoder
from fountain.errors import UsageError
from fountain.format import packet
from fountain.format.packet import Buffer, Run
from fountain.messages import Message, Option
from fountain.reports import Added
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import SourceArgs
from fountain.sets.finding.stored_sets import PacketSet, StreamSet
from fountain.sets.pipe_scanner import PipeScanner
from fountain.sets.selection import Selector, ambiguous, find_sets
from fountain.storage.pipes import Pipe
from fountain.storage.sources import reading
from fountain.text import counted, show

_MEMORY = 128 << 20
_REMEMBERED = 4096


def relay(
    sources: SourceArgs, selector: Selector, out: Pipe, seed: int | None, context: Context
) -> Added:
    """Forward the one stream in some files, or the first that a pipe brings."""
    stored, later = _choose_stream(sources, selector, context)
    metadata = stored.metadata()
    if stored.unsupported is not None and metadata.code is None:
        raise stored.unsupported
    if not isinstance(stored, StreamSet):
        raise _not_a_stream(metadata.display_name)
    accepts = StreamDecoder(stored.id).accepts
    runs = (run for run in chain(_stored_runs(stored), later) if run.header.flags & packet.STREAM)
    forwarder = forward(filter(accepts, runs), out, seed, context)
    metadata = metadata.with_record(forwarder.record)
    warn_of_shortfall(metadata.display_name, forwarder, context)
    return Added(**metadata.report_fields(), paths=stored.paths)


def _choose_stream(
    sources: SourceArgs, selector: Selector, context: Context
) -> tuple[PacketSet, Iterable[Run]]:
    """Return the set to forward, and the runs that a pipe has yet to bring."""
    if len(sources) == 1 and isinstance(sources[0], Pipe):
        scanner = PipeScanner(sources[0], selector, context)
        return scanner.choose()[0], _rest_of(scanner)
    executor = Executor(context)
    found = find_sets(sources, selector, "recode", executor)
    if len(found.sets) > 1:
        problem = f"{len(found.sets)} different sets would go to one output"
        raise ambiguous(problem, found.sets, executor)
    if found.repair_files:
        raise _not_a_stream(show(found.repair_files[0].paths[0]))
    return found.packet_sets[0], ()


def _rest_of(scanner: PipeScanner) -> Iterator[Run]:
    yield from chain.from_iterable(scanner.batches())
    scanner.warn_about_others()


def _not_a_stream(name: str) -> UsageError:
    return UsageError(
        "{name} is not a stream; chunks are recoded with {n} {dest}",
        name=name,
        n=Option("n", "N"),
        dest=Option("dest", "DIR"),
    )


def _stored_runs(stream: StreamSet) -> Iterator[Run]:
    """Yield the blocks that a scan has found, a stripe at a time."""
    with closing(stream):
        for number in stream.stripes():
            for source, offset, size in stream.block_extents(number):
                with reading(source.path):
                    data = source.read(offset, size)
                yield from packet.find_runs(data)[0]


def forward(runs: Iterable[Run], out: Pipe, seed: int | None, context: Context) -> Relay:
    """Relay the intact blocks of one stream to a pipe, and return the relay for its counts."""
    written = 0

    def write(packets: Buffer, size: int) -> None:
        nonlocal written
        out.write([packets])
        written += len(packets)

    limits = Limits(sets=1, memory=_MEMORY, remembered=_REMEMBERED, any_stripe=True)
    forwarder = Relay(write, limits, seed, on_link=False)
    for run in runs:
        forwarder.add(run)
        context.progress(written, None)
    return forwarder


def warn_of_shortfall(subject: str, forwarder: Relay, context: Context) -> None:
    """Warn of the stripes that were only forwarded."""
    if unsolved := forwarder.unsolved:
        context.warn(f"{subject}: {counted(unsolved, 'stripe')} had too few packets to top up")
    if forwarder.only_forwarded:
        context.warn(
            Message(
                "{subject}: a stream made with {option}, or with far more repair than data, "
                "can only be forwarded",
                subject=subject,
                option=Option("derivatives"),
            )
        )
