"""A repair says what it undoes, and reports advise only commands that do what they say."""

import os
import re
from pathlib import Path

import pytest

import fountain as library
from support.archives import fountain, noise, report, rot, rotting, snapshot, statuses
from support.systems import remove_tree, words_of


def follow_advice(text):
    (command,) = re.findall(r": fountain (.*)", text)
    return fountain(*words_of(command))


def test_undone_changes_are_named_even_when_quiet(photos):
    Path("photos/notes/03.txt").write_text("edited")
    os.rename("photos/2024/d.jpg", "photos/d.jpeg")
    os.unlink("photos/notes/04.txt")
    said = fountain("repair", "photos.repair", "--revert", "-q").err
    assert "notes/03.txt was edited; what was there is kept as notes/03.txt.damaged" in said
    assert "2024/d.jpg was renamed to d.jpeg" in said and "notes/04.txt was deleted" in said


def test_mending_rot_is_quiet(photos):
    rot("photos/big.bin", 0)
    assert fountain("repair", "photos.repair", "-q").err == ""


@pytest.mark.needs("modes")
def test_a_mode_that_widens_is_named_even_when_quiet(photos):
    os.chmod("photos/exact.bin", 0o600)
    os.chmod("photos/2023", 0o700)
    os.chmod("photos/big.bin", 0o600)
    rot("photos/big.bin", 0)
    os.chmod("photos/2023/b.jpg", 0o666)
    said = fountain("repair", "photos.repair", "--revert", "-q").err
    assert sorted(re.findall(r"photos/(\S+): 0[67]00 is", said)) == ["2023", "big.bin", "exact.bin"]
    assert "b.jpg" not in said and snapshot("photos") == photos


def test_a_renamed_file_that_has_rotted_is_damaged(photos):
    rot("photos/2024/d.jpg", 0)
    os.rename("photos/2024/d.jpg", "photos/d.jpeg")
    found = report("verify", "photos.repair", code=1)
    assert statuses(found) == {"2024/d.jpg": "damaged"}
    assert found["findings"]["2024/d.jpg"]["found_at"] == "d.jpeg"


def test_undoing_the_rename_of_a_rotten_file_leaves_no_rot_to_protect(photos):
    rot("photos/2024/d.jpg", 0)
    rotten = Path("photos/2024/d.jpg").read_bytes()
    os.rename("photos/2024/d.jpg", "photos/d.jpeg")
    assert "kept as 2024/d.jpg.damaged" in fountain("repair", "photos", "--revert").err
    assert Path("photos/2024/d.jpg.damaged").read_bytes() == rotten
    assert not library.protect("photos", update=True).added


@pytest.mark.parametrize("change", ["a copy is deleted", "data shifts"])
def test_an_update_keeps_rot_repairable_that_was(tmp_path, monkeypatch, change):
    monkeypatch.chdir(tmp_path)
    os.mkdir("t")
    film, photo = noise(600_000, 1), noise(1_000_000, 2)
    for name, content in {"film": film, "photo": photo}.items():
        Path("t", name).write_bytes(content)
    if change == "a copy is deleted":
        Path("t/copy").write_bytes(film)
    library.protect("t")
    rot("t/photo", 0)
    if change == "a copy is deleted":
        os.unlink("t/copy")
    else:
        Path("t/film").write_bytes(b"a tag" + film)
    said = fountain("protect", "t", "--update", code=1).err
    fountain(*words_of(re.search("content back: `fountain (.*)`", said)[1]))
    assert Path("t/photo").read_bytes() == photo


def test_deleting_a_small_copy_does_not_take_the_last_margin_of_much_rot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("t")
    film, photo = noise(10_000_000, 1), noise(240_000, 2)
    for name, content in {"film": film, "photo": photo, "copy": photo}.items():
        Path("t", name).write_bytes(content)
    library.protect("t")
    rot("t/film", 0, length=950_000)
    fountain("verify", "t", code=1)
    os.unlink("t/copy")
    fountain("protect", "t", "--update", code=1)
    fountain("repair", "t")
    assert Path("t/film").read_bytes() == film


def test_a_file_that_only_grew_has_not_rotted(photos):
    with rotting("photos/2024/d.jpg") as data:
        data.extend(b"more")
    finding = report("verify", "photos.repair", code=1)["findings"]["2024/d.jpg"]
    assert (finding["status"], finding["grew"]) == ("modified", True)


