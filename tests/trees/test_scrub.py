"""A scrub cries for rot and for nothing else, and mends nothing else."""

import itertools
import os
import random
import shutil
from pathlib import Path

import pytest

import fountain as library
from fountain.storage import system
from fountain.trees.checking import scrub_round
from support.archives import (
    BLOCK,
    break_sector,
    bytes_read,
    decay,
    fountain,
    noise,
    report,
    rot,
    rotting,
    snapshot,
    statuses,
)
from support.systems import remove_tree
from support.version1 import write_version1


def live_a_little():
    Path("photos/notes/03.txt").write_text("edited")
    os.unlink("photos/notes/04.txt")
    os.rename("photos/2023", "photos/older")
    Path("photos/fresh").write_text("new")
    os.chmod("photos/exact.bin", 0o600)
    with rotting("photos/notes/05.txt") as data:
        data.extend(b"appended with the time kept")


def test_the_owners_changes_are_counted_and_are_no_fault(photos):
    live_a_little()
    before = snapshot(".", kept=True)
    found = report("scrub", "photos.repair", "--repair", code=0)
    counts = [found[word] for word in ("edited", "renamed", "deleted", "new")]
    assert (found["status"], found["findings"], counts) == ("intact", {}, [2, 3, 1, 1])
    quiet = fountain("scrub", "photos.repair", "-q")
    assert quiet.out + quiet.err == ""
    assert snapshot(".", kept=True) == before


@pytest.mark.parametrize("share", [[], ["--share", "99.99"], ["--for", "1h"]])
def test_rot_is_mended_under_its_present_name_and_mode_and_no_edit_is_touched(
    true_rot, photos, share
):
    live_a_little()
    os.rename("photos/notes/07.txt", "photos/seven")
    fountain("scrub", "photos.repair")  # it finds them right under their new ctimes
    wanted = snapshot("photos")
    for name in ("big.bin", "older/a.jpg", "exact.bin"):
        decay(f"photos/{name}", 50)
    rotten = Path("photos/older/a.jpg").read_bytes()

    found = report("scrub", "photos.repair", *share, code=1)
    assert statuses(found) == dict.fromkeys(["big.bin", "exact.bin", "2023/a.jpg"], "damaged")
    assert found["findings"]["2023/a.jpg"]["found_at"] == "older/a.jpg"
    assert "fountain scrub photos.repair --repair" in fountain("scrub", "photos.repair", code=1).out

    said = fountain("scrub", "photos.repair", "--repair", "-q", *share).err
    assert "older/a.jpg; the old one is kept as older/a.jpg.damaged" in said
    assert snapshot("photos") == wanted
    assert Path("photos/older/a.jpg.damaged").read_bytes() == rotten
    fountain("scrub", "photos.repair")


def test_rot_without_proof_is_found_under_any_name_and_left_to_repair(photos):
    live_a_little()
    os.rename("photos/notes/07.txt", "photos/seven")
    os.rename("photos/2024/d.jpg", "photos/cut.jpg")
    wanted = snapshot("photos")
    rot("photos/seven", 50)
    with rotting("photos/cut.jpg") as data:
        del data[230_000:]
    harmed = snapshot("photos", kept=True)
    found = report("scrub", "photos.repair", "--repair", code=1)
    assert statuses(found) == dict.fromkeys(["2024/d.jpg", "notes/07.txt"], "damaged")
    assert snapshot("photos", kept=True) == harmed
    fountain("repair", "photos.repair", code=1)
    assert snapshot("photos") == wanted | {"notes/04.txt": photos["notes/04.txt"]}


def test_a_kept_file_is_not_taken_for_its_deleted_original(true_rot, photos):
    decay("photos/2023/a.jpg", 0)
    fountain("scrub", "photos.repair", "--repair")
    os.unlink("photos/2023/a.jpg")
    assert report("scrub", "photos.repair", code=0)["deleted"] == 1


