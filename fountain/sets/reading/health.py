"""Works out, after a pass over every packet, which chunks of a set are missing or damaged."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import islice

from fountain.codes.base import INDEX_MASK
from fountain.format.description import Description, is_recoded
from fountain.format.limits import MAX_CHUNKS
from fountain.reports import PlaceState, Verified
from fountain.sets.finding.chunk_copy import ChunkCopy
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.replaceable import single_chunk_files
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.naming import chunk_name
from fountain.sets.place_margin import spare_places
from fountain.sets.reading.file_reader import ReadResult
from fountain.storage.sources import Source

_MISSING_NAMED = 1024
"""Named beyond four for each chunk seen, since one false header can claim 131,072."""
_EMPTY_PLACES_LISTED = 64
"""With more places than this, a report lists only those that hold some of its set."""


class ChunkStatus:
    """The chunks that a set should have, against those that it has.

    Without the `result` of a pass, it knows only the damage that finding the set has shown.
    """

    def __init__(
        self, chunks: ChunkSet, metadata: SetMetadata, result: ReadResult | None = None
    ) -> None:
        self._chunks = chunks
        self._description = metadata.corrected_description()
        self._agreeing_tail: Description | None = None
        self._bad = result.damaged | result.wrong if result else frozenset()
        self.replaceable = single_chunk_files(
            chunks, metadata, result.wrong_sources if result else ()
        )
        """The files that hold one chunk and nothing else, with that chunk."""
        self.batch_sizes = _batch_sizes(chunks, metadata)
        """How many chunks each run of `recode` made. The ordinary chunks are batch 0."""
        self.intact: dict[int, list[Source]] = defaultdict(list)
        not_intact = []
        for copy in chunks.copies:
            if self._is_intact(copy):
                self.intact[copy.chunk].append(copy.source)
            else:
                not_intact.append(copy)
        self.damaged = list(filter(self._counts_as_damage, not_intact))

    def _is_intact(self, copy: ChunkCopy) -> bool:
        if not self._chunks.is_complete(copy) or (copy.source, copy.chunk) in self._bad:
            return False
        if copy.source.unreadable and copy.source in self.replaceable:
            return False  # the sectors held zeros, so no CRC has noticed
        tail, expected = copy.tail, self._description
        assert tail is not None
        if expected is None or tail is self._agreeing_tail:
            return True
        if tail == expected:
            self._agreeing_tail = tail  # most copies share one object
            return True
        return tail._replace(counts=expected.counts) == expected

    def _counts_as_damage(self, copy: ChunkCopy) -> bool:
        """Return False for a chunk that the set does not have, or that has been made up for.

        A damaged copy that cannot be replaced stops counting once a sound one exists.
        """
        if copy.chunk & INDEX_MASK >= self.batch_sizes.get(copy.chunk >> 32, 0):
            return False
        return copy.source in self.replaceable or copy.chunk not in self.intact

    def missing(self) -> Iterator[int]:
        """Yield the chunks of which nothing was found, in order."""
        seen = self._chunks.chunks
        for batch, size in sorted(self.batch_sizes.items()):
            first = batch << 32
            yield from (chunk for chunk in range(first, first + size) if chunk not in seen)

    def recoded_counts(self, chunk: int) -> tuple[int, ...]:
        """Return what a recoded chunk's description says of its batch; nothing for other chunks."""
        return (self.batch_sizes[chunk >> 32],) if is_recoded(chunk) else ()

    def by_place(self, places: SourcePlaces) -> dict[str, list[int]]:
        """Return the intact chunks in each place."""
        held = _places_to_list(self._chunks, places)
        for chunk, sources in self.intact.items():
            for place in {places.place_of(source) for source in sources}:
                held.setdefault(place, []).append(chunk)
        return held


def _places_to_list(stored: PacketSet, places: SourcePlaces) -> dict[str, list[int]]:
    if len(places.folders) <= _EMPTY_PLACES_LISTED:
        return {path: [] for path in places.folders}
    return {places.place_of(source): [] for source in stored.sources}


