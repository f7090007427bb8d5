"""Opens any version of a repair file: finds what is committed, and loads its states."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import xxhash

from fountain.errors import NotEnoughDataError
from fountain.format.packet import HEADER_SIZE, Header, Run, find_runs, parse_packet
from fountain.format.repair_file import difference, version1, version2, version3
from fountain.format.repair_file.catalog import (
    ANCHOR_SIZE,
    MAX_KEEP,
    Catalog,
    read_anchor,
    read_catalog,
)
from fountain.format.repair_file.fields import parsing
from fountain.format.repair_file.layout import stored_code
from fountain.format.repair_file.manifest import CHECK, DIGEST, IS_TREE, Manifest, Summary
from fountain.format.repair_file.packets import (
    ANCHOR,
    ANCHOR_2,
    CATALOG,
    CATALOG_2,
    CHECKS,
    LIST,
    MANIFEST,
    MANIFEST_2,
    SEGMENT_REPAIR,
    SUMMARY,
    Arrangement,
    Part,
    content_length,
    tag_of,
)
from fountain.storage.scanner import scan
from fountain.storage.sources import reading
from fountain.trees.stored.packet_store import PacketStore, SourceScan, refusal_of
from fountain.trees.stored.pages import PageCache, PagedContent

LOST_CHECK = bytes(CHECK)
"""Stands for a check whose page is lost."""

_MOST_CANDIDATES = 8
_MOST_CATALOGS = 4096
"""Earlier catalogs stay in a file until their space is used again."""
_FIRST_READ = 2048
_SMALL_READ = 1 << 14
_MOST_LOST = 10_000
"""Bounds the work on a forged catalog: a file must have 1 in so many of the bytes that it lists."""


class StateInfo(NamedTuple):
    """One state of the history. Only its number is known if its catalog is lost."""

    number: int
    time: int | None
    """When it was made, in nanoseconds since 1970. Version 1 does not record that."""
    files: int | None
    size: int | None


class SegmentData(NamedTuple):
    """Where a segment's repair blocks and checks are stored."""

    repair: Part
    checks: PagedContent
    checks_offset: int

    def read_checks(self, coded: range) -> bytes:
        """Return the checks of some coded blocks, or LOST_CHECK for each if a page is lost."""
        try:
            return self.checks.read(self.checks_offset + CHECK * coded.start, CHECK * len(coded))
        except NotEnoughDataError:
            return LOST_CHECK * len(coded)


class Contents(Protocol):
    """What a repair file holds, in any version."""

    version: int
    arrangement: Arrangement
    history: list[StateInfo]
    lost_states: int
    """How many of the newest states have lost their catalog."""

    @property
    def catalog(self) -> Catalog | None:
        """None in version 1."""

    def load(self, ago: int) -> tuple[Manifest, dict[int, SegmentData]]:
        """Return a state's manifest and its segments by tag, or raise NotEnoughDataError."""

    def summary(self, ago: int) -> tuple[Summary, bytes]:
        """Return a state's summary and the digest of its top, or raise NotEnoughDataError."""

    def fingerprint(self) -> bytes:
        """Return a digest that tells this content from another's."""

    def is_in_newest_state(self, part: Part) -> bool: ...

    def spare_packets(self) -> dict[int, bytes]:
        """Return packets that no state needs but that a healed file keeps, by offset."""


class Version1:
    """The one state of a version 1 file."""

    version = 1
    catalog = None
    lost_states = 0

    def __init__(self, store: PacketStore, head: version1.Head, list_part: Part) -> None:
        self._store = store
        self._head = head
        self._part = list_part
        self._list = PagedContent(store, list_part)
        self.arrangement = version1.arrange(store.set_id, head, list_part)
        self.history = [StateInfo(1, None, head.summary.files, head.summary.size)]

    def load(self, ago: int) -> tuple[Manifest, dict[int, SegmentData]]:
        length = self._list.length
        checks = self._head.checks
        if checks.stop > length:
            raise NotEnoughDataError("the list is cut short")
        data = self._list.read(0, checks.start) + self._list.read(checks.stop, length - checks.stop)
        manifest = version1.read_manifest(data)
        if manifest.summary != self._head.summary:
            raise NotEnoughDataError("the list does not agree with its summary")
        return manifest, {0: SegmentData(self._head.repair_part, self._list, checks.start)}

    def summary(self, ago: int) -> tuple[Summary, bytes]:
        return self._head

    def fingerprint(self) -> bytes:
        return xxhash.xxh3_128_digest(self._list.read(0, self._part.page_room))

    def is_in_newest_state(self, part: Part) -> bool:
        return True

    def spare_packets(self) -> dict[int, bytes]:
        return {}


