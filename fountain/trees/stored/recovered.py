"""Keeps recovered blocks until their files are written."""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterator

from fountain.format.repair_file.runs import BlockRuns
from fountain.kernels.memory import allocate
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.storage.drafts import FileDraft
from fountain.trees.stored.solving import RecoveredBlocks

_IN_MEMORY = 16 << 20


class RecoveredStore:
    """Has a slot for each of some blocks: in memory if they are few, or else in a nameless file.

    A stripe has blocks of any number of files, which could not all be open at once.
    `scratch_path` gives a path beside which the file may be made.
    """

    def __init__(self, blocks: BlockRuns, block: int, scratch_path: Callable[[], str]) -> None:
        self._blocks, self._block = blocks, block
        self._starts, self._first_slots = array("Q"), array("Q")
        slots = 0
        for run in blocks:
            self._starts.append(run.start)
            self._first_slots.append(slots)
            slots += len(run)
        self._memory: memoryview | None = None
        self._file: FileDraft | None = None
        if slots * block <= _IN_MEMORY:
            self._memory = allocate(slots * block, dense=False)
        else:
            self._file = FileDraft(scratch_path(), sync=False)

    def keep(self, recovered: RecoveredBlocks) -> None:
        """Store those of the blocks that have a slot."""
        kept = [part for blocks, data in recovered for part in self._parts(blocks, data)]
        if self._memory is not None:
            for offset, data in kept:
                self._memory[offset : offset + len(data)] = data
        elif self._file is not None:
            with self._file.descriptor() as fd:
                for offset, data in kept:
                    write_at(fd, data, offset)

    def fill(self, blocks: range, buffer: memoryview) -> None:
        """Put the stored ones of `blocks` into their places in a buffer that has all of them."""
        for offset, room in self._parts(blocks, buffer):
            if self._memory is not None:
                room[:] = self._memory[offset : offset + len(room)]
            elif self._file is not None:
                with self._file.descriptor() as fd:
                    system.read_into(fd, [room], offset)

    def close(self) -> None:
        if self._file is not None:
            self._file.discard()

    def _parts(self, blocks: range, buffer: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Yield the parts of a buffer of `blocks` that have slots, each with its slots' offset."""
        for run in self._blocks.within(blocks):
            at = (run.start - blocks.start) * self._block
            yield self._offset(run.start), buffer[at : at + len(run) * self._block]

    def _offset(self, block: int) -> int:
        run = bisect_right(self._starts, block) - 1
        return (self._first_slots[run] + block - self._starts[run]) * self._block
