"""Two mishaps at once, or one after a long life, do no more harm than each alone."""

import os
from pathlib import Path

import pytest

import fountain as library
from support.archives import noise, rot, rotting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def put(name, size, seed=0):
    path = Path("lib", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size, seed))
    os.utime(path, ns=(0, 1_600_000_000_123_456_789 + seed * 10**10))


def update():
    return library.protect("lib", update=True, sync=False)


def test_a_repair_file_that_began_small_is_spread_out_once_it_has_grown():
    for number in range(20):
        put(f"{number}", 15_000, number)
    update()
    put("film", 22_000_000, 50)
    update()
    with rotting("lib.repair") as data:
        data[: 1 << 16] = bytes(1 << 16)
    rot("lib/3", 5)
    library.repair("lib.repair", sync=False)
    assert Path("lib/3").read_bytes() == noise(15_000, 3)
    inode = os.stat("lib.repair").st_ino
    put("new", 9000, 51)
    update()
    assert os.stat("lib.repair").st_ino == inode


def test_rot_in_a_small_renamed_file_is_held_though_it_cannot_be_mended():
    for number, size in enumerate([4096, 400_000, 400_000]):
        put(f"{number}", size, number)
    update()
    os.rename("lib/0", "lib/renamed")
    rot("lib/renamed", 5)
    os.unlink("lib/1")
    assert dict(update().held) == {"renamed": "rot"}


def test_small_files_of_as_many_bytes_as_the_margin_can_be_lost():
    for number in range(600):
        put(f"{number:03}", 300, number)
    update()
    count = library.verify("lib")[0].margin_bytes // 300
    assert count > 1
    for number in range(count):
        os.unlink(f"lib/{number * 600 // count:03}")
    assert library.verify("lib")[0].exit_code == 1


def test_rot_in_the_only_data_of_a_renamed_file_of_zeros_is_held():
    put("other", 400_000, 1)
    Path("lib/sparse").write_bytes(noise(100, 2) + bytes(20_000))
    os.utime("lib/sparse", ns=(0, 1_500_000_000_123_456_789))
    update()
    os.rename("lib/sparse", "lib/renamed")
    rot("lib/renamed", 5)
    assert dict(update().held) == {"renamed": "rot"}


def test_the_days_edit_is_protected_while_a_folder_is_away_and_leaves_no_hold():
    for number in range(200):
        put(f"away/{number}" if number < 12 else f"{number}", 5000, number)
    update()
    os.rename("lib/away", "away")
    put("100", 5000, 999)
    assert set(dict(update().held)) == {f"away/{number}" for number in range(12)}
    os.rename("away", "lib/away")
    assert update().exit_code == 0


def test_a_cut_end_is_healed_also_where_it_was_free_space():
    for number in range(30):
        put(f"{number}", 20_000, number)
    for night in range(4):
        put("0", 20_000 + night, 100 + night)
        library.protect("lib", update=True, keep=1, sync=False)
        size = os.path.getsize("lib.repair")
        os.truncate("lib.repair", size - 100)
        library.repair("lib.repair", sync=False)
        assert os.path.getsize("lib.repair") == size
        assert library.verify("lib.repair")[0].exit_code == 0


def test_a_listing_that_repeats_a_name_is_not_stored(monkeypatch):
    put("a", 50_000)
    put("share/b", 500, 1)
    update()
    put("new", 500, 2)
    listdir = os.listdir
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", lambda at: listdir(at) * (1 + (at[-5:] == b"share")))
        assert dict(update().held)["share/b"] == "unreadable"
    assert library.verify("lib.repair")[0].files == 3
    assert update().exit_code == 0
