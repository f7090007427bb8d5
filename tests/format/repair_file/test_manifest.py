"""The list and the layout, including lists that no honest writer would make."""

import os
import random
import stat

import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from fountain.errors import FountainError, LimitError, UnsupportedFormatError
from fountain.format.repair_file import version1, version2
from fountain.format.repair_file.catalog import Catalog, StateRecord
from fountain.format.repair_file.fields import pack_strings, pack_tree_columns
from fountain.format.repair_file.layout import MAX_STRIPE, PERCENT, Placement, choose_layout
from fountain.format.repair_file.manifest import IS_TREE, Manifest, Rules
from fountain.format.repair_file.packets import CHECKS, MANIFEST, SEGMENT_REPAIR, Part, paged_part
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Segment
from fountain.format.repair_file.tree import FILE, FOLDER, LINK, Tree

TOP = (0, b"top", FOLDER, 0)
LAYOUT = choose_layout(8, 4096, 10 * PERCENT)
PARTS = {tag: Part(SEGMENT_REPAIR, 1, 4096, LAYOUT.code, tag) for tag in (1, 2)}
SAMPLE = (TOP, (0, b"a", FOLDER, 0), (0, b"l", LINK, 0), (1, b"\xff\n", FILE, 5000))


def manifest_of(*entries, jumps=None, hard_links=None, segments=1):
    """Return a manifest of (parent, name, kind, size) entries, made without any checks."""
    tree = Tree()
    for parent, name, kind, size in entries:
        status = os.stat_result((kind | 0o644, 0, 0, 1, 0, 0, size, 0, 0, 0, 0, 0, 0, 0, 5, 0))
        tree.add(parent, name, status, b"/etc")
    tree.hard_links = hard_links or {}
    blocks = [range(8 * n, 8 * n + 8) for n in range(segments)]
    made = [Segment(n, LAYOUT, b, BlockRuns(), BlockRuns()) for n, b in enumerate(blocks, 1)]
    options = {"flags": IS_TREE, "redundancy": 10 * PERCENT, "rules": Rules()}
    return Manifest(tree, bytes(16 * len(tree)), made, jumps or {}, **options)


def stored(*entries, **changes):
    """Return a list of version 1, without its checks."""
    manifest = manifest_of(*entries)
    tree = manifest.tree
    summary = version1.pack_summary(manifest.summary._replace(**changes))
    names = pack_strings([*tree.names[1:], *tree.targets.values()])
    return bytearray(b"".join([summary, *pack_tree_columns(tree), manifest.digests, names]))


def read_version2(data):
    return version2.read_manifest(data, PARTS)


VERSIONS = pytest.mark.parametrize(
    ("write", "read"),
    [
        (stored, version1.read_manifest),
        (lambda *entries: version2.pack_manifest(manifest_of(*entries)), read_version2),
    ],
    ids=["version 1", "version 2"],
)


@VERSIONS
def test_a_list_comes_back(write, read):
    tree = read(write(*SAMPLE)).tree
    assert [os.fsencode(tree.relative(e)) for e in range(4)] == [b"", b"a", b"l", b"a/\xff\n"]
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
        ({"jumps": {2: 4096}}, "overlap"),
        ({"jumps": {2: 7 * 4096}, "segments": 2}, "two segments"),
        ({"jumps": {2: 7 * 4096}}, "do not fit"),
        ({"hard_links": {1: 2}}, "first name"),
        ({"hard_links": {2: 0}}, "differs from its file"),
        ({"segments": 3}, "not in the catalog"),
    ],
)
def test_files_must_have_their_own_blocks_in_known_segments(options, words):
    manifest = manifest_of(TOP, (0, b"a", FILE, 5000), (0, b"b", FILE, 5000), **options)
    with pytest.raises(UnsupportedFormatError, match=words):
        read_version2(version2.pack_manifest(manifest))


def mutations(whole):
    generator = random.Random(0)
    for _ in range(2000):
        data = bytearray(whole[: generator.choice([None, None, generator.randrange(len(whole))])])
        for _ in range(generator.randrange(1, 3) if data else 0):
            data[generator.randrange(len(data))] = generator.choice([0, 1, 46, 47, 128, 255])
        yield data


