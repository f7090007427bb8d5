"""Nothing is changed without proof or an order, and every verb gives a file the same verdict."""

import errno
import mmap
import os
import re
import shutil
from pathlib import Path

import pytest

import fountain as library
from fountain.format.repair_file.packets import CHECKS
from fountain.storage import system
from fountain.trees.protecting import segment_plan
from fountain.trees.standing import standing_of
from support.archives import (
    bytes_read,
    decay,
    fountain,
    noise,
    packets,
    report,
    rot,
    rotting,
    snapshot,
    statuses,
    without_batches,
)
from support.systems import HAS_LINKS, words_of

NIGHT = ("scrub", "-q", "lib", "--share", "100", "--repair", "--update", "--no-sync")
TIME = 1_600_000_000_123_456_789

pytestmark = pytest.mark.usefixtures("true_rot")


def put(name, seed, size=10_000, time=None):
    path = Path("lib", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size, seed))
    os.utime(path, ns=(0, time or TIME + seed * 10**10))
    return path


@pytest.fixture
def lib(true_rot):
    """Four folders of ten files, protected well enough to lose one."""
    for number in range(40):
        put(f"{'abcd'[number % 4]}/{number:02}", number)
    protect(redundancy=40)
    return snapshot("lib")


def protect(**options):
    return library.protect("lib", sync=False, **options)


def held(**options):
    return dict(protect(update=True, **options).held)


def night(code=0):
    done = fountain(*NIGHT, code=code)
    return done.out + done.err


def follow(said, way):
    """Run each command that the messages give for one way of settling."""
    commands = re.findall(rf"{way}: `fountain (.*)`", said)
    assert commands
    for command in dict.fromkeys(commands):
        fountain(*words_of(command), code=None)


def retag(path):
    """Write a longer file with the old time, and rename it into place, as exiftool -P does."""
    Path("draft").write_bytes(b"tags" + Path(path).read_bytes())
    shutil.copystat(path, "draft")
    os.replace("draft", path)


def copy_without_times():
    shutil.copytree("lib", "copy", copy_function=shutil.copy)
    shutil.rmtree("lib")
    os.rename("copy", "lib")


def mount(monkeypatch, folder):
    """Give a folder another device number, for as long as it is the same folder."""
    inode, lstat = os.stat(folder).st_ino, os.lstat

    def status(path, **options):
        real = lstat(path, **options)
        if real.st_ino != inode:
            return real
        times = {name: getattr(real, name) for name in dir(real) if "time" in name}
        return os.stat_result((*real[:2], real.st_dev + 1, *real[3:]), times)

    monkeypatch.setattr(os, "lstat", status)
    without_batches(monkeypatch)


def test_a_quiet_night_protects_the_days_work_and_says_nothing(lib):
    put("a/new", 50), put("a/00", 51), retag("lib/b/01")
    os.unlink("lib/c/02")
    os.rename("lib/d", "lib/e")
    assert night() == night() == ""
    fountain("verify", "lib", "--strict")


def test_repair_mends_and_puts_back_and_undoes_no_work(lib):
    put("a/00", 50)
    os.rename("lib/b", "lib/wedding")
    os.chmod("lib/c/02", 0o600)
    os.replace("lib/c/06", "lib/c/10")
    wanted = snapshot("lib")
    os.unlink("lib/d/03")
    rot("lib/wedding/01", 5), rot("lib/c/02", 5)
    said = fountain("repair", "lib", code=1).out
    assert snapshot("lib") == wanted
    assert "modified a/00" in said and "fountain repair lib.repair --revert" in said
    fountain("repair", "lib", "--revert", "--only", "a/00")
    assert snapshot("lib") == wanted | {"a/00": lib["a/00"]}


