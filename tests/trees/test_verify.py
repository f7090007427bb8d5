import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import xxhash

import fountain as library
from fountain.kernels.files import tree_files
from fountain.storage import system
from fountain.text import amount
from fountain.trees.disk import walk
from support.archives import (
    BLOCK,
    break_sector,
    bytes_read,
    fountain,
    make_tree,
    noise,
    report,
    rot,
    rotting,
    snapshot,
    statuses,
    without_batches,
)
from support.faults import home_of
from support.systems import HAS_LINKS, native, room_taken


def test_it_names_each_kind_of_change_and_writes_nothing(photos):
    rot("photos/big.bin", 5, 3 * BLOCK)
    Path("photos/notes/03.txt").write_text("edited")
    os.unlink("photos/2023/deep/c.jpg")
    os.rename("photos/2024/d.jpg", "photos/d.jpeg")
    Path("photos/fresh").write_text("new")
    os.chmod("photos/exact.bin", 0o400)
    before = snapshot(".", kept=True)

    found = report("verify", "photos.repair", code=1)
    assert statuses(found) == {
        "big.bin": "damaged",
        "notes/03.txt": "modified",
        "2023/deep/c.jpg": "missing",
        "2024/d.jpg": "moved",
        "fresh": "new",
        "exact.bin": "touched",
    }
    assert found["findings"]["2024/d.jpg"]["found_at"] == "d.jpeg"
    assert (found["status"], found["margin"]) == ("degraded", found["m"] - 2 - 1 - 2)
    text = fountain("verify", "photos.repair", code=1).out
    assert "all can be repaired" in text and "damaged  big.bin  (2 bad blocks)" in text
    assert snapshot(".", kept=True) == before


def test_new_files_fail_only_a_strict_check(photos):
    Path("photos/2024/e.jpg").write_text("new")
    assert "2024/e.jpg  (unprotected)" in fountain("verify", "photos.repair").out
    fountain("verify", "photos.repair", "--strict", code=1)


def test_a_copy_without_times_is_intact(photos):
    shutil.copytree("photos", "copy/photos", symlinks=True, copy_function=shutil.copy)
    found = report("verify", "photos.repair", "--base", "copy", code=0)
    assert set(statuses(found).values()) == {"touched"}


def test_rot_is_still_rot_on_a_coarser_clock(photos):
    rot("photos/big.bin", 0)
    seconds = int(os.stat("photos/big.bin").st_mtime)
    os.utime("photos/big.bin", (seconds, seconds))
    assert statuses(report("verify", "photos.repair", code=1)) == {"big.bin": "damaged"}


def test_the_margin_counts_down_to_lost():
    Path("data").write_bytes(noise(100 * BLOCK))
    fountain("protect", "data")
    rot("data", *range(0, 10 * 9 * BLOCK, 9 * BLOCK))
    assert report("verify", "data.repair", code=1)["margin"] == 0
    rot("data", 99 * BLOCK)
    found = report("verify", "data.repair", code=3)
    assert (found["status"], found["margin"]) == ("lost", -1)


def test_archive_and_repair_file_move_together_or_apart(photos):
    os.mkdir("attic")
    os.rename("photos", "attic/photos")
    assert "--base" in fountain("verify", "photos.repair", code=3).out
    fountain("repair", "photos.repair", code=3)
    assert not os.path.lexists("photos")
    fountain("verify", "photos.repair", "--base", "attic")
    fountain("verify", "photos.repair", "--base", "attic/photos/")
    fountain("verify", "photos.repair", "--base", "absent", code=2)
    os.rename("photos.repair", "attic/photos.repair")
    fountain("verify", "attic/photos.repair")
    os.rename("attic/photos", "attic/pictures")
    os.rename("attic/photos.repair", "attic/pictures.repair")
    fountain("verify", "attic/pictures.repair", "--strict")


@pytest.mark.parametrize("cut", [slice(100, 100), slice(100, 5000), slice(0, 3 * BLOCK)])
def test_shifted_data_is_found(photos, cut):
    with rotting("photos/big.bin") as data:
        data[cut] = b"seven b"
    finding = report("verify", "photos.repair", code=1)["findings"]["big.bin"]
    assert finding["shifted"] and finding["bad_blocks"] == len(range(0, cut.stop, BLOCK))


