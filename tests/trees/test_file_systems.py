"""Trees on file systems as they are: with links, attributes, other spellings and other clocks."""

import errno
import os
import shutil
import struct
import subprocess
import unicodedata
from pathlib import Path

import pytest

import fountain as library
from fountain.storage import system
from support.archives import (
    BLOCK,
    decay,
    fountain,
    noise,
    report,
    rot,
    snapshot,
    statuses,
    without_batches,
)
from support.faults import home_of
from support.systems import native, room_taken
from support.version1 import write_version1

HOUR = 3600 * 10**9


def inodes(*paths):
    return {os.stat(path).st_ino for path in paths}


@pytest.fixture
def linked():
    """A protected tree in which a, b and sub/c are one file."""
    os.makedirs("t/sub")
    Path("t/a").write_bytes(noise(300_000))
    os.link("t/a", "t/b")
    os.link("t/a", "t/sub/c")
    fountain("protect", "t")
    return snapshot("t")


def replace_with_an_edit(path):
    Path("edit").write_text("edited")
    os.replace("edit", path)


@pytest.mark.parametrize(
    "harm",
    [
        lambda: rot("t/a", 5),
        lambda: os.unlink("t/a"),
        lambda: os.unlink("t/b"),
        lambda: (rot("t/a", 5), os.unlink("t/a")),
        lambda: os.rename("t/a", "t/z"),
        lambda: (os.rename("t/b", "t/z"), os.unlink("t/a"), os.unlink("t/sub/c")),
        lambda: replace_with_an_edit("t/a"),
        lambda: (replace_with_an_edit("t/b"), rot("t/a", 5)),
    ],
)
def test_hard_links_are_still_links_after_decode_and_repair(linked, harm):
    harm()
    fountain("verify", "t.repair", code=1)
    fountain("decode", "t.repair", "-o", "out")
    fountain("repair", "t.repair", "--revert")
    for top in ("out", "t"):
        assert snapshot(top) == linked
        assert len(inodes(f"{top}/a", f"{top}/b", f"{top}/sub/c")) == 1


def test_a_file_whose_names_are_all_protected_is_patched_once(linked):
    before = inodes("t/a")
    rot("t/a", 5)
    fountain("repair", "t.repair", "--in-place")
    assert (snapshot("t", kept=True), inodes("t/a", "t/b", "t/sub/c")) == (linked, before)


def test_links_that_a_version_1_file_does_not_record_stay_links():
    os.mkdir("t")
    Path("t/a").write_bytes(noise(300_000))
    os.link("t/a", "t/b")
    write_version1(Path("t"), Path("t.repair"))
    before = snapshot("t")
    rot("t/a", 5)
    fountain("repair", "t.repair")
    assert snapshot("t") == before and len(inodes("t/a", "t/b")) == 1


@pytest.mark.parametrize("command", [["repair"], ["scrub", "--repair"]])
def test_an_acl_and_extended_attributes_are_carried_over(true_rot, command):
    Path("data").write_bytes(noise(100_000))
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    attributes = {"user.rating": b"5", "system.posix_acl_access": acl}
    try:
        for name, value in attributes.items():
            os.setxattr("data", name, value)
    except (OSError, AttributeError):
        pytest.skip("this file system has no ACLs or extended attributes")
    fountain("protect", "data")
    decay("data", 0)
    fountain(*command, "data.repair")
    assert {name: os.getxattr("data", name) for name in attributes} == attributes


@pytest.mark.needs("holes")
def test_a_sparse_file_stays_sparse():
    with open("image", "wb") as file:
        file.seek(20 << 20)
        file.write(noise(100_000))
    if room_taken("image") > 512_000:
        pytest.skip("this file system has no holes")
    fountain("protect", "image")
    rot("image", 5 << 20, 20 << 20)
    fountain("repair", "image.repair")
    assert room_taken("image") < 1 << 20


def test_a_name_in_the_other_unicode_form_is_the_same_file():
    composed, decomposed = (unicodedata.normalize(form, "été") for form in ("NFC", "NFD"))
    Path(composed, composed).mkdir(parents=True)
    Path(composed, composed, composed).write_bytes(data := noise(100_000))
    fountain("protect", composed, "-o", "summer.repair")
    os.renames(Path(composed, composed, composed), Path(decomposed, decomposed, decomposed))
    fountain("verify", "summer.repair", "--strict")
    rot(Path(decomposed, decomposed, decomposed), 0)
    fountain("repair", "summer.repair", "--only", f"{decomposed}/{decomposed}/{decomposed}")
    assert Path(decomposed, decomposed, decomposed).read_bytes() == data
    assert os.listdir(decomposed) == [decomposed]


def shift_times(paths, by):
    for path in paths:
        os.utime(path, ns=(0, path.stat().st_mtime_ns + by))


def test_rot_is_suspect_after_a_change_of_zone(photos):
    rot("photos/big.bin", 0)
    shift_times((p for p in Path("photos").rglob("*") if p.is_file() and not p.is_symlink()), HOUR)
    assert statuses(report("verify", "photos.repair", code=1))["big.bin"] == "suspect"
    assert statuses(report("scrub", "photos.repair", "--repair", code=1)) == {"big.bin": "suspect"}


def test_one_file_that_is_rewritten_an_hour_later_is_an_edit(photos):
    rot("photos/big.bin", 0)
    shift_times([Path("photos/big.bin")], HOUR)
    assert statuses(report("verify", "photos.repair", code=1)) == {"big.bin": "modified"}
    fountain("scrub", "photos.repair")


