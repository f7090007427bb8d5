"""Any other file system that fsspec has, such as gs://, az://, smb:// or memory://."""

import errno
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext
from datetime import datetime
from typing import Any, TypeVar

import fsspec

from fountain.errors import UsageError
from fountain.format.packet import Buffer
from fountain.storage.drafts import Draft
from fountain.storage.remote.client import (
    SLOW_TIMEOUTS,
    Progress,
    Request,
    RetryingClient,
    in_thread,
)
from fountain.storage.remote.failures import RemoteError, Transient, explain
from fountain.storage.remote.folder_store import FolderStore, HiddenDraft
from fountain.storage.remote.store import DraftOptions, Entry, Listing
from fountain.storage.urls import Url
from fountain.text import show

T = TypeVar("T")

_WIDTH = 8
_TIMES = ("mtime", "LastModified", "last_modified", "updated", "created")
_VERSIONS = ("generation", "ETag", "etag", "mtime", "modify")
"""Only what a listing and a single look both tell, in the same form."""
_AZURE = ("abfs", "abfss", "az")
_AZURE_BLOCK = 5 << 20
"""adlfs would buffer 50 MiB for each chunk."""
_COPY_POLL_SECONDS = 0.2


class Generic(FolderStore):
    """fsspec tells nothing of a call's progress, so every call may be slow."""

    stride = 1 << 20

    def __init__(self, server: tuple[str, tuple[tuple[str, object], ...]]) -> None:
        protocol, options = server
        self.address = self
        self.volatile = protocol == "memory"
        self._protocol = protocol
        self._options = dict(options)
        self._fs: Any = None
        self._connecting = threading.Lock()
        # Those that are not asynchronous tend to have one connection, and no lock on it.
        shared = fsspec.get_filesystem_class(protocol).async_impl
        self._turn = nullcontext() if shared else threading.Lock()
        self.client = RetryingClient(_WIDTH if shared else 1, self._probe, self._explain)

    @staticmethod
    def split(url: Url) -> tuple[Hashable, str]:
        try:
            kind = fsspec.get_filesystem_class(url.protocol)
        except ImportError as error:
            cause = show(str(error))
            raise UsageError(f"{url.protocol}:// needs another package: {cause}") from None
        except ValueError:
            raise UsageError(f"fsspec knows no {url.protocol}://; try a folder, or s3://") from None
        # Every file system implements these two hooks. `url_to_fs` would also connect.
        try:
            options = tuple(sorted(kind._get_kwargs_from_urls(url.whole()).items()))
            key = kind._strip_protocol(url.whole())
        except ValueError:
            raise url.invalid() from None
        if url.whole().endswith("/") and not key.endswith("/"):
            key += "/"
        return (url.protocol, options), key

    def _explain(self, error: Exception) -> OSError:
        return explain(error, f"the {self._protocol} file system")

    def _connect(self) -> Any:
        fs = fsspec.filesystem(self._protocol, skip_instance_cache=True, **self._options)
        # As an argument, some file systems would hand this on to their client library.
        fs.dircache.use_listings_cache = False
        return fs

    async def _probe(self, progress: Progress) -> object:
        """Ask over a new connection, since the usual one may be busy with a slow transfer."""
        return await in_thread(lambda: self._connect().info("/"))

    def _request(self, action: Callable[[Any], T]) -> Request[T]:
        def work(progress: Progress) -> T:
            with self._turn:
                if progress.abandoned:
                    raise TimeoutError
                with self._connecting:
                    if self._fs is None:
                        self._fs = self._connect()
                    fs = self._fs
                try:
                    return action(fs)
                except Exception as error:
                    if isinstance(self._explain(error), Transient):
                        self._fs = None
                    raise

        return lambda progress: in_thread(lambda: work(progress))

    def call(self, action: Callable[[Any], T], *, once: bool = False) -> T:
        """Return `action(file system)`. It may be repeated after a failure, unless `once`."""
        return self.client.call(self._request(action), slow=True, once=once)

    def device(self, key: str) -> object:
        return self, key.partition("/")[0]

    def entry(self, key: str) -> Entry | None:
        try:
            info = self.call(lambda fs: fs.info(key.rstrip("/") or key))
        except FileNotFoundError:
            # In an object store, a prefix ends with its last object.
            if key.endswith("/") and self._protocol != "smb":
                return None
            raise
        return None if info["type"] == "directory" else _entry(key, info)

    def list_folder(self, folder: str) -> Listing:
        try:
            infos = self.call(lambda fs: fs.ls(folder, detail=True))
        except FileNotFoundError:
            return {}
        listing: Listing = {}
        for info in infos:
            path = info["name"].rstrip("/")
            name = path.rpartition("/")[2]
            if info["type"] == "file":
                listing[name] = _entry(folder + name, info)
            elif info["type"] == "directory" and path.strip("/") != folder.strip("/"):
                listing[name] = None
        return listing

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        request = self._request(lambda fs: bytes(fs.cat_file(entry.key, start=start, end=end)))
        return self.client.start(self.client.run(request, slow=True))

    def create(self, key: str, options: DraftOptions) -> Draft:
        arguments = {"block_size": _AZURE_BLOCK} if self._protocol in _AZURE else {}
        return _OpenFileDraft(self, key, options.path, arguments)

    def make_folder(self, folder: str) -> None:
        self.call(lambda fs: fs.makedirs(folder, exist_ok=True))

    def prepare(self, folder: str) -> None:
        if not self.call(lambda fs: fs.isdir(folder)):
            self.make_folder(folder)

    def delete(self, key: str) -> None:
        self.call(lambda fs: fs.rm_file(key))

    def move(self, old: str, new: str, replace: bool) -> None:
        self.call(lambda fs: self._move(fs, old, new, replace), once=True)

    def _move(self, fs: Any, old: str, new: str, replace: bool) -> None:
        """Use `mv` only where it is a real rename: elsewhere it takes brackets for a pattern."""
        has_rename = type(fs).mv is not fsspec.AbstractFileSystem.mv
        expands_patterns = fs.async_impl and any(char in old + new for char in "*?[")
        if has_rename and not expands_patterns:
            _rename(fs, old, new, replace)
            return
        size = fs.size(old)
        fs.cp_file(old, new)
        # Azure copies in the background, and needs the original until it is done.
        deadline = time.monotonic() + (SLOW_TIMEOUTS - 1) * self.client.timeout
        while fs.size(new) != size:
            if time.monotonic() > deadline:
                raise RemoteError("the server did not finish copying the file into place")
            time.sleep(_COPY_POLL_SECONDS)
        fs.rm_file(old)


