"""Which files protect takes, and what links, zeros and busy files cost."""

import errno
import os
import shutil
from pathlib import Path

import pytest

import fountain as library
from fountain.errors import StorageError
from fountain.format.packet import Header
from fountain.storage import system
from fountain.trees.stored.repair_set import RepairSet
from support.archives import (
    fountain,
    make_tree,
    noise,
    packets,
    report,
    rot,
    snapshot,
    statuses,
    without_batches,
)
from support.faults import home_of
from support.systems import native


def listed(path="photos.repair"):
    """Return the paths of the files that the newest state lists."""
    with RepairSet([path]) as repair_set:
        tree = repair_set.state().manifest.tree
    return {tree.relative(entry) for entry in range(len(tree)) if tree.sizes[entry]}


def protect(**options):
    return library.protect("photos", sync=False, **options)


def test_exclusions_follow_gitignore_and_are_remembered():
    make_tree("photos")
    Path("patterns").write_bytes("# notes\r\n*.txt\r\n\r\n!01.txt\r\n".encode("utf-8-sig"))
    fountain(
        "protect",
        "photos",
        "--exclude",
        "deep/",
        "--exclude",
        "/*.bin",
        "--exclude-from",
        "patterns",
    )
    kept = {"2023/a.jpg", "2023/b.jpg", "2024/d.jpg", "notes/01.txt"}
    assert listed() == kept
    Path("photos/2024/more.txt").write_text("left out")
    Path("photos/2024/inner.bin").write_text("not at the top")
    assert statuses(report("verify", "photos.repair", code=0)) == {"2024/inner.bin": "new"}
    assert protect(update=True).added == ("2024/inner.bin",)
    assert "no longer apply" in fountain("protect", "photos", "--update", "--exclude", "").err
    assert len(listed()) == 28


@pytest.mark.parametrize("prefix", ["", "./", "photos/", "{cwd}/photos/"])
def test_only_listed_files_are_protected_also_by_later_updates(prefix):
    make_tree("photos")
    names = ["2023", "2023/a.jpg", "2024/", "exact.bin"]
    Path("list").write_text("".join(f"{prefix.format(cwd=os.getcwd())}{name}\n" for name in names))
    fountain("protect", "photos", "--files-from", "list")
    assert listed() == {"2023/a.jpg", "2024/d.jpg", "exact.bin"}
    fountain("verify", "photos.repair", "--strict")
    Path("photos/2024/e.jpg").write_text("new")
    assert protect(update=True).added == ("2024/e.jpg",)


@pytest.mark.parametrize(("text", "code"), [("", 2), ("../list\n", 2), ("big.bin\nabsent\n", 4)])
def test_a_bad_list_is_refused(text, code):
    make_tree("photos")
    Path("list").write_text(text)
    assert "--files-from" in fountain("protect", "photos", "--files-from", "list", code=code).err
    assert not os.path.exists("photos.repair")


def test_what_a_repair_kept_aside_is_left_out(photos):
    rot("photos/2023/a.jpg", 5)
    fountain("repair", "photos.repair")
    assert os.path.exists("photos/2023/a.jpg.damaged")
    Path("photos/car.damaged").write_text("the user's own")
    assert protect(update=True).added == ("car.damaged",)
    assert protect(update=True).action == "current"


def grow_while_read(path):
    def meddle(done, total):
        with open(path, "ab") as file:
            file.write(b"another line\n")

    return meddle


def test_keep_going_protects_all_but_a_busy_file():
    make_tree("photos")
    with pytest.raises(StorageError, match="keep_going"):
        protect(progress=grow_while_read("photos/notes/03.txt"))
    made = protect(progress=grow_while_read("photos/notes/03.txt"), keep_going=True)
    assert ([item.path for item in made.skipped], made.exit_code) == (["notes/03.txt"], 1)
    assert statuses(report("verify", "photos.repair", "--deep", code=0)) == {"notes/03.txt": "new"}


def test_a_busy_file_keeps_its_last_protection_whatever_else_goes(photos, monkeypatch):
    grow, read = grow_while_read("photos/notes/03.txt"), system.read_into
    grow(0, 0)
    monkeypatch.setattr(system, "read_into", lambda *arguments: grow(0, 0) or read(*arguments))
    made = protect(update=True)
    assert (made.action, made.held, made.exit_code) == ("updated", (("notes/03.txt", "busy"),), 1)
    os.unlink("photos/2024/d.jpg")
    made = protect(update=True)
    monkeypatch.setattr(system, "read_into", read)
    assert (made.dropped, made.exit_code, "notes/03.txt" in listed()) == (("2024/d.jpg",), 1, True)
    assert protect(update=True).changed == ("notes/03.txt",)
    assert report("verify", "photos.repair", "--strict", code=0)["margin"] > 0


def forbid(monkeypatch, call, suffix):
    real = getattr(*home_of(call))

    def guarded(path, *arguments, **options):
        if not isinstance(path, int) and native(os.fsdecode(path)).endswith(native(suffix)):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(path, *arguments, **options)

    without_batches(monkeypatch)
    monkeypatch.setattr(*home_of(call), guarded)


