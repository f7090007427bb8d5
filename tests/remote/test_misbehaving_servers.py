"""What real servers do now and then, played by a small web server."""

import gzip
import io
import os
import time
from base64 import b64decode
from pathlib import Path

import pytest

import fountain as api
from fountain.storage.places import open_place
from support.command import fountain, make_file, sample
from support.servers import Web


def restored(*sources):
    output = io.BytesIO()
    api.decode(sources, output)
    return output.getvalue()


def test_a_compressed_file_is_stored_as_it_is_and_under_its_decoded_name(here):
    packed = gzip.compress(bytes(100_000))
    with Web(here, intercept=lambda r: r.answer(200, packed, Content_Encoding="gzip")) as web:
        api.encode(web.url + "a%20b%2Bc%2F.tar.gz")
    api.decode("chunks")
    assert Path("a b+c_.tar.gz").read_bytes() == packed


def test_an_input_may_take_any_time_but_not_be_cut_short(here, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_TIMEOUT", "0.5")

    def trickle(request):
        request.answer(200, Content_Length=8)
        for _ in range(0 if request.command == "HEAD" else int(request.path[1:])):
            request.wfile.write(b"x")
            time.sleep(0.15)
        return True

    with Web(here, intercept=trickle) as web:
        api.encode(web.url + "8")
        with pytest.raises(api.StorageError, match="connection to the server failed"):
            api.encode(web.url + "2", "short")
    assert restored("chunks") == b"x" * 8 and not list(Path().glob("short/*"))


def test_a_download_has_no_total_timeout(here, monkeypatch):
    """aiohttp's default would end it after five minutes."""
    import aiohttp

    timeouts, request = [], aiohttp.ClientSession.request

    def note(session, *arguments, **options):
        timeouts.append(options.get("timeout", session.timeout).total)
        return request(session, *arguments, **options)

    monkeypatch.setattr(aiohttp.ClientSession, "request", note)
    with Web(here, intercept=lambda request: request.answer(200, b"data")) as web:
        api.encode(web.url + "f", sync=False)
    assert set(timeouts) == {None}


def test_a_signed_url_needs_no_head_and_is_sent_as_it_is(here):
    query = "?key=a%2Fb%3D%7E&x=1+2"

    def only_get(request):
        is_signed = request.command == "GET" and request.path == f"/f{query}"
        return request.answer(200, b"data") if is_signed else request.answer(403)

    with Web(here, intercept=only_get) as web:
        api.encode(f"{web.url}f{query}")
    assert restored("chunks") == b"data"


def test_a_page_of_links_is_read_as_a_browser_does(here):
    names = ["httpd-logs.tar", "Tom & Jerry's.avi", "forbidden"]
    links = ["./", "../", "?C=N", "httpd-logs.tar", "/d/Tom%20&amp;%20Jerry's.avi", "gone"]
    links += ["forbidden", "./httpd-logs.tar#x", "/elsewhere"]
    page = "".join(f'<A HREF="{link}">x</A>' for link in links).encode()
    os.mkdir("d")
    for name in names:
        Path("d", name).write_text(name)
    asked, errors = [], []

    def index(request):
        asked.append(request.path)
        if request.path == "/d/forbidden":
            return request.answer(403)
        return request.path == "/d/" and request.answer(200, page)

    with Web(here, intercept=index) as web:
        sources = open_place(web.url + "d").walk(lambda path, error: errors.append((path, error)))
        assert [bytes(source.read(0, 99)).decode() for source in sources] == sorted(names[:2])
    assert asked.count("/d/") == 2  # once after the redirect, and once for the links
    [(path, error)] = errors
    assert path == web.url + "d/forbidden" and "403" in str(error)


def test_a_proxy_is_used(here):
    def relay(request):
        return request.path == "http://127.0.0.2:9/f" and request.answer(200, b"data")

    with Web(here, intercept=relay) as proxy:
        fountain("encode", "http://127.0.0.2:9/f", env={"http_proxy": proxy.url})
    assert restored("chunks") == b"data"


@pytest.fixture
def s3(here, monkeypatch):
    """Serves the folder `bucket` as S3. Each of `.refusals` answers one GET instead."""
    os.mkdir("bucket")
    refusals = []

    def refuse(request):
        if request.command != "HEAD" and refusals:
            status, code = refusals.pop()
            return request.answer(status, f"<Error><Code>{code}</Code></Error>".encode())
        return False

    with Web(here, intercept=refuse) as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
        monkeypatch.setenv("FOUNTAIN_TIMEOUT", "0.5")
        web.refusals = refusals
        yield web


def test_throttling_is_waited_out_for_longer_than_other_failures(s3):
    data = make_file("bucket/f", 1000)
    source = open_place("s3://bucket/").source("f")
    s3.refusals += [(503, "SlowDown")] * 8
    assert source.read(0, 1000) == data
    s3.refusals += [(500, "InternalError")] * 8
    with pytest.raises(OSError, match="InternalError"):
        source.read(0, 1000)


@pytest.mark.parametrize(
    ("refusal", "cause"),
    [((503, "SlowDown"), "SlowDown"), ((403, "InvalidObjectState"), "archived")],
)
def test_an_object_that_is_not_given_out_is_an_error_with_its_cause(s3, refusal, cause):
    Path("bucket/f").write_bytes(sample(1000))
    source = open_place("s3://bucket/").source("f")
    s3.refusals += [refusal] * 1000
    with pytest.raises(OSError, match=cause):
        source.read(0, 1000)
    tries = 1000 - len(s3.refusals)
    with pytest.raises(OSError, match=cause):
        source.read(0, 1000)
    assert 1000 - len(s3.refusals) == tries + 1  # the wait is not repeated for each object


def multistatus(*responses):
    inner = "".join(f"<response>{response}</response>" for response in responses)
    return f'<multistatus xmlns="DAV:">{inner}</multistatus>'.encode()


FOLDER = (
    "<href>/</href><propstat><prop><resourcetype><collection/></resourcetype></prop></propstat>"
)


def test_a_webdav_listing_that_was_cut_off_is_an_error(here):
    def cut_off(request):
        rest = ["<href>/</href><status>HTTP/1.1 507 Insufficient Storage</status>"]
        return request.answer(207, multistatus(FOLDER, *rest * int(request.headers["Depth"])))

    with (
        Web(here, intercept=cut_off) as web,
        pytest.raises(api.StorageError, match="did not list the whole folder"),
    ):
        api.verify(web.url.replace("http", "webdav"))


def test_an_s3_listing_that_cannot_be_continued_is_an_error(here, monkeypatch):
    page = b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"
    with Web(here, intercept=lambda request: request.answer(200, page)) as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
        with pytest.raises(api.StorageError, match="did not list the whole folder"):
            api.verify("s3://bucket/")


def test_a_limit_on_the_size_of_an_upload_is_explained(here):
    def refuse_files(request):
        if request.path == "/":
            return request.answer(207, multistatus(FOLDER))
        return request.answer(413 if request.command == "PUT" else 404)

    with (
        Web(here, intercept=refuse_files) as web,
        pytest.raises(api.StorageError, match="make the chunks smaller"),
    ):
        api.encode(io.BytesIO(b"data"), web.url.replace("http", "webdav"), name="f", k=1, m=1)


def test_a_login_is_sent_as_utf_8(here):
    logins = set()

    def note(request):
        logins.add(b64decode(request.headers["Authorization"].split()[1]).decode())
        return request.answer(200, b"data")

    with Web(here, intercept=note) as web:
        api.encode(web.url.replace("//", "//Zoë:語:%2F%40%25@") + "f")
    assert logins == {"Zoë:語:/@%"}
