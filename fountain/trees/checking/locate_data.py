"""Looks for the content of wrong and missing files, from the cheapest place to the dearest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.tree import ABSENT
from fountain.trees.checking.block_map import BlockMap, FoundBlocks
from fountain.trees.checking.find_blocks import (
    Region,
    find_duplicates,
    find_last_blocks,
    search_regions,
)
from fountain.trees.checking.find_files import FileFinder, find_twins
from fountain.trees.checking.homes import Homes
from fountain.trees.checking.search_paths import SearchFile, SearchPaths
from fountain.trees.disk.file_reader import Location
from fountain.trees.stored.state import Assessment, State


class Damage(NamedTuple):
    """What a scan has shown."""

    wrong: Collection[int]
    """The entries whose homes do not have their content."""
    bad_blocks: BlockRuns
    spare_nodes: Collection[int]
    """The files on disk that are no entry's home, or not clearly."""
    is_complete: bool
    """Whether every file was read, so that one without damage is known to be sound."""
    packets_are_intact: bool
    """Whether the repair packets are known or taken to be intact, and so need not be read."""


class Located(NamedTuple):
    block_map: BlockMap
    broken: Collection[int]
    """The entries whose content lies whole nowhere."""
    assessment: Assessment


def locate_data(
    state: State,
    homes: Homes,
    damage: Damage,
    search: SearchPaths | None,
    context: Context,
    thorough: bool,
) -> Located:
    """Find as much as the repair data needs, and with `thorough` also what is cheap to find."""
    locator = _Locator(state, homes, damage, search, context)
    locator.find_whole_files()
    if locator.broken and (thorough or locator.is_short()):
        locator.search_likely()
    for step in (
        locator.search_spare_files,
        locator.find_small_twins,
        locator.search_outside,
        locator.search_repetitive,
    ):
        if locator.is_short():
            step()
    return Located(locator.block_map, locator.broken, locator.assessment())


