"""Lists an archive's tree, and pairs each entry with the file that it is now."""

from __future__ import annotations

from contextlib import closing
from functools import partial

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.trees.checking.block_map import BlockMap, BlockReader
from fountain.trees.checking.copies import Archive
from fountain.trees.checking.homes import Homes, find_renames, make_homes
from fountain.trees.disk.disk_tree import read_disk_tree
from fountain.trees.disk.file_reader import FileReader
from fountain.trees.stored.state import RecoveredBlocks, State


def pair_files(archive: Archive, context: Context) -> Homes:
    """Return the home of each entry. Only a renamed file's content is read."""
    state = archive.state
    disk = read_disk_tree(state.manifest, archive.top, archive.repair_set.path)
    renames, guesses = find_renames(state, disk)
    homes = make_homes(state.manifest.tree, disk, renames | guesses)
    if not guesses:
        return homes
    confirmed = {entry: guesses[entry] for entry in _confirm(state, homes, list(guesses), context)}
    return make_homes(state.manifest.tree, disk, renames | confirmed)


def _confirm(state: State, homes: Homes, entries: list[int], context: Context) -> list[int]:
    """Return those of some very small files whose homes have over half of their bytes.

    No check tells one changed byte from another content, so the files are recovered and compared.
    One that cannot be recovered counts only if it kept its name.
    """
    manifest, disk = state.manifest, homes.disk
    equal_bytes = dict.fromkeys(entries, 0)

    def count_equal_bytes(recovered: RecoveredBlocks) -> None:
        for blocks, data in recovered:
            for entry, offset, at, length in manifest.placement.pieces(blocks.start, len(blocks)):
                if entry in equal_bytes:
                    found = memoryview(bytearray(length))
                    reader.read(disk.path(homes.nodes[entry]), offset, found)
                    pairs = zip(found, data[at : at + length], strict=True)
                    equal_bytes[entry] += sum(one == other for one, other in pairs)

    wanted = BlockRuns(map(manifest.placement.span, entries))
    open_reader = partial(BlockReader, BlockMap(manifest, homes, {}, wanted))
    with closing(FileReader()) as reader:
        failed = state.recover(wanted, open_reader, count_equal_bytes, context).failed

    def is_confirmed(entry: int) -> bool:
        if failed.count(manifest.placement.span(entry)):
            return disk.tree.names[homes.nodes[entry]] == manifest.tree.names[entry]
        return 2 * equal_bytes[entry] > manifest.tree.sizes[entry]

    return list(filter(is_confirmed, entries))
