"""`encode --force` gives up a set only for a plausible one."""

import errno
import os
import shutil

import pytest

from fountain.folders.tar import SMALL_FILE
from support.command import chunks, make_file, sample, snapshot
from support.faults import around, run

pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.parametrize("form", [[], ["--single"]], ids=["chunks", "stream"]),
]


def refused(*arguments, **options):
    before = snapshot("chunks")
    error = run("encode", *arguments, "--force", code=4, **options).err
    assert "fountain rm" in error and snapshot("chunks") == before
    return error


def unreadable(name):
    def wrapper(_, call, path, *arguments):
        if not isinstance(path, int) and os.path.basename(os.fsdecode(path)) == name:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return call()

    return [around(["open", "scandir"], wrapper)]


def test_a_pipe_needs_a_tenth_of_the_old_size(form):
    pipe = ["-", "--name", "db", *form]
    run("encode", *pipe, input=sample(50_000))
    assert "empty" in refused(*pipe)
    assert "only" in refused(*pipe, input=sample(4999))
    refused("--exec", "echo short", *pipe[1:])
    run("encode", *pipe, "--force", input=sample(5000))


def test_a_file_may_shrink_and_an_empty_one_is_warned_of(form):
    make_file("f", 50_000)
    run("encode", "f", *form)
    make_file("f", 0)
    assert "f is empty" in run("encode", "f", *form, "--force", "-q").err


@pytest.mark.parametrize(("old", "new"), [(100_000, 10), (100_000, None), (10, None)])
def test_a_folder_that_is_empty_or_far_smaller_replaces_nothing(form, old, new):
    os.makedirs("t/mount")
    make_file("t/mount/cat.jpg", old)
    run("encode", "t", *form)
    os.remove("t/mount/cat.jpg")
    if new:
        make_file("t/note", new)
    refused("t", *form)
    run("rm", "chunks", "--set", "t")
    assert ("is empty" in run("encode", "t", *form, "-q").err) == (not new)
    run("encode", "t", *form, "--force")


@pytest.mark.parametrize("name", ["thesis", "sub"])
def test_the_last_readable_copy_of_a_file_is_kept(form, name):
    os.makedirs("t/sub")
    make_file("t/other", SMALL_FILE)
    make_file("t/sub/thesis", SMALL_FILE + 1)  # a smaller one is not opened by Python
    run("encode", "t", *form)
    assert name in refused("t", *form, "--keep-going", faults=unreadable(name))
    shutil.rmtree("chunks")
    for _ in range(2):  # the second run loses nothing that the first has stored
        run("encode", "t", *form, "--keep-going", "--force", faults=unreadable(name), code=1)


def test_an_old_set_whose_index_is_lost_may_hold_the_file(form):
    os.makedirs("t/sub")
    make_file("t/other", 100_000)
    run("encode", "t", *form, "-k", 4)
    if form:
        os.truncate("chunks/t.stream", 20_000)
    for path in chunks()[1:]:
        path.unlink()
    assert "t/sub" in refused("t", *form, "--keep-going", faults=unreadable("sub"))