@pytest.mark.parametrize(("call", "name"), [("listdir", "2023"), ("open", "2023/a.jpg")])
def test_what_cannot_be_read_stays_protected_as_it_was(photos, monkeypatch, call, name):
    os.unlink("photos/2024/d.jpg")  # enough for everything to be encoded again
    Path("photos/new").write_text("more")
    with monkeypatch.context() as patch:
        forbid(patch, call, name)
        assert name in fountain("protect", "photos", "--update", "-q", code=1).err
    assert statuses(report("verify", "photos.repair", "--strict", code=0)) == {}


def test_hard_links_are_stored_once_through_updates():
    make_tree("photos")
    alone = library.protect("photos", "alone.repair").repair_size
    os.link("photos/big.bin", "photos/2023/same.bin")
    assert protect().repair_size < alone + 1000
    os.link("photos/big.bin", "photos/a-first-name")
    made = protect(update=True)
    assert (made.added, made.moved) == (("a-first-name",), ()) and made.bytes_read < 50_000
    os.unlink("photos/a-first-name")
    shutil.copy2("photos/big.bin", "copy")
    os.replace("copy", "photos/big.bin")
    assert protect(update=True).dropped == ("a-first-name",)
    before = snapshot("photos")
    rot("photos/big.bin", 5), rot("photos/2023/same.bin", 5)
    fountain("repair", "photos.repair")
    assert snapshot("photos") == before


@pytest.mark.needs("holes")
def test_holes_and_zeros_take_no_repair_data_and_holes_are_not_read():
    with open("image", "wb") as file:
        for number in range(4):
            file.seek(number * (16 << 20) + 100)
            file.write(noise(100_000, number) + bytes(500_000))
        file.truncate(70 << 20)
    made = library.protect("image")
    assert made.repair_size < 80_000
    if os.stat("image").st_blocks * 512 < 10 << 20:
        assert made.bytes_read < 10 << 20
    times = os.stat("image").st_mtime_ns
    with open("image", "r+b") as file:
        for offset, size in (((16 << 20) + 9000, 10), (5 << 20, 2 << 20)):
            file.seek(offset)
            file.write(noise(size, 9))
    os.utime("image", ns=(times, times))
    fountain("repair", "image.repair", "--no-sync", "--in-place")
    assert report("info", "image.repair", code=0)["size"] == 70 << 20


def test_the_redundancy_may_be_a_size():
    make_tree("photos")
    fountain("protect", "photos", "-r", "500K")
    assert 490 << 10 < os.path.getsize("photos.repair") <= 500 << 10
    Path("photos/new").write_text("more")
    assert protect(update=True, repair_size=500 << 10).bytes_read < 50_000
    assert "too small" in fountain("protect", "photos", "--force", "-r", "2K", code=2).err


def test_a_mount_that_cannot_seek_gets_a_copy(monkeypatch):
    make_tree("photos")
    os.mkdir("mount")
    real = system.write_some_at

    def only_elsewhere(fd, data, offset):
        if any(os.path.samestat(os.fstat(fd), path.stat()) for path in Path("mount").iterdir()):
            raise OSError(errno.ESPIPE, "Illegal seek")
        return real(fd, data, offset)

    monkeypatch.setattr(system, "write_some_at", only_elsewhere)
    monkeypatch.setattr("fountain.storage.system.open_nameless", lambda folder, mode: None)
    for number in range(2):
        Path("photos", f"new {number}").write_text("more")
        protect(output="mount/", update=True)
    assert os.listdir("mount") == ["photos.repair"]
    fountain("verify", "mount/photos.repair", "--base", "photos", "--strict")


def test_a_name_of_255_bytes_can_be_protected():
    name = "é" * 127 + "x"
    Path(name).write_bytes(noise(9000))
    output = library.protect(name).output
    assert library.protect(name, update=True).action == "current"
    rot(name, 5)
    fountain("repair", output)
    assert Path(name).read_bytes() == noise(9000)


def append_packet(kind):
    set_id = packets("photos.repair")[0].header.set_id
    packet = Header(kind=kind, set_id=set_id).pack(b"from a later release")
    with open("photos.repair", "ab") as file:
        file.write(packet)
    return packet


def test_an_optional_packet_is_no_damage_and_is_kept(photos):
    packet = append_packet(200)
    fountain("verify", "photos.repair")
    rot("photos.repair", 50_000)
    fountain("repair", "photos.repair")
    Path("photos/new").write_text("more")
    protect(update=True)
    fountain("verify", "photos.repair", "--strict")
    assert Path("photos.repair").read_bytes().count(packet) == 1
    assert sorted(os.listdir()) == ["photos", "photos.repair"]


def test_a_packet_of_a_newer_format_is_never_deleted(photos):
    append_packet(30)
    before = Path("photos.repair").read_bytes()
    Path("photos/new").write_text("more")
    for command in (["repair", "photos.repair"], ["protect", "photos", "--update"]):
        assert "upgrade fountain" in fountain(*command, code=4).err
    assert Path("photos.repair").read_bytes() == before
