"""sftp://, through AsyncSSH."""

import asyncio
import errno
import stat
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import asyncssh

from fountain.format.packet import Buffer
from fountain.storage.drafts import Draft
from fountain.storage.remote import ssh
from fountain.storage.remote.client import Progress, RetryingClient, close_at_exit
from fountain.storage.remote.failures import RemoteError, connection_lost, explain, os_error
from fountain.storage.remote.folder_store import FolderStore, HiddenDraft
from fountain.storage.remote.store import DraftOptions, Entry, Listing
from fountain.storage.urls import Url
from fountain.text import reason, show

T = TypeVar("T")

_WIDTH = 16
_WRITE_STEP = 256 << 10
_UNKNOWN_HOST = (
    "the server's host key is not in ~/.ssh/known_hosts, or has changed; "
    "connect once with ssh and check its fingerprint"
)
_FAILURE = (
    "the server says only that it failed; its disk may be full, or it may not be allowed to "
    "hold all chunks open (often 1,024 files)"
)
_NUMBERS = {
    asyncssh.SFTPNoSuchFile: errno.ENOENT,
    asyncssh.SFTPPermissionDenied: errno.EACCES,
    asyncssh.SFTPOpUnsupported: errno.ENOTSUP,
}


class Sftp(FolderStore):
    """A key is an absolute path, or starts with `/~/` for the user's home folder.

    All requests share one connection, where each may wait behind the others. So all are slow.
    """

    stride = 1 << 20

    def __init__(self, server: Url) -> None:
        self._server = server
        host, port = server.host_and_port()
        self._device = "sftp", host, port or 22
        self.address = self._device, server.user
        self._connecting = asyncio.Lock()
        self._connections: list[Any] = []
        self._session: Any = None
        self.client = RetryingClient(_WIDTH, self._probe, _explain)
        close_at_exit(self._close)

    def device(self, key: str) -> object:
        return self._device

    async def _probe(self, progress: Progress) -> object:
        return await (await self.session()).stat(".")

    async def session(self) -> Any:
        """Return the SFTP session, connecting first if there is none or it was lost."""
        async with self._connecting:
            if self._session is None or self._connections[-1].is_closed():
                await self._close()
                connection = await ssh.connect(self._server, self._connections)
                self._session = await connection.start_sftp_client(path_errors="surrogateescape")
            return self._session

    async def _close(self) -> None:
        self._session = None
        while self._connections:
            self._connections.pop().close()

    def call(self, action: Callable[[Any], Awaitable[T]], *, once: bool = False) -> T:
        """Return `await action(session)`. It may be repeated after a failure, unless `once`."""

        async def request(progress: Progress) -> T:
            return await action(await self.session())

        return self.client.call(request, slow=True, once=once)

    def entry(self, key: str) -> Entry | None:
        return _entry(key, self.call(lambda sftp: sftp.stat(_path(key))))

    def list_folder(self, folder: str) -> Listing:
        async def scan(sftp: Any) -> Listing:
            listing: Listing = {}
            for member in await sftp.readdir(_path(folder)):
                name, attributes = member.filename, member.attrs
                mode = attributes.permissions or stat.S_IFREG
                if stat.S_ISLNK(mode):  # as in a local folder, only a link to a file is followed
                    with suppress(asyncssh.SFTPNoSuchFile, asyncssh.SFTPFailure):
                        attributes = await sftp.stat(_path(folder + name))
                    if stat.S_ISREG(attributes.permissions or 0):
                        mode = stat.S_IFREG
                if name not in (".", "..") and (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
                    listing[name] = _entry(folder + name, attributes)
            return listing

        return self.call(scan)

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        async def download(progress: Progress) -> bytes | bytearray:
            sftp = await self.session()
            file = await sftp.open(_path(entry.key), "rb")
            try:
                data = await _read_range(file, start, end, progress)
            except asyncssh.SFTPError:
                await file.close()  # after any other error, the server may not answer
                raise
            await file.close()
            return data

        return self.client.start(self.client.run(download, slow=True))

    def create(self, key: str, options: DraftOptions) -> Draft:
        return _SftpDraft(self, key, options)

    def make_folder(self, folder: str) -> None:
        self.call(lambda sftp: sftp.mkdir(_path(folder)))

    def delete(self, key: str) -> None:
        self.call(lambda sftp: sftp.remove(_path(key)))

    def move(self, old: str, new: str, replace: bool) -> None:
        async def rename(sftp: Any) -> None:
            if replace:
                with suppress(asyncssh.SFTPOpUnsupported):
                    await sftp.posix_rename(_path(old), _path(new))
                    return
            await sftp.rename(_path(old), _path(new))

        self.call(rename, once=True)


class _SftpDraft(HiddenDraft):
    """A file that stays open, as some servers cannot append. One write may be on its way."""

    def __init__(self, store: Sftp, key: str, options: DraftOptions) -> None:
        super().__init__(store, key, options.path)
        self._client = store.client
        self._sync = options.sync
        self._sending: Future[None] | None = None
        attributes = asyncssh.SFTPAttrs(permissions=options.mode & 0o777 | 0o600)
        self._file = store.call(lambda sftp: sftp.open(_path(self._hidden), "wb", attributes))

    def _wait_for_write(self) -> None:
        sending, self._sending = self._sending, None
        if sending is not None:
            sending.result()

    def _append(self, buffers: Sequence[Buffer]) -> None:
        self._wait_for_write()
        data, offset = b"".join(buffers), self._size

        async def send(progress: Progress) -> None:
            for start in range(0, len(data), _WRITE_STEP):
                await self._file.write(data[start : start + _WRITE_STEP], offset + start)
                progress.received()

        self._sending = self._client.start(self._client.run(send, slow=True, once=True))

    def _complete(self) -> None:
        async def close(progress: Progress) -> None:
            if self._sync:
                with suppress(asyncssh.SFTPOpUnsupported):
                    await self._file.fsync()
            await self._file.close()

        self._wait_for_write()
        self._client.call(close, slow=True, once=True)

    def _abandon(self) -> None:
        with suppress(OSError):
            self._wait_for_write()
        self._client.call(lambda progress: self._file.close(), once=True)


async def _read_range(file: Any, start: int, end: int, progress: Progress) -> bytearray:
    data = bytearray(end - start)
    reached = 0
    async for offset, piece in await file.read_parallel(end - start, start):
        progress.received()
        if piece:
            stop = offset - start + len(piece)
            data[offset - start : stop] = piece
            reached = max(reached, stop)
    del data[reached:]
    return data


def _path(key: str) -> str:
    """Return the path to send for a key. The server takes a relative one from the home folder."""
    path = key.rstrip("/") or "/"
    if path == "/~" or path.startswith("/~/"):
        return f".{path[2:]}"
    return path


def _entry(key: str, attributes: Any) -> Entry | None:
    if stat.S_ISDIR(attributes.permissions or 0):
        return None
    size = -1 if attributes.size is None else attributes.size
    if attributes.mtime is None:
        return Entry(key, size)
    return Entry(key, size, attributes.mtime * 10**9, str(attributes.mtime))


def _explain(error: Exception) -> OSError:
    if isinstance(error, asyncssh.HostKeyNotVerifiable):
        return RemoteError(_UNKNOWN_HOST)
    if isinstance(error, asyncssh.PermissionDenied):
        return RemoteError("the server refused the login; check the user, and ssh-agent's keys")
    lost = asyncssh.ConnectionLost, asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection
    if isinstance(error, lost):
        return connection_lost()
    if type(error) in _NUMBERS:
        return os_error(_NUMBERS[type(error)])
    if isinstance(error, asyncssh.SFTPFailure) and error.reason == "Failure":
        return RemoteError(_FAILURE)
    if isinstance(error, asyncssh.KeyImportError):
        return RemoteError("an IdentityFile of the SSH configuration holds no key")
    if isinstance(error, OSError) and error.filename:  # the server's errors are no OSErrors
        return RemoteError(f"SSH cannot use {show(error.filename)}: {reason(error)}")
    if isinstance(error, asyncssh.SFTPError):
        return RemoteError(f"the server answered: {error.reason[:200]}")
    return explain(error, "AsyncSSH")
