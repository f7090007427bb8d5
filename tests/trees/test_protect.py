import json
import os
import shutil
import stat
from pathlib import Path

import pytest

import fountain as library
from fountain.errors import InputChangedError
from fountain.storage import system
from support.archives import (
    break_sector,
    fountain,
    make_tree,
    noise,
    report,
    rot,
    snapshot,
    statuses,
)
from support.systems import native


def test_it_writes_one_file_beside_the_tree_and_changes_nothing_else():
    before = snapshot(make_tree("photos"))
    fountain("protect", "photos/")
    assert sorted(os.listdir()) == ["photos", "photos.repair"]
    assert snapshot("photos") == before
    found = report("verify", "photos.repair", code=0)
    assert (found["status"], found["margin"], found["files"]) == ("intact", found["m"], 27)


def test_the_repair_file_is_within_eleven_percent():
    Path("data").write_bytes(noise(16 << 20))
    fountain("protect", "data", "-r", "10%")
    assert 0.10 < os.path.getsize("data.repair") / (16 << 20) < 0.11


def test_a_set_id_makes_it_the_same_on_any_threads_and_in_any_place(short_stripes):
    make_tree("photos")
    shutil.copytree("photos", "copy/photos", symlinks=True)
    fountain("protect", "photos", "--set-id", "1f", "--block-size", "512", "--threads", "1")
    fountain("protect", "copy/photos", "--set-id", "1f", "--block-size", "512", "--threads", "3")
    assert Path("photos.repair").read_bytes() == Path("copy/photos.repair").read_bytes()
    assert report("info", "photos.repair", code=0)["stripes"] == 3


def test_each_path_gets_its_own_and_one_failure_does_not_stop_the_rest():
    Path("one").write_bytes(b"1")
    Path("empty").touch()
    Path("hollow").mkdir()
    result = fountain("protect", "one", "absent", "empty", "hollow", "--json", code=4)
    assert [s["name"] for s in json.loads(result.out)["sets"]] == ["one", "empty", "hollow"]
    assert "absent" in result.err
    os.unlink("one"), os.unlink("empty"), os.rmdir("hollow")
    fountain("repair", "one.repair", "empty.repair", "hollow.repair")
    assert (Path("one").read_bytes(), Path("empty").read_bytes()) == (b"1", b"")
    assert os.listdir("hollow") == []


def test_repair_files_are_left_out_but_not_other_files_of_that_suffix():
    make_tree("photos")
    Path("photos/car.repair").write_text("new brakes")
    fountain("protect", "photos/2023")
    fountain("protect", "photos", "-o", "photos/parity")
    assert report("verify", "photos/parity", "--strict", code=0)["files"] == 28


def test_a_glob_may_include_the_repair_files(photos):
    assert "current" in fountain("protect", "--update", "photos", "photos.repair").out
    assert "is a repair file" in fountain("protect", "photos.repair", code=2).err


@pytest.mark.needs("special files")
def test_pipes_in_a_tree_are_left_out_with_a_warning():
    os.mkfifo(make_tree("photos") / "pipe")
    assert "photos/pipe" in fountain("protect", "photos").err
    fountain("verify", "photos.repair", "--strict")


def test_a_mount_point_needs_an_output(monkeypatch):
    top = make_tree("disk").resolve()
    monkeypatch.setattr(os.path, "ismount", lambda path: path == str(top))
    assert native("-o disk/disk.repair") in fountain("protect", "disk", code=2).err
    fountain("protect", "disk", "-o", "disk/disk.repair")
    os.rename("disk", "mounted elsewhere")
    fountain("verify", "mounted elsewhere/disk.repair", "--strict")


def test_free_space_is_checked_first(monkeypatch):
    make_tree("photos")
    monkeypatch.setattr(system, "free_space", lambda folder: 10 * 4096)
    assert "only 40.0 KiB is free" in fountain("protect", "photos", code=4).err
    assert os.listdir() == ["photos"]


@pytest.mark.parametrize("victim", ["big.bin", "notes/07.txt"])
@pytest.mark.parametrize("change", [lambda path: rot(path, 50), os.unlink, os.utime])
def test_it_fails_if_a_file_changes_before_it_is_read(victim, change):
    make_tree("photos")
    Path("photos/a").write_bytes(noise(2 << 20))
    pending = [f"photos/{victim}"]

    def meddle(done, total):
        if pending:
            change(pending.pop())

    with pytest.raises(InputChangedError, match=victim):
        library.protect("photos", progress=meddle, threads=1)
    assert os.listdir() == ["photos"]


def test_a_bad_sector_is_not_protected_as_zeros(monkeypatch):
    Path("data").write_bytes(noise(50_000))
    break_sector("data", 0, monkeypatch)
    assert "unreadable" in fountain("protect", "data", code=4).err


