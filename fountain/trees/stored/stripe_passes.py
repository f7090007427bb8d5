"""Works through the stripes of a repair file in several threads, within a bound on memory."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

from fountain.codes.accumulator import SKIP
from fountain.context import Context
from fountain.format.repair_file.layout import Layout
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH = 2 << 20
"""Bytes read at a time: few enough to be checked and digested while still in the CPU's cache."""

_MEMORY = 544 << 20
"""Of 640 MiB, what the interpreter, its buffers and the caches leave for entries and stripes."""
_STRIPE_MEMORY = range(128 << 20, 424 << 20)
_ENTRY_BYTES = 300
_SOLVING_BYTES = 48 << 20
"""What a thread needs besides its stripe: the solver, the plan and the kernel's scratch."""
_ZEROS = memoryview(bytes(1 << 16))


class Closable(Protocol):
    def close(self) -> None: ...


Reader = TypeVar("Reader", bound=Closable)


class ReadsBlocks(Protocol):
    """One thread's access to the blocks of a state."""

    def read(self, first: int, buffer: memoryview, /) -> object:
        """Fill the buffer with whole blocks, from block `first`. A lost one may hold anything."""

    def close(self) -> None: ...


OpenReader = Callable[[], ReadsBlocks]


def memory_for_stripes(entries: int) -> int:
    """Return the bytes that stripes may take while so many entries are in memory."""
    return max(_STRIPE_MEMORY.start, min(_MEMORY - _ENTRY_BYTES * entries, _STRIPE_MEMORY.stop))


def dealt_places(layout: Layout, stripes: Sequence[int]) -> array[int]:
    """Return the place of each coded block in an Accumulator that holds these stripes."""
    k, size, run = layout.code.k, layout.code.k + layout.code.m, layout.run
    places = array("I", [SKIP]) * layout.blocks
    full, in_a_round = k - k % run, run * layout.stripes
    # Runs are too many to take one by one. Deal as if no round were shifted, and then shift each.
    for position, stripe in enumerate(stripes):
        slots = array("I", range(position * size, position * size + k))
        for at in range(min(run, full)):
            places[stripe * run + at : full * layout.stripes : in_a_round] = slots[at:full:run]
        rest = full * layout.stripes + stripe * (k - full)
        places[rest : rest + k - full] = slots[full:]
    for slot, first in layout.runs(0):
        start = slot * layout.stripes
        stop = start + len(first) * layout.stripes
        cut = stop - (first.start - start)
        places[start:stop] = places[cut:stop] + places[start:cut]
    return places


def threads_for(context: Context, stripe_bytes: int, entries: int) -> int:
    """Return how many threads can each hold a stripe beside a tree of so many entries."""
    room = memory_for_stripes(entries)
    return max(1, min(context.threads, room // (stripe_bytes + _SOLVING_BYTES)))


def run_with_readers(
    items: Iterable[Item],
    work: Callable[[Item, Reader, memoryview], Result],
    stages: Sequence[Callable[[Result], object]],
    open_reader: Callable[[], Reader],
    buffer_size: int,
    threads: int,
) -> None:
    """Run a pipeline in which each thread has its own reader and buffer."""
    pending = iter(items)
    tools: dict[int, tuple[Reader, memoryview]] = {}

    def take(worker: int) -> tuple[Item, Reader, memoryview] | None:
        for item in pending:
            if worker not in tools:
                tools[worker] = open_reader(), allocate(buffer_size)
            return item, *tools[worker]
        return None

    try:
        run_ordered(take, lambda job: work(*job), stages, threads)
    finally:
        for reader, _ in tools.values():
            reader.close()


def fill_with_zeros(buffer: memoryview) -> None:
    for start in range(0, len(buffer), len(_ZEROS)):
        piece = buffer[start : start + len(_ZEROS)]
        piece[:] = _ZEROS[: len(piece)]
