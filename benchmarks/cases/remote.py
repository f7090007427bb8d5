"""`encode` to MinIO and `decode` from it, against s3fs moving the same bytes."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from unittest.mock import patch
from urllib.request import ProxyHandler, build_opener

from ..commands import Contender, decode, fresh, setting
from ..harness import GIB, Bench, Failed, Unavailable, Usage, program
from ..rows import Row, figure, ratio

_MAX_MIB = 384
_KEY, _SECRET = "dummy-access-key", "dummy-secret-key"
_EMPTY = "keys = fs.find('bucket'); keys and fs.rm(keys)"


def _get(url: str) -> str:
    with build_opener(ProxyHandler({})).open(url, timeout=10) as response:
        return str(response.read().decode())


@contextmanager
def _minio(bench: Bench) -> Iterator[str]:
    """A server on loopback, which is all that commands can reach meanwhile."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    settings = {
        "HOME": str(bench.folder),
        "MINIO_ROOT_USER": _KEY,
        "MINIO_ROOT_PASSWORD": _SECRET,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
        "MINIO_PROMETHEUS_AUTH_TYPE": "public",
    }
    clients = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "FSSPEC_"))}
    clients.update(
        AWS_ACCESS_KEY_ID=_KEY,
        AWS_SECRET_ACCESS_KEY=_SECRET,
        AWS_ENDPOINT_URL=f"http://{address}",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        FSSPEC_CONFIG_DIR=os.devnull,
    )
    command = [program("minio"), "server", "minio", "--address", address, "--quiet"]
    with subprocess.Popen(command, cwd=bench.folder, env=settings) as server:
        try:
            _await(f"http://{address}/minio/health/cluster")
            with patch.dict(os.environ, clients, clear=True):
                yield f"http://{address}"
        finally:
            server.kill()


def _await(url: str) -> None:
    for _ in range(600):
        try:
            _get(url)
            return
        except OSError:
            time.sleep(0.1)
    raise Failed("MinIO did not start")


def _counter(endpoint: str, name: str) -> float:
    text = _get(f"{endpoint}/minio/metrics/v3/api/requests")
    return sum(map(float, re.findall(rf"^minio_api_requests_{name}\b.* (\S+)$", text, re.M)))


def _s3fs(call: str) -> tuple[str, ...]:
    return sys.executable, "-c", f"import s3fs; fs = s3fs.S3FileSystem(); {call}"


def _empty_bucket(bench: Bench) -> None:
    """Delete every object, and MinIO's trash: it keeps that for minutes, which can fill a tmpfs."""
    bench.run(*_s3fs(_EMPTY))
    for deleted in (bench.folder / "minio/.minio.sys/tmp/.trash").iterdir():
        shutil.rmtree(deleted, ignore_errors=True)  # MinIO may be removing it too


def _upload(bench: Bench, *command: str) -> Contender:
    def contender() -> Usage:
        _empty_bucket(bench)
        return bench.run(*command)

    return contender


def _costs(bench: Bench, endpoint: str, *command: str) -> Iterator[Row]:
    """Requests and traffic as the server counts them, and the client's processor time."""

    def totals() -> tuple[float, float, float]:
        ways = (_counter(endpoint, f"traffic_{way}_bytes") for way in ("sent", "received"))
        times = os.times()
        return _counter(endpoint, "total"), sum(ways), times.children_user + times.children_system

    before = totals()
    bench.run(*command)
    requests, traffic, seconds = (new - old for new, old in zip(totals(), before, strict=True))
    verb, scale = command[1], GIB / bench.size
    bound = 1.1 if verb == "decode" else None
    yield figure(f"{verb}, traffic at the server", traffic / bench.size, "x file", at_most=bound)
    yield figure(f"{verb}, requests", requests * scale, "per GiB")
    yield figure(f"{verb}, processor time", seconds * scale, "s per GiB")


def run(bench: Bench) -> Iterator[Row]:
    if find_spec("s3fs") is None:
        raise Unavailable("s3fs is not installed")
    bench = bench.with_room(7 * bench.size)
    bench.sample()
    bench.fountain("encode", "sample")
    encode = ("fountain", "encode", "sample", "-o", "s3://bucket/")
    data = [f"bucket/sample.{i:04}.chunk" for i in range(10)]
    with _minio(bench) as endpoint:
        bench.run(*_s3fs("fs.mkdir('bucket')"))
        contenders = {
            "put": _upload(bench, *_s3fs("fs.put('chunks/', 'bucket/', recursive=True)")),
            "encode": _upload(bench, *encode),
            "get": fresh(bench, "restored", *_s3fs(f"fs.get({data}, 'restored/')")),
            "decode": decode(bench, "s3://bucket/"),
        }
        usage = bench.alternate(contenders)
        bench.check_same("sample", "restored")
        for verb, way, peer in (("encode", "to", "put"), ("decode", "from", "get")):
            what, ours = f"{verb} {way} MinIO", usage[verb]
            theirs = f"s3fs {peer}", usage[peer].seconds
            yield ratio(f"{what}, {setting(bench)}", ours.seconds, *theirs, at_most=1.5)
            yield figure(f"{what}, peak memory", ours.peak_mib, "MiB", at_most=_MAX_MIB)

        _empty_bucket(bench)
        yield from _costs(bench, endpoint, *encode)
        yield from _costs(bench, endpoint, "fountain", "verify", "s3://bucket/")
        yield from _costs(bench, endpoint, "fountain", "decode", "s3://bucket/", "-o", "-")

        wide = _upload(bench, *encode, "-k200", "-m56")(), contenders["decode"]()
        bench.check_same("sample", "restored")
        peak = max(usage.peak_mib for usage in wide)
        yield figure("both ways at 200+56, peak memory", peak, "MiB", at_most=_MAX_MIB)