def test_any_changed_or_shortened_catalog_is_read_or_refused_by_name():
    parts = [paged_part(MANIFEST, 5, 100, 1), paged_part(CHECKS, 1, 64, 1), PARTS[1]]
    catalog = Catalog.with_new_region([StateRecord(1, 0, 1, 1, 0, 5, (1,))], [], 0, parts, 0, 0)
    assert Catalog.read(catalog.payload).regions == catalog.regions
    refused = 0
    for body in mutations(catalog.payload[16:]):
        try:
            assert Catalog.read(xxhash.xxh3_128_digest(body) + body).arrange(0).size > 0
        except FountainError:
            refused += 1
    assert 700 < refused < 2000


@VERSIONS
def test_any_changed_or_shortened_list_is_read_or_refused_by_name(write, read):
    refused = 0
    for data in mutations(write(*SAMPLE)):
        try:
            tree = read(data).tree
        except FountainError:
            refused += 1
        else:
            paths = [os.path.normpath(tree.path("/top", entry)) for entry in range(1, len(tree))]
            assert all(path.startswith("/top/") for path in paths)
    assert 700 < refused < 2000


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 1500), max_size=30))
def test_a_sector_of_any_file_lies_in_one_block(sizes):
    placement = Placement(sizes, 512)
    end, seen = 0, dict.fromkeys(range(len(sizes)), 0)
    for entry, offset, at, length in placement.pieces(0, placement.blocks):
        assert at >= end and offset == 0
        assert at % 512 == 0 if length >= 512 else at // 512 == (at + length - 1) // 512
        end, seen[entry] = at + length, length
    assert list(seen.values()) == sizes


@pytest.mark.parametrize("size", [1, (128 << 20) + 1, 1_234_567_890])
def test_every_block_is_dealt_once(size):
    layout = choose_layout(-(-size // 4096), 4096, 10 * PERCENT)
    runs = sorted(run[1:] for stripe in range(layout.stripes) for run in layout.runs(stripe))
    assert [first for first, _ in runs] == [0, *(first + count for first, count in runs[:-1])]
    assert sum(runs[-1]) == layout.blocks >= size / layout.block


@pytest.mark.parametrize(("size", "run"), [(1 << 30, 128 << 10), (2 * 10**12, 512 << 10)])
def test_stripes_do_not_grow_with_the_archive(size, run):
    layout = choose_layout(size // 4096, 4096, 10 * PERCENT)
    assert layout.stripe_bytes <= MAX_STRIPE // 2 and layout.run * layout.block == run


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
    inside = members(first) & set(window)
    assert a.bounds(window) == (range(min(inside), max(inside) + 1) if inside else range(0))
    assert members(a.within(window)) == members(first) & set(window)
    assert a == BlockRuns.from_flags(bytes(n in a for n in range(80)))
    assert a.total == len(members(first))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(RUNS)
def test_the_stripes_of_a_segment_have_each_block_but_the_holes_once(holes):
    layout = LAYOUT._replace(stripes=9, run=3)
    segment = Segment(1, layout, range(70), BlockRuns(holes), BlockRuns())
    runs = [run for stripe in range(9) for run in segment.stripe_runs(stripe)]
    assert sorted(b for run in runs for b in run.blocks) == [
        b for b in range(70) if b not in segment.holes
    ]
    assert all(segment.coded_number(run.blocks.start) == run.coded for run in runs)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(RUNS, RUNS, st.integers(0, 8))
def test_the_runs_among_some_blocks_are_the_stripe_cut_down_to_them(holes, chosen, stripe):
    def each_block(runs):
        return [
            (run.slot + index, run.coded + index, block)
            for run in runs
            for index, block in enumerate(run.blocks)
        ]

    layout = LAYOUT._replace(stripes=9, run=2)
    segment = Segment(1, layout, range(5, 70), BlockRuns(holes), BlockRuns())
    blocks = BlockRuns(chosen)
    expected = [found for found in each_block(segment.stripe_runs(stripe)) if found[2] in blocks]
    assert each_block(segment.runs_among(stripe, blocks)) == expected
    assert segment.slots_of(stripe, blocks).numbers() == [slot for slot, _, _ in expected]
