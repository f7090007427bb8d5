"""Shows the counters of `send` and `receive`: as lines of JSON, and in a file for Prometheus."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple

from fountain.arguments import number, optional
from fountain.errors import FountainError
from fountain.links.reports import Stats
from fountain.storage.drafts import FileDraft

from .console import Console

_METRICS_INTERVAL = 1.0
_ON_REQUEST = [each for each in signal.Signals if each.name == "SIGUSR1"]
_MEANINGS = {
    "packets": "Packets sent, or received intact.",
    "bytes": "Bytes in those packets.",
    "files": "Files and folders sent, or delivered.",
    "expected": "Packets that are known to have been sent.",
    "missed": "Those of the expected packets that did not come.",
    "loss": "The share of the expected packets that did not come.",
    "recovered": "Data packets rebuilt from repair.",
    "lost": "Files, feeds and pieces of feeds that were given up.",
    "rejected": "Datagrams that the key did not vouch for.",
    "overflows": "Datagrams that a socket had no room for.",
    "send_failures": "Times that datagrams could not leave this machine.",
    "last_heartbeat": "When a heartbeat was last sent or heard.",
    "last_alert": "When something was last lost, or needed a person in another way.",
}
_TIMES = ("last_heartbeat", "last_alert")
_GAUGES = {"loss": "loss_ratio"} | {name: f"{name}_timestamp_seconds" for name in _TIMES}


class End(NamedTuple):
    verb: str
    counters: tuple[str, ...]


SENDER = End("send", ("packets", "bytes", "files", "overflows", "send_failures", *_TIMES))
RELAY = End("recode", ("packets", "bytes", "rejected", "overflows", "last_heartbeat"))
RECEIVER = End("receive", tuple(_MEANINGS))


@contextmanager
def monitored(
    end: End, stats: Stats, address: str, interval: float | None, path: str | None, console: Console
) -> Iterator[None]:
    """Print the counters every `interval` seconds, on SIGUSR1 and last; and keep them at `path`."""
    optional(number, interval, "stats", 0.01, 1e6)
    requests: SimpleQueue[bool] = SimpleQueue()  # a signal handler may use no other queue

    def keep() -> None:
        if path is not None:
            with FileDraft(path, 0o666, sync=False) as draft:
                draft.write([_metrics(end, stats, address).encode(errors="replace")])
                draft.commit(replace=True)

    def show(prints: bool) -> None:
        if prints:
            counters = {name: getattr(stats, name) for name in end.counters}
            console.print_json({"status": "stats", "time": time.time(), **counters}, one_line=True)
        try:
            keep()
        except FountainError as error:
            context.warn_once(error.message)

    def run() -> None:
        due = time.monotonic() + (interval or float("inf"))
        with suppress(BrokenPipeError):
            while True:
                is_asked = False
                with suppress(Empty):
                    wait = max(0, min(_METRICS_INTERVAL, due - time.monotonic()))
                    if not (is_asked := requests.get(timeout=wait)):
                        return
                is_due = time.monotonic() >= due
                if interval and is_due:
                    due = max(due + interval, time.monotonic())
                show(is_asked or is_due)

    context = console.context()
    keep()
    for each in _ON_REQUEST:
        signal.signal(each, lambda *_: requests.put(True))
    thread = threading.Thread(target=run, name="fountain-stats", daemon=True)
    thread.start()
    try:
        yield
    finally:
        requests.put(False)
        thread.join(_METRICS_INTERVAL)
    show(interval is not None)


def _metrics(end: End, stats: Stats, address: str) -> str:
    label = address.strip().replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    text = ""
    for counter in end.counters:
        name = f"fountain_{end.verb}_{_GAUGES.get(counter, counter + '_total')}"
        text += f"# HELP {name} {_MEANINGS[counter]}\n"
        text += f"# TYPE {name} {'gauge' if counter in _GAUGES else 'counter'}\n"
        text += f'{name}{{address="{label}"}} {getattr(stats, counter) or 0}\n'
    return text
