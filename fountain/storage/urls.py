"""URLs. They are split by hand, since a path is literal and may hold `?` and `#`."""

import os
import re
from typing import NamedTuple

from fountain.errors import UsageError
from fountain.text import public, show

WEB = ("http", "https")
WEBDAV = {"webdav": "http", "dav": "http", "webdavs": "https", "davs": "https"}
"""Each protocol of WebDAV, and the one that carries it."""


def is_url(path: str) -> bool:
    """Return True if a path starts with a protocol, as in `s3://`."""
    return "://" in path and re.match(r"[A-Za-z][\w+.-]+://", path) is not None


def local_path(url: str) -> str | None:
    """Return the path that a file:// URL names, or None for any other URL."""
    match = re.fullmatch(r"(?:file|local)://(?:localhost(?=/))?(.+)", url, re.I | re.DOTALL)
    if match is None:
        return None
    return match[1][1:] if os.path.splitdrive(match[1][1:])[0].endswith(":") else match[1]  # /C:/


def decoded(text: str) -> str:
    """Return a part of a URL without its percent-encoding."""
    from urllib.parse import unquote  # for start-up time

    return unquote(text, errors="surrogateescape")


class Url(NamedTuple):
    """The parts of a URL as they were typed. As a string, it has no credentials."""

    protocol: str
    login: str
    """`USER@` or `USER:PASSWORD@`, or nothing."""
    authority: str
    """`HOST` or `HOST:PORT`, or a bucket."""
    path: str
    """All that follows, from its first slash."""

    @classmethod
    def split(cls, text: str) -> "Url":
        protocol, _, rest = text.partition("://")
        start, slash, path = rest.partition("/")
        login, at_sign, authority = start.rpartition("@")
        return cls(protocol.lower(), login + at_sign, authority, slash + path)

    def whole(self) -> str:
        """Return it with its credentials."""
        return f"{self.protocol}://{self.login}{self.authority}{self.path}"

    def __repr__(self) -> str:
        return public(self.whole())

    @property
    def user(self) -> str | None:
        return decoded(self.login[:-1].partition(":")[0]) or None

    @property
    def password(self) -> str | None:
        return decoded(self.login[:-1].partition(":")[2]) if ":" in self.login else None

    def host_and_port(self) -> tuple[str, int | None]:
        """Return the host and the port, if it has one. Raises UsageError if they are malformed."""
        from urllib.parse import urlsplit

        try:
            parts = urlsplit(f"//{self.authority}")
            if parts.hostname:
                return parts.hostname, parts.port
        except ValueError:
            pass
        raise self.invalid()

    def invalid(self) -> UsageError:
        return UsageError("{url} is not a valid URL", url=show(str(self)))

    def file_name(self) -> str:
        """Return the last part of its path, as a file name."""
        name = str(self).rstrip("/").rpartition("/")[2]
        if self.protocol in WEB:
            name = name.partition("#")[0]
        if self.protocol in WEB or self.protocol in WEBDAV:
            name = decoded(name)
        return name.replace("/", "_").replace("\0", "_")
