"""What `send` and `receive` return. The fields are also the keys that `--json` prints."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fountain.context import Warn
from fountain.errors import NotEnoughDataError
from fountain.format.record import Record
from fountain.format.shape import Shape
from fountain.messages import Alert
from fountain.reports import SetInfo
from fountain.text import as_text


class Sent(SetInfo):
    """A set that was sent. `k` and `m` are those of its first stripe."""

    number: int
    """Its place among the sets that have been sent to this address, from 1."""
    packets: int
    total_size: int
    """The bytes in its packets."""
    skipped: Sequence[str] = ()
    """The files of a folder that `keep_going` passed over."""

    @property
    def exit_code(self) -> int:
        return 1 if self.skipped else 0


class Received(SetInfo):
    """What became of a set on a link, or of part of a live feed."""

    status: str
    """`arrived` or `lost`. For a live feed, `gap` for bytes that were skipped, and `ended`."""
    reason: str | None = None
    """Why it was lost."""
    output: str | None = None
    """The path of the file or folder."""
    already_there: bool = False
    """An identical file or folder was there, and nothing was written."""
    number: int | None = None
    """Its place among its sender's sets, from 1, if the sender numbers them."""
    count: int = 1
    """How many sets the report is for. Very many lost ones share a report."""
    packets: int = 0
    """The packets of the set that had come when it was complete, or was given up."""
    loss: float | None = None
    """The share of its packets that did not come, from 0 to 1."""
    holes: Sequence[tuple[int, int | None]] = ()
    """A gap's bytes in the live feed, as (start, end). The end is excluded, or None if unknown."""

    @property
    def exit_code(self) -> int:
        return NotEnoughDataError.exit_code if self.status in ("lost", "gap") else 0


@dataclass
class Stats:
    """What one end of a link has counted since it started. Any thread may read it."""

    packets: int = 0
    """Those sent, or those that came intact and authentic."""
    bytes: int = 0
    files: int = 0
    """The files and folders sent, or delivered."""
    expected: int = 0
    """The packets that a receiver knows to have been sent, and has counted the loss of."""
    missed: int = 0
    """How many of those did not come."""
    recovered: int = 0
    """The data packets that were rebuilt from repair."""
    lost: int = 0
    """The files, feeds and pieces of feeds that were given up."""
    rejected: int = 0
    """The datagrams that the key did not vouch for."""
    overflows: int = 0
    """The datagrams that a socket of this machine had no room for."""
    send_failures: int = 0
    """How often datagrams could not leave this machine."""
    last_heartbeat: float | None = None
    """When one was last sent or heard, in seconds since 1970."""
    last_alert: float | None = None
    """When something was last lost, or needed a person in another way."""

    @property
    def loss(self) -> float | None:
        """The share of the packets that the link has lost, from 0 to 1."""
        return round(self.missed / self.expected, 6) if self.expected else None


def note_alert(stats: Stats) -> None:
    """Record that a person is needed now."""
    stats.last_alert = time.time()


def noting_alerts(warn: Warn, stats: Stats) -> Warn:
    """Return a function that passes warnings on, and records the time of each alert."""

    def noting(message: str) -> None:
        if isinstance(message, Alert):
            note_alert(stats)
        warn(message)

    return noting


def set_facts(
    set_id: int, record: Record | None = None, shape: Shape | None = None
) -> dict[str, Any]:
    """Return the fields of `SetInfo`, from a record and the first stripe's shape where known."""
    label = record.label if record else None
    digest = record.file_digest if record else None
    return {
        "id": f"{set_id:016x}",
        "name": as_text(label.name) if label and label.name else None,
        "size": record.end if record and digest else None,
        "xxh128": digest.hex() if digest else None,
        "code": shape.code.name if shape else None,
        "k": shape.code.k if shape else None,
        "m": shape.code.m if shape else None,
        "kind": "stream",
        "mode": label.mode if label else None,
        "mtime_ns": label.mtime_ns if label else None,
    }
