"""Chunks and inputs in a bucket of a real MinIO server."""

import signal
import subprocess
from pathlib import Path

import pytest

from support.command import FOUNTAIN, chunks, fountain, make_file, sample
from support.servers import KEY, SECRET, free_port, wait_until

MIB = 1 << 20


def test_chunks_in_a_bucket_are_the_local_ones_and_every_verb_reads_them(bucket):
    data = make_file("a b?#[1].bin", 23 * MIB)
    options = ["a b?#[1].bin", "-k2", "-m2", "--set-id", "1"]
    fountain("encode", *options)
    fountain("encode", *options, "-o", bucket.url + "x/y")
    local = {f"x/y/{path.name}": path.read_bytes() for path in chunks()}
    assert {key: bucket.get(key) for key in bucket.listing()} == local
    assert bucket.uploads() == []

    first, second, *_ = local
    bucket.delete(first)
    bucket.flip(second, 7 * MIB)
    (report,) = fountain("verify", bucket.url, "--json", code=1).sets
    assert (report["missing"], report["damaged"]) == ([Path(first).name], [bucket.url + second])
    assert fountain("decode", bucket.url + "x", "-o", "-").stdout == data
    fountain("repair", bucket.url + "x/y/")
    assert {key: bucket.get(key) for key in bucket.listing()} == local
    fountain("extend", bucket.url + "x/y/", "-m1")
    last_two = [bucket.url + key for key in bucket.listing()[-2:]]
    assert fountain("decode", *last_two, "-o", "-").stdout == data


def test_an_object_is_an_input(bucket):
    data = sample(12 * MIB)
    bucket.put("in/what?.bin", data)
    fountain("encode", bucket.url + "in/what?.bin")
    fountain("decode", "chunks")
    assert Path("what?.bin").read_bytes() == data
    assert "No such file" in fountain("encode", bucket.url + "in/other", code=4).err
    assert "is a folder" in fountain("encode", bucket.url + "in", code=2).err


def test_a_set_is_replaced_only_with_force(bucket):
    make_file("file", 1000)
    fountain("encode", "file", "-o", bucket.url)
    data = make_file("file", 2000, seed=1)
    assert "--force" in fountain("encode", "file", "-o", bucket.url, code=4).err
    fountain("encode", "file", "-o", bucket.url, "--force")
    assert len(bucket.listing()) == 14
    assert fountain("decode", bucket.url, "-o", "-").stdout == data


def start_upload(bucket):
    """An encode that has sent some parts, and waits for more input."""
    command = [FOUNTAIN, "encode", "-", "--name", "file", "-k2", "-m1", "-o", bucket.url]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdin.write(bytes(14 * MIB))
    process.stdin.flush()
    wait_until(lambda: len(bucket.uploads()) == 3)
    return process


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_upload_leaves_no_chunk(bucket, number):
    with start_upload(bucket) as process:
        assert bucket.listing() == []
        process.send_signal(number)
        process.wait(60)
        assert process.stderr.read() == b""
    assert bucket.listing() == []
    if number != signal.SIGKILL:
        assert (process.returncode, bucket.uploads()) == (128 + number, [])


def test_the_upload_of_a_failed_producer_is_aborted(bucket):
    producer = f"head -c {14 * MIB} /dev/zero; false"
    fountain("encode", "--exec", producer, "--name", "f", "-k2", "-m1", "-o", bucket.url, code=4)
    assert (bucket.listing(), bucket.uploads()) == ([], [])


@pytest.mark.parametrize("fate", ["kill", "freeze"])
def test_an_upload_to_a_server_that_stops_fails_and_leaves_no_chunk(bucket, fate, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "2")
    with start_upload(bucket) as process:
        getattr(bucket.server, fate)()
        error = process.communicate(bytes(60 * MIB), timeout=60)[1].decode()
    assert process.returncode == 4
    assert error.startswith(f"fountain: cannot write {bucket.url}: ") and error.count("\n") == 1
    bucket.server.start()
    assert bucket.listing() == []


@pytest.mark.parametrize("more", [0, 1])
def test_a_name_taken_during_the_upload_is_not_overwritten(bucket, more):
    if more:
        process = start_upload(bucket)
    else:  # small enough for one PUT
        command = [FOUNTAIN, "encode", "-", "--name", "file", "-k2", "-m1", "-o", bucket.url]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
        process.stdin.write(bytes(4 * MIB))
    with process:
        bucket.put("file.0001.chunk", b"someone else's")
        assert b"already exists" in process.communicate(timeout=60)[1]
    assert process.returncode == 4
    assert [key for key in bucket.listing() if key.endswith(".chunk")] == ["file.0001.chunk"]
    assert (bucket.get("file.0001.chunk"), bucket.uploads()) == (b"someone else's", [])


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        ({"AWS_ACCESS_KEY_ID": "wrong-key"}, None, "does not know the access key"),
        ({"AWS_SECRET_ACCESS_KEY": "wrong-key"}, None, "refused the secret key"),
        ({}, "absent", "the bucket does not exist"),
        ({"AWS_ENDPOINT_URL": "http://127.0.0.1:{}"}, None, "cannot connect to the server"),
    ],
)
def test_a_wrong_key_bucket_or_endpoint_is_a_clear_error(bucket, change, name, message):
    make_file("file", 100)
    url = f"s3://{name or bucket.name}/prefix"
    env = {variable: value.format(free_port()) for variable, value in change.items()}
    for arguments in (["encode", "file", "-o", url], ["decode", url]):
        error = fountain(*arguments, code=4, env=env).err
        assert url in error and message in error and error.count("\n") == 1
        assert not any(secret in error for secret in (KEY, SECRET, "wrong-key", "127.0.0.1"))


def sent_by(server, *arguments):
    """The command's output, and the bytes that the server says it has sent meanwhile."""
    before = server.counter("traffic_sent_bytes")
    output = fountain(*arguments).stdout
    return output, server.counter("traffic_sent_bytes") - before


@pytest.mark.parametrize(("size", "options"), [(MIB, []), (40 * MIB, ["--packet-size", "64K"])])
def test_decoding_transfers_little_more_than_the_file(bucket, size, options):
    data = make_file("file", size)
    fountain("encode", "file", "-o", bucket.url, *options)
    output, sent = sent_by(bucket.server, "decode", bucket.url, "-o", "-", "--threads", "8")
    assert output == data
    assert size <= sent <= 1.1 * size


def test_only_what_local_chunks_lack_is_fetched(bucket):
    data = make_file("file", 20 * MIB)
    options = ["file", "--set-id", "1", "--packet-size", "64K"]
    fountain("encode", *options)
    fountain("encode", *options, "-o", bucket.url)
    for path in chunks()[9:]:
        path.unlink()
    with chunks()[0].open("r+b") as file:
        file.seek(MIB)
        file.write(b"damage")
    output, sent = sent_by(bucket.server, "decode", bucket.url, "chunks", "-o", "-")
    assert output == data
    assert 2 * MIB < sent < 2.3 * MIB  # one chunk and one packet


def test_a_listing_of_more_than_a_thousand_objects_is_complete(bucket):
    make_file("file", 100_000)
    fountain("encode", "file", "-k1000", "-m50", "-o", bucket.url)
    (report,) = fountain("info", bucket.url, "--json").sets
    assert report["paths"] == [f"{bucket.url}file.{i:04}.chunk" for i in range(1050)]


def test_keys_in_a_url_are_refused_with_the_place_for_them(bucket):
    error = fountain("decode", "s3://key:hunter2@bucket/", code=2).err
    assert "AWS_SECRET_ACCESS_KEY" in error and "hunter2" not in error