@pytest.mark.parametrize(
    "in_the_way", [Path.touch] + [lambda path: path.symlink_to("b")] * HAS_LINKS
)
def test_repair_displaces_nothing_to_put_a_file_back(lib, in_the_way):
    shutil.rmtree("lib/a")
    in_the_way(Path("lib/a"))
    before = snapshot("lib", kept=True)
    fountain("repair", "lib", code=1)
    assert snapshot("lib", kept=True) == before


@pytest.mark.needs("modes")
def test_another_mode_is_left_alone_also_in_place(lib):
    os.chmod("lib/a/00", 0o600)
    fountain("repair", "lib", code=1)
    rot("lib/a/00", 5)
    fountain("repair", "lib", "--in-place", code=None)
    assert snapshot("lib")["a/00"] == (0o100600, *lib["a/00"][1:])


@pytest.mark.parametrize("change", [os.utime, lambda path: os.rename(path, "lib/moved")])
def test_an_edit_during_a_revert_does_not_get_the_old_time(lib, monkeypatch, change):
    change("lib/d/03")
    path = Path("lib/moved" if os.path.exists("lib/moved") else "lib/d/03")
    rot("lib/a/00", 5)
    replace = os.replace
    monkeypatch.setattr(
        os,
        "replace",
        lambda *names, **options: (path.write_bytes(noise(10_000, 99)), replace(*names, **options)),
    )
    assert "left alone" in fountain("repair", "lib", "--revert", code=4).err
    assert path.stat().st_mtime_ns > TIME + 10**13


def test_a_file_that_appears_during_a_repair_is_not_displaced(lib, monkeypatch):
    os.unlink("lib/a/00")
    monkeypatch.setattr(system, "set_mode", lambda *_: Path("lib/a/00").write_text("mine"))
    fountain("repair", "lib", code=4)
    assert Path("lib/a/00").read_text() == "mine"


@pytest.mark.parametrize("way", ["back", "keep the change"])
def test_an_edit_that_kept_its_size_and_time_waits_for_its_owner(lib, way):
    rot("lib/a/00", 5)
    edited = snapshot("lib")
    put("new", 50)
    for _ in range(3):  # no later scrub takes the file for one that it has passed
        said = night(code=1)
        assert "a/00" in said and snapshot("lib")["a/00"] == edited["a/00"]
    assert "new" in fountain("ls", "lib").out
    follow(said, way)
    assert night() == ""
    assert snapshot("lib")["a/00"] == (lib if way == "back" else edited)["a/00"]


def test_an_edit_with_its_time_kept_during_the_mending_is_left_alone(lib, monkeypatch):
    decay("lib/a/00", 5)
    set_mode = system.set_mode
    monkeypatch.setattr(system, "set_mode", lambda *call: (rot("lib/a/00", 9), set_mode(*call)))
    assert "left alone" in fountain("scrub", "lib", "--repair", code=4).err
    assert not os.path.exists("lib/a/00.damaged")


def test_there_is_no_proof_without_a_true_ctime(lib, monkeypatch):
    decay("lib/a/00", 5)
    monkeypatch.setattr(system, "keeps_change_times", lambda path: False)
    assert not report("scrub", "lib", "--repair", code=1)["findings"]["a/00"]["proof"]


@pytest.mark.parametrize("passes", [["verify", "lib"], ["scrub", "lib", "--share", "1"]])
def test_a_reading_renews_the_proof_after_a_change_of_ctime(passes):
    put("film", 1, 40_960)
    protect(redundancy=40)
    os.chmod("lib/film", 0o600)
    for _ in range(10 if "scrub" in passes else 1):
        fountain(*passes)
    for offset in (5, 9000):  # and so does a mending
        decay("lib/film", offset)
        fountain("scrub", "lib", "--repair")
    assert Path("lib/film").read_bytes() == noise(40_960, 1)


def test_a_file_that_was_edited_between_two_shares_is_not_proven_right():
    put("film", 1, 40_960)
    protect(redundancy=40)
    fountain("scrub", "lib", "--share", "50")
    rot("lib/film", 5)
    fountain("scrub", "lib", "--share", "50")
    fountain("scrub", "lib", "--repair", code=1)


