"""The standalone reader knows only the format's pages, and must read whatever is stored."""

import ast
import hashlib
import io
import os
import random
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path, PureWindowsPath

import pytest
import xxhash

import fountain
from fountain.context import Context
from fountain.folders import tar
from fountain.kernels.checksums.crc import crc32c
from fountain.standalone import put_reader
from fountain.standalone import read_fountain as reader
from fountain.standalone.read_fountain import Code, UnreadableError
from fountain.storage.places import Folder
from support.command import flip, make_file, sample
from support.trees import SET_ID, describe, forged, make_tree, pack

pytestmark = pytest.mark.usefixtures("here")

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONTENT = hashlib.shake_128(b"fountain").digest(5000) + bytes(300)
GOOD = sorted(path.name for path in (FIXTURES / "good").iterdir() if "repair" not in path.name)
REFUSED = sorted(path.name for path in (FIXTURES / "refused").iterdir())
REASONS = {
    "cut-short": "is missing",
    "k-past-limit": "beyond the limits",
    "length-past-limit": "no intact packets",
    "newer-version": "unknown version",
    "too-few": "too few packets",
    "two-files-one-id": "the file has a wrong digest",
    "unknown-code": "unknown code",
    "unknown-flag": "unknown flag",
    "unknown-kind": "unknown kind",
    "wrong-packet": "stripe 0 has a wrong digest",
}
SIZE = reader.HEADER.size


def run(*words):
    return reader.main([str(word) for word in words])


def source_of(data):
    fd, path = tempfile.mkstemp(dir=".")
    with open(fd, "wb") as file:
        file.write(data)
    return reader.Source(path)


def scan(data):
    return reader.scan(source_of(data))


def rebuild(files, wanted=None):
    """Return the content of the one set in some files, which are given as bytes."""
    ((stored, _),) = reader.choose(reader.find_sets(map(source_of, files)), wanted)
    return b"".join(stripe.data for stripe in reader.read_stripes(stored))


def files_of(name):
    return [path.read_bytes() for path in sorted((FIXTURES / "good" / name).iterdir())]


def content_of(name):
    return b"" if name == "empty" else CONTENT


def without(name, lost):
    """Return a fixture's files, less the packets whose header `lost` picks."""
    return [
        b"".join(
            data[at : at + SIZE + header.length] for at, header, _ in scan(data) if not lost(header)
        )
        for data in files_of(name)
    ]


def example():
    """Return the stream that docs/format.md prints."""
    section = (FIXTURES.parent / "docs/format.md").read_text().split("## An example")[1]
    dump = re.findall(r"^ {4}((?:[0-9a-f]{2} )+)", section, re.MULTILINE)
    return bytes.fromhex("".join(dump))


def spoiled(data, positions):
    data = bytearray(data)
    for at in positions:
        data[at] ^= 0xFF
    return bytes(data)


def test_the_digest_is_xxh3_128_at_every_length_class():
    data = random.Random(0).randbytes(5000)
    for size in [*range(330), 1023, 1024, 1025, 1088, 1089, 2048, 2049, 5000]:
        for part in data[:size], b"\xff" * size:
            assert reader.digest(part) == xxhash.xxh3_128_digest(part), size


def test_the_digest_may_be_taken_in_parts():
    data, hasher = sample(9000), reader.Digest()
    for start, end in (0, 1), (1, 1024), (1024, 3072), (3072, 3080), (3080, 9000):
        hasher.add(data[start:end])
        assert hasher.value() == xxhash.xxh3_128_digest(data[:end])


def test_the_crc_is_right_at_every_length_class():
    data = sample(70_000)
    for size in [*range(300), *range(505, 520), 4096, 4100, 65_536, 70_000]:
        assert reader.crc(data[:size]) == crc32c(data[:size]), size


