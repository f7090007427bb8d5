"""ls, `only`, partial files, output to a pipe, and a check that is split into parts."""

import io
import json
import os
import pickle
from pathlib import Path

import pytest
import xxhash

import fountain as library
from fountain.context import Context
from fountain.trees.checking.copies import CopyGroup
from fountain.trees.checking.parts import Splitter
from fountain.trees.options import TreeOptions
from fountain.trees.verify import verify_group
from support.archives import BLOCK, bytes_read, fountain, noise, report, rot, snapshot, statuses
from support.systems import HAS_LINKS, remove_tree


def test_ls_lists_a_repair_file_without_the_data(photos):
    remove_tree("photos")
    (found,) = json.loads(fountain("ls", "photos.repair", "--json").out)["sets"]
    entries = {entry["path"]: entry for entry in found["entries"]}
    assert set(entries) == set(photos) - {"."}
    _, time, content = photos["2023/a.jpg"]
    digest = xxhash.xxh3_128_hexdigest(content)
    listed = [entries["2023/a.jpg"][key] for key in ("kind", "size", "xxh128", "mtime_ns")]
    assert listed == ["file", 60_000, digest, time]
    if HAS_LINKS:
        assert (entries["latest"]["kind"], entries["latest"]["target"]) == ("link", "2024/d.jpg")
    lines = fountain("ls", "photos.repair", "--only", "2023").out.splitlines()
    assert len(lines) == 5
    assert lines[1].split()[::3] == ["60000", digest] and lines[1].endswith(" photos/2023/a.jpg")


@pytest.mark.needs("any name")
def test_ls_lists_sets_and_the_members_of_folders():
    os.mkdir("tree")
    Path("tree/odd\nname").write_text("member")
    Path("plain").write_bytes(data := noise(51_200))
    fountain("encode", "tree", "plain")
    found = {listed.name: listed.entries for listed in library.ls("chunks")}
    assert [entry["xxh128"] for entry in found["plain"]] == [xxhash.xxh3_128_hexdigest(data)]
    assert [(e["path"], e["kind"]) for e in found["tree"]] == [
        ("tree", "folder"),
        ("tree/odd\nname", "file"),
    ]
    assert len(fountain("ls", "chunks").out.splitlines()) == 3


def test_verify_only_reads_and_judges_what_was_named(photos):
    rot("photos/big.bin", 0)
    Path("photos/2023/new").write_text("new")
    Path("photos/2024/new").write_text("new")
    assert statuses(report("verify", "photos.repair", "--only", "2023", code=0)) == {
        "2023/new": "new"
    }
    with bytes_read() as counter:
        library.verify("photos.repair", only="2023")
    assert counter.total < 500_000
    rot("photos/2023/a.jpg", 0)
    fountain("verify", "photos.repair", "--only", "2023/a.jpg", code=1)


def test_verify_only_does_not_call_repairable_what_other_damage_has_lost(photos):
    rot("photos/big.bin", 0, length=1_000_000)
    rot("photos/2023/a.jpg", 0)
    found = report("verify", "photos.repair", "--only", "2023", code=3)
    assert statuses(found) == {"2023/a.jpg": "damaged"}


def test_decode_only_writes_what_was_named(photos):
    rot("photos/2023/a.jpg", 0)
    os.unlink("photos/2023/deep/c.jpg")
    fountain("decode", "photos.repair", "--only", "2023", "--only", "empty", "-o", "out")
    wanted = {path for path in photos if path.startswith(("2023", "empty", "."))}
    assert snapshot("out") == {path: photos[path] for path in wanted}


def test_one_file_is_decoded_into_a_pipe(photos):
    rot("photos/2023/a.jpg", 0)
    output = io.BytesIO()
    library.decode("photos.repair", output, only="2023/a.jpg")
    assert output.getvalue() == photos["2023/a.jpg"][2]
    with pytest.raises(library.UsageError, match="one file, not 3"):
        library.decode("photos.repair", io.BytesIO(), only="2023")


def test_a_lost_file_reaches_a_pipe_only_as_partial(photos):
    rot("photos/big.bin", BLOCK, length=200 * BLOCK)
    output = io.BytesIO()
    assert library.decode("photos.repair", output, only="big.bin")[0].exit_code == 3
    assert output.getvalue() == b""
    (found,) = library.decode("photos.repair", output, only="big.bin", partial=True)
    good = photos["big.bin"][2]
    assert output.getvalue() == good[:BLOCK] + bytes(200 * BLOCK) + good[201 * BLOCK :]
    assert (found.exit_code, found.findings[0].holes) == (3, [(BLOCK, 201 * BLOCK)])


def test_a_partial_file_never_has_the_name_of_the_whole_one(photos):
    rot("photos/big.bin", 0, length=200 * BLOCK)
    for _ in range(2):
        assert (
            "INCOMPLETE"
            in fountain("decode", "photos.repair", "--partial", "-o", "out", code=3).out
        )
    written = snapshot("out")
    assert (
        written.pop("big.bin.partial")[2]
        == bytes(200 * BLOCK) + photos.pop("big.bin")[2][200 * BLOCK :]
    )
    assert written == photos


@pytest.mark.parametrize("parts", [1, 7])
def test_a_check_in_parts_gives_the_same_report(photos, parts):
    sizes = []

    def run_elsewhere(function, work):
        for part in pickle.loads(pickle.dumps(work)):
            sizes.append(sum(slice_.stop - slice_.start for slice_ in part.slices))
            yield pickle.loads(pickle.dumps(function(part, Context())))

    def both():
        splitters = (None, Splitter(parts, run_elsewhere))
        return [
            next(
                verify_group(CopyGroup(["photos.repair"]), TreeOptions(), Context(), splitter)
            ).as_json()
            for splitter in splitters
        ]

    whole, split = both()
    assert whole == split and whole["status"] == "intact"
    assert len(sizes) == parts and max(sizes) <= whole["size"] / parts + BLOCK + 1
    rot("photos/big.bin", 0, 2_000_000)
    rot("photos/notes/01.txt", 0)
    rot("photos.repair", 100_000)
    os.unlink("photos/2023/a.jpg")
    whole, split = both()
    assert whole == split and (whole["status"], whole["damaged_packets"]) == ("degraded", 1)
