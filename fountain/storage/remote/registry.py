"""Chooses the store for a URL. All places on one server share a store, and so its connections."""

import os
import re
import warnings
from collections.abc import Hashable
from functools import lru_cache
from importlib import import_module
from typing import Any

from fountain.errors import UsageError, missing_extra
from fountain.storage.remote.store import Store
from fountain.storage.urls import WEB, WEBDAV, Url
from fountain.text import show

_STORES = {
    **dict.fromkeys(("s3", "s3a"), "s3.S3"),
    **dict.fromkeys(("sftp", "ssh"), "sftp.Sftp"),
    **dict.fromkeys(WEB, "web.Web"),
    **dict.fromkeys(WEBDAV, "webdav.WebDav"),
    "ftp": "ftp.Ftp",
}
_SETTINGS = ("AWS_", "FOUNTAIN_TIMEOUT", "HOME")
"""How the names start of the variables that a store reads only when it is made."""


def locate(url: Url) -> tuple[Store, str]:
    """Return the store that a URL points into, and the key there. No server is asked."""
    if re.search(r"::\w+://", url.whole()):
        raise UsageError(
            "{url}: chained URLs are not supported; give the last one alone", url=show(str(url))
        )
    module, name = _STORES.get(url.protocol, "generic.Generic").split(".")
    try:
        import_module("fsspec")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # cryptography warns of AsyncSSH's old ciphers
            kind = getattr(import_module(f"{__package__}.{module}"), name)
    except ImportError:
        raise missing_extra(f"{url.protocol}://", "remote") from None
    server, key = kind.split(url)
    settings = tuple(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    return _shared_store(kind, server, (os.getpid(), settings)), key


@lru_cache(maxsize=256)
def _shared_store(kind: Any, server: Hashable, circumstances: Hashable) -> Any:
    """Make a store. `circumstances` only keeps a forked child, or new settings, from an old one."""
    return kind(server)
