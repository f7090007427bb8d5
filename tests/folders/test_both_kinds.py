"""A stored folder and a repair file give the same tree, by the same rules."""

import errno
import os
import shutil
import stat
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

import fountain as library
from fountain import OutputExistsError, StorageError
from fountain.storage import cursor, system
from support.command import FOUNTAIN, fountain, make_file
from support.systems import need
from support.trees import describe, make_tree

CAT = "2024/cat.jpg"
NOBODY = 65534
as_root = pytest.mark.skipif(not system.is_root(), reason="it takes root")


class Stored:
    """The folder `photos`, as chunks or under a repair file."""

    def __init__(self, kind):
        self.kind, self.source = kind, "chunks" if kind == "chunks" else "photos.repair"

    def store(self):
        if self.kind == "chunks":
            library.encode("photos", sync=False)
        else:
            library.protect("photos", redundancy=100, sync=False)

    def decode(self, output="out/", sync=False, **options):
        (report,) = library.decode(self.source, output, sync=sync, **options)
        return report

    def refused(self, output="out/", **options):
        """Return the paths from the top that a run names as not written."""
        with pytest.raises(StorageError, match="could not be created") as caught:
            self.decode(output, **options)
        (report,) = caught.value.results
        if self.kind == "chunks":
            return {path.removeprefix("photos/") for path in report.refused_members}
        return {finding.path for finding in report.findings if finding.status == "unwritten"}

    def decode_unprivileged(self, *arguments, code=0):
        """Run the command so that modes count, even for root."""
        limited = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * system.is_root()
        if limited and not shutil.which("setpriv"):
            pytest.skip("root cannot give up its rights without setpriv")
        command = [*limited, FOUNTAIN, "decode", self.source, "--no-sync", *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == code, done.stderr


@pytest.fixture(params=["chunks", "repair file"])
def kind(request):
    return Stored(request.param)


@pytest.fixture
def photos():
    top = make_tree()
    (top / "locked").chmod(0o550)  # a repair file has no set-id bits
    return top


@pytest.fixture(params=["by descriptors", "by paths"])
def stored(request, kind, photos, monkeypatch):
    """Both kinds, each also written as on Windows, which cannot hold a folder open."""
    if request.param == "by descriptors":
        need("open folders")
    monkeypatch.setattr(system, "opens_folders", request.param == "by descriptors")
    kind.store()
    return kind


def mode_of(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


def without(tree, *paths):
    return {path: facts for path, facts in describe(tree).items() if path not in paths}


@pytest.mark.parametrize(
    ("output", "only", "result", "original"),
    [
        ("out/", (), "out/photos", "photos"),
        ("empty", (), "empty/photos", "photos"),
        ("full", (), "full/photos", "photos"),
        ("copy", (), "copy", "photos"),
        ("copy", ["photos/2024"], "copy", "photos/2024"),
        ("copy", ["photos/2024/dog.jpg"], "copy", "photos/2024/dog.jpg"),
        ("out/", ["photos/2024"], "out/photos/2024", "photos/2024"),
    ],
)
def test_each_output_has_one_meaning_however_often_it_is_run(
    stored, output, only, result, original
):
    os.mkdir("empty")
    os.makedirs("full/2024")
    for force in False, False, True:
        stored.decode(output, only=only, force=force)
        assert describe(result) == describe(original)
    assert not list(Path().rglob("*.fountain-draft"))


@pytest.mark.parametrize(("output", "result"), [("out/", "out/photos"), ("copy", "copy")])
def test_a_second_run_completes_a_copy(stored, photos, output, result):
    stored.decode(output)
    os.remove(f"{result}/same cat.jpg")
    os.remove(f"{result}/nothing")
    shutil.rmtree(f"{result}/2024.old")
    stored.decode(output, sync=True)
    assert describe(result) == describe(photos)


def test_a_file_that_differs_stops_all_unless_forced(stored, photos):
    stored.decode()
    Path("out/photos/2024/dog.jpg").write_bytes(bytes(512))
    os.remove("out/photos/nothing")
    before = describe("out/photos")
    with pytest.raises(OutputExistsError, match=r"dog\.jpg exists and differs"):
        stored.decode()
    assert describe("out/photos") == before
    stored.decode(force=True)
    assert describe("out/photos") == describe(photos)


@pytest.mark.needs("links")
def test_force_replaces_a_link_and_no_folder(stored, photos):
    os.makedirs("out/photos/nothing/mine")
    os.mkdir("outside")
    os.symlink("../../outside", "out/photos/2024")
    assert stored.refused(force=True) == {"nothing"}
    assert without("out/photos", "nothing", "nothing/mine") == without(photos, "nothing")
    assert os.path.isdir("out/photos/nothing/mine") and not os.listdir("outside")


def test_a_source_is_not_replaced(stored):
    source = "chunks/photos.0000.chunk" if stored.kind == "chunks" else stored.source
    before = Path(source).read_bytes()
    with pytest.raises(StorageError, match="one of the sources"):
        stored.decode(source, force=True)
    assert Path(source).read_bytes() == before


@pytest.mark.needs("modes")
def test_the_folders_above_one_member_are_no_more_open_than_they_were(kind, photos):
    photos.chmod(0o700)
    (photos / "2024").chmod(0o711)
    kind.store()
    kind.decode(only=f"photos/{CAT}")
    assert (mode_of("out/photos"), mode_of("out/photos/2024")) == (0o700, 0o711)
    os.makedirs("open/photos/2024", 0o750)
    kind.decode("open/", only=f"photos/{CAT}", force=True)
    assert (mode_of("open/photos"), mode_of("open/photos/2024")) == (0o700, 0o710)


@pytest.mark.parametrize("path", ["2024.old/cat.jpg", "2024.old", "large"])
@pytest.mark.needs("modes")
def test_the_mask_of_an_acl_is_not_given_to_the_group(kind, photos, path):
    make_file("photos/large", 1_100_000)
    rows = [(1, 7, -1), (2, 7, 1234), (4, 0, -1), (16, 7, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *row) for row in rows)
    try:
        os.setxattr(photos / path, "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("there are no ACLs here")
    assert mode_of(photos / path) == 0o770
    kind.store()
    kind.decode()
    assert mode_of(f"out/photos/{path}") == 0o700


@as_root
@pytest.mark.parametrize("only", [(), ["photos/2024", "photos/latest"]])
def test_root_restores_owners(kind, photos, only):
    paths = [".", "2024", CAT, "2024/dog.jpg", "latest"]
    for number, path in enumerate(paths):
        os.lchown(photos / path, 1000 + number, 2000 + number)
    kind.store()
    kind.decode(only=only)
    found = [os.lstat(f"out/photos/{path}") for path in paths]
    assert [(s.st_uid, s.st_gid) for s in found] == [(1000 + n, 2000 + n) for n in range(5)]


@as_root
@pytest.mark.parametrize("is_root", [False, True], ids=["a user", "root without the right"])
@pytest.mark.needs("modes")
def test_a_group_that_cannot_be_set_passes_its_rights_to_no_other(
    kind, photos, is_root, monkeypatch
):
    for path, mode in ("2024.old/cat.jpg", 0o664), ("2024.old", 0o750):
        os.chown(photos / path, 0, NOBODY)
        (photos / path).chmod(mode)
    kind.store()
    if is_root:
        kind.decode_unprivileged("-o", "out/")
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 1)
        kind.decode()
    assert mode_of("out/photos/2024.old/cat.jpg") == 0o644
    assert mode_of("out/photos/2024.old") == 0o700


@pytest.mark.needs("modes")
def test_a_read_only_folder_gets_what_it_lacks(kind, photos):
    kind.store()
    kind.decode()
    os.chmod("out/photos/locked", 0o750)
    os.remove("out/photos/locked/secret")
    os.chmod("out/photos/locked", 0o550)
    kind.decode_unprivileged("-o", "out/")
    assert describe("out/photos") == describe(photos)
    kind.decode_unprivileged("--only", "photos/locked", "-o", "alone")
    assert describe("alone") == describe(photos / "locked")


def test_members_are_copied_into_a_mount_point(stored, photos, monkeypatch):
    def across_mounts(entry, new, **options):
        source = entry.name if entry.folder is None else f"/proc/self/fd/{entry.folder}"
        target = os.path.dirname(new.name) if new.folder is None else f"/proc/self/fd/{new.folder}"
        sides = ("out/photos/2024" in os.fsdecode(os.path.realpath(s)) for s in (source, target))
        if len(set(sides)) > 1:
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        rename(entry, new, **options)

    rename = cursor.Entry.rename
    os.makedirs("out/photos/2024")
    monkeypatch.setattr(cursor.Entry, "rename", across_mounts)
    stored.decode()
    facts = {path: found[:3] for path, found in describe("out/photos").items()}
    assert facts == {path: found[:3] for path, found in describe(photos).items()}


def test_a_member_that_cannot_be_moved_stops_no_other(stored, photos, monkeypatch):
    def failing(entry, new, **options):
        if new.name.endswith(b"2024.old"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        rename(entry, new, **options)

    rename = cursor.Entry.rename
    os.makedirs("out/photos")
    with monkeypatch.context() as patch:
        patch.setattr(cursor.Entry, "rename", failing)
        assert stored.refused() == {"2024.old"}
    assert describe("out/photos") == without(photos, "2024.old", "2024.old/cat.jpg")
    stored.decode()
    assert describe("out/photos") == describe(photos)


@contextmanager
def file_size_limit(size):
    resource = pytest.importorskip("resource", reason="Windows has no such limits")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("others", [[], ["small"]])
def test_a_run_after_a_failed_one_restores_to_the_same_place(kind, others):
    os.mkdir("photos")
    make_file("photos/large", 60_000)
    for name in others:
        make_file(f"photos/{name}", 10)
    kind.store()
    with file_size_limit(20_000):
        assert kind.refused("copy") == {"large"}
    assert os.path.exists("copy") == bool(others)
    kind.decode("copy")
    assert describe("copy") == describe("photos")


NOT_ON_WINDOWS = [
    "..\\..\\x",
    "C:x",
    "x:stream",
    "NUL",
    "com1.txt",
    "aux .tar.gz",
    "dot.",
    "space ",
    "what?",
    "line\nbreak",
    "caf\udce9",
]


@pytest.mark.needs("any name")
def test_names_that_windows_cannot_take_are_refused_and_the_rest_restored(kind, monkeypatch):
    os.makedirs("photos/folder:/inner")
    for name in [*NOT_ON_WINDOWS, "folder:/inner/file", "console.txt", ".dot", "café"]:
        Path("photos", name).write_text("x")
    kind.store()
    monkeypatch.setattr(system, "has_windows_names", True)
    monkeypatch.setattr(system, "opens_folders", False)
    assert kind.refused() == {*NOT_ON_WINDOWS, "folder:", "folder:/inner", "folder:/inner/file"}
    assert sorted(os.listdir("out/photos")) == [".dot", "café", "console.txt"]


@pytest.mark.parametrize("store", [library.encode, library.protect])
@pytest.mark.needs("any name")
def test_a_single_files_name_is_checked_too(store, monkeypatch):
    make_file("..\\x", 100)
    store("..\\x", sync=False)
    source = "chunks" if store is library.encode else "..\\x.repair"
    monkeypatch.setattr(system, "has_windows_names", True)
    with pytest.raises(StorageError, match=r"Windows does not allow \\"):
        library.decode(source, "out/", sync=False)
    library.decode(source, "other", sync=False)
    assert Path("other").read_bytes() == Path("..\\x").read_bytes()


@pytest.mark.parametrize(("files", "at_once"), [(5, True), (40, True), (40, False)])
def test_every_file_is_synced_singly_or_with_its_file_system(kind, files, at_once, monkeypatch):
    from fountain.folders import writer

    def write_files(*arguments):
        synced.extend(arguments[2] * arguments[-1])
        return real(*arguments)

    if at_once:
        need("open folders")
    os.mkdir("photos")
    for number in range(files):
        make_file(f"photos/{number}", 10)
    kind.store()
    real, synced, whole = writer.write_files, [], []
    monkeypatch.setattr(writer, "write_files", write_files)
    monkeypatch.setattr(system, "can_sync_file_system", lambda path: at_once)
    monkeypatch.setattr(system, "sync_file_system", lambda fd: whole.append(os.listdir("out")))
    kind.decode(sync=True)
    if files == 5 or not at_once:
        assert (len(synced), whole) == (files, [])
    else:
        assert ["photos" in listing for listing in whole] == [False, True]


def test_modes_that_the_file_system_does_not_take_are_reported(kind, photos, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    kind.store()
    warnings = []
    monkeypatch.setattr(system, "set_mode", unsupported)
    kind.decode(warn=warnings.append)
    assert warnings == ["out/photos: some modes could not be set"]


def test_the_command_names_what_it_refused(kind, photos):
    kind.store()
    os.makedirs("out/photos/nothing")
    done = fountain("decode", kind.source, "-o", "out/", "--force", "--no-sync", code=4)
    assert "photos/nothing: it is not an ordinary file" in done.err
