"""A reader that knows only the format's pages must read every fixture."""

import ast
import hashlib
import random
import re
import subprocess
import sys
from functools import reduce
from operator import xor
from pathlib import Path

import pytest
import xxhash

from support import archivist, archivist_digest, archivist_rows
from support.archivist_rows import Code, members

FIXTURES = Path(__file__).parents[2] / "fixtures"
CONTENT = hashlib.shake_128(b"fountain").digest(5000) + bytes(300)
GOOD = sorted(path.name for path in (FIXTURES / "good").iterdir() if path.name != "repair-file")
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
SIZE = archivist.HEADER.size


def files_of(name):
    return [path.read_bytes() for path in sorted((FIXTURES / "good" / name).iterdir())]


def content_of(name):
    return b"" if name == "empty" else CONTENT


def without(name, lost):
    """Return a fixture's files, less the packets whose header `lost` picks."""
    return [
        b"".join(
            data[at : at + SIZE + header.length]
            for at, header, _ in archivist.scan(data)
            if not lost(header)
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
        for sample in data[:size], b"\xff" * size:
            assert archivist.digest(sample) == xxhash.xxh3_128_digest(sample), size


def test_the_checks_give_their_check_values():
    assert archivist.crc(b"123456789") == 0xE3069283
    assert archivist.digest(b"").hex() == "99aa06d3014798d86001c324468d497f"
    assert archivist.digest(bytes(range(100))).hex() == "da95ef16fd9566f329b20ba5f03ec01e"
    assert archivist.digest(bytes(range(256)) * 5).hex() == "d92ab3a1cb0542a74844b009e164352e"


@pytest.mark.parametrize(
    ("code", "repairs"),
    [
        (Code(2, 8, 4, 0, 0), "0 1 3 6 7; 0 2 4 6 7; 1 2 5 6; 3 4 5 7"),
        (Code(2, 6, 8, 0, 0), "0 4 5; 3; 0 2; 1 3 4 5; 1 2 3; 0 1 2 5; 2 4 5; 0 1 3 4"),
        (Code(5, 8, 3, 1, 5), "1 2 5 6 7; 1 2 3 4 7; 0 2 3 4 5"),
    ],
)
def test_fixed_codes_give_their_check_values(code, repairs):
    rows = [members(code.rows(code.k + t, 0)[0]) for t in range(code.m)]
    assert "; ".join(" ".join(map(str, row)) for row in rows) == repairs


@pytest.mark.parametrize(
    ("k", "repairs"),
    [(10, "01020a01070a0103"), (100, "22420a6b214a0f02"), (1000, "ff52ce25d3c918b3")],
)
def test_hybrid_gives_its_check_values(k, repairs):
    code = Code(archivist_rows.HYBRID, k, 8, 0, 0)
    equations = archivist_rows.Equations(code.checks())
    for j in range(k):
        equations.add(code.data_row(j), j % 251)
    assert bytes(equations.value(code.rows(k + t, 0)[0]) for t in range(8)).hex() == repairs


def test_a_mix_of_precoded_blocks_counts_data_blocks():
    code = Code(archivist_rows.HYBRID, 70, 0, 0, 0)
    assert code.mix_row(0b1101) == reduce(xor, (code.rows(j, 0)[0] for j in (0, 2, 3)))


def test_the_printed_example_is_a_stream():
    assert archivist.rebuild([example()]) == archivist.File(b"hi\n", b"", 0o600, None)


@pytest.mark.parametrize("name", GOOD)
def test_a_whole_set_is_rebuilt(name):
    file = archivist.read([FIXTURES / "good" / name])
    assert (file.name, file.data) == (b"sample.bin", content_of(name))


@pytest.mark.parametrize("name", GOOD)
@pytest.mark.parametrize("lost", [0, 1])
def test_a_set_is_rebuilt_without_one_of_its_first_packets(name, lost):
    files = without(name, lambda header: header.index == lost)
    assert archivist.rebuild(files).data == content_of(name)


@pytest.mark.parametrize("name", [name for name in GOOD if "derivative" in name])
def test_derivative_repairs_stand_in_for_as_many_data_packets(name):
    for first in range(2):
        files = without(name, lambda header, first=first: 0 <= header.index - first < header.m)
        assert archivist.rebuild(files).data == CONTENT


@pytest.mark.parametrize(
    ("name", "lost"),
    [("extended", 3), ("hybrid", 3), ("stream-hybrid", 6), ("stream-hybrid-precoded", 70)],
)
def test_many_data_packets_may_be_lost(name, lost):
    assert archivist.rebuild(without(name, lambda header: header.index < lost)).data == CONTENT


def test_mixes_combine_with_ordinary_blocks():
    blocks, mixes = files_of("derivative")[3:5], files_of("recoded")[:3]
    for half in blocks, mixes:
        with pytest.raises(archivist.UnreadableError, match="too few"):
            archivist.rebuild(half)
    assert archivist.rebuild(blocks + mixes).data == CONTENT


def test_packets_are_found_after_noise_and_lost_bytes():
    (data,) = files_of("stream-hybrid")
    data = archivist.MARKER * 3 + data[:70] + data[100:1000] + b"noise" + data[1000:]
    assert archivist.rebuild([data]).data == CONTENT


@pytest.mark.parametrize("name", ["inner", "inner-equal-weight"])
@pytest.mark.parametrize("checks", [archivist.FRONT_CHECKS, archivist.BACK_CHECKS])
def test_either_checks_mend_a_packet_that_lost_its_header_too(name, checks):
    def damage(data, kinds):
        starts = [at for at, header, _ in archivist.scan(data) if header.kind in kinds]
        return spoiled(data, [at + step for at in starts for step in (0, SIZE)])

    files = [damage(data, {archivist.BLOCK, checks}) for data in files_of(name)]
    assert archivist.rebuild(files).data == CONTENT
    with pytest.raises(archivist.UnreadableError):
        archivist.rebuild(
            damage(data, {archivist.FRONT_CHECKS, archivist.BACK_CHECKS}) for data in files
        )


def test_a_set_inside_a_damaged_packet_is_ignored_unless_asked_for():
    inside, files = example(), files_of("inner")
    at = next(at for at, header, _ in archivist.scan(files[0]) if header.kind == archivist.PARITY)
    files[0] = files[0][: at + SIZE] + inside + files[0][at + SIZE + len(inside) :]
    assert archivist.rebuild(files).data == CONTENT
    assert archivist.rebuild(files, 0x0123456789ABCDEF).data == b"hi\n"
    with pytest.raises(archivist.UnreadableError, match="several sets"):
        archivist.rebuild([*files, inside])


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_set_is_refused(name):
    with pytest.raises(archivist.UnreadableError, match=REASONS.get(name)):
        archivist.read([FIXTURES / "refused" / name])


@pytest.mark.parametrize(
    ("fixture", "status", "output"),
    [("good/lt", 0, CONTENT), ("refused/cut-short", 1, b"")],
    ids=["good", "refused"],
)
def test_it_runs_as_a_script_with_no_packages(fixture, status, output):
    command = [sys.executable, "-ESB", archivist.__file__, FIXTURES / fixture]
    done = subprocess.run(command, capture_output=True, check=False)
    assert (done.returncode, done.stdout) == (status, output)
    assert b"Traceback" not in done.stderr


@pytest.mark.parametrize("module", [archivist, archivist_digest, archivist_rows])
def test_it_imports_only_the_standard_library(module):
    imported = set()
    for node in ast.walk(ast.parse(Path(module.__file__).read_text(), feature_version=(3, 10))):
        if isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module)
    assert imported <= sys.stdlib_module_names | {"archivist_digest", "archivist_rows"}