class _Locator:
    def __init__(
        self,
        state: State,
        homes: Homes,
        damage: Damage,
        search: SearchPaths | None,
        context: Context,
    ) -> None:
        self._state, self._manifest, self._tree = state, state.manifest, state.manifest.tree
        self._homes, self._disk = homes, homes.disk
        self._damage, self._search, self._context = damage, search, context
        self._block = state.manifest.block
        self._searched_nodes: set[int] = set()
        self._repetitive: list[Region] = []
        self._assessment: Assessment | None = None
        self.broken = {entry for entry in damage.wrong if entry not in self._tree.hard_links}
        self.block_map = BlockMap(state.manifest, homes, {}, BlockRuns())
        self._add_copies({})

    def assessment(self) -> Assessment:
        if self._assessment is None:
            assume_intact = self._damage.packets_are_intact
            lost = self.block_map.lost()
            self._assessment = self._state.assess(lost, self._context, assume_intact=assume_intact)
        return self._assessment

    def is_short(self) -> bool:
        """Return True if the repair data cannot yet give all that is lost."""
        return bool(self.assessment().unrecoverable)

    def find_whole_files(self) -> None:
        """Try the other names of hard-linked files, then spare and outside files of their sizes."""
        self._add_twins(self.broken.intersection(self._tree.hard_links.values()))
        finder, sizes = FileFinder(self._manifest, self.broken), self._disk.tree.sizes
        spare = {self._disk.path(node): node for node in self._damage.spare_nodes if sizes[node]}
        finder.search_files(SearchFile(path, sizes[node]) for path, node in spare.items())
        self._searched_nodes.update(spare[copy.path] for copy in finder.found.values())
        if self._search and not finder.is_done:
            finder.search_files(self._search.files())
        self._add_copies(finder.found)

    def find_small_twins(self) -> None:
        """Try equal files for the small ones, whose blocks are shared and so have no duplicates."""
        self._add_twins(self._small_files())

    def search_likely(self) -> None:
        """Try zeros, intact blocks, the broken files, and spare files of a broken one's size."""
        intact = BlockRuns()
        if self._damage.is_complete:
            everything = BlockRuns([range(self._manifest.blocks)])
            intact = everything - self.block_map.mismatched - self._manifest.dead
        self._add_found(find_duplicates(self._state, self._wanted(), intact))

        large = self._large_files()
        regions = [region for entry in large for region in self._doubtful_regions(entry)]
        sizes = {self._tree.sizes[entry] for entry in large}
        regions += self._take_spare_files(lambda node: self._disk.tree.sizes[node] in sizes)
        self._search_regions(lambda: regions)
        self.search_repetitive()

    def search_spare_files(self) -> None:
        regions = self._take_spare_files(lambda node: True)
        self._search_regions(lambda: regions)

    def search_outside(self) -> None:
        search = self._search
        if not search:
            return
        whole = {copy.path for copy in self.block_map.copies.values()}

        def regions() -> Iterator[Region]:
            for path, size in search.files():
                if path not in whole:
                    yield Region(path, 0, size)

        small_files = FileFinder(self._manifest, self._small_files())
        self._search_regions(regions, small_files)
        self._add_copies(small_files.found)

    def search_repetitive(self) -> None:
        regions, self._repetitive = self._repetitive, []
        wanted = self._wanted()
        if regions and wanted:
            result = search_regions(
                self._state, wanted, lambda: regions, self._context, overlapping=True
            )
            self._add_found(result.found)
            self._add_last_blocks()

    def _search_regions(
        self, regions: Callable[[], Iterable[Region]], small_files: FileFinder | None = None
    ) -> None:
        if next(iter(regions()), None) is not None:
            result = search_regions(
                self._state, self._wanted(), regions, self._context, small_files=small_files
            )
            self._repetitive += result.repetitive
            self._add_found(result.found)
        self._add_last_blocks()

    def _wanted(self) -> BlockRuns:
        """Return the lost blocks that a file has to itself. A shared one lies whole nowhere."""
        return self.block_map.lost() - BlockRuns(map(self._span, self._small_files()))

    def _add_last_blocks(self) -> None:
        self._add_found([find_last_blocks(self._state, self.block_map, self._large_files())])

    def _add_found(self, found: list[FoundBlocks]) -> None:
        found = [part for part in found if part.blocks]
        if found:
            self.block_map = self.block_map._replace(found=[*self.block_map.found, *found])
            self._assessment = None

    def _add_twins(self, entries: Collection[int]) -> None:
        if entries and self._damage.is_complete:
            self._add_copies(find_twins(self._manifest, self._homes, entries, self._damage.wrong))

    def _add_copies(self, copies: Mapping[int, Location]) -> None:
        """Take these files as whole, and work out anew which blocks are mismatched."""
        self.broken.difference_update(copies)
        copies = {**self.block_map.copies, **copies}
        copied = BlockRuns(self._span(entry) for entry in copies if self._tree.sizes[entry])
        shared = BlockRuns(map(self._span, self._small_files()))
        mismatched = (self._damage.bad_blocks - copied) | shared
        self.block_map = self.block_map._replace(copies=copies, mismatched=mismatched)
        self._assessment = None

    def _span(self, entry: int) -> range:
        return self._manifest.placement.span(entry)

    def _small_files(self) -> list[int]:
        return [entry for entry in self.broken if self._tree.sizes[entry] < self._block]

    def _large_files(self) -> list[int]:
        return sorted(entry for entry in self.broken if self._tree.sizes[entry] >= self._block)

    def _take_spare_files(self, is_wanted: Callable[[int], bool]) -> list[Region]:
        """Return the wanted spare files that are not searched yet, as a broken home or a spare."""
        sizes = self._disk.tree.sizes
        self._searched_nodes.update(self._homes.nodes[entry] for entry in self._large_files())
        nodes = [
            node
            for node in self._damage.spare_nodes
            if sizes[node] >= self._block and node not in self._searched_nodes and is_wanted(node)
        ]
        self._searched_nodes.update(nodes)
        return [Region(self._disk.path(node), 0, sizes[node]) for node in nodes]

    def _doubtful_regions(self, entry: int) -> Iterator[Region]:
        """Yield the stretches of a broken file's home that could hold a shifted block."""
        node = self._homes.stand_ins.get(entry, self._homes.nodes[entry])
        if node == ABSENT:
            return
        path, size = self._disk.path(node), self._disk.tree.sizes[node]
        span, listed_size = self._span(entry), self._tree.sizes[entry]
        # After a shift a block may still match, in a run of zeros, and so hide its neighbour.
        reach = 0 if size == listed_size else self._block - 1
        stretches = []
        for run in self.block_map.mismatched.within(span):
            if reach or len(run) > 1:
                start = (run.start - span.start) * self._block - reach
                stop = (run.stop - span.start) * self._block + reach
                stretches.append(range(max(0, start), size if run.stop == span.stop else stop))
        if size > listed_size:
            stretches.append(range(listed_size, size))
        for stretch in BlockRuns(stretches).within(range(size)):
            yield Region(path, stretch.start, stretch.stop)
