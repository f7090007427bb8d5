"""The list and the layout, including lists that no honest writer would make."""

import os
import posixpath
import random
import stat
import struct
from pathlib import Path

import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from fountain.errors import FountainError, LimitError, UnsupportedFormatError
from fountain.format.repair_file import difference, version1, version2, version3
from fountain.format.repair_file.catalog import Catalog, Listed, StateRecord, read_catalog
from fountain.format.repair_file.layout import PERCENT, Placement, choose_layout, starts_in_order
from fountain.format.repair_file.manifest import IS_TREE, Rules, Summary
from fountain.format.repair_file.packets import (
    CATALOG,
    CHECKS,
    MANIFEST,
    SEGMENT_REPAIR,
    Part,
    Placed,
    paged_part,
)
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import HOLE, Extents, Segment
from fountain.format.repair_file.tree import FILE, FOLDER, LINK, Tree
from fountain.format.repair_file.version3 import EXTENT, Content, Settings
from support.archives import packets

FIXTURES = Path(__file__).parents[3] / "fixtures/good"
TOP = (0, b"top", FOLDER, 0)
LAYOUT = choose_layout(8, 4096, 10 * PERCENT)
SAMPLE = (TOP, (0, b"a", FOLDER, 0), (0, b"l", LINK, 0), (1, b"\xff\n", FILE, 5000))
SETTINGS = Settings(4096, 10 * PERCENT, 0, 3, Rules(), IS_TREE)
PARTS = [
    paged_part(MANIFEST, 5, 100, 1),
    paged_part(CHECKS, 1, 64, 1),
    Part(SEGMENT_REPAIR, 1, 4096, LAYOUT.code, 1),
]
LISTED = {
    part.key: Listed(Placed(part, tuple(n << 16 | piece << 20 for piece in range(4))), 1, 1)
    for n, part in enumerate(PARTS, 1)
}
STATES = [StateRecord(1, 0, 1, 1, 0, MANIFEST, 5)]
KNOWN = Catalog(STATES, LISTED, 3, 0, [0], (1000, 11_000, 21_000, 31_000), 1 << 22)


def tree_of(entries):
    """Return a tree of (parent, name, kind, size) entries, made without any checks."""
    tree = Tree()
    for parent, name, kind, size in entries:
        status = os.stat_result((kind | 0o644, 0, 0, 1, 0, 0, size, 0, 0, 0, 0, 0, 0, 0, 5, 0))
        tree.add(parent, name, status, b"/etc")
    return tree


def columns(tree):
    numbers = (tree.parents, tree.modes, tree.sizes, tree.times)
    return b"".join(struct.pack(f"<{len(c)}{c.typecode}", *c) for c in numbers) + bytes(
        16 * len(tree)
    )


def names(tree):
    return b"".join(text + b"\0" for text in [*tree.names[1:], *tree.targets.values()])


def stored(*entries, **changes):
    """Return a list of version 1, without its checks."""
    tree = tree_of(entries)
    counts = len(tree), len(list(tree.of_kind(FILE))), sum(tree.sizes)
    summary = Summary(LAYOUT, IS_TREE, 10 * PERCENT, *counts, tree.names[0])._replace(**changes)
    return bytearray(version1.pack_summary(summary) + columns(tree) + names(tree))


def in_version2(*entries, jump=(), link=(), tag=1):
    tree = tree_of(entries)
    counts = len(tree), 1, len(jump) // 2, len(link) // 2, 0, 0
    head = struct.pack("<7I2H", 10 * PERCENT, *counts, IS_TREE, len(tree.names[0])) + tree.names[0]
    placing = struct.pack(f"<IIQII{len(jump)}Q{len(link)}I", tag, 8, 8, 0, 0, *jump, *link)
    return head + columns(tree) + placing + names(tree)