def test_a_read_error_costs_one_block(photos, monkeypatch):
    break_sector("photos/big.bin", 9 * BLOCK, monkeypatch)
    assert report("verify", "photos.repair", code=1)["findings"]["big.bin"]["bad_blocks"] == 1
    assert "cannot read photos/big.bin" in fountain("repair", "photos.repair").err
    assert snapshot("photos") == photos


@pytest.mark.needs("any name")
def test_names_are_printed_safely_and_come_back():
    names = [b"\x1b[31mred", b"line\nbreak", b"\xff\xfe", "é".encode(), b"-x", b"n" * 255]
    os.mkdir("odd")
    for seed, name in enumerate(names):
        Path("odd", os.fsdecode(name)).write_bytes(noise(300, seed))
    before = snapshot("odd")
    fountain("protect", "odd")
    for name in names:
        rot(Path("odd", os.fsdecode(name)), 0)
    text = fountain("verify", "odd.repair", code=1).out
    assert r"\x1b[31mred" in text and r"line\nbreak" in text and r"\xff\xfe" in text
    fountain("repair", "odd.repair")
    assert snapshot("odd") == before


def test_info_needs_neither_the_data_nor_the_ends_of_the_repair_file():
    data = noise(3_000_000)
    Path("data").write_bytes(data)
    fountain("protect", "data", "--set-id", "abc")
    os.unlink("data")
    first = report("info", "data.repair", code=0)
    assert (first["id"], first["size"], first["code"]) == ("0000000000000abc", len(data), "column")
    assert first["xxh128"] == xxhash.xxh3_128_hexdigest(data)
    rot("data.repair", 10, os.path.getsize("data.repair") - 10)
    assert report("info", "data.repair", code=0) == first


def forbid(monkeypatch, call, name):
    """Refuse one name, which no mode would do when the tests run as root."""
    real = getattr(*home_of(call))

    def refusing(path, *rest, **options):
        if native(os.fsdecode(path)).endswith(native(name)):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *rest, **options)

    without_batches(monkeypatch)
    monkeypatch.setattr(*home_of(call), refusing)


@pytest.mark.parametrize(("call", "name"), [("open", "2023/a.jpg"), ("listdir", "2023/deep")])
@pytest.mark.parametrize("command", [["verify", "photos.repair"], ["protect", "--force", "photos"]])
def test_a_lack_of_permission_is_not_taken_for_damage(photos, monkeypatch, call, name, command):
    forbid(monkeypatch, call, name)
    assert name in fountain(*command, code=4).err


def test_the_closed_folder_at_the_top_of_a_disk_is_no_obstacle(photos, monkeypatch):
    os.mkdir("photos/lost+found")
    forbid(monkeypatch, "listdir", "lost+found")
    fountain("verify", "photos.repair")
    assert "left out" in fountain("protect", "photos", "--update").err
    fountain("verify", "photos.repair", "--strict")


def test_in_a_folder_only_a_file_named_repair_is_acted_on(photos):
    os.rename("photos.repair", "photos.repair.damaged")
    os.unlink("photos/2023/a.jpg")
    fountain("repair", ".", code=3)
    assert not os.path.exists("photos/2023/a.jpg")
    fountain("repair", "photos.repair.damaged")
    assert os.path.exists("photos/2023/a.jpg")


def test_a_repair_file_with_nothing_left_is_not_passed_over(photos):
    Path("other").write_text("data")
    fountain("verify", "-q", "photos.repair", "other.repair", code=4)
    Path("other.repair").write_bytes(bytes(5000))
    for words in ("verify photos.repair other.repair", "verify .", "repair .", "info other.repair"):
        assert "other.repair" in fountain(*words.split(), "-q", code=3).err


def test_a_copied_pair_is_not_checked_against_the_original(photos):
    shutil.copytree("photos", "copy", symlinks=True)
    shutil.copy("photos.repair", "copy.repair")
    rot("copy/big.bin", 0)
    assert "--base copy" in fountain("verify", "copy.repair", code=2).err
    fountain("verify", "copy.repair", "--base", "copy", code=1)
    fountain("verify", "copy.repair", "--base", "photos")


def test_a_renamed_pair_leaves_its_old_name_to_another():
    Path("log").write_text("yesterday")
    fountain("protect", "log")
    os.rename("log", "log.1")
    os.rename("log.repair", "log.1.repair")
    Path("log").write_text("today")
    rot("log.1", 0)
    fountain("repair", "log.1.repair")
    assert (Path("log.1").read_text(), Path("log").read_text()) == ("yesterday", "today")


