"""What holds of URLs before any server is asked, and whether or not the extras are installed."""

import sys

import pytest

from fountain.text import public
from support.command import make_file, shell
from support.faults import run


def test_a_missing_extra_is_named(here, monkeypatch):
    for module in ("fsspec", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    make_file("file", 10)
    for arguments in (["encode", "file", "-o"], ["encode"], ["decode"]):
        done = run(*arguments, "s3://bucket/x", code=2)
        assert "pip install '.[remote]'" in done.err
    done = run("verify", ".", "--cluster", "127.0.0.1:1", code=2)
    assert "pip install '.[cluster]'" in done.err


def test_local_work_imports_no_extra(here):
    make_file("file", 10)
    script = "fountain encode file -o a -o b; fountain repair a b; fountain decode a b"
    imported = shell(script, env={"PYTHONPROFILEIMPORTTIME": "1"}).err
    assert "fountain.sets.writing.placement" in imported
    for module in ("fsspec", "distributed", "asyncio", "storage.remote", "jobs.cluster"):
        assert module not in imported


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://me:secret@host:21/a", "ftp://***@host:21/a"),
        ("ftp://me:se@cret@host/a@b", "ftp://***@host/a@b"),
        ("s3://key:se/cret@bucket/a", "s3://***@bucket/a"),
        ("https://secret@host/a", "https://***@host/a"),
        ("https://host/a?X-Amz-Signature=secret", "https://host/a"),
        ("https://host:8080/a@b", None),
        ("sftp://me@host/a", None),
        ("s3://bucket/a:b@c?d", None),
        ("me:you@here?", None),
    ],
)
def test_credentials_are_taken_out_of_a_url(url, shown):
    assert public(url) == (shown or url) == public(public(url))


def test_keys_in_an_s3_url_are_not_repeated(here):
    error = run("decode", "s3://key:hunter2@bucket/", code=2).err
    assert "hunter2" not in error
