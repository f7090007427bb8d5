"""http:// and https://, for reading. A URL that ends in a slash is a page that links to files."""

import errno
import re
from collections.abc import Callable
from concurrent.futures import Future
from urllib.parse import quote

from fountain.storage.drafts import Draft
from fountain.storage.remote.client import Progress
from fountain.storage.remote.failures import Transient, os_error
from fountain.storage.remote.http import HttpServer, read_body
from fountain.storage.remote.listings import linked_paths, parse_time
from fountain.storage.remote.parallel import parallel_map
from fountain.storage.remote.store import DraftOptions, Entry, Listing, Store
from fountain.storage.sources import Unreachable
from fountain.storage.urls import Url

_ALLOWED_IN_URLS = "%/?:@!$&'()*+,;=[]"


class Web(Store):
    """A key is a path and a query, as they stand in a URL."""

    stride = 1 << 20
    deepest = 16
    writable = False

    def __init__(self, server: Url) -> None:
        self._http = HttpServer(server)
        self.client = self._http.client
        self.address = self._http.origin

    def entry(self, key: str) -> Entry | None:
        if key.endswith("/"):
            return None
        return self.client.call(lambda progress: self._look(key, progress))

    async def _look(self, key: str, progress: Progress) -> Entry | None:
        """Ask with HEAD, and with GET if that tells too little: a signed URL allows only GET."""
        try:
            entry = await self._describe("HEAD", key, progress)
            if entry is None or entry.size >= 0:
                return entry
        except Transient:
            raise
        except OSError:
            pass
        return await self._describe("GET", key, progress)

    async def _describe(self, method: str, key: str, progress: Progress) -> Entry | None:
        async with self._http.request(method, _target(key), progress) as response:
            if response.history and response.url.path == f"{response.history[0].url.path}/":
                return None
            size = response.content_length
            modified = response.headers.get("Last-Modified")
            version = response.headers.get("ETag", "")
            return Entry(key, -1 if size is None else size, parse_time(modified), version)

    def names(self, folder: str) -> list[str]:
        raise os_error(errno.EROFS)

    def list_folder(self, folder: str) -> Listing:
        """Return what a page links to below itself, by its percent-encoded path from there."""

        def look(name: str) -> Entry | OSError | None:
            try:
                return self.entry(folder + name)
            except Unreachable:
                raise
            except OSError as error:
                return error

        async def download(progress: Progress) -> tuple[str, bytes]:
            async with self._http.request("GET", _target(folder), progress) as response:
                return str(response.url), await read_body(response, progress)

        url, body = self.client.call(download, slow=True)
        paths = linked_paths(url, body.decode(errors="surrogateescape"))
        names = [quote(path, errors="surrogateescape") for path in paths]
        found = zip(names, parallel_map(look, names), strict=True)
        return {name.rstrip("/"): it for name, it in found if not isinstance(it, FileNotFoundError)}

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        return self._http.fetch(_target(entry.key), start, end)

    def stream(self, key: str) -> Callable[[int], bytes]:
        return self._http.stream(_target(key))

    def create(self, key: str, options: DraftOptions) -> Draft:
        raise os_error(errno.EROFS)

    def remove(self, key: str) -> None:
        raise os_error(errno.EROFS)


def _target(key: str) -> str:
    """Return a key with only those characters encoded that a request cannot carry."""
    target = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", key.partition("#")[0])
    return quote(target, safe=_ALLOWED_IN_URLS, errors="surrogateescape")