def test_the_checks_give_their_check_values():
    assert reader.crc(b"123456789") == 0xE3069283
    assert reader.digest(b"").hex() == "99aa06d3014798d86001c324468d497f"
    assert reader.digest(bytes(range(100))).hex() == "da95ef16fd9566f329b20ba5f03ec01e"
    assert reader.digest(bytes(range(256)) * 5).hex() == "d92ab3a1cb0542a74844b009e164352e"


@pytest.mark.parametrize(
    ("code", "repairs"),
    [
        (Code(2, 8, 4, 0, 0), "0 1 3 6 7; 0 2 4 6 7; 1 2 5 6; 3 4 5 7"),
        (Code(2, 6, 8, 0, 0), "0 4 5; 3; 0 2; 1 3 4 5; 1 2 3; 0 1 2 5; 2 4 5; 0 1 3 4"),
        (
            Code(2, 9, 6, 0, 256 * 5 + 3),
            "0 2 5; 0 1 3 4 6 8; 0 2 3 5 6; 1 2 3 7 8; 4 5 6 7 8; 1 4 7",
        ),
        (Code(5, 8, 3, 1, 5), "1 2 5 6 7; 1 2 3 4 7; 0 2 3 4 5"),
    ],
)
def test_fixed_codes_give_their_check_values(code, repairs):
    rows = [code.rows(code.k + t)[0] for t in range(code.m)]
    assert "; ".join(" ".join(map(str, row)) for row in rows) == repairs


@pytest.mark.parametrize(
    ("k", "repairs"),
    [(10, "01020a01070a0103"), (100, "22420a6b214a0f02"), (1000, "ff52ce25d3c918b3")],
)
def test_hybrid_gives_its_check_values(k, repairs):
    code = Code(reader.HYBRID, k, 8, 0, 0)
    equations = [(row, 0) for row in code.checks()]
    equations += [(code.data_row(j), j % 251) for j in range(k)]
    symbols = reader.Equations(code.symbols, equations).solution()
    assert bytes(reader.combine(symbols, code.rows(k + t)[0]) for t in range(8)).hex() == repairs


def test_a_mix_of_precoded_blocks_counts_data_blocks():
    code = Code(reader.HYBRID, 70, 0, 0, 0)
    first, second = (set(code.rows(j)[0]) for j in (0, 3))
    assert code.mix_row(0b1001) == sorted(first ^ second)


def test_the_printed_example_is_a_stream():
    assert rebuild([example()]) == b"hi\n"


@pytest.mark.parametrize("name", GOOD)
def test_a_whole_set_is_restored(name):
    assert run(FIXTURES / "good" / name, "-o", "out") == 0
    assert os.listdir("out") == ["sample.bin"]
    assert Path("out/sample.bin").read_bytes() == content_of(name)


@pytest.mark.parametrize("name", GOOD)
@pytest.mark.parametrize("lost", [0, 1])
def test_a_set_is_rebuilt_without_one_of_its_first_packets(name, lost):
    files = without(name, lambda header: header.index == lost)
    assert rebuild(files) == content_of(name)


@pytest.mark.parametrize("name", [name for name in GOOD if "derivative" in name])
def test_derivative_repairs_stand_in_for_as_many_data_packets(name):
    for first in range(2):
        files = without(name, lambda header, first=first: 0 <= header.index - first < header.m)
        assert rebuild(files) == CONTENT


@pytest.mark.parametrize(
    ("name", "lost"),
    [("extended", 3), ("hybrid", 3), ("stream-hybrid", 6), ("stream-hybrid-precoded", 70)],
)
def test_many_data_packets_may_be_lost(name, lost):
    assert rebuild(without(name, lambda header: header.index < lost)) == CONTENT


def test_mixes_combine_with_ordinary_blocks():
    blocks, mixes = files_of("derivative")[3:5], files_of("recoded")[:3]
    for half in blocks, mixes:
        with pytest.raises(UnreadableError, match="too few"):
            rebuild(half)
    assert rebuild(blocks + mixes) == CONTENT