def refuse(monkeypatch, call, name, number=errno.EACCES):
    """Make a call fail for one name, which no mode would do when the tests run as root."""
    real = getattr(*home_of(call))

    def refusing(*arguments, **options):
        if any(
            isinstance(a, str | bytes) and native(os.fsdecode(a)).endswith(native(name))
            for a in arguments
        ):
            raise OSError(number, os.strerror(number))
        return real(*arguments, **options)

    without_batches(monkeypatch)
    monkeypatch.setattr(*home_of(call), refusing)


@pytest.mark.parametrize(("call", "name"), [("open", "2023/a.jpg"), ("listdir", "2023/deep")])
@pytest.mark.parametrize("command", [["repair"], ["scrub", "--repair"]])
def test_an_unreadable_file_hides_no_rot_and_is_not_replaced(
    true_rot, photos, monkeypatch, call, name, command
):
    decay("photos/2024/d.jpg", 0)
    with monkeypatch.context() as patches:
        refuse(patches, call, name)
        found = statuses(report("verify", "photos.repair", code=4))
        assert (found[name], found["2024/d.jpg"]) == ("unreadable", "damaged")
        assert "Permission denied" in fountain(*command, "photos.repair", code=4).err
    assert snapshot("photos") == photos
    assert [path.name for path in Path("photos").rglob("*.damaged")] == ["d.jpg.damaged"]


@pytest.mark.parametrize("number", [errno.EACCES, errno.ESTALE, errno.ETIMEDOUT])
def test_what_needs_an_unreadable_file_is_not_called_lost(photos, monkeypatch, number):
    rot("photos/2024/d.jpg", 0)
    refuse(monkeypatch, "open", "big.bin", number)
    found = report("verify", "photos.repair", code=4)
    assert (found["status"], found["findings"]["2024/d.jpg"]["repairable"]) == ("unknown", None)
    fountain("decode", "photos.repair", "-o", "out", code=4)
    assert os.path.exists("out/2023/a.jpg")


def test_long_names_get_shortened_suffixes():
    name = "é" * 127
    os.mkdir("t")
    Path("t", name).write_bytes(noise(100 * BLOCK))
    fountain("protect", "t")
    rot(Path("t", name), 0)
    fountain("repair", "t.repair")
    (kept,) = Path("t").glob("*.damaged")
    kept.unlink()
    rot(Path("t", name), 0, length=50 * BLOCK)
    fountain("decode", "t.repair", "--partial", "-o", "out", code=3)
    (partial,) = Path("out").glob("*.partial")
    assert kept.name.isprintable() and partial.name.isprintable()


@pytest.mark.slow
@pytest.mark.needs("bash")
def test_a_deep_tree_is_checked_and_restored():
    deep = "t" + "/d" * 1100
    subprocess.run(["mkdir", "-p", deep], check=True)
    try:
        Path(deep, "file").write_text("deep")
        library.protect("t", sync=False)
        os.rename("t/d", "t/e")
        assert library.scrub("t.repair")[0].renamed == 1
        library.decode("t.repair", "out", sync=False)
        fountain("repair", "t.repair", "--revert", "--no-sync")
        assert Path(deep, "file").read_text() == Path(f"out{deep[1:]}/file").read_text() == "deep"
    finally:
        subprocess.run(["rm", "-rf", "t", "out"], check=True)


@pytest.fixture
def exfat():
    """A mounted exFAT file system at ./exfat, which ignores case and forbids some names."""
    tools = ("mkfs.exfat", "mount.exfat-fuse", "losetup")
    if not system.is_root() or not all(map(shutil.which, tools)):
        pytest.skip("mounting exFAT takes root, exfatprogs and exfat-fuse")
    os.mkdir("exfat")
    with open("exfat.img", "wb") as image:
        image.truncate(16 << 20)
    subprocess.run(["mkfs.exfat", "exfat.img"], check=True, capture_output=True)
    attached = subprocess.run(
        ["losetup", "-f", "--show", "exfat.img"], capture_output=True, text=True
    )
    if attached.returncode:
        pytest.skip("no loop device is free")
    device = attached.stdout.strip()
    try:
        if subprocess.run(["mount.exfat-fuse", device, "exfat"], capture_output=True).returncode:
            pytest.skip("FUSE is not available")
        yield
        subprocess.run(["umount", "exfat"], check=True)
    finally:
        subprocess.run(["losetup", "-d", device], check=True)


def test_a_file_system_that_ignores_case(exfat):
    os.mkdir("t")
    for seed, name in enumerate(["Makefile", "b:c", "makefile", "Photo.JPG"]):
        Path("t", name).write_bytes(noise(9000, seed))
    fountain("protect", "t", "-r", "100")
    for _ in range(2):
        found = report("decode", "t.repair", "-o", "exfat/", "--force", code=4)
        assert statuses(found) == {"b:c": "unwritten", "makefile": "unwritten"}
    os.rename("exfat/t/Photo.JPG", "exfat/t/moving")
    os.rename("exfat/t/moving", "exfat/t/photo.jpg")
    found = report("repair", "t.repair", "--base", "exfat", code=4)
    assert found["findings"]["makefile"]["action"] is None
    assert sorted(os.listdir("exfat/t")) == ["Makefile", "photo.jpg"]
    assert Path("exfat/t/Makefile").read_bytes() == noise(9000, 0)
    rot("exfat/t/photo.jpg", 0)
    fountain("repair", "t.repair", "--base", "exfat", "--only", "Photo.JPG")
    assert Path("exfat/t/photo.jpg").read_bytes() == noise(9000, 3)


def test_two_sets_are_not_decoded_to_one_name_where_case_is_ignored(exfat):
    for seed, name in enumerate(["Makefile", "makefile"]):
        Path(name).write_bytes(noise(100, seed))
        library.encode(name, "chunks", k=1, m=1, sync=False)
    done = fountain("decode", "chunks", "-o", "exfat/new/", "--force", code=2)
    assert "one name in the output" in done.err and not os.listdir("exfat")
