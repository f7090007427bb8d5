"""A prefix or folder in a store, as a place."""

import errno
from collections.abc import Iterator, Sequence
from functools import cached_property

from fountain.storage.base import OnError, Place
from fountain.storage.drafts import DRAFT_SUFFIX, Draft
from fountain.storage.remote.failures import os_error
from fountain.storage.remote.parallel import parallel_map
from fountain.storage.remote.registry import locate
from fountain.storage.remote.source import RemoteSource
from fountain.storage.remote.store import DraftOptions, Entry, Store, changing
from fountain.storage.sources import Source
from fountain.storage.urls import Url

_BATCH = 256


class Remote(Place):
    """The place at `url`, or `within` its store at another key and path.

    A URL or a key may hold credentials. A path never does.
    """

    remote = True

    def __init__(
        self, url: Url, within: tuple[str, str] | None = None, store: Store | None = None
    ) -> None:
        if within is None or store is None:
            store, key = locate(url)
            within = within or (key, str(url))
        self.store = store
        self.key, self.path = within
        self.volatile = store.volatile
        self._url = url
        self._folder = self.key if self.key.endswith("/") else f"{self.key}/"
        self._prepared = False

    def __reduce__(self) -> tuple[object, ...]:
        return Remote, (self._url, (self.key, self.path))

    def join(self, name: str) -> str:
        return f"{self.path.removesuffix('/')}/{self.store.escape(name)}"

    def parent_of(self, key: str, path: str) -> "tuple[Remote, str]":
        """Return the place that an object lies directly in, and its name there."""
        folder, _, name = key.rpartition("/")
        return Remote(self._url, (f"{folder}/", path.rpartition("/")[0]), self.store), name

    def device(self) -> object:
        return self.store.device(self.key)

    def identity(self) -> object:
        return self.store.address, self._folder

    @cached_property
    def _entry(self) -> Entry | None:
        return self.store.entry(self.key)

    def is_folder(self) -> bool:
        return self._entry is None

    def names(self) -> list[str]:
        return self.store.names(self._folder)

    def source(self, name: str) -> Source:
        entry = self.store.entry(self._folder + name)
        if entry is None:
            raise os_error(errno.EISDIR)
        return self._source(entry, self.join(name))

    def sources(self, names: Sequence[str]) -> Iterator[Source]:
        def open_one(name: str) -> list[Source]:
            return list(Place.sources(self, [name]))

        for start in range(0, len(names), _BATCH):
            for found in parallel_map(open_one, names[start : start + _BATCH]):
                yield from found

    def _source(self, entry: Entry, path: str) -> Source:
        if entry.size < 0:
            raise OSError("the server does not tell its size")
        return RemoteSource(self, entry, path)

    def walk(self, on_error: OnError) -> Iterator[Source]:
        if self._entry is not None:
            yield self._source(self._entry, self.path)
            return

        def path_of(key: str) -> str:
            return self.join(key[len(self._folder) :])

        entries = self.store.entries(self._folder, lambda key, error: on_error(path_of(key), error))
        for entry in entries:
            path = path_of(entry.key)
            try:
                if not entry.key.endswith(DRAFT_SUFFIX):
                    yield self._source(entry, path)
            except OSError as error:
                on_error(path, error)

    def writable(self) -> bool:
        return self.store.writable and not self.store.client.down

    def has_parent(self) -> bool:
        try:
            return self.store.has_parent(self._folder)
        except OSError:
            return True  # `prepare` asks the same, and reports the failure

    def prepare(self, sync: bool) -> None:
        if not self._prepared:
            with changing(self.join("")):
                self.store.prepare(self._folder)
            self._prepared = True

    def create(self, name: str, mode: int, sync: bool, size: int | None = None) -> Draft:
        options = DraftOptions(self.join(name), mode, sync, size)
        with changing(options.path):
            return self.store.create(self._folder + name, options)

    def remove(self, name: str) -> None:
        with changing(self.join(name)):
            self.store.remove(self._folder + name)

    def rename(self, old: str, new: str) -> bool:
        with changing(self.join(new)):
            return self.store.rename(self._folder + old, self._folder + new)

    def sync(self) -> None:
        """Do nothing: a client cannot make a name more durable than its server has."""
