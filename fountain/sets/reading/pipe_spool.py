"""Keeps what a pipe brings, for the verbs that scan their sources before they read them."""

from fountain.context import Context
from fountain.format import packet
from fountain.kernels.memory import allocate
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.stored_sets import StreamSet
from fountain.sets.reading.file_reader import examine
from fountain.sets.reading.set_reader import SetReader
from fountain.storage.pipes import Pipe
from fountain.storage.spool import Spool

_READ = 1 << 20


def spool_pipe(pipe: Pipe) -> Spool:
    """Return all of a pipe; or of an endless stream, half as much again as gives the file.

    The surplus lets each stripe's first round arrive, so that a clean link is not judged degraded.
    The spool is examined each time that it has grown by half, which keeps the work linear.
    """
    spool = Spool(pipe.path)
    buffer = allocate(_READ)
    next_look = 0
    has_file = False
    while count := pipe.read(buffer):
        spool.append(buffer[:count])
        if spool.size < next_look:
            continue
        if has_file:
            _drop_unfinished_packet(spool)
            break
        next_look = spool.size * 3 // 2
        has_file = _shows_endless_stream(spool) and _holds_whole_files(spool)
        if has_file:  # a small file's repair packets may be more than half
            runs = packet.find_runs(spool.read(max(0, spool.size - _READ), _READ))[0]
            repair = max((run.header.m * run.header.size for run in runs if run.intact), default=0)
            next_look = max(next_look, spool.size + min(repair, _READ))
    return spool


def _drop_unfinished_packet(spool: Spool) -> None:
    """A pipe may have given only a part of the last packet so far, and that is no damage."""
    start = max(0, spool.size - _READ)
    runs, scanned, _ = packet.find_runs(spool.read(start, _READ), start, False)
    if runs:
        spool.truncate(start + scanned)


def _shows_endless_stream(spool: Spool) -> bool:
    for offset in {0, max(0, spool.size - _READ)}:
        runs = packet.find_runs(spool.read(offset, _READ))[0]
        if any(run.header.flags & packet.ENDLESS for run in runs):
            return True
    return False


def _holds_whole_files(spool: Spool) -> bool:
    """Return True if the spool holds only endless streams, and each of them gives its file."""
    catalog = Catalog()
    catalog.add(spool)
    sets = catalog.sets()[0]
    for stored in sets:
        if not isinstance(stored, StreamSet) or not stored.endless:
            return False
        if examine(SetReader(stored, Context.quiet())).file.lost:
            return False
    return bool(sets)
