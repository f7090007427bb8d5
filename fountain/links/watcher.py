"""Sends the files of a folder as they appear or change, once they are at rest or whole.

The folder is listed again and again. That works on every file system, misses nothing across a
restart, and takes at most a tenth of a core.
"""

import io
import os
import stat
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import FountainError, InputChangedError, LimitError, StorageError
from fountain.format.limits import MAX_NAME
from fountain.format.record import Label
from fountain.links.file_sender import FileSender, Outgoing
from fountain.links.ledger import Ledger
from fountain.links.reports import Sent, note_alert
from fountain.links.transmitter import Transmitter
from fountain.storage import system
from fountain.storage.drafts import DRAFT_SUFFIX
from fountain.storage.inputs import Input, changed_while_read, open_input
from fountain.storage.names import require_one_name
from fountain.storage.pipes import Pipe
from fountain.text import as_text, reason, show

if TYPE_CHECKING:
    from fountain.storage.exclusions import Selection

_SHORTEST_PAUSE = 0.25
_PAUSE_FOR_WORK = 9
_AT_REST = 1.0
"""Seconds without a change after which a file is sent."""
_ABANDONED = 30.0
"""The same for a file that is open for writing; and for its removal, if that cannot be told."""
_RESTLESS = 5.0
"""Seconds after which a file that is rewritten too often to come to rest is sent as it is."""
_OVERDUE = 300.0
"""Seconds after which a file that is still changing, and has not been sent, is a trouble."""
_COPIED_UP_TO = 64 << 10
"""A file of so many bytes is read before it is numbered, so that no change can spoil its set."""
_RETRY = 60.0
_VERSION_SIZE = 16
_ASIDE = "sent-"
_BATCH_FILES, _BATCH_BYTES, _BATCH_SECONDS = 1024, 8 << 20, 2.0
"""A batch is numbered, sent and recorded together. It closes at so many bytes, which fit in the
transmitter's queue, or seconds if that is more. So a file is read soon after it is chosen."""


def version_of(status: os.stat_result) -> bytes:
    """Return a value that changes whenever a file does."""
    facts = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    return xxhash.xxh3_128_digest(repr(facts).encode())


def walk(
    top: str, selection: "Selection | None", unreadable: list[tuple[str, OSError]]
) -> Iterator[tuple[str, os.stat_result]]:
    """Yield all that is below a folder, by its path from there. No link is followed."""
    folders = [""]
    while folders:
        folder = folders.pop()
        try:
            names = sorted(os.listdir(os.path.join(top, folder)))
        except OSError as error:
            unreadable.append((os.path.join(top, folder), error))
            continue
        for name in names:
            path = folder + name
            try:
                require_one_name(os.fsencode(name))
                status = system.status(os.path.join(top, path), follow=False)
                is_folder = stat.S_ISDIR(status.st_mode)
                if selection is None or selection.takes(path, is_folder):
                    yield path, status
                    folders += [path + "/"] * is_folder
            except FileNotFoundError:
                continue
            except OSError as error:
                unreadable.append((os.path.join(top, path), error))


class _Seen(NamedTuple):
    version: bytes
    since: float
    """When it was first seen in this version."""
    is_sent: bool
    waiting_since: float
    """When the first version after the last sent one was seen."""
    retry_at: float = 0.0
    size: int = 0
    inode: int = 0
    is_rewrite: bool = False
    """Whether it has taken the place of a version, and is not just more of that."""

    @property
    def due_at(self) -> float:
        at_rest = self.since + _AT_REST
        ready = min(at_rest, self.waiting_since + _RESTLESS) if self.is_rewrite else at_rest
        return max(ready, self.retry_at)


class _Copy(Input):
    """The bytes of a small file, as they were at one moment."""

    def __init__(self, data: bytes, path: str, label: Label) -> None:
        super().__init__(Pipe(io.BytesIO(data), path), label)
        self.size = len(data)