def _rename(fs: Any, old: str, new: str, replace: bool) -> None:
    """SMB never replaces. There, the other file stays under a second name until this is done."""
    try:
        fs.mv(old, new)
    except OSError as error:
        if not replace or error.errno != errno.EEXIST:
            raise
        fs.mv(new, aside := f"{old}.replaced")
        try:
            fs.mv(old, new)
        except OSError:
            fs.mv(aside, new)
            raise
        fs.rm_file(aside)


def _entry(key: str, info: dict[str, Any]) -> Entry:
    modified = next((info[name] for name in _TIMES if info.get(name)), None)
    seconds = modified.timestamp() if isinstance(modified, datetime) else modified
    mtime_ns = int(seconds * 10**6) * 1000 if isinstance(seconds, int | float) else None
    size = -1 if info.get("size") is None else int(info["size"])
    version = next((info[name] for name in _VERSIONS if info.get(name)), "")
    return Entry(key, size, mtime_ns, str(version).strip('"'))  # adlfs quotes some ETags


class _OpenFileDraft(HiddenDraft):
    def __init__(self, store: Generic, key: str, path: str, arguments: dict[str, int]) -> None:
        super().__init__(store, key, path)
        self._call = store.call
        self._file = store.call(lambda fs: fs.open(self._hidden, "wb", **arguments), once=True)

    def _append(self, buffers: Sequence[Buffer]) -> None:
        data = b"".join(buffers)
        self._call(lambda fs: self._file.write(data), once=True)

    def _complete(self) -> None:
        self._call(lambda fs: self._file.close(), once=True)

    def _abandon(self) -> None:
        self._complete()  # or garbage collection would upload it after it has been removed
