"""File systems other than S3."""

import errno
import io
import os
import threading
import time
from contextlib import nullcontext
from pathlib import Path

import pytest

import fountain as api
from fountain.sets.finding.catalog import Catalog
from fountain.storage.places import open_place
from support.command import fountain, make_file, sample
from support.servers import Web, free_port


@pytest.fixture
def memory():
    import fsspec

    return fsspec.filesystem("memory"), f"memory://{os.urandom(4).hex()}/"


def restored(*sources):
    output = io.BytesIO()
    api.decode(sources, output)
    return output.getvalue()


def test_every_verb_works_in_memory(memory):
    fs, url = memory
    data = sample(3_000_000)
    fs.pipe_file(url + "in/[a]*", data)
    written = api.encode(url + "in/[a]*", [url + "a", url + "b/"], k=2, m=2).paths
    before = [fs.cat_file(path) for path in written]
    fs.rm_file(written[0])
    fs.pipe_file(written[1], before[1][:-1000])
    assert restored(url + "a", url + "b/") == data
    api.repair([url + "a", url + "b/"])
    assert [fs.cat_file(path) for path in written] == before
    assert api.encode(io.BytesIO(b"new"), url + "c", name="x").paths == (
        api.encode(io.BytesIO(b"newer"), url + "c", name="x", force=True).paths
    )
    assert restored(url + "c") == b"newer" and len(fs.find(url + "c")) == 14


def test_nothing_is_visible_before_the_commit_or_left_after_a_failure(memory):
    fs, url = memory

    class Failing(io.BytesIO):
        def read1(self, size):
            if data := super().read1(size):
                return data
            assert [name for name in fs.find(url) if not name.endswith("-draft")] == []
            assert len(fs.find(url)) == 14
            raise OSError("the disk failed")

    with pytest.raises(api.StorageError, match="the disk failed"):
        api.encode(Failing(bytes(6_000_000)), url, name="file", threads=1)
    assert fs.find(url) == []


def test_the_web_is_read_and_its_credentials_are_not_shown(here):
    data = make_file("file", 3_000_000)
    with Web(here) as web:
        url = web.url.replace("://", "://me:hunter2@")
        dead = f"http://me:hunter2@127.0.0.1:{free_port()}/x?token=hunter2"
        said = [fountain("encode", url + "file?token=hunter2", "--json", "-k2", "-m1")]
        files = [f"{url}chunks/file.000{i}.chunk?token=hunter2" for i in (0, 2)]
        said.append(fountain("verify", *files, dead, "--json", code=1))
        said.append(fountain("repair", *files, dead, "-v", "-o", "new", code=1))
        said.append(fountain("encode", "file", "-o", url + "out/", code=4))
        said.append(fountain("encode", url + "gone", code=4))
        assert fountain("decode", web.url + "chunks/", "-o", "-").stdout == data
    assert not any("hunter2" in done.out + done.err for done in said)
    assert Path("new/file.0001.chunk").read_bytes() == Path("chunks/file.0001.chunk").read_bytes()


def test_a_web_server_without_ranges_gives_inputs_but_not_chunks(here):
    data = make_file("file", 3_000_000)
    with Web(here, ranges=False) as web:
        api.encode(web.url + "file")
        with pytest.raises(api.StorageError, match="download the chunks first"):
            restored(web.url + "chunks/")
    assert restored("chunks") == data


@pytest.mark.parametrize(
    ("url", "advice"), [("nonesuch://a/b", "knows no nonesuch://"), ("s3:///a", "names no bucket")]
)
def test_a_url_that_cannot_work_is_refused(url, advice):
    with pytest.raises(api.UsageError, match=advice):
        api.verify(url)


def test_an_emptied_prefix_is_refilled(memory):
    fs, url = memory
    places = [url + "a/", url + "b/"]
    written = api.encode(io.BytesIO(b"data"), places, name="f", k=1, m=1).paths
    fs.rm(url + "b", recursive=True)
    api.repair(places)
    assert all(map(fs.exists, written))


def test_a_place_in_memory_is_warned_of():
    make_file("file", 10)
    assert "warning" in fountain("encode", "file", "-o", "memory://x/").err


def test_a_slow_call_on_a_single_connection_is_not_a_dead_server(memory, monkeypatch):
    fs, url = memory
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "0.2")
    fs.pipe_file(url + "f", b"data")
    monkeypatch.setattr(type(fs), "cat_file", lambda *_, **__: time.sleep(0.7) or b"data")
    assert open_place(url).source("f").read(0, 4) == b"data"