def _batch_sizes(chunks: ChunkSet, metadata: SetMetadata) -> dict[int, int]:
    sizes: dict[int, int] = {}
    for copy in chunks.copies:
        batch = copy.chunk >> 32
        end = copy.head or copy.tail
        if batch == 0:
            if metadata.code is not None and metadata.m is not None:
                sizes[0] = min(metadata.code.k + metadata.m, MAX_CHUNKS)
        else:
            size = end.counts[-1] if end else min((copy.chunk & INDEX_MASK) + 1, MAX_CHUNKS)
            sizes[batch] = max(size, sizes.get(batch, 0))
    return sizes


def spare_by_ends(chunks: ChunkSet, places: SourcePlaces) -> int:
    """Return how many places a set may lose, going by its chunks' ends."""
    metadata = chunks.metadata()
    held = ChunkStatus(chunks, metadata).by_place(places)
    return spare_places(metadata.code, held.values()) if metadata.code else 0


def looks_whole(chunks: ChunkSet, places: SourcePlaces) -> bool:
    """Return True if a set has every chunk and keeps its promise, going by its chunks' ends."""
    survive = chunks.promise.survive
    return chunks.has_every_chunk() and (not survive or spare_by_ends(chunks, places) >= survive)


def judged(
    report: Verified,
    stored: PacketSet,
    metadata: SetMetadata,
    places: SourcePlaces,
    held: Mapping[str, Collection[int]],
) -> Verified:
    """Return a report with its places, given the intact chunks in each, and with its status."""
    failed = {places.place_of(source) for source in stored.sources if source.unreachable}
    states = []
    for path, chunks in held.items():
        readable = bool(chunks) or not (path in failed or path in places.unreadable)
        states.append(PlaceState(path=path, readable=readable, chunks=len(chunks)))
    for path in islice(places.unreadable, _EMPTY_PLACES_LISTED):
        if path not in held:
            states.append(PlaceState(path=path, readable=False, chunks=0))
    is_lost = report.status == "lost"
    spare = None
    if len(states) > 1 and metadata.code and not is_lost and isinstance(stored, ChunkSet):
        spare = spare_places(metadata.code, held.values())
    report = replace(report, places=states, spare_places=spare)
    if is_lost:
        return report
    is_down = places.unreadable or not all(state["readable"] for state in states)
    is_degraded = report.missing or report.damaged or is_down or (spare or 0) < report.survive
    return replace(report, status="degraded" if is_degraded else "intact")


def build_report(
    stored: PacketSet, result: ReadResult, places: SourcePlaces, survive: int | None = None
) -> Verified:
    """Return where a set stands after a pass that read all of its packets.

    It is held to the loss of `survive` places, or else to the number that it remembers.
    """
    metadata, file = result.metadata, result.file
    guaranteed = None
    if isinstance(stored, ChunkSet):
        status = ChunkStatus(stored, metadata, result)
        damaged = {copy.source.path for copy in status.damaged}
        missing = list(islice(status.missing(), _MISSING_NAMED + 4 * len(stored.chunks)))
        held = status.by_place(places)
        survive = stored.promise.changed_to(survive).survive
        guaranteed = guaranteed_losses(metadata, status.intact)
    else:
        hurt = stored.sources if result.stream_shortfall else stored.damaged_sources
        damaged = {source.path for source in hurt}
        missing = []
        held = _places_to_list(stored, places)
    report = Verified(
        **metadata.report_fields(),
        paths=stored.paths,
        rank=file.rank,
        status="lost" if file.lost else "intact",
        margin=min(file.margin or 0, -1) if file.lost else file.margin,
        guaranteed_margin=None if file.lost else guaranteed,
        missing=[chunk_name(metadata.name, chunk) for chunk in missing],
        damaged=sorted(damaged),
        holes=file.holes,
        survive=survive or 0,
    )
    return judged(report, stored, metadata, places, held)


def guaranteed_losses(metadata: SetMetadata, intact: Collection[int]) -> int | None:
    """Return how many of these intact chunks may be lost, whichever they are."""
    if metadata.code is None:
        return None
    ordinary = [chunk for chunk in intact if not is_recoded(chunk)]
    return max(0, metadata.code.guaranteed_margin(ordinary))