class Version3:
    """The states of a catalog, in a file whose newest committed state has the number `newest`."""

    version = 3

    def __init__(
        self,
        store: PacketStore,
        catalog: Catalog,
        arrangement: Arrangement,
        digest: bytes,
        newest: int,
    ) -> None:
        self._store = store
        self._digest = digest
        self.catalog = catalog
        self.arrangement = arrangement
        self.lost_states = newest - catalog.number
        if self.lost_states > MAX_KEEP:
            raise NotEnoughDataError("only catalogs older than the history are left")
        if arrangement.size > _MOST_LOST * sum(source.size for source in store.sources):
            raise NotEnoughDataError("next to nothing is left of what the catalog describes")
        self.history = [StateInfo(n, None, None, None) for n in range(newest, catalog.number, -1)]
        self.history += [StateInfo(s.number, s.time, s.files, s.size) for s in catalog.states]

    def load(self, ago: int) -> tuple[Manifest, dict[int, SegmentData]]:
        if ago < self.lost_states:
            raise NotEnoughDataError("the state's catalog is lost")
        catalog, store = self.catalog, self._store
        record = catalog.states[ago - self.lost_states]
        if record.manifest_kind == MANIFEST_2:
            data = PagedContent(store, catalog.part(MANIFEST_2, record.manifest_tag)).whole()
            manifest = version2.read_manifest(data, catalog)
        else:
            chain = self.chain(record.manifest_tag).values()
            data = difference.unpack(stored.whole() for stored in chain)
            manifest = version3.read_manifest(data, catalog)
        cache = PageCache()
        segments = {
            tag: SegmentData(
                catalog.part(SEGMENT_REPAIR, tag),
                PagedContent(store, catalog.part(CHECKS, tag), cache),
                0,
            )
            for tag in manifest.segments
        }
        return manifest, segments

    def chain(self, tag: int) -> dict[int, PagedContent]:
        """Return a stored manifest and all that it is a difference from, by tag, oldest first."""
        chain: dict[int, PagedContent] = {}
        parent: int | None = tag
        cache = PageCache()
        with parsing("manifest"):
            while parent is not None:
                if parent in chain or len(chain) == difference.MAX_CHAIN:
                    raise ValueError("it has too many parents")
                stored = PagedContent(self._store, self.catalog.part(MANIFEST, parent), cache)
                chain[parent] = stored
                parent = difference.parent_of(stored.read(0, difference.HEAD_SIZE))
        return dict(reversed(chain.items()))

    def summary(self, ago: int) -> tuple[Summary, bytes]:
        manifest, _ = self.load(ago)
        return manifest.summary, manifest.digest(0)

    def fingerprint(self) -> bytes:
        return self._digest

    def is_in_newest_state(self, part: Part) -> bool:
        listed = self.catalog.parts.get(part.key)
        return listed is None or listed.last == self.catalog.number

    def spare_packets(self) -> dict[int, bytes]:
        return {}


class Version2(Version3):
    """It differs only in how its catalogs are stored."""

    version = 2

    def __init__(self, store: PacketStore, log: version2.Log, newest: int) -> None:
        arrangement = log.arrange(store.set_id)
        super().__init__(store, log.catalog, arrangement, log.payload[:DIGEST], newest)
        self._regions = log.regions

    def spare_packets(self) -> dict[int, bytes]:
        """Earlier regions' catalogs let an earlier state be read if the file's end is lost."""
        regions = {(r.number, r.catalog_length): r for r in self._regions[:-1]}
        packets: dict[int, bytes] = {}
        for header, payload in _uncoded(self._store.scans(), self._store.set_id, CATALOG_2):
            if region := regions.pop((header.stripe, len(payload)), None):
                packets |= region.catalog_packets(payload, self._store.set_id)
        return packets


