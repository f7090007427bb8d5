"""ftp://, through ftplib. It uses TLS if fsspec's configuration sets `tls` for `ftp`."""

import errno
import ftplib
import re
import ssl
import threading
from calendar import timegm
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from time import monotonic, strptime
from typing import Any, TypeVar

import fsspec

from fountain.storage.drafts import Draft, draft_name
from fountain.storage.remote.client import (
    SLOW_TIMEOUTS,
    Progress,
    Request,
    RetryingClient,
    in_thread,
)
from fountain.storage.remote.failures import RemoteError, Transient, cut_short, explain, os_error
from fountain.storage.remote.folder_store import FolderStore, StagedDraft
from fountain.storage.remote.parts import Body, Part
from fountain.storage.remote.store import DraftOptions, Entry, Listing, Store
from fountain.storage.urls import Url

T = TypeVar("T")

_WIDTH = 2
"""Servers allow few connections from one address, and a probe needs one more."""
_IDLE_SECONDS = 20
"""A connection that has been idle for longer may have been dropped by the server."""
_NO_ROOM = ("452", "552")
_INCOMPLETE = "(?i)truncated|failed to open"
"""Pure-FTPd and vsftpd say this in a reply that has the code for success."""
_UNKNOWN_LISTING = "the server lists folders in a form that fountain does not know"


class _SecureFtp(ftplib.FTP_TLS):
    """FTP over TLS, with the certificate checked. With `implicit`, TLS comes before any reply."""

    implicit = False

    def getresp(self) -> str:
        if self.implicit and self.sock and not isinstance(self.sock, ssl.SSLSocket):
            self.sock = self.context.wrap_socket(self.sock, server_hostname=self.host)
            self.file = self.sock.makefile(encoding=self.encoding)
        return super().getresp()

    def ntransfercmd(self, cmd: str, rest: int | str | None = None) -> tuple[Any, int | None]:
        """Resume the session of the commands, by which servers know their client."""
        assert isinstance(self.sock, ssl.SSLSocket)
        data, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        session = self.sock.session
        return self.context.wrap_socket(data, server_hostname=self.host, session=session), size


class Ftp(FolderStore):
    """A key is an absolute path. Each request has a connection to itself."""

    stride = 4 << 20

    def __init__(self, server: Url) -> None:
        self._server = server
        host, port = server.host_and_port()
        self._host_and_port = host, port or 21
        self.address = "ftp", self._host_and_port, server.user
        self._lock = threading.Lock()
        self._idle: list[tuple[ftplib.FTP, float]] = []
        probe = self._request(lambda ftp, progress: ftp.voidcmd("NOOP"))
        self.client = RetryingClient(_WIDTH, probe, _explain)

    @staticmethod
    def split(url: Url) -> tuple[Hashable, str]:
        return Store.split(url._replace(path="/" + url.path.lstrip("/")))

    def device(self, key: str) -> object:
        return "ftp", self._host_and_port

    def _take_connection(self) -> ftplib.FTP:
        with self._lock:
            while self._idle:
                ftp, since = self._idle.pop()
                if monotonic() - since < _IDLE_SECONDS:
                    return ftp
                ftp.close()
        if not (tls := fsspec.config.conf.get("ftp", {}).get("tls")):
            return ftplib.FTP()
        ftp = _SecureFtp(context=ssl.create_default_context())
        ftp.implicit = str(tls).startswith("tls")
        return ftp

    def _log_in(self, ftp: ftplib.FTP) -> None:
        timeout = SLOW_TIMEOUTS * self.client.timeout  # only ends a thread that was abandoned
        ftp.connect(*self._host_and_port, timeout)
        ftp.login(self._server.user or "", self._server.password or "")
        if isinstance(ftp, _SecureFtp):
            ftp.prot_p()

    def _request(self, action: Callable[[ftplib.FTP, Progress], T]) -> Request[T]:
        def work(progress: Progress) -> T:
            ftp = self._take_connection()
            reusable = False
            try:
                if ftp.sock is None:
                    self._log_in(ftp)
                result = action(ftp, progress)
                reusable = True
                return result
            except FileNotFoundError:
                reusable = True
                raise
            finally:
                if reusable:
                    with self._lock:
                        self._idle.append((ftp, monotonic()))
                else:
                    ftp.close()

        return lambda progress: in_thread(lambda: work(progress))

    def _command(self, action: Callable[[ftplib.FTP], T], *, once: bool = False) -> T:
        return self.client.call(self._request(lambda ftp, progress: action(ftp)), once=once)

    def entry(self, key: str) -> Entry | None:
        return self._command(lambda ftp: _look(ftp, key))

    def list_folder(self, folder: str) -> Listing:
        return self.client.call(self._request(lambda ftp, _: _list(ftp, folder)), slow=True)

    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        return self.client.start(self.client.run(self._request(partial(_read, entry, start, end))))

    def hidden_name(self) -> str:
        """Return a name without a leading dot: servers hide such files, or refuse them."""
        return draft_name().lstrip(".")

    def create(self, key: str, options: DraftOptions) -> Draft:
        return StagedDraft(self, key, options.path, self._upload)

    def _upload(self, key: str, part: Part) -> None:
        """Send a file with one STOR, since many servers refuse to append."""

        def send(ftp: ftplib.FTP, progress: Progress) -> None:
            def note_read() -> None:
                if progress.abandoned:
                    raise TimeoutError
                progress.sent()

            ftp.storbinary(f"STOR {key}", Body(part, note_read), blocksize=1 << 16)

        self.client.call(self._request(send), slow=True)

    def make_folder(self, folder: str) -> None:
        self._command(lambda ftp: ftp.mkd(folder.rstrip("/")))

    def delete(self, key: str) -> None:
        self._command(lambda ftp: ftp.delete(key))

    def move(self, old: str, new: str, replace: bool) -> None:
        self._command(lambda ftp: ftp.rename(old, new), once=True)


