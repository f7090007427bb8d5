"""Compares a few blocks of files on disk with the protected ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.kernels.checksums.rolling_checksum import block_checks
from fountain.trees.checking.block_map import BlockMap, BlockReader
from fountain.trees.checking.homes import Homes
from fountain.trees.disk.file_reader import FileReader
from fountain.trees.stored.state import RecoveredBlocks, State

_SAMPLES = 5


def positions(size: int, block: int) -> list[int]:
    """Return the numbers of some whole blocks, spread evenly over a file of that size."""
    blocks = size // block
    return sorted({blocks * (2 * n + 1) // (2 * _SAMPLES) for n in range(_SAMPLES) if blocks})


def listed_checks(state: State, entry: int, numbers: Iterable[int]) -> list[bytes]:
    """Return the protected checks of some blocks of a file."""
    first = state.manifest.placement.span(entry).start
    return [bytes(state.checks_of(first + number, 1)) for number in numbers]


def read_checks(reader: FileReader, path: str, block: int, numbers: Iterable[int]) -> list[bytes]:
    """Return the checks that some blocks of a file have now."""
    buffer = memoryview(bytearray(block))
    checks = []
    for number in numbers:
        reader.read(path, number * block, buffer)
        checks.append(block_checks(buffer, block))
    return checks


def recover_ranges(
    state: State, homes: Homes, wanted: Mapping[int, range], context: Context
) -> dict[int, bytes]:
    """Return a short range of the protected bytes of each file, where the repair data gives it.

    A check says only that a block differs. Its bytes say by how much.
    """
    manifest, block = state.manifest, state.manifest.block
    starts = {
        entry: manifest.placement.starts[entry] + part.start for entry, part in wanted.items()
    }
    spans = {
        entry: range(start // block, -(-(start + len(wanted[entry])) // block))
        for entry, start in starts.items()
    }
    blocks: dict[int, bytes] = {}

    def keep(recovered: RecoveredBlocks) -> None:
        for numbers, data in recovered:
            for index, number in enumerate(numbers):
                blocks[number] = bytes(data[index * block : (index + 1) * block])

    if lost := BlockRuns(spans.values()):
        open_reader = partial(BlockReader, BlockMap(manifest, homes, {}, lost))
        state.recover(lost, open_reader, keep, Context.quiet(context.threads))
    return {
        entry: b"".join(blocks[n] for n in span)[starts[entry] % block :][: len(wanted[entry])]
        for entry, span in spans.items()
        if all(number in blocks for number in span)
    }