def open_directly(store: PacketStore, set_id: int | None) -> Contents | None:
    """Open a repair file by its first packet, without a scan. Returns None if that fails."""
    start = store.read(0, _FIRST_READ)
    runs = find_runs(start)[0] if start else []
    if not runs or runs[0].offset or not runs[0].intact or refusal_of(runs[0].header):
        return None
    first = runs[0]
    if set_id not in (None, first.header.set_id):
        return None
    store.set_id = first.header.set_id
    if first.header.kind == SUMMARY:
        return _open_version1_directly(store, first)
    opened: Version3 | None = None
    if first.header.kind == ANCHOR_2:
        opened = _open_version2_directly(store, first)
    elif first.header.kind == ANCHOR:
        opened = _open_version3_directly(store, first)
    for offset in opened.catalog.anchors if opened else ():
        data = store.read(offset, ANCHOR_SIZE)
        found = find_runs(data)[0] if data else []
        if not (found and found[0].intact) or found[0].header.stripe > first.header.stripe:
            return None
    return opened


def _open_version1_directly(store: PacketStore, first: Run) -> Version1 | None:
    """The list's first packet has its length, from which every offset follows."""
    head = version1.read_head(first.payload)
    source = store.sources[0]
    read = source.reader()
    with reading(source.path):
        for runs in scan(lambda buffer: read(buffer[:_SMALL_READ])):
            for run in runs:
                if not (run.intact and run.header.kind == LIST):
                    continue
                if run.header.length < 64 or not 0 < content_length(run.payload) <= source.size:
                    return None
                part = version1.usual_list_part(
                    content_length(run.payload), head.summary.redundancy
                )
                if run.header != part.header(store.set_id, 0):
                    return None
                opened = Version1(store, head, part)
                return opened if opened.arrangement.size == source.size else None
    return None


def _open_version2_directly(store: PacketStore, first: Run) -> Version2 | None:
    if len(first.payload) != version2.ANCHOR.size:
        return None
    offset, length = version2.ANCHOR.unpack(first.payload)
    if offset >= store.sources[0].size:
        return None
    packet = parse_packet(store.read(offset, HEADER_SIZE + length))
    expected = first.header._replace(kind=CATALOG_2, number=0, length=length)
    if (
        packet is None
        or packet.header != expected
        or not version2.is_sound(expected, packet.payload)
    ):
        return None
    log = version2.read_log(packet.payload)
    return Version2(store, log, log.catalog.number)


def _open_version3_directly(store: PacketStore, first: Run) -> Version3 | None:
    placed = read_anchor(first.payload)
    if placed is None or max(placed.offsets) > store.sources[0].size:
        return None
    store.arrangement = Arrangement([placed], {}, 0)
    try:
        opened = _open_catalog(store, placed.part, None)
    except NotEnoughDataError:
        return None
    finally:
        store.arrangement = None
    return opened if opened.catalog.number == first.header.stripe else None


def _open_catalog(store: PacketStore, part: Part, newest: int | None) -> Version3:
    data = PagedContent(store, part).whole()
    if tag_of(data) != part.tag:
        raise NotEnoughDataError("the catalog does not agree with its tag")
    catalog = read_catalog(data)
    arrangement = catalog.arrange(store.set_id, part)
    digest = xxhash.xxh3_128_digest(data)
    return Version3(store, catalog, arrangement, digest, newest or catalog.number)


def open_by_scan(store: PacketStore, set_id: int | None) -> Contents | None:
    """Open the largest set that can be read, preferring the first source's. None if none can."""
    scans = store.scans()
    own_sets = [found for found, _ in scans[0].sets.most_common(_MOST_CANDIDATES)]
    lent_sets = [found for s in scans[1:] for found, _ in s.sets.most_common(_MOST_CANDIDATES)]
    candidates = [set_id] if set_id is not None else own_sets or lent_sets
    for store.set_id in candidates:
        if store.set_id in scans[0].refusals:
            continue
        with suppress(NotEnoughDataError):
            if opened := _open_set(store, scans):
                return opened
    for source_scan in scans:
        for found, refusal in source_scan.refusals.items():
            if found in candidates:
                raise refusal
    return None