@pytest.mark.parametrize(
    ("path", "mode", "expected"),
    [("big.bin", 0o644, 0o644), ("big.bin", 0o640, 0o640), ("2023", 0o744, 0o600)],
)
@pytest.mark.needs("modes")
def test_the_repair_file_is_no_more_readable_than_anything_in_it(path, mode, expected):
    mask = os.umask(0o022)
    try:
        make_tree("photos")
        os.chmod("photos/hollow", 0o755)
        os.chmod(f"photos/{path}", mode)
        fountain("protect", "photos")
    finally:
        os.umask(mask)
    assert stat.S_IMODE(os.stat("photos.repair").st_mode) == expected


def test_only_a_repair_file_is_replaced_and_only_when_asked(photos):
    first = Path("photos.repair").read_bytes()
    assert "--update" in fountain("protect", "photos", code=4).err
    fountain("protect", "photos", "-o", "photos/big.bin", "--force", code=4)
    fountain("protect", "photos/big.bin", "-o", "photos/big.bin", "--force", code=2)
    fountain("protect", "photos/2023", "-o", "photos.repair", "--update", code=4)
    assert (Path("photos.repair").read_bytes(), snapshot("photos")) == (first, photos)
    fountain("protect", "photos", "--force")
    assert Path("photos.repair").read_bytes() != first


@pytest.mark.parametrize(
    "arguments",
    [
        ["-"],
        ["photos", "-o", "-"],
        ["photos", "-r", "0"],
        ["photos", "-r", "1001"],
        ["photos", "--block-size", "1000"],
        ["photos/2023", "photos/2024", "-o", "both.repair"],
    ],
)
def test_impossible_requests_are_usage_errors(arguments):
    make_tree("photos")
    fountain("protect", *arguments, code=2)
    assert os.listdir() == ["photos"]


def test_update_skips_what_is_current_and_keeps_the_redundancy():
    make_tree("photos")
    fountain("protect", "photos", "-r", "25", "--update")
    first = Path("photos.repair").read_bytes()
    assert "current" in fountain("protect", "photos", "--update").out
    assert Path("photos.repair").read_bytes() == first

    Path("photos/2024/e.jpg").write_bytes(noise(9000))
    Path("photos/notes/01.txt").write_text("edited")
    os.rename("photos/2023/a.jpg", "photos/a.jpg")
    assert fountain("protect", "photos", "--update").err == ""
    assert report("verify", "photos.repair", "--strict", code=0)["redundancy"] == 25


@pytest.mark.parametrize("moved_to", ["2023/renamed.jpg", "elsewhere.jpg"])
def test_update_holds_rot_that_it_reads_and_protects_the_rest(photos, moved_to):
    rot("photos/2023/a.jpg", 7000)
    os.rename("photos/2023/a.jpg", f"photos/{moved_to}")
    Path("photos/new").write_text("more")
    assert moved_to in fountain("protect", "photos", "--update", "-q", code=1).err
    assert statuses(report("verify", "photos.repair", "--strict", code=1)) == {moved_to: "damaged"}
    fountain("protect", "photos", "--force")


def test_update_rewrites_a_damaged_repair_file(photos):
    rot("photos.repair", 100_000)
    assert "updated" in fountain("protect", "photos", "--update").out
    fountain("verify", "photos.repair")


@pytest.mark.parametrize("output", ["photos.repair", "photos/photos.repair"])
@pytest.mark.parametrize("lose", [os.unlink, lambda path: os.truncate(path, 0)])
def test_update_keeps_the_only_means_to_restore_a_lost_file(output, lose):
    data = (make_tree("photos") / "2023/a.jpg").read_bytes()
    fountain("protect", "photos", "-o", output)
    lose("photos/2023/a.jpg")
    fountain("protect", "photos", "--update", "-o", output)
    assert not list(Path().rglob("*.old"))
    assert statuses(report("verify", output, "--strict", code=0)) == {}
    fountain("repair", output, "--ago", "1", "--only", "2023/a.jpg")
    assert Path("photos/2023/a.jpg").read_bytes() == data


def test_update_stops_if_everything_is_gone(photos):
    os.rename("photos", "unmounted")
    os.mkdir("photos")
    fountain("protect", "photos", "--update", code=4)
    fountain("verify", "photos.repair", "--base", "unmounted")


def test_update_keeps_a_chosen_block_size_and_follows_a_renamed_tree():
    make_tree("photos")
    fountain("protect", "photos", "--block-size", "512", "-o", "photos/inside.repair")
    os.rename("photos", "renamed")
    Path("renamed/new").write_text("more")
    fountain("protect", "renamed", "--update", "-o", "renamed/inside.repair")
    assert report("verify", "renamed/inside.repair", "--strict", code=0)["block_size"] == 512