def test_two_files_with_one_size_and_time_are_not_taken_for_each_other(photos):
    old = os.stat("photos/2023/a.jpg")
    start = Path("photos/2023/a.jpg").read_bytes()[: 2 * BLOCK]
    os.unlink("photos/2023/a.jpg")
    Path("photos/other.jpg").write_bytes(start + noise(old.st_size - len(start), 99))
    os.utime("photos/other.jpg", ns=(old.st_atime_ns, old.st_mtime_ns))
    found = report("scrub", "photos.repair", "--repair", code=0)
    assert (found["deleted"], found["new"], found["findings"]) == (1, 1, {})


def test_a_small_new_file_with_a_deleted_ones_size_and_time_is_not_its_rot(photos):
    os.rename("photos/notes/07.txt", "photos/other")
    with rotting("photos/other") as data:
        data[:] = noise(len(data), 99)
    found = report("scrub", "photos.repair", "--repair", code=0)
    assert (found["deleted"], found["new"], found["findings"]) == (1, 1, {})


@pytest.mark.parametrize("share", [[], ["--share", "30"]])
def test_renames_among_files_with_one_time_are_not_rot(share):
    os.mkdir("t")
    for name, size in zip("abcdef", [9000, 9000, 9000, 5000, 100, 100], strict=True):
        Path("t", name).write_bytes(noise(size, ord(name)))
        os.utime(f"t/{name}", (10**9, 10**9))
    fountain("protect", "t", "-r", "100")
    for old, new in ["az", "ba", "zb", "dc", "ef"]:
        os.replace(f"t/{old}", f"t/{new}")
    before = snapshot("t", kept=True)
    for _ in range(4):
        fountain("scrub", "t.repair", "--repair", *share)
    assert snapshot("t", kept=True) == before


def test_a_renamed_and_truncated_file_is_rot_though_all_have_one_time():
    os.mkdir("t")
    for number in range(12):
        Path(f"t/{number}").write_bytes(noise(50_000, number))
        os.utime(f"t/{number}", (10**9, 10**9))
    fountain("protect", "t", "-r", "30")
    os.unlink("t/0")
    os.rename("t/1", "t/q")
    with rotting("t/q") as data:
        del data[40_000:]
    assert statuses(report("scrub", "t.repair", code=1)) == {"1": "damaged"}
    fountain("repair", "t.repair", "--only", "1")
    assert Path("t/q").read_bytes() == noise(50_000, 1)
    fountain("protect", "t", "--update")


def test_a_read_error_does_not_roll_an_edit_back(true_rot, photos, monkeypatch):
    decay("photos/big.bin", 0)
    Path("photos/2023/a.jpg").write_bytes(edit := noise(60_000, 99))
    with monkeypatch.context() as patches:
        break_sector("photos/2023/a.jpg", 0, patches)
        assert "cannot read photos/2023/a.jpg" in fountain("scrub", "photos.repair", "--repair").err
    assert Path("photos/2023/a.jpg").read_bytes() == edit


def test_rot_in_a_renamed_file_is_found_though_another_took_its_name(photos):
    good = Path("photos/2023/a.jpg").read_bytes()
    rot("photos/2023/a.jpg", 5000)
    os.rename("photos/2023/a.jpg", "photos/2023/a.old")
    Path("photos/2023/a.jpg").write_text("a newer one")
    fountain("scrub", "photos.repair", code=1)
    fountain("repair", "photos.repair")
    assert Path("photos/2023/a.old").read_bytes() == good
    assert Path("photos/2023/a.jpg").read_text() == "a newer one"


def test_a_file_that_is_edited_during_the_scrub_is_left_alone(photos):
    def edit_once_it_is_listed(done, total):
        if Path("photos/notes/19.txt").read_bytes() != b"edited":
            Path("photos/notes/19.txt").write_bytes(b"edited")

    (found,) = library.scrub(
        "photos.repair", repair=True, progress=edit_once_it_is_listed, threads=1
    )
    assert (found.exit_code, Path("photos/notes/19.txt").read_bytes()) == (0, b"edited")


def test_a_rotten_file_that_is_edited_during_its_repair_is_left_alone(
    true_rot, photos, monkeypatch
):
    decay("photos/2023/a.jpg", 0)
    set_mode = system.set_mode

    def edit_while_the_draft_is_finished(*arguments):
        Path("photos/2023/a.jpg").write_text("edited")
        set_mode(*arguments)

    monkeypatch.setattr(system, "set_mode", edit_while_the_draft_is_finished)
    assert "left alone" in fountain("scrub", "photos.repair", "--repair", code=4).err
    assert Path("photos/2023/a.jpg").read_text() == "edited"