def _open_set(store: PacketStore, scans: list[SourceScan]) -> Contents | None:
    """The first source that says what is committed decides, so that copies are never blended."""
    for source_scan in scans:
        anchors = [
            (header.stripe, header.tag)
            for kind in (ANCHOR_2, ANCHOR)
            for header, _ in _uncoded([source_scan], store.set_id, kind)
        ]
        if anchors:
            return _open_committed(store, scans, *max(anchors))
        # With every anchor lost, any catalog may have been committed, so the newest counts.
        catalogs = (opened for _, opened in _catalogs(store, [source_scan], None))
        if newest := max(catalogs, key=lambda opened: opened.catalog.number, default=None):
            return newest
        firsts = _first_pages([source_scan], store.set_id, LIST)
        firsts.sort(key=lambda header: -len(source_scan.numbers(header)))
        for header in firsts[:_MOST_CANDIDATES]:
            with suppress(NotEnoughDataError):
                return _open_version1(store, header)
        if firsts:
            break
    return None


def _open_committed(
    store: PacketStore, scans: list[SourceScan], number: int, tag: int
) -> Version3 | None:
    """Open the catalog that an anchor names or, if that is lost, the newest one before it."""
    earlier = None
    for found_tag, opened in _catalogs(store, scans, number, first_tag=tag):
        if (found_tag, opened.catalog.number) == (tag, number):
            return opened
        if (earlier.catalog.number if earlier else 0) < opened.catalog.number < number:
            earlier = opened
    return earlier


def _catalogs(
    store: PacketStore, scans: list[SourceScan], newest: int | None, first_tag: int | None = None
) -> Iterator[tuple[int, Version3]]:
    """Yield each catalog that can be read, with its tag, starting with those of `first_tag`."""
    found = {
        header._replace(number=0): payload
        for header, payload in _uncoded(scans, store.set_id, CATALOG_2)
    }
    found |= dict.fromkeys(_first_pages(scans, store.set_id, CATALOG), b"")
    order = sorted(
        found, key=lambda header: (header.tag != first_tag, -header.kind, -header.stripe)
    )
    for header in order[:_MOST_CATALOGS]:
        with suppress(NotEnoughDataError):
            if header.kind == CATALOG:
                yield header.tag, _open_catalog(store, _paged_part(store, header), newest)
            elif (log := version2.read_log(found[header])).catalog.number == header.stripe:
                yield header.tag, Version2(store, log, newest or header.stripe)


def _first_pages(scans: list[SourceScan], set_id: int, kind: int) -> list[Header]:
    headers = (header for source_scan in scans for header in source_scan.stripes())
    return [h for h in headers if (h.set_id, h.kind, h.stripe) == (set_id, kind, 0)]


def _paged_part(store: PacketStore, first: Header) -> Part:
    """Return the part that a page belongs to. The page itself tells how many there are."""
    if not first.length:
        raise NotEnoughDataError("the page's packets are empty")
    code = stored_code(first.code, first.k, first.m, first.seed, first.parameter, first.length)
    part = Part(first.kind, 1, first.length, code, first.tag)
    length = PagedContent(store, part).length
    store.wrong_pages.discard((part, 0))
    return part._replace(stripes=max(1, -(-length // part.page_room)))


def _open_version1(store: PacketStore, first: Header) -> Version1:
    part = _paged_part(store, first)
    content = PagedContent(store, part)
    length = content.length
    summary = version1.read_summary(content.read(0, min(length, version1.LONGEST_SUMMARY)))
    head = version1.Head(summary, bytes(DIGEST))
    if not summary.flags & IS_TREE:
        digests_start = head.checks.start - DIGEST * summary.entries
        head = head._replace(digest=content.read(digests_start, DIGEST))
    return Version1(store, head, part)


def _uncoded(scans: list[SourceScan], set_id: int, kind: int) -> Iterator[tuple[Header, bytes]]:
    for source_scan in scans:
        for header, payload in source_scan.uncoded.items():
            if (header.set_id, header.kind) == (set_id, kind):
                yield header, payload