def test_the_advice_for_rot_among_edits_keeps_the_edits(photos):
    Path("photos/notes/03.txt").write_text("edited")
    wanted = snapshot("photos")
    rot("photos/big.bin", 0)
    mend, revert = re.findall(r": fountain (.*)", fountain("verify", "photos", code=1).out)
    assert revert in fountain(*words_of(mend), code=1).out
    assert snapshot("photos") == wanted
    fountain(*words_of(revert))
    assert snapshot("photos") == photos


def test_the_advice_repeats_the_options_that_it_needs(photos):
    os.renames("photos", "the attic/photos")
    os.rename("the attic/photos/big.bin", "copy")
    follow_advice(
        fountain("verify", "photos.repair", "--base", "the attic", "--search", "copy", code=1).out
    )
    assert snapshot("the attic/photos") == photos


def test_the_cause_comes_first(photos):
    remove_tree("photos")
    (line,) = fountain("verify", "photos.repair", code=3).out.splitlines()
    assert line.startswith("photos (") and "nothing is at that path" in line
    os.mkdir("photos")
    assert "folder is empty" in fountain("repair", "photos.repair", code=3).out.splitlines()[0]
    assert os.listdir("photos") == []


def test_a_renamed_folder_takes_one_line(photos):
    os.rename("photos/notes", "photos/memos")
    text = fountain("verify", "photos.repair", code=1).out
    assert "moved    notes/  (20 files; at memos/)" in text and ".txt" not in text
    assert fountain("verify", "photos.repair", "-v", code=1).out.count(".txt  (at memos/") == 20


def test_an_earlier_state_is_listed_checked_and_restored():
    os.mkdir("docs")
    for number in range(30):
        Path(f"docs/{number}").write_bytes(noise(5000, number))
    first = snapshot("docs")
    fountain("protect", "docs", "-r", "20", "--keep", "3")
    Path("docs/7").write_text("rewritten")
    os.rename("docs/8", "docs/eight")
    fountain("protect", "docs", "--update")
    assert [state["files"] for state in library.info("docs.repair")[0].states] == [30, 30]
    assert "--ago 1: 20" in fountain("info", "docs.repair").out
    fountain("verify", "docs.repair")
    assert statuses(report("verify", "docs.repair", "--ago", "1", code=1)) == {
        "7": "modified",
        "8": "moved",
    }
    fountain("verify", "docs.repair", "--ago", "2", code=2)
    assert "eight" not in fountain("ls", "docs.repair", "--ago", "1").out
    fountain("decode", "docs.repair", "--ago", "1", "-o", "then")
    fountain("repair", "docs.repair", "--ago", "1")
    assert snapshot("then") == snapshot("docs") == first


def test_excluded_files_are_neither_new_nor_touched():
    os.mkdir("docs")
    Path("docs/kept").write_text("kept")
    fountain("protect", "docs", "--exclude", "*.tmp")
    Path("docs/scratch.tmp").write_text("kept")
    fountain("verify", "docs.repair", "--strict")
    assert report("scrub", "docs.repair", code=0)["new"] == 0
    os.unlink("docs/kept")
    fountain("repair", "docs.repair")
    assert sorted(os.listdir("docs")) == ["kept", "scratch.tmp"]


def test_a_second_repair_at_once_is_refused(photos):
    rot("photos/big.bin", 0)
    said = []

    def run_another(done, total):
        if not said:
            said.extend(fountain(*verb, "photos.repair", code=4).err for verb in verbs)

    verbs = [["repair"], ["scrub", "--repair"]]
    library.repair("photos.repair", progress=run_another, threads=1)
    assert len(said) == 2 and all("another command" in text for text in said)
    assert snapshot("photos") == photos


def test_a_file_that_is_edited_after_the_comparison_is_not_patched(photos):
    rot("photos/2023/a.jpg", 0)

    def edit_when_all_is_read(done, total):
        if done == total:
            Path("photos/2023/a.jpg").write_text("edited")

    with pytest.raises(library.StorageError, match="changed during the repair"):
        library.repair(
            "photos.repair", revert=True, in_place=True, force=True, progress=edit_when_all_is_read
        )
    assert Path("photos/2023/a.jpg").read_text() == "edited"
