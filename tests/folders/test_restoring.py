"""A folder's tar is restored whole, in part, or not at all, and never outside its output."""

import errno
import os
import random
from contextlib import closing
from pathlib import Path

import pytest

from fountain import OutputExistsError, StorageError
from fountain.context import Context
from fountain.folders import tar
from fountain.folders.detecting import FolderDetector
from fountain.folders.index import Index
from fountain.folders.merge import Existing, Merge
from fountain.folders.output import FolderOutput
from fountain.folders.restoring import FolderTarget
from fountain.storage import system
from fountain.storage.cursor import Cursor, Entry
from support.systems import need
from support.trees import SET_ID, describe, forged, make_tree, pack, restore


@pytest.mark.parametrize("piece", [100, 512, 4097, 1 << 20])
def test_a_tree_comes_back_in_pieces_of_any_size(piece):
    top = make_tree()
    restored = restore(pack(top), "out", piece=piece, sync=piece == 512)
    assert describe("out") == describe(top)
    assert restored.members == len(describe(top))
    assert sorted(os.listdir()) == ["out", "photos"]


def test_a_deep_folder_needs_neither_long_paths_nor_many_descriptors():
    deep = b"/".join([b"level"] * 1100)
    resource = pytest.importorskip("resource", reason="Windows has no such limits")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, limits[1]))
    try:
        with Cursor(".") as cursor:
            for name in b"top", *deep.split(b"/"):
                cursor.entry(name).make_folder()
                cursor.enter(name)
            os.symlink("bottom", "link", dir_fd=cursor.folder)
            data = pack("top")
            restore(data, "out")
            assert cursor.reach(b"out/" + deep + b"/link").target() == b"bottom"
        assert restore(data, "out").already_there
        assert sorted(os.listdir()) == ["out", "top"]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        os.system("rm -rf top out")  # pytest's own clean-up recurses


@pytest.mark.parametrize(
    "member",
    [
        ("top/../outside/new", tar.FILE, ""),
        ("../outside/new", tar.FILE, ""),
        ("{here}/outside/new", tar.FILE, ""),
        ("outside/new", tar.FILE, ""),
        ("top//new", tar.FILE, ""),
        ("top/" + "n" * 100 + "\0", tar.FILE, ""),
        ("top/device", b"3", ""),
        ("top/hard", tar.HARD_LINK, "{here}/outside/kept"),
        ("top/hard", tar.HARD_LINK, "outside/kept"),
        ("top/hard", tar.HARD_LINK, "top/door/kept"),
    ],
    ids=str,
)
def test_an_unsafe_member_is_refused_with_its_whole_tar(member):
    os.mkdir("outside")
    Path("outside/kept").write_text("mine")
    before = describe("outside")
    path, kind, target = member
    door = "top/door", tar.LINK, os.path.abspath("outside")
    data = forged(door, (path.format(here=os.getcwd()), kind, target.format(here=os.getcwd())))
    with pytest.raises(StorageError, match="malformed"):
        restore(data, "out")
    assert os.listdir() == ["outside"]
    assert describe("outside") == before


@pytest.mark.parametrize(
    ("path", "kind"),
    [("top/door/new", tar.FILE), ("top/door", tar.FOLDER), ("top/to kept", tar.FILE)],
)
@pytest.mark.needs("links")
def test_nothing_is_written_through_a_stored_link(path, kind):
    os.mkdir("outside")
    Path("outside/kept").write_text("mine")
    before, outside = describe("outside"), os.path.abspath("outside")
    links = ("top/door", tar.LINK, outside), ("top/to kept", tar.LINK, f"{outside}/kept")
    assert list(restore(forged(*links, (path, kind, "")), "out").refused) == [path]
    assert describe("outside") == before


@pytest.mark.needs("modes")
def test_set_id_bits_are_left_off_files():
    restore(forged(("top/program", tar.FILE, "")), "out")
    assert os.stat("out/program").st_mode & 0o7777 == 0o755