def test_packets_are_found_after_noise_and_lost_bytes():
    (data,) = files_of("stream-hybrid")
    data = reader.MARKER * 3 + data[:70] + data[100:1000] + b"noise" + data[1000:]
    assert rebuild([data]) == CONTENT


@pytest.mark.parametrize("name", ["inner", "inner-equal-weight"])
@pytest.mark.parametrize("checks", [reader.FRONT_CHECKS, reader.BACK_CHECKS])
def test_either_checks_mend_a_packet_that_lost_its_header_too(name, checks):
    def damage(data, kinds):
        starts = [at for at, header, _ in scan(data) if header.kind in kinds]
        return spoiled(data, [at + step for at in starts for step in (0, SIZE)])

    files = [damage(data, {reader.BLOCK, checks}) for data in files_of(name)]
    assert rebuild(files) == CONTENT
    with pytest.raises(UnreadableError):
        rebuild(damage(data, {reader.FRONT_CHECKS, reader.BACK_CHECKS}) for data in files)


def test_a_set_inside_a_damaged_packet_is_ignored_unless_asked_for():
    inside, files = example(), files_of("inner")
    at = next(at for at, header, _ in scan(files[0]) if header.kind == reader.PARITY)
    files[0] = files[0][: at + SIZE] + inside + files[0][at + SIZE + len(inside) :]
    assert rebuild(files) == CONTENT
    assert rebuild(files, "0123456789abcdef") == b"hi\n"
    assert len(reader.choose(reader.find_sets(map(source_of, [*files, inside])), None)) == 2


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_set_is_refused(name, capsys):
    assert run(FIXTURES / "refused" / name, "-o", "out") == 1
    assert REASONS.get(name, "") in capsys.readouterr().err
    assert not list(Path().glob("out/*"))


def test_optional_packets_are_skipped():
    def optional(set_id):
        fields = struct.pack("<BBBBQ28xI", 1, 200, 0, 0, set_id, 3)
        head = reader.MARKER + fields + struct.pack("<I", crc32c(reader.MARKER + fields + b"new"))
        return head + struct.pack("<I", crc32c(head)) + b"new"

    assert [is_intact for _, _, is_intact in scan(optional(1))] == [True]
    assert rebuild([optional(1) + optional(SET_ID) + example()]) == b"hi\n"


def test_packets_are_found_across_the_scanners_windows():
    for padding in range(reader.MIB - 140, reader.MIB + 2, 20):
        assert rebuild([bytes(padding) + example()]) == b"hi\n"


@pytest.mark.parametrize(
    "options",
    [{"k": 300, "m": 4}, {"k": 5, "m": 3, "components": 16}, {"code": "bardis", "k": 20, "m": 12}],
    ids=str,
)
def test_sets_in_the_newer_codes_are_restored(options):
    data = make_file("data", 40_000)
    fountain.encode("data", sync=False, **options)
    for chunk in sorted(Path("chunks").iterdir())[1:4]:
        chunk.unlink()
    assert run("chunks", "-o", "out") == 0
    assert Path("out/data").read_bytes() == data


def test_mixes_of_a_wide_code_are_restored():
    data = make_file("data", 9000)
    fountain.encode("data", k=5, m=2, components=12, sync=False)
    fountain.recode("chunks", "mixed", n=6, sync=False)
    assert run("mixed", "-o", "out") == 0
    assert Path("out/data").read_bytes() == data


def encode_tar(data, name="photos"):
    fountain.encode(io.BytesIO(data), "chunks", name=name, set_id=SET_ID, sync=False)


def test_a_folder_is_restored_without_four_chunks():
    top = make_tree()
    encode_tar(pack(top))
    for chunk in sorted(Path("chunks").iterdir())[:4]:
        chunk.unlink()
    assert run("chunks", "-o", "out") == 0
    assert describe("out/photos") == describe(top)
    assert run("chunks", "-o", "out") == 1
    assert os.listdir("out") == ["photos"]