def test_all_names_of_a_rotten_file_stay_one_file(true_rot, photos):
    os.link("photos/2024/d.jpg", "photos/favourite.jpg")
    fountain("scrub", "photos.repair")
    decay("photos/2024/d.jpg", 0)
    fountain("scrub", "photos.repair", "--repair")
    assert os.path.samefile("photos/2024/d.jpg", "photos/favourite.jpg")
    assert snapshot("photos")["favourite.jpg"] == photos["2024/d.jpg"]


def test_a_read_error_is_rot_even_in_an_unchanged_file(photos, monkeypatch):
    break_sector("photos/big.bin", 0, monkeypatch)
    assert statuses(report("scrub", "photos.repair", code=1)) == {"big.bin": "damaged"}
    fountain("scrub", "photos.repair", "--repair")
    assert snapshot("photos") == photos


@pytest.mark.parametrize("share", [[], ["--share", "60"]])
def test_rot_beyond_repair_is_exit_3_every_night(photos, share):
    rot("photos/big.bin", 0, length=900_000)
    before = snapshot("photos", kept=True)
    for _ in range(3):
        fountain("scrub", "photos.repair", "--repair", *share, code=3)
    assert snapshot("photos", kept=True) == before


def test_an_edit_that_used_up_the_repair_data_is_named_and_its_old_version_helps(photos):
    os.rename("photos/big.bin", "backup")
    Path("photos/big.bin").write_text("edited")
    rot("photos/2023/a.jpg", 0)
    assert "most of all big.bin (1.9 MiB)" in fountain("scrub", "photos.repair", "-q", code=3).err
    fountain("repair", "photos.repair", "--search", "backup", "--only", "2023/a.jpg")
    assert Path("photos/big.bin").read_text() == "edited"
    fountain("scrub", "photos.repair")


def test_a_damaged_repair_file_is_rot(photos):
    first = Path("photos.repair").read_bytes()
    rot("photos.repair", len(first) // 2, length=5000)
    Path("photos/notes/03.txt").write_text("edited")
    codes = [fountain("scrub", "photos.repair", "--share", "25", code=None).code for _ in range(5)]
    assert codes == sorted(codes) and codes[3] == 1
    said = fountain("scrub", "photos.repair", "--share", "25", "--repair", "-q").err
    assert "mended the repair file" in said and Path("photos.repair").read_bytes() == first


def test_an_archive_or_repair_file_that_is_not_there_is_exit_4(photos):
    fountain("scrub", "gone.repair", code=4)
    fountain("scrub", "photos.repair", "gone.repair", code=4)
    remove_tree("photos")
    fountain("scrub", "photos.repair", code=4)
    os.mkdir("photos")
    assert "mounted" in fountain("scrub", "photos.repair", "--repair", code=4).err
    fountain("scrub", "photos", code=None)
    os.mkdir("mount-point")
    fountain("scrub", "mount-point", code=4)


@pytest.fixture
def library_of_photos():
    os.mkdir("lib")
    for number in range(40):
        folder = Path("lib", str(number % 3))
        folder.mkdir(exist_ok=True)
        (folder / f"{number}.jpg").write_bytes(
            noise(random.Random(number).randrange(600_000), number)
        )
    Path("lib/film").write_bytes(noise(4_000_000))
    library.protect("lib", sync=False)
    return sorted(path for path in Path("lib").rglob("*") if path.is_file())


@pytest.mark.parametrize("version", [1, 2])
def test_ten_shares_find_rot_anywhere_and_each_reads_little(library_of_photos, version):
    if version == 1:
        os.unlink("lib.repair")
        write_version1(Path("lib"), Path("lib.repair"))
    rotten = library_of_photos[::5]
    for path in rotten:
        rot(path, path.stat().st_size - 1)
    size = sum(path.stat().st_size for path in [*library_of_photos, Path("lib.repair")])
    for night in range(10):
        with bytes_read() as counter:
            (found,) = library.scrub("lib.repair", share=10)
        assert counter.total <= 0.15 * size
        assert (found.oldest_check_ns is None) == (night < 9)
    assert {Path("lib", finding.path) for finding in found.findings} == set(rotten)


def test_a_round_goes_on_across_updates(library_of_photos):
    last = library_of_photos[-2]
    for night in range(4):
        Path(f"lib/new{night}").write_bytes(noise(1000, night))
        library.protect("lib", update=True, sync=False)
        assert library.scrub("lib.repair", share=20)[0].exit_code == 0
    rot(last, 0)
    codes = [library.scrub("lib.repair", share=20)[0].exit_code for _ in range(2)]
    assert 1 in codes


def test_a_time_limit_stops_early_and_the_next_run_goes_on(photos, monkeypatch):
    monkeypatch.setattr(scrub_round, "_TIMED_SLICE", 1 << 20)
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)
    sizes = [library.scrub("photos.repair", duration=0.5)[0].checked_size for _ in range(3)]
    assert sizes == [1 << 20, 2_000_001 - (1 << 20), 4 * BLOCK]