def test_garbled_bytes_never_cause_more_than_a_storage_error():
    data, rng = pack(make_tree()), random.Random(1)
    places = [at for at, byte in enumerate(data) if 32 <= byte < 58]
    for trial in range(60):
        garbled = bytearray(data)
        for at in rng.sample(places, 3):
            garbled[at] = rng.choice(b"/.9 \0")
        try:
            restore(bytes(garbled), f"out/{trial}", holes=[(2000, 2100)] * (trial % 2))
        except StorageError:
            assert not os.path.lexists(f"out/{trial}")
    assert sorted(os.listdir()) == ["out", "photos"]
    assert all(name.isdigit() for name in os.listdir("out"))


def test_a_tar_that_ends_early_is_not_restored():
    with pytest.raises(StorageError, match="ends too soon"):
        restore(pack(make_tree())[:40_960], "out")
    assert os.listdir() == ["photos"]


def test_a_folder_that_is_there_gets_only_what_it_lacks():
    top = make_tree()
    data = pack(top)
    restore(data, "out")
    assert restore(data, "out").already_there
    os.remove("out/2024/dog.jpg")
    os.rmdir("out/2024/empty")
    Path("out/mine").write_text("mine")
    with pytest.raises(OutputExistsError):
        restore(data, "out", existing=Existing.COMPARE)
    assert not restore(data, "out", sync=True).already_there
    restored, original = describe("out"), describe(top)
    assert restored.pop("mine")[2] == b"mine"
    assert restored == original


@pytest.mark.parametrize("change", ["same size", "other link", "link to a folder"])
def test_what_differs_is_replaced_only_by_force(change):
    if "link" in change:
        need("links")
    top = make_tree()
    data = pack(top)
    restore(data, "out")
    os.mkdir("outside")
    os.remove("out/2024/dog.jpg")
    if change == "same size":
        Path("out/2024.old/cat.jpg").write_bytes(bytes(700))
    elif change == "other link":
        os.remove("out/latest")
        os.symlink("../outside", "out/latest")
    else:
        os.rmdir("out/2024/empty")
        os.symlink("../../outside", "out/2024/empty")
    before, outside = describe("out"), describe("outside")
    with pytest.raises(OutputExistsError, match="exists and differs"):
        restore(data, "out")
    assert describe("out") == before
    restore(data, "out", existing=Existing.REPLACE)
    assert describe("out") == describe(top)
    assert describe("outside") == outside


def test_force_replaces_neither_a_folder_nor_a_source():
    data = pack(make_tree())
    os.makedirs("out/nothing")
    refused = restore(data, "out", existing=Existing.REPLACE).refused
    assert refused == {"photos/nothing": "it is not an ordinary file, and is not replaced"}
    Path("source").write_text("a stream")
    with pytest.raises(StorageError, match="one of the sources"):
        restore(data, "source", existing=Existing.REPLACE, sources=["source"])
    assert Path("source").read_text() == "a stream"
    assert os.path.isdir("out/nothing") and os.path.isfile("out/2024/cat.jpg")


def test_what_a_killed_run_left_is_cleared_and_a_live_run_is_left_alone():
    top = make_tree()
    data = pack(top)
    left = Path(f".{SET_ID:016x}.fountain-draft")
    left.mkdir(0o700)
    (left / "new/half").mkdir(parents=True)
    with closing(FolderTarget(SET_ID, FolderOutput("first"), Context(1, False))) as live:
        live.write(0, memoryview(data))
        assert not os.path.exists("first")
        restore(data, "second")
        live.publish()
    assert describe("first") == describe("second") == describe(top)
    assert sorted(os.listdir()) == ["first", "photos", "second"]


