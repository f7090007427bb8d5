"""webdav:// and webdavs://: WebDAV (RFC 4918) over HTTP and HTTPS."""

from collections.abc import AsyncIterator, Hashable
from concurrent.futures import Future
from typing import Any
from urllib.parse import quote

import fsspec

from fountain.storage.drafts import Draft
from fountain.storage.remote.client import Progress
from fountain.storage.remote.failures import RemoteError, http_failure
from fountain.storage.remote.folder_store import FolderStore, StagedDraft
from fountain.storage.remote.http import HttpServer, read_body
from fountain.storage.remote.listings import parse_multistatus
from fountain.storage.remote.parts import Part
from fountain.storage.remote.store import DraftOptions, Entry, Listing, Store
from fountain.storage.urls import WEBDAV, Url, decoded

_MULTI_STATUS = 207
_PROPFIND = (
    b'<?xml version="1.0" encoding="utf-8"?><propfind xmlns="DAV:"><prop>'
    b"<resourcetype/><getcontentlength/><getlastmodified/><getetag/></prop></propfind>"
)


class WebDav(FolderStore):
    """A key is a decoded path."""

    stride = 4 << 20

    def __init__(self, server: Url) -> None:
        self._http = HttpServer(server)
        self.client = self._http.client
        self.address = self._http.origin, server.user

    @staticmethod
    def split(url: Url) -> tuple[Hashable, str]:
        """With a `base_url` in fsspec's configuration, a URL holds only a path."""
        if base := fsspec.config.conf.get(url.protocol, {}).get("base_url"):
            url = Url.split(f"{base.rstrip('/')}/{url.whole().partition('://')[2].lstrip('/')}")
        server, path = Store.split(url._replace(protocol=WEBDAV.get(url.protocol, url.protocol)))
        return server, decoded(path)

    def device(self, key: str) -> object:
        return self._http.origin

    def escape(self, name: str) -> str:
        return name.replace("%", "%25")

    def _properties(self, key: str, depth: int) -> list[tuple[str, Entry | None]]:
        async def ask(progress: Progress) -> bytes:
            headers = {"Depth": str(depth), "Content-Type": "application/xml"}
            async with self._http.request(
                "PROPFIND", _target(key), progress, headers=headers, data=_PROPFIND
            ) as response:
                return await read_body(response, progress)

        return parse_multistatus(self.client.call(ask, slow=depth > 0))

    def entry(self, key: str) -> Entry | None:
        _, entry = self._properties(key, depth=0)[0]
        return None if entry is None else entry._replace(key=key)

    def list_folder(self, folder: str) -> Listing:
        members = self._properties(folder, depth=1)
        # A proxy may change the start of every path, so the folder is known as the shortest.
        own_path = min((path for path, _ in members), key=len)
        listing: Listing = {}
        for path, entry in members:
            name = path.rpartition("/")[2]
            if path != own_path and name not in (".", ".."):
                listing[name] = None if entry is None else entry._replace(key=folder + name)
        return listing

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        return self._http.fetch(_target(entry.key), start, end)

    async def _change(self, method: str, key: str, progress: Progress, **arguments: Any) -> None:
        async with self._http.request(
            method, _target(key), progress, allow_redirects=False, **arguments
        ) as response:
            if response.status == _MULTI_STATUS:  # these methods use it only to list failures
                raise http_failure(response.status)

    def create(self, key: str, options: DraftOptions) -> Draft:
        return StagedDraft(self, key, options.path, self._upload)

    def _upload(self, key: str, part: Part) -> None:
        """Send a file with its length: behind FastCGI, a chunked upload is stored as empty."""

        async def pieces(progress: Progress) -> AsyncIterator[bytes]:
            for piece in part.pieces():
                yield piece
                progress.sent()

        async def put(progress: Progress) -> None:
            headers = {"Content-Length": str(part.size)}
            await self._change("PUT", key, progress, headers=headers, data=pieces(progress))

        self.client.call(put, slow=True)

    def make_folder(self, folder: str) -> None:
        self.client.call(lambda progress: self._change("MKCOL", folder, progress))

    def delete(self, key: str) -> None:
        if self.entry(key) is None:  # DELETE would take all that the folder holds
            raise RemoteError("it is a folder")
        self.client.call(lambda progress: self._change("DELETE", key, progress))

    def move(self, old: str, new: str, replace: bool) -> None:
        if replace and self.exists(new) and self.entry(new) is None:
            raise RemoteError("it is a folder")
        headers = {
            "Destination": self._http.origin + _target(new),
            "Overwrite": "T" if replace else "F",
        }
        self.client.call(
            lambda progress: self._change("MOVE", old, progress, headers=headers),
            slow=True,
            once=True,
        )


def _target(key: str) -> str:
    return quote(key, errors="surrogateescape")
