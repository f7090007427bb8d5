"""The interface that local folders and remote stores share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from fountain.storage.drafts import Draft
from fountain.storage.sources import Source

OnError = Callable[[str, OSError], object]


class Place(ABC):
    """One folder or prefix. Reading raises OSError, and changing it raises StorageError."""

    path: str
    remote = False
    """Whether each operation waits for a server."""
    volatile = False
    """Whether its contents are lost when this process ends."""

    def join(self, name: str) -> str:
        """Return the path of a file in it."""
        return os.path.join(self.path, name)

    def sources(self, names: Sequence[str]) -> Iterator[Source]:
        """Yield those of the named files that can be opened."""
        for name in names:
            with suppress(OSError):
                yield self.source(name)

    @abstractmethod
    def device(self) -> object:
        """Return a value that is equal for places that would be lost together."""

    @abstractmethod
    def identity(self) -> object:
        """Return a value that is equal for two names of one place, as far as can be told."""

    def may_be_unmounted(self) -> bool:
        """Return True if it looks like a mount point without its disk, or like a folder in one."""
        return False

    @abstractmethod
    def is_folder(self) -> bool:
        """Return True if the path exists and is not a single file."""

    @abstractmethod
    def names(self) -> list[str]:
        """Return the names that lie directly in it: none if it has yet to be made."""

    @abstractmethod
    def source(self, name: str) -> Source:
        """Return the file with this name."""

    @abstractmethod
    def walk(self, on_error: OnError) -> Iterator[Source]:
        """Yield every file below the path but drafts, or the one file that the path is."""

    @abstractmethod
    def writable(self) -> bool:
        """Return True if files can be made in it."""

    def has_room(self, size: int) -> bool:
        """Return False if so many more bytes are known not to fit."""
        return True

    @abstractmethod
    def has_parent(self) -> bool:
        """Return True if it exists or can be made in one step."""

    @abstractmethod
    def prepare(self, sync: bool) -> None:
        """Make it, if it does not exist."""

    @abstractmethod
    def create(self, name: str, mode: int, sync: bool, size: int | None = None) -> Draft:
        """Return a draft of about `size` bytes, if that is known."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Delete a file. One that is already gone is no error."""

    @abstractmethod
    def rename(self, old: str, new: str) -> bool:
        """Rename, if that is cheap and `new` is free. Return True if it did."""

    @abstractmethod
    def sync(self) -> None:
        """Make the names durable."""


class ObjectSource(Source):
    """A source on a server. Its path lacks the credentials that lead to its place."""

    remote = True

    @abstractmethod
    def home(self) -> tuple[Place, str]:
        """Return the place that it lies directly in, and its name there."""
