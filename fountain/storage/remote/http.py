"""Requests to an HTTP server, shared by web pages and WebDAV."""

import re
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import quote

import aiohttp
from yarl import URL

from fountain.storage.remote.client import Progress, RetryingClient, close_at_exit
from fountain.storage.remote.failures import RemoteError, explain, http_failure
from fountain.storage.urls import Url

_WIDTH = 8
_LARGEST_LISTING = 256 << 20
_REFUSED_LOGIN = "the server refused the login (HTTP 401); give it in the URL or in ~/.netrc"


class HttpServer:
    """One server. A `target` is a path and a query, percent-encoded as it is to be sent.

    Bodies are taken as they are stored, never decompressed. Proxies and ~/.netrc are honoured.
    """

    def __init__(self, server: Url) -> None:
        self.origin = str(URL(f"{server.protocol}://{server.authority}").origin())
        self._start = self.origin
        if server.user is not None:
            # In the URL, a login wins over ~/.netrc. aiohttp sends its characters as Latin-1.
            login = f"{server.user}:{server.password or ''}".encode(errors="surrogateescape")
            self._start = self.origin.replace("//", f"//{quote(login.decode('latin-1'), ':')}@")
        self._session: aiohttp.ClientSession | None = None
        self.client = RetryingClient(_WIDTH, self._probe, lambda error: explain(error, "aiohttp"))

    async def _probe(self, progress: Progress) -> None:
        async with self.request("HEAD", "/", progress, allow_redirects=False):
            pass

    def _open_session(self) -> aiohttp.ClientSession:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                trust_env=True,
                headers={"Accept-Encoding": "identity"},
                auto_decompress=False,
                timeout=aiohttp.ClientTimeout(total=None),
            )
            close_at_exit(self._session.close)
        return self._session

    async def _send(
        self,
        method: str,
        target: str,
        progress: Progress,
        tolerate: tuple[int, ...] = (),
        **arguments: Any,
    ) -> aiohttp.ClientResponse:
        """Return the answer, whose status is a success or in `tolerate`. Its body is unread."""
        url = URL(self._start + target, encoded=True)
        response = await self._open_session().request(method, url, **arguments)
        if 200 <= response.status < 300 or response.status in tolerate:
            progress.received()
            return response
        response.release()
        raise http_failure(response.status, _REFUSED_LOGIN if response.status == 401 else None)

    @asynccontextmanager
    async def request(
        self, method: str, target: str, progress: Progress, **arguments: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yield the answer to a request, with the arguments of `_send`, and release it."""
        async with await self._send(method, target, progress, **arguments) as response:
            yield response

    def fetch(self, target: str, start: int, end: int) -> "Future[bytes | bytearray]":
        """Start reading a range, as `Store.fetch` does."""
        no_ranges = RemoteError("the server cannot send part of a file; download the chunks first")

        async def download(progress: Progress) -> bytes | bytearray:
            headers = {"Range": f"bytes={start}-{end - 1}"}
            request = self.request("GET", target, progress, headers=headers, tolerate=(416,))
            async with request as response:
                if response.status == 416:  # the file has shrunk
                    return b""
                if _first_byte(response, start) != start:
                    raise no_ranges
                return await read_body(response, progress, end - start, no_ranges)

        return self.client.start(self.client.run(download))

    def stream(self, target: str) -> Callable[[int], bytes]:
        """Return a function that reads the body of one GET, however long that takes."""
        response = self.client.call(lambda progress: self._send("GET", target, progress))
        return lambda size: self.client.call(
            lambda progress: response.content.read(size), slow=True, once=True
        )


def _first_byte(response: aiohttp.ClientResponse, asked: int) -> int:
    """Return the offset in the file at which an answer's body starts."""
    if response.status != 206:
        return 0
    stated = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
    return int(stated[1]) if stated else asked


async def read_body(
    response: aiohttp.ClientResponse,
    progress: Progress,
    limit: int = _LARGEST_LISTING,
    too_long: OSError | None = None,
) -> bytes:
    """Return an answer's body. Raises `too_long` if it has more than `limit` bytes."""
    pieces, size = [], 0
    async for piece in response.content.iter_any():
        progress.received()
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            raise too_long or RemoteError("the server's listing is too long; name a smaller folder")
    return b"".join(pieces)
