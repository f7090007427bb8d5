"""Starts the servers for these tests, or skips them. FOUNTAIN_TEST_SERVERS=1 makes a skip fail."""

import os
import shutil
from importlib.util import find_spec

import pytest

from support.servers import Bucket, Cluster, Minio, client_environment, free_port


def require(present, what):
    if not present:
        end = pytest.fail if os.environ.get("FOUNTAIN_TEST_SERVERS") else pytest.skip
        end(f"needs {what}; .ci/servers installs it and runs these tests")


@pytest.fixture(autouse=True)
def isolated(monkeypatch, here):
    """No test can reach the user's own store, even one that asks for no server."""
    require(find_spec("s3fs"), "the extra `remote`")
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in client_environment(f"http://127.0.0.1:{free_port()}").items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    require(find_spec("s3fs"), "the extra `remote`")
    require(shutil.which("minio"), "the MinIO server, as `minio` on the PATH")
    server = Minio(tmp_path_factory.mktemp("minio"))
    yield server
    server.kill()


@pytest.fixture
def bucket(minio, isolated, monkeypatch):
    minio.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", minio.endpoint)
    return Bucket(minio)


@pytest.fixture(scope="session")
def dask(minio, tmp_path_factory):
    require(find_spec("distributed"), "the extra `cluster`")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        running = Cluster(tmp_path_factory.mktemp("dask"), minio.environment)
    yield running
    running.kill()


@pytest.fixture
def cluster(dask):
    dask.start()
    return dask