def test_a_tar_that_was_stored_as_a_file_stays_one():
    data = pack(make_tree())
    fountain.encode(io.BytesIO(data), "chunks", name="photos.tar", sync=False)
    assert run("chunks", "-o", "out") == 0
    assert Path("out/photos.tar").read_bytes() == data


@pytest.mark.parametrize(
    "member",
    [
        ("top/../../../outside/new", tar.FILE, ""),
        ("top/door/new", tar.FILE, ""),
        ("top/door/new", tar.LINK, "anywhere"),
        ("top/hard", tar.HARD_LINK, "top/../../../outside/kept"),
        ("top/hard", tar.HARD_LINK, "top/door/kept"),
        ("top/device", b"3", ""),
    ],
    ids=str,
)
def test_a_hostile_folder_writes_nothing_outside(member):
    os.mkdir("outside")
    Path("outside/kept").write_text("mine")
    encode_tar(forged(("top/door", tar.LINK, os.path.abspath("outside")), member))
    assert run("chunks", "-o", "out") == 1
    assert (os.listdir("out"), os.listdir("outside")) == ([], ["kept"])


@pytest.mark.needs("bash")
def test_a_folder_deeper_than_any_path_is_restored():
    levels = ["top" + f"/{'d' * 200}" * depth for depth in range(1, 31)]
    members = [(level, tar.FOLDER, "") for level in levels]
    members += [(f"{levels[-1]}/file", tar.FILE, ""), (f"{levels[-1]}/link", tar.LINK, "file")]
    encode_tar(forged(*members, ("top/hard", tar.HARD_LINK, f"{levels[-1]}/file")))
    assert run("chunks", "-o", "out") == 0
    found = subprocess.check_output(["find", "out", "-mindepth", "32", "-printf", "%f %y %n\n"])
    assert sorted(found.splitlines()) == [b"file f 2", b"link l 1"]


@pytest.mark.slow
@pytest.mark.needs("bash")
def test_a_folder_of_2500_levels_is_restored_and_does_not_stop_a_later_search():
    subprocess.run(["mkdir", "-p", "top" + "/d" * 2500], check=True)
    try:
        fountain.encode("top", "chunks", sync=False)
        assert run("chunks", "-o", "out") == 0
        assert subprocess.check_output(["find", "out", "-empty", "-printf", "%d"]) == b"2501"
        assert run(".") == 2
    finally:
        subprocess.run(["rm", "-rf", "top", "out"], check=True)


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        (rb"..\..\up", "..%5C..%5Cup"),
        (rb"\\host\share", "%5C%5Chost%5Cshare"),
        (b"C:evil", "C%3Aevil"),
        (b"file:stream", "file%3Astream"),
        (b".. ", "..%20"),
        (b"...", "..%2E"),
        (b"nul", "%6Eul"),
        (b"COM1 .txt", "%43OM1 .txt"),
        ("LPT²".encode(), "%4CPT²"),
        (b"CONOUT$", "%43ONOUT$"),
        (b"caf\xe9\n", "caf%E9%0A"),
        ("console café 50%.txt".encode(), "console café 50%.txt"),
    ],
)
def test_on_windows_a_name_is_one_plain_file_in_its_folder(stored, written, monkeypatch, capsys):
    monkeypatch.setattr(reader, "ON_WINDOWS", True)
    assert reader.safe_name.__wrapped__(stored) == written
    assert (written in capsys.readouterr().err) == (written.encode() != stored)
    path = PureWindowsPath("D:/out", written)
    assert (path.parent, path.name) == (PureWindowsPath("D:/out"), written)


