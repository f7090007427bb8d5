"""The stripe encoder: a stripe's data in, framed packets out.

Chunks, streams, repair files, regeneration, recoding and deep verification all get their repair
blocks from here.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from fountain.codes.base import Code
from fountain.codes.planner import plan_for
from fountain.format.packet import HEADER_SIZE, MIX, Buffer, Header
from fountain.format.shape import coefficient_size
from fountain.kernels.framing import packets as framing
from fountain.kernels.memory import CACHED_BYTES, Scratch
from fountain.kernels.xor import Blocks

if TYPE_CHECKING:
    from fountain.format.inner import Inner

ChunkPackets = list[list[Buffer]]
"""For each chunk, the buffers that one stripe adds to it."""


class BlockBatch(NamedTuple):
    """Blocks of `size` bytes, end to end, whose packets have `header` except for their keys.

    `blocks` is a view of the stripe's data or of a scratch buffer, and is valid as long as that is.
    """

    header: Header
    keys: "array[int]"
    blocks: memoryview
    size: int

    def slice(self, start: int, stop: int) -> "BlockBatch":
        """Return the batch of blocks `start` to `stop`, without copying them."""
        blocks = self.blocks[start * self.size : stop * self.size]
        return BlockBatch(self.header, self.keys[start:stop], blocks, self.size)

    def parts(self) -> "Iterator[BlockBatch]":
        """Yield the batch in parts that are small enough to be framed inside the cache."""
        step = max(1, CACHED_BYTES // self.size)
        if len(self.keys) <= step:
            yield self
            return
        for start in range(0, len(self.keys), step):
            yield self.slice(start, start + step)

    def framed(self) -> bytes:
        """Return the packets end to end."""
        return framing.frame(self.header.template(), self.keys, self.blocks, self.size)

    def packets(self) -> list[bytes]:
        """Return each packet as an object of its own."""
        return framing.frame_each(self.header.template(), self.keys, self.blocks, self.size)

    def headers(self) -> bytes:
        """Return the packets' finished headers end to end, for a write that copies no block."""
        return framing.headers(self.header.template(), self.keys, self.blocks)


def compute_blocks(code: Code, data: memoryview, keys: "array[int]", out: memoryview) -> None:
    """Write the block of each key to `out`, end to end, given the stripe's k data blocks."""
    size = len(data) // code.k
    plan = plan_for(code, code.data_keys(), keys)
    plan.run(size, Blocks(data, size, range(code.k)), Blocks(out, size, range(len(keys))))


def encode_blocks(
    code: Code, header: Header, data: memoryview, indices: Sequence[int], scratch: Scratch
) -> list[BlockBatch]:
    """Return the blocks with these ascending indices, in that order.

    Data blocks are views of `data`, and repair blocks are views of `scratch`.
    """
    size = len(data) // code.k
    data_count = bisect_left(indices, code.k) if code.systematic else 0
    batches = []
    for run in _consecutive_runs(indices[:data_count]):
        blocks = data[run.start * size : run.stop * size]
        batches.append(BlockBatch(header, code.keys(run), blocks, size))
    repair_keys = code.keys(indices[data_count:])
    if repair_keys:
        blocks = scratch.take(len(repair_keys) * size)
        compute_blocks(code, data, repair_keys, blocks)
        batches.append(BlockBatch(header, repair_keys, blocks, size))
    return batches


def _consecutive_runs(indices: Sequence[int]) -> list[range]:
    """Split ascending indices into ranges without gaps."""
    if not indices:
        return []
    if indices[-1] - indices[0] == len(indices) - 1:
        return [range(indices[0], indices[-1] + 1)]
    runs = []
    start = previous = indices[0]
    for index in indices[1:]:
        if index != previous + 1:
            runs.append(range(start, previous + 1))
            start = index
        previous = index
    runs.append(range(start, previous + 1))
    return runs


class RecodeInputs(NamedTuple):
    """The packets to combine. `blocks` holds those of `keys`, and then those of `mixes`."""

    keys: "array[int]"
    mixes: tuple[bytes, ...]
    blocks: Blocks

    @classmethod
    def of_data(cls, code: Code, data: memoryview) -> "RecodeInputs":
        """Return the k data blocks of a decoded stripe as inputs."""
        return cls(code.data_keys(), (), Blocks(data, len(data) // code.k, range(code.k)))


def recode_blocks(
    code: Code,
    header: Header,
    inputs: RecodeInputs,
    chunks: Sequence[int],
    seed: int,
    scratch: Scratch,
) -> BlockBatch:
    """Return a random combination of the inputs, with its coefficients, for each recoded chunk."""
    from fountain.codes import mixing  # start-up time

    block = header.length
    size = block + coefficient_size(code)
    plan, coefficients = mixing.mix(code, inputs.keys, inputs.mixes, len(chunks), seed)
    blocks = scratch.take(len(chunks) * size)
    plan.run(block, inputs.blocks, Blocks(blocks, size, range(len(chunks))))
    for position, row in enumerate(coefficients):
        blocks[position * size + block : (position + 1) * size] = row
    return BlockBatch(header._replace(kind=MIX, length=size), array("Q", chunks), blocks, size)


def frame_for_chunks(batches: Sequence[BlockBatch], inner: "Inner | None" = None) -> ChunkPackets:
    """Frame one stripe's blocks, one for each chunk, with the inner code's packets if any."""
    packets: ChunkPackets = []
    for batch in batches:
        headers = batch.headers()
        if inner is not None:
            from fountain.engine.inner_code import add_inner_parity  # start-up time

            packets += add_inner_parity(inner, batch.header, headers, batch.blocks)
            continue
        for position in range(len(batch.keys)):
            header = headers[position * HEADER_SIZE : (position + 1) * HEADER_SIZE]
            block = batch.blocks[position * batch.size : (position + 1) * batch.size]
            packets.append([header, block])
    return packets
