"""`encode --force` tells of an old chunk that another program holds."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.command import chunks, fountain, make_file

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.needs("Windows")]


@contextmanager
def held(path, sharing):
    import _winapi

    access, how = _winapi.GENERIC_READ, _winapi.OPEN_EXISTING
    handle = _winapi.CreateFile(os.fspath(path), access, sharing, 0, how, 0, 0)
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)


@pytest.mark.parametrize(("sharing", "code"), [(0, 0), (1, 4)], ids=["unreadable", "readable"])
def test_the_chunk_is_named_and_the_new_set_is_whole(sharing, code):
    make_file("f", 5000)
    fountain("encode", "f", "-k", 2, "-m", 1)
    data, old = make_file("f", 5000, seed=1), chunks()[-1]
    with held(old, sharing):
        assert old.name in fountain("encode", "f", "--force", "-q", code=code).err
    old.unlink()
    fountain("decode", "chunks", "-o", "out")
    assert Path("out").read_bytes() == data
