"""Reads what one scrub is to check: the known trouble, and then the next portion of the round."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.tree import ABSENT
from fountain.portion import Portion
from fountain.trees.checking.holding import BUSY, REWRITTEN
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.judge import possible_copies
from fountain.trees.checking.only import entry_at
from fountain.trees.checking.scan import ScanResult, Slice, scan_files
from fountain.trees.checking.scrub_round import NextSlices, Position, Round
from fountain.trees.disk.markers import is_marked
from fountain.trees.stored.state import State


class Reading(NamedTuple):
    scan: ScanResult
    whole: Collection[int]
    """The files that have now been read to their ends, and found right so far."""
    unread: Collection[int]
    """The files with new times, as far as they were not read whole."""
    stop: Position | None
    begun: int
    """The seal of the file at `stop`, if it is right up to there; otherwise 0."""
    covered: float
    """The share of the round."""
    size: int


def read_portion(
    state: State, homes: Homes, portion: Portion, known: Round, context: Context
) -> Reading:
    """Read the files that could be rotten or suspect. Those of another size need no reading."""
    tree = state.manifest.tree
    retimed = homes.retimed()
    resized = {e for e in homes.differing if homes.nodes[e] != ABSENT and homes.growth(e)}
    believed = set(retimed).difference(*possible_copies(homes))
    passed_over = resized.union(_plainly_edited(homes, believed))
    sizes = tree.sizes[:]
    for alias in homes.aliases:
        sizes[alias] = 0

    start = known.marks[0].start
    slices = NextSlices(state.manifest, start, portion, sizes)
    reached: dict[int, int] = {}
    """How far each file has been read from its start."""
    first = entry_at(tree, start.path)
    if first != ABSENT and homes.nodes[first] != ABSENT and homes.seal(first) == known.begun:
        reached[first] = start.offset
    size = 0

    def to_read() -> Iterator[Slice]:
        nonlocal size
        trouble = () if portion.is_all else _known_trouble(state, known)
        for entry, start, stop in chain(trouble, slices):
            path = homes.path(entry)
            if path is not None and entry not in passed_over and sizes[entry]:
                size += stop - start
                if start <= reached.get(entry, 0) < stop:
                    reached[entry] = stop
                yield Slice(entry, path, start, stop)

    homes.settle()
    scan = scan_files(state, to_read(), slices.budget, context, is_timed=slices.is_timed)
    for entry in chain(scan.bad_files, scan.errors):
        reached.pop(entry, None)
    whole = {entry for entry, offset in reached.items() if offset == tree.sizes[entry]}
    whole.update(e for e in homes.aliases if tree.hard_links[e] in whole)
    whole.update(e for e in tree.held if not tree.sizes[e] or e in resized)
    unread = {e for e in retimed if e not in whole}
    last = ABSENT if slices.stop is None else entry_at(tree, slices.stop.path)
    is_begun = slices.stop is not None and reached.get(last, -1) >= slices.stop.offset
    begun = homes.seal(last) if is_begun and homes.nodes[last] != ABSENT else 0
    covered = 1.0 if slices.stop is None else slices.covered / slices.total
    return Reading(scan, whole, unread, slices.stop, begun, covered, size)


def _plainly_edited(homes: Homes, retimed: Collection[int]) -> Iterator[int]:
    """Yield the files whose new times can be believed."""
    for entry in retimed:
        is_marked_file = is_marked(homes.disk.path(homes.nodes[entry]))
        if not (entry in homes.distrusted or entry in homes.manifest.tree.held or is_marked_file):
            yield entry


def _known_trouble(state: State, known: Round) -> Iterator[tuple[int, int, int]]:
    """Yield the stretches that were rotten last time, and the other files that an update held."""
    tree, block = state.manifest.tree, state.manifest.block
    rotten = set()
    for start, stop, _ in known.rot:
        if (entry := entry_at(tree, start.path)) != ABSENT:
            rotten.add(entry)
            first, end = start.offset - start.offset % block, stop + -stop % block
            if first < (end := min(end, tree.sizes[entry])):
                yield tree.hard_links.get(entry, entry), first, end
    for entry, cause in tree.held.items():
        if entry not in rotten and cause not in (BUSY, REWRITTEN) and tree.sizes[entry]:
            yield entry, 0, tree.sizes[entry]