def _look(ftp: ftplib.FTP, key: str) -> Entry | None:
    """Describe one path without listing its folder, as `Store.entry` does."""
    path = key.rstrip("/") or "/"
    with suppress(ftplib.error_perm, ftplib.error_temp):  # some servers give a folder a size
        ftp.cwd(path)
        return None
    ftp.voidcmd("TYPE I")
    try:
        size = ftp.size(path)
    except (ftplib.error_perm, ftplib.error_temp) as error:
        if str(error)[:3] not in ("450", "550"):
            raise
        raise os_error(errno.ENOENT) from None
    modified = ""
    with suppress(ftplib.error_perm, ftplib.error_temp):
        modified = ftp.voidcmd(f"MDTM {path}")[4:].strip()
    return _entry(key, -1 if size is None else size, modified)


def _list(ftp: ftplib.FTP, folder: str) -> Listing:
    ftp.cwd(folder.rstrip("/") or "/")  # a listing of a folder that is absent may be just empty
    lines: list[str] = []
    try:
        reply, parse = ftp.retrlines("MLSD", lines.append), _parse_facts
    except ftplib.error_perm:
        lines.clear()
        reply, parse = ftp.retrlines("LIST", lines.append), _parse_long_listing
    if re.search(_INCOMPLETE, reply):
        raise cut_short()
    listing: Listing = {}
    for line in lines:
        if line and not line.startswith("total "):
            name, kind, size, modified = parse(line)
            if kind == "file":
                listing[name] = _entry(folder + name, size, modified)
            elif kind == "dir" and name not in (".", ".."):
                listing[name] = None
    return listing


def _parse_facts(line: str) -> tuple[str, str, int, str]:
    """Return the name, the type, the size and the time in a line of MLSD (RFC 3659)."""
    text, _, name = line.partition(" ")
    facts = dict(re.findall(r"([^=;]+)=([^;]*)", text.lower()))
    if "type" not in facts:
        raise RemoteError(_UNKNOWN_LISTING)
    size = int(facts.get("size", -1))
    return name.rpartition("/")[2], facts["type"], size, facts.get("modify", "")


def _parse_long_listing(line: str) -> tuple[str, str, int, str]:
    """Return the same for a line in the form of `ls -l`."""
    if not (match := re.fullmatch(r"(\S)\S{9,}(?: +\S+){3,4}? +(\d+)(?: +\S+){3} (.+)", line)):
        raise RemoteError(_UNKNOWN_LISTING)
    return match[3], {"-": "file", "d": "dir"}.get(match[1], ""), int(match[2]), ""


def _entry(key: str, size: int, modified: str) -> Entry:
    """Return an entry. `modified` counts only in the form of RFC 3659, which is in UTC."""
    try:
        seconds = timegm(strptime(modified[:14], "%Y%m%d%H%M%S"))
    except ValueError:
        return Entry(key, size)
    return Entry(key, size, seconds * 10**9, str(seconds))


def _read(
    entry: Entry, start: int, end: int, ftp: ftplib.FTP, progress: Progress
) -> bytes | bytearray:
    """Return a range. FTP can only send a file's rest, so the transfer is cut off at `end`."""
    data = bytearray()
    ftp.voidcmd("TYPE I")
    with ftp.transfercmd(f"RETR {entry.key}", start or None) as connection:
        while len(data) < end - start and not progress.abandoned:
            piece = connection.recv(min(end - start - len(data), 1 << 18))
            if not piece:
                break
            data += piece
            progress.received()
    if len(data) < end - start:
        ftp.voidresp()  # only success says that the file ends here
        return data
    # Servers answer a transfer that was cut off with one reply or two. NOOP marks the last.
    with suppress(ftplib.error_temp, ftplib.error_perm):
        ftp.getresp()
    ftp.putcmd("NOOP")
    while not ftp.getmultiline().startswith("200"):
        pass
    return data


def _explain(error: Exception) -> OSError:
    if isinstance(error, ValueError) and not isinstance(error, ssl.SSLError):
        return RemoteError("FTP cannot carry a name that has a line break or is not UTF-8")
    if not isinstance(error, ftplib.Error):
        return explain(error, "ftplib")
    reply = str(error)
    if reply.startswith("530"):  # the reply may repeat the user's name
        return RemoteError("the server refused the login; check the user and the password")
    if reply.startswith(_NO_ROOM):
        return os_error(errno.ENOSPC)
    text = f"the server answered: {reply.partition(chr(10))[0][:200]}"
    return RemoteError(text) if isinstance(error, ftplib.error_perm) else Transient(text)
