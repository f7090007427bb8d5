"""What happens between a verb's decision and its rename or deletion costs no file."""

import errno
import os
from pathlib import Path

import pytest

import fountain
from fountain.sets.writing import removal
from fountain.storage import system
from fountain.storage.drafts import FileDraft
from fountain.trees.protecting.work_files import work_folder_for
from support.archives import make_tree, snapshot
from support.command import chunks, make_file
from support.systems import IS_WINDOWS

pytestmark = pytest.mark.usefixtures("here")


def first_do(monkeypatch, owner, name, action):
    """Make the next call of a function begin with `action`."""
    real = getattr(owner, name)

    def once(*arguments):
        monkeypatch.setattr(owner, name, real)
        action()
        return real(*arguments)

    monkeypatch.setattr(owner, name, once)


def replace(path, data):
    Path("new").write_bytes(data)
    os.replace("new", path)


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def test_rm_keeps_a_file_that_took_a_chunks_name_at_the_last_moment(monkeypatch):
    make_file("f", 1000)
    fountain.encode("f")
    victim, warnings = chunks()[-1], []
    first_do(monkeypatch, removal, "remove_files", lambda: replace(victim, b"mine"))
    fountain.rm("chunks", set="f", warn=warnings.append)
    assert [path.read_bytes() for path in chunks()] == [b"mine"]
    assert "has changed meanwhile; it is kept" in str(warnings[0])


def test_a_draft_is_not_taken_back_once_another_file_has_its_name(monkeypatch):
    with FileDraft("f") as draft:
        draft.write([b"ours"])
        draft.commit()
        first_do(monkeypatch, os, "rename", lambda: replace("f", b"theirs"))
        assert not draft.retract()
    assert os.listdir() == ["f"] and Path("f").read_bytes() == b"theirs"


def test_protect_replaces_no_repair_file_that_appeared_while_it_ran(monkeypatch):
    make_tree("photos")
    first_do(monkeypatch, system, "rename_new", lambda: replace("photos.repair", b"theirs"))
    with pytest.raises(fountain.OutputExistsError, match="by another command"):
        fountain.protect("photos")
    assert Path("photos.repair").read_bytes() == b"theirs"


def test_a_rename_that_cannot_be_undone_is_made_up_for_by_a_copy(monkeypatch):
    before = snapshot(make_tree("photos"))
    fountain.protect("photos")
    os.rename("photos/2024/d.jpg", "photos/moved.jpg")
    first_do(monkeypatch, system, "rename_new", failing(errno.EXDEV))
    fountain.repair("photos", revert=True, warn=lambda message: None)
    after = snapshot("photos")
    assert after.pop("moved.jpg") == before["2024/d.jpg"]
    assert after == before


def test_a_folder_that_takes_no_file_is_left_for_the_write_to_report():
    assert work_folder_for(os.path.join("absent", "photos.repair")) == "absent"


@pytest.mark.skipif(IS_WINDOWS, reason="Windows makes holes by other calls")
@pytest.mark.parametrize("driver", [failing(errno.EPERM), lambda fd, size: None])
def test_a_hole_that_a_driver_refuses_or_ignores_is_not_trusted(monkeypatch, driver):
    with open("f", "wb") as file:
        monkeypatch.setattr(os, "ftruncate", driver)
        assert not system.append_hole(file.fileno(), 1 << 20)
        assert file.tell() == 0
        monkeypatch.setattr(os, "ftruncate", failing(errno.EIO))
        with pytest.raises(OSError):
            system.append_hole(file.fileno(), 1 << 20)