def in_version3(*entries, extents=None):
    """`extents` has those of each entry. By default, a file starts the one segment."""
    tree = tree_of(entries)
    usual = [[(1, 0, -(-size // 4096) * (size >= 4096))] if size else [] for size in tree.sizes]
    contents = [Content(extents=b"".join(EXTENT.pack(*e) for e in own)) for own in extents or usual]
    return version3.pack_manifest(tree, contents, [Segment(1, LAYOUT, 8, 1)], SETTINGS)


VERSIONS = pytest.mark.parametrize(
    ("write", "read"),
    [
        (stored, version1.read_manifest),
        (in_version2, lambda data: version2.read_manifest(data, KNOWN)),
        (in_version3, lambda data: version3.read_manifest(data, KNOWN)),
    ],
    ids=["version 1", "version 2", "version 3"],
)


@VERSIONS
def test_a_list_comes_back(write, read):
    tree = read(write(*SAMPLE)).tree
    assert [tree.relative(e) for e in range(4)] == ["", "a", "l", "a/\udcff\n"]
    assert (tree.targets, tree.sizes[3], tree.times[3]) == ({2: b"/etc"}, 5000, 5)


@pytest.mark.parametrize(
    "entries",
    [
        [(0, b"..", FOLDER, 0)],
        [(0, b"/etc", FOLDER, 0)],
        [(0, b"top", LINK, 0)],
        *([TOP, (0, name, FILE, 1)] for name in (b"..", b".", b"", b"../x", b"/x", b"a\0b")),
        [TOP, (0, b"link", LINK, 0), (1, b"passwd", FILE, 1)],
        [TOP, (0, b"a", LINK, 0), (0, b"a", FOLDER, 0), (2, b"passwd", FILE, 1)],
        [TOP, (1, b"loop", FOLDER, 0)],
        [TOP, (0, b"device", stat.S_IFBLK, 0)],
        [TOP, *((depth, b"n" * 200, FOLDER, 0) for depth in range(21))],
    ],
)
@VERSIONS
def test_no_path_can_lead_outside_the_tree(entries, write, read):
    with pytest.raises(UnsupportedFormatError, match="not valid"):
        read(write(*entries))


@pytest.mark.parametrize("changes", [{"files": 7}, {"size": 1 << 60}, {"flags": 0}, {"flags": 9}])
def test_a_summary_must_agree_with_its_list(changes):
    with pytest.raises(UnsupportedFormatError):
        version1.read_manifest(stored(TOP, (0, b"a", FILE, 1), **changes))


@pytest.mark.parametrize("offset", [0, 4, 12, 16, 32])
def test_counts_past_the_limits_are_refused(offset):
    data = stored(TOP, (0, b"a", FILE, 1))
    data[offset : offset + 4] = (1 << 30).to_bytes(4, "little")
    with pytest.raises(LimitError):
        version1.read_manifest(data)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jump": (2, 4096)}, "overlap"),
        ({"jump": (2, 7 * 4096)}, "do not fit"),
        ({"link": (1, 2)}, "first name"),
        ({"link": (2, 0)}, "differs from its file"),
        ({"tag": 3}, "does not list"),
    ],
)
def test_files_must_have_their_own_blocks_in_known_segments(options, words):
    data = in_version2(TOP, (0, b"a", FILE, 5000), (0, b"b", FILE, 5000), **options)
    with pytest.raises(UnsupportedFormatError, match=words):
        version2.read_manifest(data, KNOWN)


MIXED = (TOP, (0, b"a", FILE, 9000), (0, b"b", FILE, 5000), (0, b"c", FILE, 99), (0, b"d", FILE, 9))
EXTENTS = [[], [(1, 5, 1), (0, HOLE, 1), (1, 0, 1)], [(1, 1, 2)], [(1, 7, 0)], [(1, 7, 99)]]


def test_a_file_is_one_range_of_blocks_whatever_its_extents():
    manifest = version3.read_manifest(in_version3(*MIXED, extents=EXTENTS), KNOWN)
    assert [manifest.placement.span(entry) for entry in (1, 2)] == [range(3), range(3, 5)]
    assert [extent.coded for extent in manifest.extents.within(range(3))] == [5, HOLE, 0]
    assert manifest.extents.coded_among(manifest.dead) == {1: BlockRuns.from_numbers([3, 4, 6])}


@pytest.mark.parametrize(
    ("entry", "extents", "words"),
    [
        (2, [(1, 0, 2)], "overlap"),
        (2, [(1, 7, 2)], "leaves its segment"),
        (2, [(2, 1, 2)], "leaves its segment"),
        (2, [(1, 1, 1)], "do not fit its size"),
        (4, [(1, 7, 98)], "overlap"),
        (4, [(1, 2, 4000)], "overlap"),
        (4, [(1, 7, 4090)], "leaves its block"),
    ],
)
def test_extents_must_be_a_files_own(entry, extents, words):
    data = in_version3(*MIXED, extents=[*EXTENTS[:entry], extents, *EXTENTS[entry + 1 :]])
    with pytest.raises(UnsupportedFormatError, match=words):
        version3.read_manifest(data, KNOWN)


def records(numbers):
    return b"".join(struct.pack("<IQ52x", 64, number) for number in numbers)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 40), min_size=1), st.lists(st.integers(0, 40), min_size=1))
def test_any_manifest_comes_back_from_its_difference(old, new):
    stored = difference.pack_difference(records(new), records(old), 7)
    assert difference.unpack([difference.pack_whole(records(old)), stored]) == records(new)


def test_a_difference_costs_what_changed_and_needs_its_own_parent():
    old = records(range(20_000))
    new = records([*range(5000), 99_999, *range(5000, 9000), *range(15_001, 20_000)])
    stored = difference.pack_difference(new, old, 7)
    assert len(stored) < 1500 and difference.parent_of(stored) == 7
    with pytest.raises(UnsupportedFormatError, match="digest"):
        difference.unpack([difference.pack_whole(records(range(1, 20_001))), stored])