def test_a_write_through_a_mapping_is_not_rot(here, monkeypatch):
    monkeypatch.chdir(here)
    put("other", 1, 400_000)
    system.write_out(str(put("db", 2)))
    with open("lib/db", "r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        view[:1] = b"1"
        first = os.stat("lib/db").st_ctime_ns
        system.write_out("lib/db")
        view[:1] = b"2"
        if os.stat("lib/db").st_ctime_ns == first:
            pytest.skip("this file system never writes pages out")
        protect()
        view[:1] = b"3"
    fountain("scrub", "lib", "--repair")
    assert Path("lib/db").read_bytes()[:1] == b"3"


@pytest.mark.parametrize("count", [1, 40])
def test_a_file_that_is_exactly_a_day_newer_is_an_edit(count):
    for number in range(count):
        put(f"{number}", number)
    protect()
    put("0", 99, time=TIME + 86_400 * 10**9)
    assert night() == ""


@pytest.mark.parametrize("way", ["back", "keep the change"])
def test_rot_is_not_adopted_after_a_copy_that_lost_the_times(lib, way):
    decay("lib/a/00", 5)
    copy_without_times()
    with open("lib/b/01", "ab") as mailbox:
        mailbox.write(b"mail")
    for _ in range(2):
        said = night(code=1)
        assert standing_of("lib.repair").held == {"a/00": "suspect"}
    fountain("repair", "lib", code=1)
    follow(said, way)
    assert night() == ""
    assert (Path("lib/a/00").read_bytes() == lib["a/00"][2]) == (way == "back")


def test_known_rot_that_is_touched_is_not_an_edit(lib):
    decay("lib/a/00", 5)
    fountain("verify", "lib", code=1)
    os.utime("lib/a/00")
    assert held() == {"a/00": "suspect"}


def test_rot_in_a_renamed_file_is_held_though_it_has_a_duplicate(lib):
    shutil.copy2("lib/a/00", "lib/twin")
    protect(update=True)
    os.rename("lib/a/00", "lib/renamed")
    rot("lib/renamed", 5)
    assert held() == {"renamed": "rot"}


def test_a_sound_copy_does_not_hide_that_a_file_was_cut_short(lib):
    shutil.copy2("lib/a/00", "lib/copy")
    with rotting("lib/a/00") as data:
        del data[5000:]
    assert held() == {"a/00": "rot"}


def test_a_new_link_to_a_rotten_file_does_not_adopt_its_rot(lib):
    decay("lib/a/00", 5)
    fountain("scrub", "lib", code=1)
    os.link("lib/a/00", "lib/favourite")
    assert protect(update=True).added == ()


def test_rot_in_a_file_dated_after_2262_is_rot():
    put("other", 1, 400_000)
    os.utime(put("late", 2), (0, 10**10))
    protect()
    decay("lib/late", 5)
    assert statuses(report("scrub", "lib", code=1)) == {"late": "damaged"}


@pytest.mark.parametrize("size", [300, 20_000])
def test_of_two_files_with_one_size_and_time_the_one_that_was_kept_is_mended(lib, size):
    put("1", 51, size, TIME), put("2", 52, size, TIME)
    protect(update=True, redundancy=50)
    decay("lib/2", 5)
    os.replace("lib/2", "lib/1")
    fountain("scrub", "lib", "--repair", code=1)
    fountain("repair", "lib", code=1)
    assert Path("lib/1").read_bytes() == noise(size, 52)


def test_scrub_and_the_update_agree_on_zeros_in_a_renamed_folder(lib):
    os.rename("lib/a", "lib/trip")
    with open("lib/trip/00", "r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        view[:] = bytes(len(view[:]))
    assert report("scrub", "lib", code=1)["findings"]["a/00"]["verdict"] == "rot"
    assert held() == {"trip/00": "rot"}
    assert "mended rot" in night()
    assert Path("lib/trip/00").read_bytes() == lib["a/00"][2]


@pytest.mark.parametrize("finder", [["verify", "lib"], ["protect", "lib", "--update", "-r", "30"]])
def test_what_one_verb_has_found_the_next_scrub_mends(lib, finder):
    decay("lib/d/39", 5)
    fountain(*finder, code=1)
    assert standing_of("lib.repair").rot == ["d/39"]
    fountain("scrub", "lib", "--share", "1", "--repair")
    assert snapshot("lib") == lib
    standing = standing_of("lib.repair")
    assert (standing.rot, standing.held) == ([], {})


def test_accept_from_a_subfolder_never_means_another_file(lib, monkeypatch):
    put("00", 50)
    protect(update=True)
    rot("lib/00", 5), rot("lib/a/00", 5)
    monkeypatch.chdir("lib/a")
    assert "ambiguous" in fountain("protect", "..", "--update", "--accept", "00", code=2).err
    fountain("protect", "..", "--update", "--accept", "../a/00")
    assert statuses(report("verify", "..", code=1)) == {"00": "damaged"}


def test_a_folder_accepts_edits_and_no_proven_rot(lib):
    rot("lib/a/00", 5), decay("lib/a/04", 5)
    fountain("verify", "lib", code=1)
    assert held(accept="a") == {"a/04": "rot"}
    assert held(accept="a/04") == {}


def test_accepting_a_large_change_adopts_no_rot_beside_it(lib):
    for path in Path("lib/a").iterdir():
        retag(path)
    os.unlink("lib/b/01")
    rot("lib/c/02", 5)
    assert len(held()) == 11
    assert held(accept="lib").keys() <= {"c/02"}
    assert statuses(report("verify", "lib", code=1)) == {"c/02": "damaged"}


@pytest.mark.parametrize("way", ["back", "keep the change"])
@pytest.mark.parametrize("harm", [os.unlink, retag])
def test_a_large_change_is_held_until_its_owner_settles_it(lib, harm, way):
    for path in Path("lib/a").iterdir():
        harm(path)
    changed = snapshot("lib/a")
    for number in range(5):  # which is longer than the history
        put(f"new{number}", 50 + number)
        said = night(code=1)
        assert "a/36" in said and snapshot("lib/a") == changed
    assert len(report("ls", "lib", code=0)["held"]) == 10
    fountain("scrub", "lib", code=1)
    follow(said, way)
    night()
    assert night() == ""
    assert (snapshot("lib").get("a/36") == lib["a/36"]) == (way == "back")


def test_what_stays_of_a_large_change_stays_held_and_what_returns_is_released(lib):
    os.mkdir("lib/a/empty")
    protect(update=True)
    os.rename("lib/a", "away")
    assert set(held().values()) == {"gone"}
    assert "a/empty" in fountain("ls", "lib").out
    os.unlink("away/00")
    os.rename("away", "lib/a")
    os.unlink("lib/b/01")
    assert held() == {"a/00": "gone"}
    assert held(accept="a/00") == {}


def test_nine_files_or_files_that_only_grew_are_no_large_change(lib):
    for path in sorted(Path("lib/a").iterdir())[1:]:
        retag(path)
    for path in Path("lib/b").iterdir():
        path.write_bytes(path.read_bytes() + b"more")
    assert held() == {}


def test_max_change_is_remembered_and_reviews_what_is_held(lib):
    shutil.rmtree("lib/a")
    assert len(held(max_change=24)) == 10
    assert held(max_change=34) == {}
    shutil.rmtree("lib/b")
    assert held() == {}
    shutil.rmtree("lib/c")
    assert len(held()) == 10


def test_a_held_file_whose_name_is_taken_comes_back_beside_it(lib):
    shutil.rmtree("lib/a")
    Path("lib/a").write_text("a file now")
    assert "a.held/00" in held()
    fountain("repair", "lib")
    assert Path("lib/a.held/00").read_bytes() == lib["a/00"][2]
    assert Path("lib/a").read_text() == "a file now"


@pytest.mark.needs("mounts")
def test_a_mount_point_without_its_disk_is_held_however_little_it_had(lib, monkeypatch):
    put("disk/one", 50), put("disk/two", 51)
    mount(monkeypatch, "lib/disk")
    protect(force=True, redundancy=40, max_change=100)
    os.rename("lib/disk", "away")
    os.mkdir("lib/disk")
    assert "disk/one" in fountain("scrub", "-q", "lib", code=1).err
    for number in range(4):
        put("diary", 60 + number)
        assert held() == {"disk/one": "unmounted", "disk/two": "unmounted"}
    fountain("decode", "lib.repair", "--only", "disk/one", "-o", "one")
    assert Path("one").read_bytes() == noise(10_000, 50)
    os.unlink("away/two")
    os.replace("away", "lib/disk")
    assert night() == ""


def test_a_small_folder_that_vanishes_is_named_that_night(lib):
    put("trip/day/one", 50), put("trip/two", 51)
    protect(force=True)
    shutil.rmtree("lib/trip")
    said = night()
    assert said.count("is gone") == 1 and "trip/ is gone, with 2 files" in said
    follow(said.replace("run `", "run: `"), "run")
    assert len(list(Path("restored").rglob("one"))) == 1


def test_what_new_rules_leave_out_is_not_held(lib):
    made = protect(update=True, exclude="a")
    assert (len(made.dropped), made.held) == (10, ())


def test_a_listed_file_is_looked_at_whatever_the_rules_say(lib, monkeypatch):
    protect(update=True, exclude="*.tmp")
    monkeypatch.setattr("fountain.storage.exclusions.Selection.takes", lambda *_, **__: False)
    assert report("verify", "lib", code=0)["findings"] == {}
    assert protect(update=True).action == "current"


def test_a_lost_file_stops_no_import_and_its_advice_ends_the_complaint(lib):
    put("film", 50, 900_000)
    protect(force=True)
    decay("lib/film", 0, length=500_000)
    put("new", 51)
    said = night(code=3)
    assert "new" in fountain("ls", "lib").out
    follow(said, "keep the change")
    assert night() == ""


def test_the_redundancy_stays_while_files_are_held(lib):
    shutil.rmtree("lib/a")
    assert protect(update=True, redundancy=5).redundancy == 40
    fountain("repair", "lib")
    assert snapshot("lib") == lib


def test_one_archive_that_is_absent_stops_no_other(lib):
    Path("other").write_text("data")
    fountain("protect", "other")
    os.unlink("other")
    put("new", 50)
    said = fountain("scrub", "other.repair", "lib.repair", "--update", code=4)
    assert said.err.count("is the disk mounted?") == 1 and "added    new" in said.out


def test_a_link_that_fails_loses_no_name(lib, monkeypatch):
    os.link("lib/a/00", "lib/second")
    protect(force=True)
    decay("lib/a/00", 5)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    link = os.link
    monkeypatch.setattr(
        os,
        "link",
        lambda old, new, **options: (
            full if str(old).endswith(("00", "second")) and not new.endswith(".damaged") else link
        )(old, new, **options),
    )
    fountain("scrub", "lib", "--repair")
    assert Path("lib/second").read_bytes() == Path("lib/a/00").read_bytes() == lib["a/00"][2]


def test_a_kill_between_two_renames_loses_no_name(lib, monkeypatch):
    def killed(*_, **__):
        raise KeyboardInterrupt

    decay("lib/a/00", 5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fountain.trees.set_aside._try_link", lambda *_: False)
        patch.setattr("fountain.storage.drafts.FileDraft.commit", killed)
        library.scrub("lib.repair", repair=True)
    assert not os.path.exists("lib/a/00") and held() == {"a/00": "rot"}
    night()
    assert snapshot("lib") == lib


@pytest.mark.skipif(not system.is_root(), reason="only root can give files away")
def test_root_gives_restored_files_their_owners_or_says_that_it_cannot(lib, monkeypatch):
    os.symlink("00", "lib/a/link")
    for path in ("lib/a", "lib/a/00", "lib/a/link", "lib/b/01"):
        os.lchown(path, 1234, 5678)
    protect(update=True)
    shutil.rmtree("lib/a")
    rot("lib/b/01", 5)
    assert "owner" not in fountain("repair", "lib").err
    for path in ("lib/a", "lib/a/00", "lib/a/link", "lib/b/01"):
        assert os.lstat(path)[4:6] == (1234, 5678)
    os.unlink("lib/a/00")
    monkeypatch.setattr(system, "set_owner", lambda *_: None)
    assert "the old owner:\n  lib/a/00" in fountain("repair", "lib", "-q").err


def test_a_repair_file_that_lies_elsewhere_finds_its_tree(lib, monkeypatch):
    os.unlink("lib.repair")
    fountain("protect", "lib", "-o", "safe/")
    decay("lib/a/00", 5)
    put("new", 50)
    fountain("scrub", "safe/lib.repair", "--repair", "--update")
    put("newer", 51)
    assert "added    newer" in fountain("protect", "safe/lib.repair", "--update").out
    put("newest", 52)
    assert "updated" in fountain("protect", "lib", "--update").out
    assert not os.path.exists("lib.repair")

    os.unlink("lib/a/00")
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("of another user"))
    fountain("verify", "safe/lib.repair", code=1)
    assert "--base" in fountain("repair", "safe/lib.repair", code=2).err
    fountain("repair", "safe/lib.repair", "--base", "lib")
    assert snapshot("lib")["a/00"] == lib["a/00"]


@pytest.mark.parametrize("output", ["lib.repair", "safe/other.repair"])
def test_every_verb_takes_the_tree_a_file_in_it_or_the_repair_file(lib, output):
    os.unlink("lib.repair"), os.mkdir("safe")
    fountain("status", "lib.repair", "--forget")
    fountain("protect", "lib", "-o", output, "-r", "40", "--no-sync")
    for number, source in enumerate(["lib", "lib/a/00", output]):
        for verb in "verify", "scrub", "ls", "info", "status":
            assert "lib" in fountain(verb, source).out
        decay("lib/a/00", 5)
        fountain("repair", source, "--no-sync")
        assert snapshot("lib")["a/00"] == lib["a/00"]
        fountain("decode", source, "-o", f"out{number}/", "--no-sync")
        assert next(Path(f"out{number}").rglob("00")).read_bytes() == noise(10_000, 0)
        put(f"new{number}", 50 + number)
        assert f"added    new{number}" in fountain("protect", source, "--update", "--no-sync").out
    assert list(Path().rglob("*.repair")) == [Path(output)]


def test_a_file_that_its_tree_leaves_out_gets_a_repair_file_of_its_own(lib):
    protect(update=True, exclude="raw/")
    put("raw/film", 50), put("a/new", 51)
    assert library.protect("lib/a/new", update=True, sync=False).added == ("a/new",)
    assert library.protect("lib/raw/film", update=True, sync=False).action == "created"


@pytest.mark.parametrize("verb", ["info", "ls", "status"])
def test_a_glance_at_a_folder_of_archives_reads_no_protected_file(verb):
    put("film", 1, size=3 << 20)
    protect(redundancy=1)
    with bytes_read() as counter:
        assert "lib" in fountain(verb, ".").out
    assert counter.total < 1 << 20


def test_damage_to_an_earlier_state_does_not_fail_every_night(lib):
    start = os.path.getsize("lib.repair")
    for name in "a/00", "a/04":
        os.rename(f"lib/{name}", f"lib/{name}.moved")
        protect(update=True)
    rot("lib.repair", start + 500, length=4096)
    put("new", 50)
    fountain(*NIGHT, code=None)
    assert not night()
    fountain("verify", "lib", "--strict")


def test_an_unchanged_tree_is_encoded_again_if_its_checks_are_gone(lib):
    put("film", 50, size=2_200_000)
    protect(update=True)
    with rotting("lib.repair") as data:
        for packet in packets("lib.repair"):
            data[packet.offset] ^= packet.header.kind == CHECKS
    fountain(*NIGHT, code=None)
    assert not night()
    fountain("verify", "lib", "--deep")


def test_an_unchanged_tree_is_encoded_again_if_its_segment_is_worn(lib, monkeypatch):
    os.unlink("lib/a/00")
    protect(update=True)
    assert protect(update=True).action == "current"
    monkeypatch.setattr(segment_plan, "_DEAD_SHARE", 100)
    assert protect(update=True).action == "updated"


def test_the_margin_is_that_of_the_tree_and_not_of_its_smallest_update(lib):
    before = report("verify", "lib.repair", code=0)["margin_bytes"]
    put("note", 50, size=1000)
    protect(update=True)
    after = report("verify", "lib.repair", code=0)["margin_bytes"]
    assert before >= after > 0.99 * before > 150_000
    assert standing_of("lib.repair").margin == after


def test_protect_says_to_ask_par2_first():
    put("photo", 1), put("old/SET.PAR2", 2)
    assert "par2 verify" in fountain("protect", "-q", "lib").err


def test_a_refused_protect_writes_no_reader(lib):
    fountain("protect", "lib", "--with-reader", code=4)
    assert sorted(os.listdir()) == ["lib", "lib.repair"]


def test_a_folder_is_listed_once_however_many_single_files_it_has_lost(monkeypatch):
    names = [str(put(f"{number}", number, 100)) for number in range(12)]
    fountain("protect", "--no-sync", *names)
    for name in names:
        os.unlink(name)
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    fountain("verify", *(f"{name}.repair" for name in names), code=1)
    assert listed.count(b"lib") == 1


def test_an_update_renews_an_older_reader_beside_the_repair_file(lib):
    old = "READ_FOUNTAIN_REVISION = 1\n"
    reader = Path("read-fountain.py")
    reader.write_text(old)
    protect(update=True, dry_run=True)
    assert reader.read_text() == old
    protect(update=True)
    assert reader.stat().st_size > 10_000


@pytest.mark.parametrize("place", ["song", "done"])
def test_rot_is_not_adopted_after_a_copy_of_one_small_folder(lib, place):
    for number in range(3):
        put(f"song/{number}", 50 + number)
    night()
    decay("lib/song/1", 5)
    shutil.copytree("lib/song", "copy", copy_function=shutil.copy)
    shutil.rmtree("lib/song")
    os.rename("copy", f"lib/{place}")
    put("a/00", 60)
    said = night(code=1)
    assert standing_of("lib.repair").held == {f"{place}/1": "suspect"}
    assert said.count("to keep the change") == 1
    follow(said, "back")
    assert night() == ""
    assert Path(f"lib/{place}/1").read_bytes() == noise(10_000, 51)


@pytest.mark.parametrize("edited_first", [False, True])
def test_the_advice_to_keep_one_change_gives_up_no_other(lib, edited_first):
    for path in [*Path("lib/a").iterdir(), Path("lib/b/01")]:
        retag(path)
    if edited_first:
        night(code=1)
    shutil.rmtree("lib/c")
    about_the_edits = night(code=1).split("rewritten, as part")[1].split("fountain: ")[0]
    follow(about_the_edits, "keep the change")
    assert held() == {name: "gone" for name in lib if name.startswith("c/")}