def test_a_copy_in_the_background_is_waited_for_before_its_original_goes(memory, monkeypatch):
    """As on Azure. The `mv` of an object store takes brackets for a pattern, so it is not used."""
    fs, url = memory
    place = open_place(url)

    def copy_later(self, old, new):
        self.pipe_file(new, b"")
        threading.Timer(0.1, lambda: self.pipe_file(new, self.cat_file(old))).start()

    monkeypatch.setattr(type(fs), "cp_file", copy_later)
    monkeypatch.setattr(type(fs), "mv", lambda *_: pytest.fail("took a pattern"))
    with place.create("[f]", 0o600, True) as draft:
        draft.write([b"data"])
        monkeypatch.setattr(place.store._fs, "async_impl", True)
        draft.commit()
    assert fs.cat_file(url + "[f]") == b"data"


def test_objects_named_like_the_set_are_tried_first_and_the_others_if_need_be(
    memory, here, monkeypatch
):
    fs, url = memory
    data = sample(20_000)
    for name in ("wanted", "other"):
        api.encode(io.BytesIO(data), url, name=name, k=2, m=1)
    opened = []
    add = Catalog.add
    monkeypatch.setattr(Catalog, "add", lambda self, s: opened.append(s.path) or add(self, s))
    api.decode(url, "first", set="wanted")
    assert len(opened) == 3 and all("wanted" in path for path in opened)

    fs.mv(f"{url}wanted.0000.chunk", f"{url}renamed")
    damaged = bytearray(fs.cat_file(f"{url}wanted.0001.chunk"))
    damaged[5000] ^= 1
    fs.pipe_file(f"{url}wanted.0001.chunk", bytes(damaged))
    api.decode(url, "second", set="wanted")
    assert Path("first").read_bytes() == Path("second").read_bytes() == data


@pytest.fixture
def azure(monkeypatch):
    """The class of a file system at az://, which is in memory and has an `etag` for each file."""
    from fsspec.implementations.memory import MemoryFileSystem
    from fsspec.registry import _registry

    class Azure(MemoryFileSystem):
        etag, block_sizes = "one", []

        def info(self, path, **options):
            return super().info(path, **options) | {"etag": self.etag}

        def ls(self, path, detail=True, **options):
            return [info | {"etag": self.etag} for info in super().ls(path, **options)]

        def open(self, path, mode="rb", block_size=None, **options):
            if mode == "wb":
                self.block_sizes.append(block_size)
            return super().open(path, mode, **options)

    monkeypatch.setitem(_registry, "az", Azure)
    return Azure


def test_azure_gets_small_buffers_and_its_etag_shows_a_change(azure):
    place = open_place(f"az://{os.urandom(4).hex()}/")
    with place.create("f", 0o600, True) as draft:
        draft.write([b"data"])
        draft.commit()
    assert azure.block_sizes == [5 << 20]
    sources = [place.source("f"), *place.walk(pytest.fail)]
    assert [source.changed() for source in sources] == [False, False]
    azure.etag = "two"
    assert [source.changed() for source in sources] == [True, True]


def test_an_etag_is_the_same_with_and_without_quotes(azure, monkeypatch):
    info = azure.info
    monkeypatch.setattr(azure, "info", lambda *given: info(*given) | {"etag": '"one"'})
    url = f"az://{os.urandom(4).hex()}/"
    api.encode(io.BytesIO(b"data"), url, name="f", k=1, m=1)
    assert [source.changed() for source in open_place(url).walk(pytest.fail)] == [False, False]


@pytest.mark.parametrize("fails", [False, True])
def test_a_file_is_replaced_or_kept_where_a_rename_never_replaces(memory, monkeypatch, fails):
    """As on SMB."""
    fs, url = memory

    def rename(self, old, new):
        if self.exists(new):
            raise OSError(errno.EEXIST, "exists")
        if fails and old.endswith("-draft"):
            raise OSError(errno.EACCES, "denied")
        self.cp_file(old, new)
        self.rm_file(old)

    monkeypatch.setattr(type(fs), "mv", rename)
    fs.pipe_file(url + "f", b"old")
    with open_place(url).create("f", 0o600, True) as draft:
        draft.write([b"new"])
        with pytest.raises(api.StorageError) if fails else nullcontext():
            draft.commit(replace=True)
    assert [fs.cat_file(path) for path in fs.find(url)] == [b"old" if fails else b"new"]