def test_the_oldest_check_is_the_one_that_comes_next(photos, monkeypatch):
    oldest = []
    for night in range(1, 7):
        monkeypatch.setattr("time.time_ns", lambda night=night: night * 86400 * 10**9)
        (found,) = library.scrub("photos.repair", share=34)
        oldest.append(found.oldest_check_ns and found.oldest_check_ns // (86400 * 10**9))
    assert oldest == [None, None, 1, 2, 3, 4]
    assert (
        "the oldest check is 24 hours old"
        in fountain("scrub", "photos.repair", "--share", "34").out
    )


@pytest.mark.parametrize("harm", [os.unlink, lambda path: path.write_bytes(b"x" * 5000)])
def test_losing_the_state_only_restarts_the_round(photos, harm):
    rot("photos/2024/d.jpg", 0)
    fountain("scrub", "photos.repair", "--share", "50")
    harm(Path(os.environ["XDG_STATE_HOME"], "fountain/scrub.sqlite"))
    fountain("scrub", "photos.repair", "--share", "50")
    fountain("scrub", "photos.repair", "--share", "50", code=1)


def test_a_state_that_cannot_be_kept_is_said_even_when_quiet(photos):
    shutil.rmtree(os.environ["XDG_STATE_HOME"])
    Path(os.environ["XDG_STATE_HOME"]).write_text("not a folder")
    assert "XDG_STATE_HOME" in fountain("scrub", "photos.repair", "--share", "5", "-q").err


@pytest.mark.parametrize("limit", [{"share": 0}, {"share": 101}, {"duration": -1}, {"share": "9"}])
def test_impossible_limits_are_refused(photos, limit):
    with pytest.raises(library.UsageError, match=next(iter(limit))):
        library.scrub("photos.repair", **limit)


def test_chunk_sets_are_checked_in_turn_and_trouble_is_reported_until_it_is_mended():
    for number in range(4):
        Path(f"f{number}").write_bytes(noise(20_000, number))
        library.encode(f"f{number}", ["a", "b"], k=2, m=2, sync=False)
    rounds = [library.scrub(["a", "b"], share=50) for _ in range(3)]
    names = [sorted(found.name for found in run) for run in rounds]
    assert sorted(names[0] + names[1]) == ["f0", "f1", "f2", "f3"] and names[2] == names[0]
    assert [run[0].oldest_check_ns is None for run in rounds] == [True, False, False]

    chunk = next(Path("a").glob(f"{names[1][0]}.*"))
    good = chunk.read_bytes()
    rot(chunk, 5000)
    for _ in range(2):
        assert "of 4 sets" in fountain("scrub", "a", "b", "--share", "50", code=1).out
    assert chunk.name in fountain("scrub", "a", "b", "--for", "1ms", "--repair", "-q").err
    assert chunk.read_bytes() == good


def test_a_stored_stream_is_checked():
    Path("data").write_bytes(noise(300_000))
    with open("data.stream", "wb") as stream:
        library.encode("data", stream)
    fountain("scrub", "data.stream", "--share", "10")
    rot("data.stream", 100_000)
    fountain("scrub", "data.stream", "--repair", code=1)