@pytest.mark.needs("links")
def test_a_link_to_the_archive_is_followed_only_when_asked(photos):
    os.rename("photos", "moved")
    os.symlink("moved", "photos")
    assert "--base photos" in fountain("verify", "photos.repair", code=3).out
    fountain("verify", "photos.repair", "--base", "photos")


def test_a_repair_file_in_a_pipe_is_refused(photos):
    with open("photos.repair", "rb") as file, pytest.raises(library.UsageError, match="its path"):
        library.verify(file)


def test_it_says_how_much_more_may_be_lost():
    Path("f").write_bytes(noise(40 * BLOCK))
    library.protect("f", redundancy=20, sync=False)
    rot("f", 0)
    spare = report("verify", "f.repair", code=1)["margin"]
    text = fountain("verify", "f.repair", code=1).out
    assert f"about {amount(spare * BLOCK)} more may be lost" in text
    rot("f", *range(BLOCK, (1 + spare) * BLOCK, BLOCK))
    assert "nothing more may be lost" in fountain("verify", "f.repair", code=1).out


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="pages cannot be dropped here")
def test_it_reads_the_medium_and_not_the_page_cache(monkeypatch):
    resource = pytest.importorskip("resource")

    def bytes_from_disk():
        return 512 * resource.getrusage(resource.RUSAGE_SELF).ru_inblock

    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        top = Path(folder, "t")
        top.mkdir()
        for name, size in ("small", 1 << 20), ("large", 3 << 20):
            (top / name).write_bytes(noise(size))
        library.protect(top, redundancy=30)
        library.verify(top)
        before = bytes_from_disk()
        library.verify(top)
        read = bytes_from_disk() - before
        if not read:
            pytest.skip("this system does not count what it reads from the disk")
        assert read >= (4 << 20) + os.path.getsize(f"{top}.repair")


def test_no_batch_is_read_through_a_cache_that_cannot_be_dropped(photos, monkeypatch):
    monkeypatch.setattr(system, "needs_direct_reads", lambda path, device: True)
    monkeypatch.setattr(tree_files, "read_pieces", lambda *_: pytest.fail("it read the cache"))
    fountain("verify", "photos.repair")


def test_one_batch_of_small_files_may_have_every_kind_of_harm():
    os.mkdir("t")
    for number in range(300):
        Path(f"t/{number}").write_bytes(noise(1 + 37 * number, number))
    fountain("protect", "t", "-r", "20", "--no-sync")
    rot("t/7", 0), rot("t/299", 9000), os.truncate("t/200", 10), os.unlink("t/100")
    wanted = {"7": "damaged", "299": "damaged", "200": "modified", "100": "missing"}
    assert statuses(report("verify", "t.repair", code=1)) == wanted


def test_the_listing_in_batches_equals_that_of_single_entries(monkeypatch):
    make_tree("photos")
    os.link("photos/big.bin", "photos/second")
    os.chmod("photos/exact.bin", 0o4751)
    os.chmod("photos/2023", 0o3755)
    os.utime("photos/empty", (0, -5))
    quick = walk.Walk("photos/", "photos.repair", None)
    without_batches(monkeypatch)
    single = walk.Walk("photos/", "photos.repair", None)
    assert vars(quick.tree) == vars(single.tree)
    assert bool(quick.tree.targets) == HAS_LINKS and len(quick.tree.hard_links) == 1
    assert quick.change_times == single.change_times


def test_a_folder_on_another_device_is_a_mount_point():
    os.makedirs("top/folder")
    listing, device = walk.Walk("top", "top.repair", None), os.stat("top").st_dev
    left = tree_files.add_entries(listing, 0, b"top", device + 1, [b"folder"], (), set())
    assert list(left) == [b"folder"]


@pytest.mark.needs("holes")
def test_the_holes_of_a_sparse_file_are_not_read_and_data_in_them_is_rot():
    with open("image", "wb") as file:
        file.write(noise(100_000))
        file.truncate(64 << 20)
    if room_taken("image") > 5_120_000:
        pytest.skip("this file system has no holes")
    fountain("protect", "image", "--no-sync")
    with bytes_read() as counter:
        fountain("verify", "image.repair")
    assert counter.total < 4 << 20
    before = os.stat("image")
    with open("image", "r+b") as file:
        system.write_some_at(file.fileno(), b"rot", 40 << 20)
    os.utime("image", ns=(0, before.st_mtime_ns))
    assert statuses(report("verify", "image.repair", code=1)) == {"image": "damaged"}
