import errno
import os
import random
import shutil
import tarfile
from pathlib import Path

import pytest

import fountain as library
from fountain.format.repair_file.packets import CHECKS, MANIFEST, SEGMENT_REPAIR
from fountain.storage import system
from support.archives import (
    BLOCK,
    fountain,
    make_tree,
    noise,
    packets,
    report,
    rot,
    rotting,
    snapshot,
    statuses,
)
from support.systems import HAS_LINKS
from support.version1 import write_version1


def repaired(photos, *options):
    found = report("repair", "photos.repair", "--revert", *options, code=0)
    assert snapshot("photos") == photos
    fountain("verify", "photos.repair")
    return found


def test_it_restores_contents_names_modes_and_times(photos):
    rot("photos/big.bin", 10_000, length=30_000)
    rot("photos/2023/b.jpg", 49_999)
    rot("photos/notes/05.txt", 0)
    shutil.rmtree("photos/2023/deep")
    for name in ["empty", "notes/19.txt"] + ["latest", "dangling"] * HAS_LINKS:
        os.unlink(f"photos/{name}")
    os.rmdir("photos/hollow")
    os.rename("photos/2024", "photos/renamed")
    os.chmod("photos/exact.bin", 0o777)
    os.utime("photos/2023/a.jpg")
    found = repaired(photos)
    assert found["findings"]["2024/d.jpg"]["action"] == "renamed"
    assert os.stat("photos/2023/deep").st_mtime < 1_700_000_000
    assert sorted(os.listdir()) == ["photos", "photos.repair"]


def test_the_old_file_is_kept_and_never_over_an_earlier_one(photos):
    for edit in ("first", "second", "third"):
        Path("photos/notes/01.txt").write_text(edit)
        repaired(photos)
    kept = [Path(f"photos/notes/01.txt.damaged{end}").read_text() for end in ("", ".1", ".2")]
    assert kept == ["first", "second", "third"]


def test_a_kept_file_does_not_take_a_protected_name():
    top = make_tree("photos")
    (top / "empty.damaged").write_text("protected")
    write_version1(top, Path("photos.repair"))  # version 2 would leave such a name out
    (top / "empty.damaged").unlink()
    (top / "empty").write_text("edit")
    fountain("repair", "photos.repair", "--revert")
    assert (top / "empty.damaged").read_text() == "protected"
    assert (top / "empty.damaged.1").read_text() == "edit"


