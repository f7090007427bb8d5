"""Opens a repair file of any version, however damaged, from any number of sources."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import closing
from weakref import WeakSet, WeakValueDictionary

from fountain.errors import NotEnoughDataError, StorageError, UsageError
from fountain.format.packet import REPAIR_FILE_KINDS, find_runs, parse_packet
from fountain.format.repair_file.manifest import Summary
from fountain.format.repair_file.packets import CODED_KINDS
from fountain.messages import Option
from fountain.storage.sources import FileSource, Source, reading
from fountain.text import counted, show
from fountain.trees.stored.opened_file import OpenedFile
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.state import State
from fountain.trees.stored.versions import (
    Contents,
    StateInfo,
    open_by_scan,
    open_directly,
)

__all__ = ["RepairSet", "StateInfo", "is_repair_file"]

PathOrSource = str | os.PathLike[str] | Source

_END_BYTES = 1 << 16
_FIRST_PACKET_BYTES = 2048


def is_repair_file(path: str) -> bool:
    """Return True if a regular file has packets of a repair file near its start or its end."""
    try:
        with closing(FileSource(path)) as source:
            if not source.replaceable:
                return False
            last = max(0, source.size - _END_BYTES)
            for offset, size in ((0, _FIRST_PACKET_BYTES), (0, _END_BYTES), (last, _END_BYTES)):
                data = source.read(offset, size)
                runs = find_runs(data)[0] if data else []
                if any(run.intact and run.header.kind in REPAIR_FILE_KINDS for run in runs):
                    return True
    except OSError:
        pass
    return False


class RepairSet:
    """One repair file. The first source is the file itself, and the others only lend packets.

    Without `scan`, only what is asked for is read, unless a packet is not where it should be. If
    the file holds several sets, `set_id` chooses one; otherwise it is the largest that can be read.
    """

    def __init__(
        self, sources: Iterable[PathOrSource], set_id: int | None = None, scan: bool = True
    ) -> None:
        self._store = PacketStore([_as_source(source) for source in sources])
        self.path = self._store.sources[0].path
        self._states: WeakSet[State] = WeakSet()
        self._states_by_age: WeakValueDictionary[int, State] = WeakValueDictionary()
        try:
            contents = self._open(set_id, scan)
        except BaseException:
            self._close_sources()
            raise
        self._store.arrangement = contents.arrangement
        self.file = OpenedFile(self._store, contents)
        self.set_id = self._store.set_id
        self.version = contents.version
        self.catalog = contents.catalog
        """None in version 1."""
        self.history: list[StateInfo] = contents.history
        """The kept states, newest first."""

    def _open(self, set_id: int | None, scan: bool) -> Contents:
        store = self._store
        # The anchors are read before any scan, since an update may commit while that runs.
        contents = open_directly(store, set_id)
        if scan and contents is not None:
            if contents.version > 1 and OpenedFile(store, contents).has_its_size():
                store.arrangement = contents.arrangement
                store.scans()
            else:
                contents = None
        if contents is None:
            store.met_damage = not scan
            contents = open_by_scan(store, set_id)
            if store.sources[0].changed():
                raise StorageError(f"{show(self.path)} changed while it was read; run again")
        if contents is not None:
            return contents
        stripes = (header for source_scan in store.scans() for header in source_scan.stripes())
        if any(header.kind in CODED_KINDS for header in stripes):
            raise self._too_damaged()
        raise NotEnoughDataError(f"{show(self.path)} is not a repair file, or nothing is left")

    def __enter__(self) -> RepairSet:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the files and the lock."""
        for state in self._states:
            state.close()
        self._states.clear()
        self.file.close()
        self._close_sources()

    def _close_sources(self) -> None:
        for source in self._store.sources:
            source.close()

    @property
    def bytes_read(self) -> int:
        """How much of the sources has been read so far."""
        return self._store.bytes_read

    def fingerprint(self) -> bytes:
        """Return bytes that are equal for copies of one repair file with the same newest state."""
        return self.set_id.to_bytes(8, "little") + self.file.contents.fingerprint()

    def add_source(self, source: PathOrSource) -> None:
        """Take packets from a further source too."""
        self._store.sources.append(_as_source(source))
        self._store.scans()
        for state in self._states:
            for data in state.segments.values():
                data.checks.forget_losses()

    def lock(self) -> None:
        """Keep other commands from writing the file until `close`, or raise StorageError."""
        self.file.lock()

    def state(self, ago: int = 0) -> State:
        """Return the newest state, or the one `ago` updates before it.

        Raises NotEnoughDataError if that state cannot be read. It never falls back to another.
        """
        self._require_kept(ago)
        try:
            state = State(self.file, *self.file.contents.load(ago))
        except NotEnoughDataError:
            raise self._unreadable(ago) from None
        self._states.add(state)
        self._states_by_age[ago] = state
        return state

    def summary(self, ago: int = 0) -> tuple[Summary, bytes]:
        """Return a state's summary, and the digest of a single file. Raises as `state` does."""
        self._require_kept(ago)
        if (state := self._states_by_age.get(ago)) is not None:
            return state.manifest.summary, state.manifest.digest(0)
        try:
            return self.file.contents.summary(ago)
        except NotEnoughDataError:
            raise self._unreadable(ago) from None

    def check_packets(self, start: float = 0.0, stop: float = 1.0) -> int:
        """Read that share of the repair file, and return how many packets are not as written."""
        arrangement = self.file.contents.arrangement
        first, end = round(start * arrangement.size), round(stop * arrangement.size)
        self.file.source.drop_cache()
        bad = 0
        for offset, packet in arrangement.uncoded.items():
            if first <= offset < end:
                bad += parse_packet(self._store.read(offset, len(packet))) is None
        for run in arrangement.runs_between(first, end):
            bad += len(run.numbers) - len(self._store.in_position(run))
        return bad

    def _require_kept(self, ago: int) -> None:
        if isinstance(ago, bool) or not isinstance(ago, int) or not 0 <= ago < len(self.history):
            raise UsageError(
                "{path} keeps {states}, so {option} takes 0 to {most}, not {ago}",
                path=show(self.path),
                states=counted(len(self.history), "state"),
                option=Option("ago"),
                most=len(self.history) - 1,
                ago=show(repr(ago)),
            )

    def _unreadable(self, ago: int) -> NotEnoughDataError:
        if ago + 1 == len(self.history):
            return self._too_damaged()
        return NotEnoughDataError(
            "{path} is too damaged to give the list of files of {state}\n"
            "{option} takes the state before it, without the changes made since",
            path=show(self.path),
            state="that state" if ago else "its newest state",
            option=Option("ago", ago + 1),
        )

    def _too_damaged(self) -> NotEnoughDataError:
        return NotEnoughDataError(
            "{path} is too damaged to give its list of files;"
            " if the files are sound, protect them again with {force}",
            path=show(self.path),
            force=Option("force", True),
        )


def _as_source(source: PathOrSource) -> Source:
    if isinstance(source, Source):
        return source
    path = os.fsdecode(source)
    with reading(path):
        return FileSource(path)
