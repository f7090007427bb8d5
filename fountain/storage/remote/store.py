"""What a place needs from a server that holds objects under keys."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import NamedTuple

from fountain.storage.base import OnError
from fountain.storage.drafts import Draft, already_exists, cannot_write
from fountain.storage.remote.client import RetryingClient
from fountain.storage.remote.failures import os_error
from fountain.storage.sources import Unreachable
from fountain.storage.urls import Url


class Entry(NamedTuple):
    """One object. Its size is -1 if the server does not tell it."""

    key: str
    size: int
    mtime_ns: int | None = None
    version: str = ""
    """Changes when the object does. It is empty if the server tells nothing of the kind."""


Listing = dict[str, Entry | OSError | None]
"""The names in a folder, each with its object, with why it cannot be seen, or None for a folder."""


class DraftOptions(NamedTuple):
    """What is known of a new object, as in `Place.create`."""

    path: str
    """What messages call it."""
    mode: int
    sync: bool
    size: int | None


class Store(ABC):
    """Its methods may be called by any thread. They raise OSError, and never quote credentials.

    The key of a folder ends in a slash.
    """

    client: RetryingClient
    address: object
    """Equal for two stores that give the same objects under the same keys."""
    stride: int
    """The most bytes that are worth asking for in one read."""
    deepest = 64
    """Folders below this depth are not searched: a server may show a loop of links as folders."""
    writable = True
    volatile = False
    """Whether its objects are lost when this process ends."""

    @staticmethod
    def split(url: Url) -> tuple[Hashable, str]:
        """Return what the store for a URL is made from, and the key there."""
        url.host_and_port()
        return url._replace(path=""), url.path or "/"

    def device(self, key: str) -> object:
        """Return a value that is equal for keys that would be lost together."""
        return self.address

    def escape(self, name: str) -> str:
        """Return a name as it is written in a URL."""
        return name

    @abstractmethod
    def entry(self, key: str) -> Entry | None:
        """Return an object, or None for a folder. Raises FileNotFoundError for neither."""

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """Return the names that lie directly in a folder: none if it has yet to be made."""

    def list_folder(self, folder: str) -> Listing:
        """Return what lies directly in a folder. A store without folders overrides `entries`."""
        raise NotImplementedError

    def entries(self, folder: str, on_error: OnError) -> Iterator[Entry]:
        """Yield every object below a folder. `on_error` gets the keys below that fail."""
        pending, seen = [folder], set()
        while pending:
            current = pending.pop()
            try:
                if current.count("/") - folder.count("/") > self.deepest:
                    raise os_error(errno.ELOOP)
                listing = self.list_folder(current)
            except OSError as error:
                if current == folder or isinstance(error, Unreachable):
                    raise
                on_error(current, error)
                continue
            below = []
            for name in sorted(name for name in listing if current + name not in seen):
                if "/" in name:  # a page may link to what a page below it links to as well
                    seen.add(current + name)
                if (found := listing[name]) is None:
                    below.append(f"{current}{name}/")
                elif isinstance(found, OSError):
                    on_error(current + name, found)
                else:
                    yield found
            pending += reversed(below)

    @abstractmethod
    def fetch(self, entry: Entry, start: int, end: int) -> "Future[bytes | bytearray]":
        """Start reading a range. It comes out short only if the object has shrunk."""

    @abstractmethod
    def create(self, key: str, options: DraftOptions) -> Draft:
        """Return a draft of the object with this key."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Delete an object. One that is already gone is no error."""

    def has_parent(self, folder: str) -> bool:
        """Return True if a folder exists, or can be made in one step."""
        return True

    def prepare(self, folder: str) -> None:  # noqa: B027
        """Make a folder, if the store has folders."""

    def rename(self, old: str, new: str) -> bool:
        """Rename, if that is cheap and `new` is free. Return True if it did."""
        return False

    def stream(self, key: str) -> Callable[[int], bytes] | None:
        """Return a function that reads an object front to back, if that is better than ranges."""
        return None


@contextmanager
def changing(path: str) -> Iterator[None]:
    """Turn a failure into a StorageError that names `path`, or its place if all of that is down."""
    try:
        yield
    except FileExistsError:
        raise already_exists(path) from None
    except Unreachable as error:
        raise cannot_write(path[: path.rfind("/") + 1], error) from error
    except OSError as error:
        raise cannot_write(path, error) from error