HARMS = {
    "burst": lambda data: data.__setitem__(slice(999, 999 + len(data) * 8 // 100), b""),
    "truncated": lambda data: data.__delitem__(slice(len(data) * 92 // 100, None)),
    "appended": lambda data: data.extend(b"more"),
    "inserted": lambda data: data.insert(10, 7),
    "halves swapped": lambda data: data.__setitem__(
        slice(None), data[2_000_001:] + data[:2_000_001]
    ),
}


@pytest.mark.parametrize("harm", HARMS)
def test_one_file_of_several_stripes(short_stripes, harm):
    Path("data").write_bytes(noise(4_000_123))
    before = snapshot("data")
    fountain("protect", "data", "--block-size", "512")
    with rotting("data") as data:
        HARMS[harm](data)
    fountain("repair", "data.repair", "--revert")
    assert (snapshot("data"), Path("data.damaged").read_bytes()) == (before, data)


def test_a_burst_of_eight_percent_is_spread_over_the_stripes(short_stripes):
    Path("data").write_bytes(original := noise(6 << 20))
    fountain("protect", "data", "--block-size", "512")
    with rotting("data") as data:
        data[1 << 20 : (1 << 20) + len(data) * 8 // 100] = bytes(len(data) * 8 // 100)
    found = report("verify", "data.repair", code=1)
    assert found["stripes"] == 6 and found["margin"] >= found["m"] - 0.085 * found["k"]
    fountain("repair", "data.repair")
    assert Path("data").read_bytes() == original


def test_swapped_renamed_and_split_files_need_little_repair_data(photos):
    os.rename("photos/big.bin", "photos/swap")
    os.rename("photos/2024/d.jpg", "photos/big.bin")
    os.rename("photos/swap", "photos/2024/d.jpg")
    repaired(photos)
    for kept in Path("photos").rglob("*.damaged"):
        kept.unlink()

    rot("photos/big.bin", 77)
    os.rename("photos/big.bin", "photos/recovered.0001")
    assert repaired(photos)["findings"]["big.bin"]["found_at"] == "recovered.0001"
    os.unlink("photos/big.bin.damaged")

    data = Path("photos/big.bin").read_bytes()
    os.unlink("photos/big.bin")
    Path("photos/part1").write_bytes(data[:999_999])
    Path("photos/part2").write_bytes(data[999_999:])
    repaired(photos | snapshot_of("part1") | snapshot_of("part2"))


def snapshot_of(name):
    return {name: snapshot(f"photos/{name}")["."]}


def test_a_renamed_single_file_is_copied_back():
    Path("data").write_bytes(noise(500_000))
    fountain("protect", "data")
    os.rename("data", "backup")
    assert statuses(report("verify", "data.repair", code=1)) == {"data": "moved"}
    fountain("repair", "data.repair", "--revert")
    assert snapshot("data") == snapshot("backup")


def test_zeros_and_duplicates_cost_no_repair_data():
    os.mkdir("disk")
    for name, data in {"a": noise(900_000), "b": noise(900_000), "sparse": bytes(3 << 20)}.items():
        Path("disk", name).write_bytes(data)
    before = snapshot("disk")
    fountain("protect", "disk", "-r", "1")
    os.unlink("disk/b"), os.unlink("disk/sparse")
    fountain("repair", "disk.repair")
    assert snapshot("disk") == before


def test_with_too_much_damage_it_restores_what_it_can_and_leaves_the_rest(photos):
    rot("photos/big.bin", 0, length=1_000_000)
    os.rename("photos/2024/d.jpg", "photos/d.jpg")
    with rotting("photos/2023/a.jpg") as data:
        data.extend(b"junk")
    ruined = snapshot_of("big.bin")
    text = fountain("repair", "photos.repair", "--revert", code=3).out
    assert "big.bin  (245 bad blocks; CANNOT BE REPAIRED)" in text
    assert snapshot("photos") == photos | ruined
    assert not os.path.exists("photos/big.bin.damaged")


def test_a_lost_stripe_does_not_hold_up_the_others(short_stripes):
    os.mkdir("tree")
    for seed in range(3000):
        Path(f"tree/{seed:04}").write_bytes(noise(512, seed))
    fountain("protect", "tree", "--block-size", "512", "--no-sync")
    with rotting("tree.repair") as data:
        for packet in packets("tree.repair"):
            if (packet.header.kind, packet.header.stripe) == (SEGMENT_REPAIR, 0):
                data[packet.offset] = 0
    for seed in range(12):
        os.unlink(f"tree/{seed:04}")
    found = report("repair", "tree.repair", "--no-sync", code=3)["findings"]
    assert sum(finding["repairable"] for finding in found.values()) == 6
    for name, finding in found.items():
        path = Path("tree", name)
        assert (
            path.read_bytes() == noise(512, int(name))
            if finding["repairable"]
            else not path.exists()
        )


def test_a_dry_run_shows_the_plan_and_only_limits_it(photos):
    for name in ("big.bin", "2023/a.jpg", "2023/deep/c.jpg", "2024/d.jpg"):
        rot(f"photos/{name}", 1)
    before = snapshot(".", kept=True)
    assert fountain("repair", "photos.repair", "--dry-run").out.count("would rebuild") == 4
    fountain("repair", "photos.repair", "--only", "2025", code=2)
    assert snapshot(".", kept=True) == before
    fountain("repair", "photos.repair", "--only", "2023/", "--only", "photos/big.bin")
    left = statuses(report("verify", "photos.repair", code=1))
    assert [path for path in left if left[path] != "new"] == ["2024/d.jpg"]


@pytest.mark.needs("links")
def test_nothing_is_written_through_a_link(photos):
    shutil.move("photos/2023/deep", "outside")
    os.symlink("../../outside", "photos/2023/deep")
    rot("outside/c.jpg", 0)
    Path("outside/secret").write_text("mine")
    os.unlink("photos/notes/00.txt")
    os.symlink("../../outside/secret", "photos/notes/00.txt")
    os.unlink("photos/empty")
    os.makedirs("photos/empty/inner")
    outside = snapshot("outside")
    repaired(photos, "--in-place", "--force")
    assert snapshot("outside") == outside
    assert os.readlink("photos/2023/deep.damaged") == "../../outside"


@pytest.mark.needs("links")
def test_a_link_in_place_of_the_tree_is_not_followed(photos):
    os.rename("photos", "real")
    os.symlink("real", "photos")
    rot("real/big.bin", 0)
    before = snapshot("real", kept=True)
    assert "--base" in fountain("repair", "photos.repair", code=3).out
    assert snapshot("real", kept=True) == before and os.path.islink("photos")
    fountain("repair", "photos.repair", "--base", "photos")
    assert snapshot("real") == photos


def test_a_full_disk_leaves_everything_as_it_was(photos, monkeypatch):
    rot("photos/big.bin", 0)
    before = snapshot(".", kept=True)

    def full(fd, buffers):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(system, "write_some", full)
    assert "--in-place" in fountain("repair", "photos.repair", code=4).err
    assert snapshot(".", kept=True) == before
    repaired(photos, "--in-place")


def ends(data):
    data[-len(data) // 10 :] = b""
    data[: len(data) // 10] = bytes(len(data) // 10)


def sectors(data):
    for sector in random.Random(4).sample(range(len(data) // BLOCK), len(data) // BLOCK // 5):
        data[sector * BLOCK : (sector + 1) * BLOCK] = bytes(BLOCK)


@pytest.mark.parametrize("options", [[], ["--in-place"]])
@pytest.mark.parametrize(
    "harm", [ends, sectors, lambda data: data.insert(5000, 1), lambda data: data.pop(5000)]
)
def test_the_repair_file_survives_damage_and_is_mended_to_the_byte(photos, harm, options):
    first = Path("photos.repair").read_bytes()
    with rotting("photos.repair") as data:
        harm(data)
    assert report("verify", "photos.repair", code=1)["repair_file_status"] == "damaged"
    rot("photos/big.bin", 300_000, length=96_000)
    repaired(photos, *options)
    assert Path("photos.repair").read_bytes() == first


def test_without_its_list_a_repair_file_changes_nothing(photos):
    os.truncate("photos.repair", 2000)
    assert "too damaged" in fountain("repair", "photos.repair", code=3).err
    assert snapshot("photos", kept=True) == photos


def test_a_repair_file_in_a_tar_is_used_but_not_replaced(photos):
    rot("photos.repair", 100_000)
    rot("photos/big.bin", 0)
    with tarfile.open("all.tar", "w") as tar:
        tar.add("photos.repair")
    before = Path("all.tar").read_bytes()
    assert "not mended" in fountain("repair", "all.tar", code=1).err
    assert (snapshot("photos"), Path("all.tar").read_bytes()) == (photos, before)


def forge(kind, count=1):
    """Make packets wrong under valid CRCs."""
    with rotting("photos.repair") as data:
        for packet in [p for p in packets("photos.repair") if p.header.kind == kind][:count]:
            data[packet.offset : packet.end] = packet.header.pack(noise(packet.header.length, 9))


@pytest.mark.parametrize("kind", [MANIFEST, CHECKS, SEGMENT_REPAIR])
def test_one_wrong_packet_is_left_out(photos, kind):
    first = Path("photos.repair").read_bytes()
    forge(kind)
    rot("photos/big.bin", 0, length=20 * BLOCK)
    repaired(photos)
    assert Path("photos.repair").read_bytes() == first


def test_only_a_deep_check_sees_a_wrong_packet_that_is_not_needed(photos):
    forge(SEGMENT_REPAIR)
    fountain("verify", "photos.repair")
    assert report("verify", "photos.repair", "--deep", code=1)["damaged_packets"] == 1


@pytest.mark.parametrize("options", [[], ["--in-place"]])
def test_wrong_packets_never_give_wrong_bytes(photos, options):
    forge(SEGMENT_REPAIR, 1000)
    rot("photos/big.bin", 0)
    before = snapshot("photos", kept=True)
    fountain("repair", "photos.repair", *options, code=3)
    assert snapshot("photos", kept=True) == before


@pytest.mark.parametrize("change", [{"kind": 31}, {"version": 2}])
def test_a_newer_packet_of_the_set_is_refused_by_name_and_never_dropped(photos, change):
    header = packets("photos.repair")[0].header._replace(**change)
    with rotting("photos.repair") as data:
        data.extend(header.pack(b"new"))
    assert "upgrade fountain" in fountain("repair", "photos.repair", code=4).err
    assert Path("photos.repair").read_bytes() == data


def test_a_namesake_of_the_repair_file_is_not_taken_for_the_archive():
    Path("letter").write_text("Dear all")
    Path("notes").write_text("something else")
    fountain("protect", "letter", "-o", "notes.repair")
    os.unlink("letter")
    fountain("repair", "notes.repair")
    assert (Path("letter").read_text(), Path("notes").read_text()) == ("Dear all", "something else")


@pytest.mark.parametrize("name", ["2023/a.jpg", "notes/03.txt"])
def test_a_copy_of_a_damaged_file_is_used_and_left_where_it_is(photos, name):
    shutil.copy2(f"photos/{name}", "photos/backup")
    rot(f"photos/{name}", 0)
    found = report("verify", "photos.repair", code=1)["findings"]
    assert (found[name]["status"], found[name]["found_at"]) == ("damaged", "backup")
    fountain("repair", "photos.repair")
    assert snapshot("photos") == photos | {"backup": photos[name]}


@pytest.mark.parametrize("other", ["2023/a.jpg", "notes/03.txt"])
def test_a_damaged_file_is_found_under_another_listed_name(photos, other):
    rot("photos/big.bin", 0)
    os.rename("photos/big.bin", "aside")
    os.rename(f"photos/{other}", "photos/big.bin")
    os.rename("aside", f"photos/{other}")
    fountain("repair", "photos.repair", "--revert")
    assert snapshot("photos") == photos


def test_a_small_file_comes_from_its_twin_when_the_repair_data_is_not_enough():
    os.mkdir("t")
    for name, data in ("a", b"same"), ("b", b"same"), ("large", noise(100_000)):
        Path("t", name).write_bytes(data)
    fountain("protect", "t")
    os.unlink("t/a")
    os.unlink("t/large")
    assert "large" in fountain("repair", "t.repair", "-q", code=3).err
    assert Path("t/a").read_bytes() == Path("t/b").read_bytes() == b"same"


def test_only_takes_one_path_and_refuses_one_with_two_meanings(monkeypatch):
    os.makedirs("t/inner")
    for name in ("1", "2", "12", "inner/1"):
        Path("t", name).write_text(name)
    fountain("protect", "t")
    Path("t/1").write_text("edited")
    os.unlink("t/12")
    library.repair("t.repair", only="12")
    assert (Path("t/1").read_text(), Path("t/12").read_text()) == ("edited", "12")
    fountain("repair", "t.repair", "--only", "", code=2)
    monkeypatch.chdir("t/inner")
    assert "ambiguous" in fountain("repair", "../../t.repair", "--only", "1", code=2).err
    fountain("repair", "../../t.repair", "--only", os.path.abspath("1"))
    assert Path("../1").read_text() == "edited"
