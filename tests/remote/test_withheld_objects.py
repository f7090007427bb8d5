"""The verbs on a mock S3 that throttles objects, or has archived them."""

import io
import json
import os
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

import fountain as api
from support.archives import fountain
from support.command import sample, snapshot
from support.servers import Web

THROTTLED, ARCHIVED = (503, "SlowDown"), (403, "InvalidObjectState")
either_refusal = pytest.mark.parametrize("refusal", [THROTTLED, ARCHIVED], ids=lambda r: r[1])


class Bucket:
    """Serves the folder `bucket`. `refuse` may give the status and code for a request."""

    url = "s3://bucket/"

    def __init__(self):
        self.uploads = []
        self._metadata = {}
        self.refuse = lambda request: None

    def withhold(self, paths, refusal):
        keys = {f"/{path}" for path in paths}
        self.refuse = lambda r: r.command == "GET" and r.path in keys and refusal

    def intercept(self, request):
        if "Expect" in request.headers:
            request.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if refusal := self.refuse(request):
            return request.answer(refusal[0], f"<Error><Code>{refusal[1]}</Code></Error>".encode())
        url = urlsplit(request.path)
        path = Path(url.path[1:])
        if "list-type" in url.query:
            return request.answer(200, self._listing(parse_qs(url.query).get("prefix", [""])[0]))
        if request.command == "PUT":
            path.write_bytes(request.rfile.read(int(request.headers["Content-Length"])))
            del request.headers["Content-Length"]
            self.uploads.append(str(path))
            headers = request.headers.items()
            self._metadata[path] = {k: v for k, v in headers if k.lower().startswith("x-amz-meta")}
            return request.answer(200)
        if request.command == "HEAD" and path.is_file():
            return request.answer(200, path.read_bytes(), **self._metadata.get(path, {}))
        if request.command == "DELETE":
            path.unlink(missing_ok=True)
            return request.answer(204)
        return False

    def _listing(self, prefix):
        items = [
            f"<Contents><Key>{key}</Key><Size>{len(data)}</Size></Contents>"
            for key, data in sorted(snapshot("bucket").items())
            if key.startswith(prefix)
        ]
        return f"<ListBucketResult>{''.join(items)}</ListBucketResult>".encode()


@pytest.fixture
def s3(here, monkeypatch):
    os.mkdir("bucket")
    bucket = Bucket()
    with Web(here, intercept=bucket.intercept) as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
        monkeypatch.setattr("fountain.storage.remote.client._THROTTLED_WAIT", 0)
        monkeypatch.setattr("fountain.storage.remote.client._THROTTLED_PAUSES", (0, 0))
        yield bucket


def encode(dest="bucket", size=1000):
    return api.encode(io.BytesIO(sample(size)), dest, name="f", k=2, m=2, sync=False).paths


@either_refusal
def test_verify_does_not_call_a_set_lost_that_they_might_complete(s3, refusal):
    s3.withhold(encode()[:3], refusal)
    (report,) = json.loads(fountain("verify", s3.url, "--json", code=4).out)["sets"]
    assert report["status"] == "unknown"


@either_refusal
def test_repair_uploads_only_what_is_really_gone(s3, refusal):
    paths = encode()
    before = snapshot("bucket")
    s3.withhold(paths[:1], refusal)
    os.unlink(paths[1])
    done = fountain("repair", s3.url, "--json", code=4)
    (report,) = json.loads(done.out)["sets"]
    assert (report["status"], report["missing"]) == ("degraded", ["f.0000.chunk"])
    assert "1 chunk could not be checked" in done.err
    assert s3.uploads == paths[1:2] and snapshot("bucket") == before


def test_repair_does_not_replace_a_chunk_whose_body_is_throttled(s3):
    path = encode(size=600_000)[0]
    size = os.path.getsize(path)

    def in_the_middle(request):
        start, _, end = request.headers.get("Range", "bytes=0-0")[6:].partition("-")
        return request.path == f"/{path}" and int(start) < size // 2 < int(end) and THROTTLED

    s3.refuse = in_the_middle
    assert "1 chunk could not be checked" in fountain("repair", s3.url, code=4).err
    assert not s3.uploads


def test_a_withheld_place_is_made_up_for_only_if_it_is_left_out(s3):
    paths = encode(["bucket", "local"])
    before = snapshot()
    s3.withhold(paths, ARCHIVED)
    fountain("repair", "local", s3.url, code=4)
    fountain("repair", "local", "-o", s3.url, code=4)
    s3.refuse = lambda request: THROTTLED
    fountain("repair", "local", s3.url, code=4)
    assert snapshot() == before
    fountain("repair", "local", "--no-sync", code=1)
    assert len(os.listdir("local")) == 4


def test_a_throttled_upload_is_waited_out_or_leaves_nothing(s3, monkeypatch):
    s3.refuse = lambda request: request.command == "PUT" and "0002" in request.path and THROTTLED
    with pytest.raises(api.StorageError, match="SlowDown"):
        encode(s3.url)
    assert not snapshot("bucket")

    monkeypatch.setattr("fountain.storage.remote.client._THROTTLED_WAIT", 4)
    refusals = [THROTTLED] * 8  # more than any other failure is tried
    s3.refuse = lambda r: r.command == "PUT" and "0002" in r.path and refusals and refusals.pop()
    encode(s3.url)
    assert not refusals and api.verify("bucket")[0].status == "intact"