@pytest.mark.needs("links")
def test_a_link_that_cannot_be_made_is_named_and_stops_nothing_else(capsys):
    encode_tar(forged(("top/link", tar.LINK, "x" * 5000), ("top/file", tar.FILE, "")))
    assert run("chunks", "-o", "out") == 1
    assert os.listdir("out/photos") == ["file"]
    assert "out/photos/link" in capsys.readouterr().err


def test_chunks_and_a_stream_with_one_id_are_two_sets():
    for name, single in ("a", False), ("b", True):
        fountain.encode(io.BytesIO(name.encode()), name, name=name, set_id=1, single=single)
    assert run("a", "b", "-o", "out") == 0
    assert [Path("out", name).read_text() for name in "ab"] == ["a", "b"]


def test_sets_with_one_name_are_all_restored():
    for set_id in 1, 2:
        data = io.BytesIO(bytes([set_id]))
        fountain.encode(data, f"disk{set_id}", name="a", set_id=set_id, sync=False)
    assert run("disk1", "disk2", "-o", "out") == 0
    assert [Path(f"out/a.{set_id:016x}").read_bytes() for set_id in (1, 2)] == [b"\1", b"\2"]


@pytest.mark.parametrize("name", ["repair-file", "repair-file-2"])
def test_the_frozen_repair_files_are_read(name):
    shutil.copy(FIXTURES / "good" / name / "tree.repair", ".")
    os.makedirs("tree/inner")
    Path("tree/sample.bin").write_bytes(CONTENT * 4)
    assert run("tree.repair", "-o", "out") == 0
    assert Path("out/tree/sample.bin").read_bytes() == CONTENT * 4
    assert Path("out/tree/inner/small.txt").read_bytes() == b"a small file\n"


@pytest.mark.parametrize("blocks", [30, 300], ids=["small code", "large code"])
def test_a_protected_tree_is_restored_as_a_copy(blocks):
    top = make_tree()
    (top / "locked").chmod(0o750)
    make_file(top / "big", blocks * 4096)
    (top / "sparse").write_bytes(b"start" + bytes(20_000) + b"end")
    original = describe(top)
    fountain.protect(top, redundancy=40, sync=False)
    flip(top / "big", 50_000)
    flip("photos.repair", 5_000)
    shutil.rmtree(top / "2024")
    flip(top / "same cat.jpg", 9_000)
    flip(top / "sparse", 10_000)
    damaged = describe(top)
    assert run("photos.repair", "-o", "out") == 0
    assert describe("out/photos") == original
    assert describe(top) == damaged


def test_each_state_of_an_updated_repair_file_is_restored():
    os.mkdir("tree")
    for number in range(60):
        make_file(f"tree/{number}", 300 * number, number)
    fountain.protect("tree", redundancy=30, keep=3, sync=False)
    before = describe("tree")
    for name in "3", "40":
        os.remove(f"tree/{name}")
    make_file("tree/50", 9000, seed=100)
    make_file("tree/new", 100, seed=101)
    fountain.protect("tree", update=True, sync=False)
    after = describe("tree")
    for name in "4", "41", "new":
        os.remove(f"tree/{name}")
    assert run(".", "-o", "now") == run("tree.repair", "--ago", 1, "-o", "then") == 0
    assert (describe("then/tree"), describe("now/tree")) == (before, after)


@pytest.mark.parametrize("anchors", ["kept", "lost"])
@pytest.mark.needs("quick files")
def test_edited_files_are_restored_through_a_chain_of_updates(anchors):
    os.mkdir("tree")
    for number in range(40):
        make_file(f"tree/{number}", 5000 + 300 * number, number)
    fountain.protect("tree", redundancy=60, block_size=512, keep=9, sync=False)
    states = [describe("tree")]
    for offset in (1000, 20_000, 3000, 20_700):  # the second leaves a hole
        with open("tree/0", "r+b") as file:
            file.seek(offset)
            file.write(sample(700))
        fountain.protect("tree", update=True, sync=False)
        states.append(describe("tree"))
    os.remove("tree/0")
    for at, header, _ in list(reader.scan(reader.Source("tree.repair"))):
        if anchors == "lost" and header.kind in (reader.OLD_ANCHOR, reader.ANCHOR):
            flip("tree.repair", at + SIZE)
    for ago, state in enumerate(reversed(states)):
        assert run("tree.repair", "--ago", ago, "-o", ago) == 0
        assert describe(f"{ago}/tree") == state


