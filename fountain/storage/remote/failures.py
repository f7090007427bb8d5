"""Why a request failed, in our own words: those of a library may quote a URL with its password."""

import errno
import os
import socket
import ssl
from collections.abc import Iterator

from fountain.storage.sources import Withheld

_LONGEST_CHAIN = 16
_NETWORK = {
    errno.ECONNREFUSED,
    errno.ECONNRESET,
    errno.EHOSTUNREACH,
    errno.ENETUNREACH,
    errno.EPIPE,
    errno.ETIMEDOUT,
}
# By name, so that no library has to be imported.
_BROKEN_CONNECTIONS = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "FlexibleChecksumError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "TimeoutError",
}
_NUMBERS = {
    FileNotFoundError: errno.ENOENT,
    FileExistsError: errno.EEXIST,
    PermissionError: errno.EACCES,
    NotADirectoryError: errno.ENOTDIR,
    IsADirectoryError: errno.EISDIR,
    NotImplementedError: errno.ENOTSUP,
}


class RemoteError(OSError):
    """A failure whose text is safe to print."""


class Transient(RemoteError):
    """A failure that another try might not meet."""


class Throttled(Transient, Withheld):
    """The server is alive, did nothing, and asks to be called later."""


class Archived(RemoteError, Withheld):
    """The object is in cold storage."""


def os_error(number: int) -> OSError:
    """Return the OSError, of the matching subclass, for an errno."""
    return OSError(number, os.strerror(number))


def connection_lost() -> Transient:
    return Transient("the connection to the server failed")


def cut_short() -> RemoteError:
    return RemoteError("the server did not list the whole folder; check its limit on listings")


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, and those that led to it."""
    for _ in range(_LONGEST_CHAIN):
        if error is None:
            return
        yield error
        error = error.__cause__ or error.__context__


def http_failure(status: int, text: str | None = None) -> OSError:
    """Return the error for an HTTP status that is not a success."""
    text = text or f"the server answered HTTP {status}"
    if status in (404, 410):
        return os_error(errno.ENOENT)
    if status == 412:
        return os_error(errno.EEXIST)
    if status == 413:
        advice = "raise its limit on a request's body, or make the chunks smaller"
        return RemoteError(f"the server takes no file of this size (HTTP 413); {advice}")
    if status == 507:
        return os_error(errno.ENOSPC)
    if status in (429, 503):
        return Throttled(text)
    if status in (408, 500, 502, 504):
        return Transient(text)
    return RemoteError(text)


def explain(error: Exception, library: str, trust: str = "SSL_CERT_FILE") -> OSError:
    """Return a printable error for what `library` raised, judged by its kind and number alone."""
    chain = list(causes(error))
    for cause in chain:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return RemoteError(f"the server's certificate is not trusted; see {trust}")
        if isinstance(cause, socket.gaierror):
            return Transient("the server's name is not known")
        if isinstance(cause, OSError) and cause.errno in _NETWORK:
            return Transient(f"cannot reach the server: {os.strerror(cause.errno)}")
    for cause in chain:
        status = getattr(cause, "status", None)
        if isinstance(status, int) and status >= 400:
            return http_failure(status)
        broken = any(kind.__name__ in _BROKEN_CONNECTIONS for kind in type(cause).__mro__)
        if broken or isinstance(cause, EOFError):
            return connection_lost()
    number = _NUMBERS.get(type(error), getattr(error, "errno", None))
    if isinstance(number, int) and number > 0 and not isinstance(error, ssl.SSLError):
        return os_error(number)
    return RemoteError(f"{library} raised {type(error).__name__}")