@pytest.mark.needs("any name")
def test_a_file_system_that_folds_case_and_has_no_links(monkeypatch):
    os.makedirs("top/A")
    os.makedirs("top/a")
    for name in "A/one", "a/two", "B", "b", "what?":
        Path("top", name).write_text(name)
    os.link("top/B", "top/copy of upper")
    os.link("top/b", "top/copy of lower")
    os.symlink("B", "top/link")
    data = pack("top")

    def like_fat(call):
        def folded(name, *arguments, **options):
            if "dir_fd" in options and b"?" in name:
                raise OSError(errno.EINVAL, "Invalid argument")
            return call(name.lower() if "dir_fd" in options else name, *arguments, **options)

        return folded

    def unsupported(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    with monkeypatch.context() as patch:
        patch.setattr("fountain.folders.writer.write_files", lambda *_: 0)
        for name in "open", "mkdir", "lstat":
            patch.setattr(os, name, like_fat(getattr(os, name)))
        for name in "link", "symlink":
            patch.setattr(os, name, unsupported)
        refused = restore(data, "out").refused
    names = {"a", "a/two", "b", "copy of lower", "link", "what?"}
    assert set(refused) == {f"top/{name}" for name in names}
    files = {path: facts[2] for path, facts in describe("out").items() if facts[2]}
    assert files == {"a/one": b"A/one", "b": b"B", "copy of upper": b"B"}


@pytest.mark.parametrize("seed", range(15))
def test_holes_cost_only_the_files_that_they_touch(seed):
    top, rng = make_tree(), random.Random(seed)
    (top / "locked").chmod(0o2555)  # the index has no groups, which so get no rights of their own
    (top / "inner.tar").write_bytes(pack(top / "2024"))  # its marks have the same set id
    data = pack(top)
    members = list(Index.find(lambda at, n: data[at : at + n], SET_ID, len(data)).members())
    edges = sorted(rng.sample(range(members[-1].start), 4))
    holes = [(0 if seed % 3 == 0 else edges[0], edges[1]), (edges[2], edges[3])]
    starts = {member.path: member.start for member in members}

    def is_hit(member):
        start, end = starts.get(member.target, member.start), member.offset + member.size
        return member.size and any(a < end and start < b for a, b in holes)

    restored = restore(data, "out", holes, piece=rng.choice([300, 5000]))
    lost = {os.fsdecode(member.path) for member in members if is_hit(member)}
    assert set(restored.lost) == lost
    assert restored.lost_are_all_named
    whole = {path: facts for path, facts in describe(top).items() if f"photos/{path}" not in lost}
    assert describe("out") == whole


def test_without_the_index_it_says_that_more_may_be_lost():
    data = pack(make_tree())
    restored = restore(data, "out", holes=[(20_000, len(data) - 1536)])
    assert (restored.lost, restored.lost_are_all_named) == (["photos/2024/cat.jpg"], False)


@pytest.mark.parametrize("start", [0, 700])
@pytest.mark.parametrize("set_id", [SET_ID, SET_ID + 1])
def test_only_its_own_marks_make_a_set_a_folder(set_id, start):
    data = pack(make_tree())
    detector, written = FolderDetector(set_id, None), {False: {}, True: {}}
    for offset in range(start, len(data), 200):
        for at, piece in detector.feed(offset, memoryview(data)[offset : offset + 200]):
            written[bool(detector.is_folder)][at] = bytes(piece)
    assert bool(detector.is_folder) == (set_id == SET_ID)
    pieces = written[set_id == SET_ID]
    assert min(pieces) == (1536 if start and set_id == SET_ID else start)
    assert b"".join(pieces.values()) == data[min(pieces) :]


@pytest.mark.parametrize(
    ("target", "is_made"),
    [
        ("file", True),
        ("./../sub//file", True),
        ("..", True),
        ("../..", False),
        ("/etc", False),
        ("here/..", False),
        ("../sub/../../x", False),
    ],
)
@pytest.mark.needs("links")
def test_a_sender_cannot_make_a_link_that_leads_out(target, is_made):
    data = forged(("top/sub", tar.FOLDER, ""), ("top/sub/link", tar.LINK, target))
    refused = restore(data, "out", untrusted=True).refused
    assert (os.path.islink("out/sub/link"), bool(refused)) == (is_made, not is_made)


@pytest.mark.needs("modes")
def test_a_sender_chooses_no_owner_and_gets_past_no_umask():
    top = make_tree()
    if os.geteuid() == 0:
        os.chown(top / "2024/dog.jpg", 1234, 1234)
    data, umask = pack(top), os.umask(0o027)
    try:
        restore(data, "out", untrusted=True)
    finally:
        os.umask(umask)
    found = [os.stat(f"out/{path}") for path in ("2024/dog.jpg", "locked")]
    assert [status.st_mode & 0o7777 for status in found] == [0o750, 0o550]
    assert found[0].st_uid == os.geteuid()


def test_a_folder_with_more_in_it_is_not_identical():
    data = pack(make_tree())
    restore(data, "out")
    assert restore(data, "out", existing=Existing.COMPARE).already_there
    Path("out/2024/more").touch()
    with pytest.raises(OutputExistsError, match="out/2024 exists and differs"):
        restore(data, "out", existing=Existing.COMPARE)


@pytest.mark.parametrize("name", ["out", "out/latest"])
def test_what_appears_during_the_move_is_not_replaced(name, monkeypatch):
    def plan(merge, **options):
        result = real(merge, **options)
        Path(name).write_text("mine")
        return result

    data, real = pack(make_tree()), Merge.plan
    monkeypatch.setattr(Merge, "plan", plan)
    if name == "out":
        with pytest.raises(OutputExistsError, match="already exists"):
            restore(data, "out")
    else:
        os.mkdir("out")
        assert list(restore(data, "out").refused) == ["photos/latest"]
    assert Path(name).read_text() == "mine"


def test_a_full_disk_leaves_nothing(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    data = pack(make_tree())
    monkeypatch.setattr("fountain.storage.descriptors.append_sparse", full)
    with pytest.raises(StorageError, match=r"cannot write out/2024/cat\.jpg: No space"):
        restore(data, "out", piece=5000)
    assert os.listdir() == ["photos"]


def failing(monkeypatch, owner, name, when=lambda *_: True, number=errno.EIO):
    def call(*arguments, **options):
        if when(*arguments):
            raise OSError(number, os.strerror(number))
        return real(*arguments, **options)

    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, call)


def test_a_file_that_cannot_be_compared_is_left_and_named(monkeypatch):
    data = pack(make_tree())
    restore(data, "out")
    os.remove("out/latest")
    failing(monkeypatch, Entry, "open", lambda entry: entry.name.endswith(b"dog.jpg"), errno.EACCES)
    assert restore(data, "out").refused == {"photos/2024/dog.jpg": "Permission denied"}
    assert describe("out") == describe("photos")
    with pytest.raises(OutputExistsError):
        restore(data, "out", existing=Existing.COMPARE)


def test_a_name_that_cannot_be_linked_to_a_kept_file_gets_a_copy(monkeypatch):
    data = pack(make_tree())
    restore(data, "out")
    os.remove("out/same cat.jpg")
    failing(monkeypatch, Entry, "link_as", lambda _, new: b"cat" not in new.name, errno.EXDEV)
    assert not restore(data, "out").refused
    assert not os.path.samefile("out/same cat.jpg", "out/2024/cat.jpg")
    assert Path("out/same cat.jpg").read_bytes() == Path("photos/2024/cat.jpg").read_bytes()


def test_a_file_that_fails_as_it_is_closed_gets_no_name(monkeypatch):
    data = pack(make_tree())
    failing(monkeypatch, system, "set_mode", lambda _, mode: mode == 0o644, errno.EFBIG)
    assert "photos/2024/cat.jpg" in restore(data, "out", piece=5000).refused
    assert sorted(os.listdir("out/2024")) == ["dog.jpg", "empty"]


@pytest.mark.parametrize("number", [errno.EIO, errno.EXDEV])
def test_a_move_that_fails_for_good_is_named(number, monkeypatch):
    data = pack(make_tree())
    os.mkdir("there")
    failing(
        monkeypatch,
        Entry,
        "rename",
        lambda _, new: os.path.basename(new.name) in (b"out", b"latest"),
        number,
    )
    with pytest.raises(StorageError, match=f"cannot write out: {os.strerror(number)}"):
        restore(data, "out")
    assert list(restore(data, "there").refused) == ["photos/latest"]
    assert sorted(os.listdir()) == ["photos", "there"]


@pytest.mark.needs("modes")
def test_a_folder_that_others_may_enter_is_not_taken_for_a_draft():
    planted = Path(f".{SET_ID:016x}.fountain-draft")
    planted.mkdir()
    planted.chmod(0o777)
    (planted / "theirs").touch()
    restore(pack(make_tree()), "out")
    assert os.listdir(planted) == ["theirs"] and describe("out") == describe("photos")