def mutations(whole):
    generator = random.Random(0)
    for _ in range(2000):
        data = bytearray(whole[: generator.choice([None, None, generator.randrange(len(whole))])])
        for _ in range(generator.randrange(1, 3) if data else 0):
            data[generator.randrange(len(data))] = generator.choice([0, 1, 46, 47, 128, 255])
        yield data


def open_catalog(data):
    return read_catalog(data).arrange(0, paged_part(CATALOG, 0, len(data), 1))


def open_log(body):
    return version2.read_log(xxhash.xxh3_128_digest(body) + body).arrange(0)


@pytest.mark.parametrize("version", [2, 3])
def test_any_changed_or_shortened_catalog_is_read_or_refused_by_name(version):
    logs = (
        p.payload for p in packets(FIXTURES / "repair-file-2/tree.repair") if p.header.kind == 20
    )
    read, whole = (
        (open_log, bytes(next(logs)[16:])) if version == 2 else (open_catalog, KNOWN.pack())
    )
    assert read(whole).size > 0
    refused = 0
    for data in mutations(whole):
        try:
            read(data)
        except FountainError:
            refused += 1
    assert 700 < refused < 2000


def test_parts_may_not_overlap():
    with pytest.raises(UnsupportedFormatError, match="overlap"):
        open_catalog(KNOWN._replace(offsets=(1000, 11_000, 21_000, 1 << 16)).pack())


@VERSIONS
def test_any_changed_or_shortened_list_is_read_or_refused_by_name(write, read):
    refused = 0
    for data in mutations(write(*SAMPLE)):
        try:
            tree = read(data).tree
        except FountainError:
            refused += 1
        else:
            paths = [posixpath.normpath(tree.path("/top", entry)) for entry in range(1, len(tree))]
            assert all(path.startswith("/top/") for path in paths)
    assert 700 < refused < 2000


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 1500), max_size=30))
def test_a_sector_of_any_file_lies_in_one_block(sizes):
    entries = [entry for entry, size in enumerate(sizes) if size]
    placement = Placement(sizes, 512, entries, starts_in_order(sizes, entries, 512, {}))
    end, seen = 0, dict.fromkeys(range(len(sizes)), 0)
    for entry, offset, at, length in placement.pieces(0, 100):
        assert at >= end and offset == 0
        assert at % 512 == 0 if length >= 512 else at // 512 == (at + length - 1) // 512
        end, seen[entry] = at + length, length
    assert list(seen.values()) == sizes


@pytest.mark.parametrize("size", [1, (128 << 20) + 1, 1_234_567_890])
def test_every_block_is_dealt_once(size):
    layout = choose_layout(-(-size // 4096), 4096, 10 * PERCENT)
    runs = [(s, slot, run) for s in range(layout.stripes) for slot, run in layout.runs(s)]
    runs.sort(key=lambda dealt: dealt[2].start)
    assert BlockRuns(run for _, _, run in runs) == BlockRuns([range(layout.blocks)])
    assert runs == list(layout.deal(range(layout.blocks)))
    assert sum(len(run) for _, _, run in runs) == layout.blocks >= size / layout.block


RUNS = st.lists(st.builds(lambda a, n: range(a, a + n), st.integers(0, 60), st.integers(0, 9)))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(RUNS, RUNS)
def test_block_runs_behave_as_sets(first, second):
    def members(runs):
        return {block for run in runs for block in run}

    a, b, window = BlockRuns(first), BlockRuns(second), range(10, 40)
    assert members(a | b) == members(first) | members(second)
    assert members(a - b) == members(first) - members(second)
    assert members(a & b) == members(first) & members(second)
    assert a.numbers() == sorted(members(first))
    assert a == BlockRuns.from_numbers(members(first))
    assert members(a.within(window)) == members(first) & set(window)
    assert a == BlockRuns.from_flags(bytes(n in a for n in range(80)))
    assert a.total == len(members(first))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(RUNS)
def test_the_counts_of_some_blocks_are_those_that_each_stripe_is_dealt(runs):
    layout, blocks = LAYOUT._replace(stripes=9, run=3), BlockRuns(runs)
    dealt = [sum(blocks.count(run) for _, run in layout.runs(stripe)) for stripe in range(9)]
    assert layout.counts(blocks) == dealt


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.permutations(range(12)), RUNS)
def test_extents_map_blocks_both_ways(order, runs):
    extents, blocks = Extents(), BlockRuns(runs) & BlockRuns([range(60)])
    for number in order:
        extents.add(5, number % 2, number // 2 * 5)
    coded = extents.coded_among(blocks)
    assert BlockRuns.merged(extents.blocks_of(tag, coded[tag]) for tag in coded) == blocks
