"""receive: take files, folders or a live feed from a one-way link."""

import os
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from typing import IO

from fountain.arguments import refuse
from fountain.context import Context, Warn
from fountain.errors import NotEnoughDataError, StorageError, UsageError
from fountain.links import receive_options as defaults
from fountain.links.address import Address, parse_address
from fountain.links.authentication import KeySource, load_key
from fountain.links.endpoints import Endpoint, is_address, link_name, refuse_loop, resolve
from fountain.links.feed_receiver import FeedReceiver
from fountain.links.file_receiver import FileReceiver
from fountain.links.inbox import Inbox
from fountain.links.inputs import PacketInput, open_packet_input
from fountain.links.ledger import Ledger
from fountain.links.listener import Handler, listen
from fountain.links.outputs import UdpOutput
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Received, Stats, note_alert, noting_alerts
from fountain.messages import Option
from fountain.storage.drafts import writing
from fountain.storage.pipes import Pipe
from fountain.storage.places import Folder, is_url
from fountain.text import show

Output = str | os.PathLike[str] | IO[bytes] | Pipe


class Receiver(Iterator[Received]):
    """Yields a report for each set as it arrives or is given up. It is a context manager.

    It listens from the moment that it is made, but decodes only while it is iterated.
    """

    def __init__(self, source: PacketInput, handler: Handler, timeout: float | None) -> None:
        self.address = source.address
        """Where it listens, with the port that the system chose for port 0. None for a pipe."""
        self.stats = source.stats
        """The counters, which any thread may read."""
        self._source = source
        self._handler = handler
        self._stop = threading.Event()
        self._reports = self._run(timeout)

    def _run(self, timeout: float | None) -> Generator[Received, None, None]:
        try:
            yield from listen(self._source, self._handler, timeout, self._stop)
        except Exception:
            note_alert(self.stats)
            raise
        finally:
            self._release()

    def _release(self) -> None:
        with closing(self._handler):
            self._source.close()

    def __next__(self) -> Received:
        report = next(self._reports)
        if report.exit_code:
            note_alert(self.stats)
        return report

    @property
    def exit_code(self) -> int:
        """Once the iteration has ended: 0 if all arrived, and otherwise 3."""
        return NotEnoughDataError.exit_code if self._handler.missing else 0

    @property
    def is_storing(self) -> bool:
        """Whether it is waiting for whole files to be put in their places."""
        return self._handler.is_storing

    def stop(self) -> None:
        """Make the iteration end, after it has reported what is unfinished.

        Any thread may call this, and so may a signal handler.
        """
        self._stop.set()

    def close(self) -> None:
        """Stop listening at once, and drop what is unfinished."""
        self._reports.close()
        self._release()

    def __enter__(self) -> "Receiver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def receive(
    address: Endpoint,
    output: Output,
    *,
    live: bool = False,
    replace: bool = False,
    count: int | None = None,
    timeout: float | None = None,
    give_up: float = defaults.DEFAULT_GIVE_UP,
    key: KeySource | None = None,
    interface: str | None = None,
    max_sets: int = defaults.DEFAULT_MAX_SETS,
    max_memory: int = defaults.DEFAULT_MEMORY,
    max_spool: int = defaults.DEFAULT_SPOOL,
    max_size: int = defaults.DEFAULT_MAX_SIZE,
    sync: bool = True,
    warn: Warn | None = None,
) -> Receiver:
    """Start to listen, and return an iterator of reports.

    `address` is `udp://HOST:PORT`, on any `interface`, or a binary file object. Only packets that
    are signed with `key`, a path or bytes, are taken. `output` is a folder, in which with `replace`
    a file's newest version takes its name. For a live feed it is `udp://HOST:PORT` or, with `live`,
    a binary file object.

    It ends after `count` files or feeds, or `timeout` seconds without a packet. A set is lost after
    `give_up` seconds without one: that is a report, and not an error. At most `max_sets` are in
    progress, in `max_memory` bytes of memory and `max_spool` on disk, each of `max_size` bytes.
    """
    options = ReceiveOptions(count, timeout, give_up, max_sets, max_memory, max_spool, max_size)
    context, stats = Context(sync=sync, warn=warn), Stats()
    context.warn = noting_alerts(context.warn, stats)
    origin, secret = resolve(address, interface=interface), load_key(key)
    live = live or is_address(output)
    if live:
        refuse("a live feed", replace=replace)
    link = link_name(origin, interface, secret) if isinstance(origin, Address) else None
    purpose = link and ["heard feeds" if live else "heard files", link]
    handler: Handler
    with ExitStack() as stack:
        source = stack.enter_context(
            closing(open_packet_input(origin, interface, secret, stats, context))
        )
        ledger = stack.enter_context(closing(Ledger(purpose, context, may_lag=True)))
        if live:
            out = _live_output(output, origin, context)
            handler = FeedReceiver(source, out, options, ledger, context, time.monotonic())
        else:
            inbox = Inbox(_prepare_folder(output, context), replace, context)
            handler = FileReceiver(source, inbox, options, ledger, context, time.monotonic())
        stack.pop_all()
    return Receiver(source, handler, options.timeout)


def _live_output(output: Output, origin: Address | Pipe, context: Context) -> Pipe | UdpOutput:
    if isinstance(output, str) and is_address(output):
        target = parse_address(output)
        refuse_loop(origin, target)
        return UdpOutput(target, None, None, context.alert)
    if isinstance(output, str | os.PathLike):
        raise UsageError("a live feed goes to a binary file object or an address, not to a path")
    return output if isinstance(output, Pipe) else Pipe(output, argument="output")


def _prepare_folder(output: Output, context: Context) -> str:
    """Make the folder if need be. One that cannot be written is an error now, not at each file."""
    if not isinstance(output, str | os.PathLike) or is_url(os.fspath(output)) or not output:
        raise UsageError(
            "files are received into a local folder; only {live} writes to a pipe",
            live=Option("live", True),
        )
    path = os.fspath(output)
    folder = Folder(path)
    with writing(path):
        folder.prepare(context.sync)
    if not folder.is_folder() or not folder.writable():
        raise StorageError("{path} is not a folder that can be written", path=show(path))
    return path