def test_a_file_of_version_2_that_was_updated_gives_its_old_and_its_new_state():
    shutil.copy(FIXTURES / "good/repair-file-2/tree.repair", ".")
    os.makedirs("tree/inner")
    Path("tree/sample.bin").write_bytes(CONTENT * 4)
    assert run("tree.repair", "-o", "first") == 0
    shutil.rmtree("tree")
    os.rename("first/tree", "tree")
    before = describe("tree")
    make_file("tree/new", 600)
    fountain.protect("tree", update=True, sync=False)
    after = describe("tree")
    flip("tree/sample.bin", 9000)
    flip("tree/new", 1)
    assert run("tree.repair", "-o", "now") == run("tree.repair", "--ago", 1, "-o", "then") == 0
    assert (describe("then/tree"), describe("now/tree")) == (before, after)


def test_a_lost_catalog_is_not_replaced_by_an_earlier_one(capsys):
    os.mkdir("tree")
    make_file("tree/old", 200_000)
    fountain.protect("tree", keep=3, sync=False)
    make_file("tree/new", 100)
    fountain.protect("tree", update=True, sync=False)
    packets = list(reader.scan(reader.Source("tree.repair")))
    anchor = packets[0][1]
    for at, header, _ in packets:
        if (header.kind, header.tag) == (anchor.kind + 1, anchor.tag):
            flip("tree.repair", at + SIZE)
    assert run("tree.repair", "-o", "out") == 1
    assert "catalog is lost" in capsys.readouterr().err


def test_a_file_that_cannot_be_repaired_is_named_and_left_out(capsys):
    os.mkdir("tree")
    make_file("tree/big", 100_000)
    small = make_file("tree/small", 100)
    fountain.protect("tree", sync=False)
    os.rename("tree", "moved")
    make_file("moved/big", 100_000, seed=1)
    assert run("tree.repair", "--data", "moved", "-o", "out") == 1
    assert os.path.join("out", "tree/big") in capsys.readouterr().err
    assert [path.read_bytes() for path in Path("out/tree").iterdir()] == [small]


def test_it_runs_beside_the_data_with_no_packages():
    shutil.copytree(FIXTURES / "good/lt", "disk")
    put_reader(Folder("disk"), Context(sync=False))
    command = [sys.executable, "-ISB", "disk/read-fountain.py"]
    listed = subprocess.run(command, capture_output=True, check=False)
    assert (listed.returncode, listed.stdout[18:]) == (
        2,
        f"a backup of sample.bin{os.linesep}".encode(),
    )
    assert subprocess.run([*command, "-o", "-"], capture_output=True, check=True).stdout == CONTENT


@pytest.mark.parametrize(
    ("present", "is_replaced"),
    [
        ("my notes", False),
        ("READ_FOUNTAIN_REVISION = 0", True),
        ("READ_FOUNTAIN_REVISION = 999", False),
    ],
)
def test_another_file_with_the_readers_name_is_replaced_only_if_it_is_an_older_one(
    present, is_replaced
):
    Path("read-fountain.py").write_text(present)
    put_reader(Folder("."), Context(sync=False))
    assert (Path("read-fountain.py").read_text() != present) == is_replaced


def test_it_imports_only_the_standard_library():
    imported = set()
    for node in ast.walk(ast.parse(Path(reader.__file__).read_text(), feature_version=(3, 10))):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module.partition(".")[0])
    assert imported <= sys.stdlib_module_names
