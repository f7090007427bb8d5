"""Shared keys. With one, each datagram ends in a truncated HMAC-SHA-256 of the rest."""

import os

from fountain.errors import StorageError, UsageError
from fountain.kernels.datagrams.tags import Key
from fountain.text import reason, show

_SHORTEST_KEY, _LONGEST_KEY = 16, 4096

KeySource = str | os.PathLike[str] | bytes
"""The path of a key file, or what such a file holds."""


def load_key(source: KeySource | None) -> Key | None:
    """Return the key in a file or in bytes, or None for no source.

    The key is any bytes, less what editors add to UTF-8 text: a byte order mark and white space.
    """
    if source is None:
        return None
    content = source if isinstance(source, bytes) else _read(os.fspath(source))
    text = content.decode("utf-8-sig", "surrogateescape")
    secret = text.encode("utf-8", "surrogateescape").strip()
    if len(secret) < _SHORTEST_KEY or len(content) > _LONGEST_KEY:
        raise UsageError(
            "a key has {least} to {most:,} bytes, which should be random",
            least=_SHORTEST_KEY,
            most=_LONGEST_KEY,
        )
    return Key(secret)


def _read(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(_LONGEST_KEY + 1)
    except OSError as error:
        raise StorageError(
            "cannot read the key {path}: {reason}", path=show(path), reason=reason(error)
        ) from error