class Watcher:
    """With `remove`, a file is deleted once all its packets have left the machine."""

    def __init__(
        self,
        folder: str,
        selection: "Selection | None",
        remove: bool,
        sender: FileSender,
        transmitter: Transmitter,
        ledger: Ledger,
        context: Context,
    ) -> None:
        self._folder = folder
        self._selection = selection
        self._remove = remove
        self._sender = sender
        self._transmitter = transmitter
        self._ledger = ledger
        self._context = context
        now = time.monotonic()
        self._seen = {
            as_text(file.name): _Seen(file.version[:_VERSION_SIZE], now, file.is_sent, now)
            for file in ledger.files()
        }
        self._troubles: set[str] = set()

    def run(self, stop: threading.Event) -> Iterator[Sent | FountainError]:
        """Yield a report or an error for each file, until `stop` is set."""
        self._sender.status = self._sender.status._replace(watching=True, removing=self._remove)
        self._sender.rest()
        self._transmitter.confirm()
        while not stop.is_set():
            began = time.monotonic()
            self._scan(began)
            pause = max(_SHORTEST_PAUSE, _PAUSE_FOR_WORK * (time.monotonic() - began))
            for batch in self._batches(began):
                if stop.is_set() or not self._transmitter.confirm():
                    break
                yield from self._send(batch)
                yield from self._remove_sent(batch, stop)
            yield from self._remove_sent(self._seen, stop)
            undone = (seen for seen in self._seen.values() if self._remove or not seen.is_sent)
            if self._troubles or any(seen.retry_at for seen in undone):
                note_alert(self._transmitter.stats)
            self._transmitter.check()
            stop.wait(began + pause - time.monotonic())

    def _path(self, name: str) -> str:
        return os.path.join(self._folder, name)

    def _scan(self, now: float) -> None:
        """Note what is new, changed or gone. What cannot be sent is named once."""
        unreadable: list[tuple[str, OSError]] = []
        seen, troubles = {}, set()
        for name, status in walk(self._folder, self._selection, unreadable):
            if stat.S_ISREG(status.st_mode) and DRAFT_SUFFIX not in name:
                file = seen[name] = self._see(name, status, now)
                if not file.is_sent and file.since - file.waiting_since > _OVERDUE:
                    troubles.add(f"{show(self._path(name))} is not sent while it keeps changing")
            elif not stat.S_ISDIR(status.st_mode) and DRAFT_SUFFIX not in name:
                troubles.add(f"{show(self._path(name))} is not an ordinary file, and is not sent")
        troubles |= {f"cannot read {show(path)}: {reason(error)}" for path, error in unreadable}
        for trouble in sorted(troubles - self._troubles):
            self._context.alert(trouble)
        self._troubles = troubles
        for name in self._seen.keys() - seen.keys() if unreadable else ():
            if any(self._path(name).startswith(path) for path, _ in unreadable):
                seen[name] = self._seen[name]._replace(retry_at=now + _SHORTEST_PAUSE)
        if gone := self._seen.keys() - seen.keys():
            self._ledger.forget(map(os.fsencode, gone))
        self._seen = seen

    def _see(self, name: str, status: os.stat_result, now: float) -> _Seen:
        """Return what is known of a file, given its status now."""
        version, before = version_of(status), self._seen.get(name)
        if before is not None and before.version == version:
            return before
        was_set_aside = _ASIDE in name and name.endswith(_aside_name(status))
        seen = _Seen(version, now, was_set_aside, now, size=status.st_size, inode=status.st_ino)
        if before is None or before.is_sent:
            return seen
        is_rewrite = seen.inode != before.inode or (
            0 < seen.size <= before.size and system.is_open_for_writing(self._path(name)) is False
        )
        return seen._replace(waiting_since=before.waiting_since, is_rewrite=is_rewrite)

    def _batches(self, scanned: float) -> Iterator[list[str]]:
        """Yield the files that are due, oldest first. Each is looked at when its turn comes."""
        due = [
            (seen.since, name)
            for name, seen in self._seen.items()
            if not seen.is_sent and scanned >= seen.due_at
        ]
        most_bytes = max(_BATCH_BYTES, _BATCH_SECONDS * (self._transmitter.rate or 0))
        batch, size = [], 0
        for since, name in sorted(due):
            is_busy = scanned - since < _ABANDONED and system.is_open_for_writing(self._path(name))
            if not is_busy and (status := _status_if(self._path(name), self._seen[name].version)):
                batch.append(name)
                size += status.st_size
            if len(batch) >= _BATCH_FILES or size >= most_bytes:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _send(self, names: list[str]) -> Iterator[Sent | FountainError]:
        """Send files. They count as sent only if no datagram is known to have stayed behind."""
        chosen = {name: file for name in names if (file := self._outgoing(name))}
        files = list(chosen.values())
        failures = self._transmitter.stats.send_failures
        for outcome in self._sender.send(files):
            if isinstance(outcome, InputChangedError):  # no failure: the next version is sent
                self._context.warn(outcome.message)
            else:
                yield outcome
        self._sender.rest()
        if not self._transmitter.confirm() or self._transmitter.stats.send_failures > failures:
            return
        self._ledger.record(self._sender.record(file, not file.has_failed) for file in files)
        for name, file in chosen.items():
            retry_at = time.monotonic() + _RETRY if file.has_failed else 0.0
            self._seen[name] = self._seen[name]._replace(
                is_sent=not file.has_failed, retry_at=retry_at
            )

    def _outgoing(self, name: str) -> Outgoing | None:
        """Return a file to number and send, or None if it has already changed."""
        outgoing = partial(Outgoing, os.fsencode(name), self._seen[name].version)
        try:
            with self._open(name, 0) as source:
                if source.size is not None and source.size <= _COPIED_UP_TO:
                    buffer, size = memoryview(bytearray(source.size + 1)), 0
                    while size <= source.size and (more := source.pipe.read(buffer[size:])):
                        size += more
                    source.check()
                    data = bytes(buffer[:size])
                    return outgoing(lambda _: _Copy(data, source.pipe.path, source.label))
        except FountainError:  # unless it has changed, it fails again under a number
            if not _status_if(self._path(name), self._seen[name].version):
                return None
        return outgoing(partial(self._open, name))

    def _open(self, name: str, set_id: int) -> Input:
        """Open the version that was seen at rest, and nothing that has taken its place."""
        path, version = self._path(name), self._seen[name].version
        if len(os.fsencode(name)) > MAX_NAME:
            raise LimitError(
                "{path}: a path to send has at most {most:,} bytes", path=show(path), most=MAX_NAME
            )
        if _status_if(path, version):  # or it may be a named pipe, which would not open
            source = open_input(os.path.abspath(path), name)
            if source.pipe.fd is not None and version_of(system.status(source.pipe.fd)) == version:
                return source
            source.close()
        raise changed_while_read(path)

    def _remove_sent(self, names: Iterable[str], stop: threading.Event) -> Iterator[FountainError]:
        now = time.monotonic()
        for name in names if self._remove else ():
            seen = self._seen[name]
            if not seen.is_sent or now < seen.retry_at or stop.is_set():
                continue
            is_open = system.is_open_for_writing(self._path(name))
            if is_open or (is_open is None and now - seen.since < _ABANDONED):
                continue
            try:
                remove_if_unchanged(self._path(name), seen.version)
            except OSError as error:
                self._seen[name] = seen._replace(retry_at=now + _RETRY)
                yield StorageError(
                    "cannot remove {path}: {why}", path=show(self._path(name)), why=reason(error)
                )


def _status_if(path: str, version: bytes) -> os.stat_result | None:
    """Return the status of a file if it is still in this version."""
    try:
        status = system.status(path, follow=False)
    except OSError:
        return None
    return status if version_of(status) == version else None


def _aside_name(status: os.stat_result) -> str:
    """Return the name that a sent file has while it is removed. Any write would give another."""
    facts = (status.st_size, status.st_mtime_ns, status.st_ino)
    return _ASIDE + xxhash.xxh3_64_hexdigest(repr(facts).encode())


def remove_if_unchanged(path: str, version: bytes) -> None:
    """Delete a file, unless it has changed, has a writer, or another has taken its name.

    That may happen at any moment, but not under a private name. If a kill leaves it there, that
    name shows whether it is still the file that was sent.
    """
    if before := _status_if(path, version):
        with suppress(FileNotFoundError):
            name = _aside_name(before)
            aside = os.path.join(os.path.dirname(path), name)
            system.replace(path, aside)
            is_open = system.is_open_for_writing(aside)
            if not is_open and _aside_name(system.status(aside, follow=False)) == name:
                system.remove(aside)
            else:
                system.rename_new(aside, path)
