"""receive: take files, folders or a live feed from a one-way link."""

import os
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from typing import IO

from fountain.context import Context, Warn
from fountain.errors import NotEnoughDataError, OutputExistsError, StorageError, UsageError
from fountain.folders.detecting import is_folder
from fountain.folders.merge import Existing
from fountain.folders.output import FolderOutput, RestoredFolder
from fountain.folders.restoring import FolderTarget
from fountain.links import receive_options as defaults
from fountain.links.authentication import KeySource, load_key
from fountain.links.endpoints import Endpoint, resolve
from fountain.links.file_receiver import FileReceiver
from fountain.links.incoming import Delivery, IncomingFile
from fountain.links.inputs import PacketInput, open_packet_input
from fountain.links.listener import Handler, listen
from fountain.links.live_receiver import LiveReceiver
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Received
from fountain.messages import Option
from fountain.storage.drafts import writing
from fountain.storage.pipes import Pipe
from fountain.storage.places import Folder, is_url
from fountain.text import counted, show

Output = str | os.PathLike[str] | IO[bytes] | Pipe


class Receiver(Iterator[Received]):
    """Yields a report for each set as it arrives or is given up. It is a context manager.

    It listens from the moment that it is made, but decodes only while it is iterated.
    """

    def __init__(self, source: PacketInput, handler: Handler, timeout: float | None) -> None:
        self.address = source.address
        """Where it listens, with the port that the system chose for port 0. None for a pipe."""
        self._source = source
        self._handler = handler
        self._stop = threading.Event()
        self._reports = self._run(timeout)

    def _run(self, timeout: float | None) -> Generator[Received, None, None]:
        try:
            yield from listen(self._source, self._handler, timeout, self._stop)
        finally:
            self._release()

    def _release(self) -> None:
        with closing(self._handler):
            self._source.close()

    def __next__(self) -> Received:
        return next(self._reports)

    @property
    def exit_code(self) -> int:
        """Once the iteration has ended: 0 if all arrived, and otherwise 3."""
        return NotEnoughDataError.exit_code if self._handler.missing else 0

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

    `address` is `udp://HOST:PORT` or a binary file object. `output` is a folder or, with `live`, a
    binary file object. A set that is lost is a report, and not an error.
    """
    options = ReceiveOptions(count, timeout, give_up, max_sets, max_memory, max_spool, max_size)
    context = Context(sync=sync, warn=warn)
    source = open_packet_input(
        resolve(address, interface=interface), interface, load_key(key), context
    )
    try:
        handler: Handler
        if live:
            handler = LiveReceiver(_live_output(output), options, context, time.monotonic())
        else:
            folder = _prepare_folder(output, context)
            handler = FileReceiver(folder, options, partial(_deliver, context), context)
    except BaseException:
        source.close()
        raise
    return Receiver(source, handler, options.timeout)


def _live_output(output: Output) -> Pipe:
    if isinstance(output, str | os.PathLike):
        raise UsageError("a live feed is written to a binary file object, not to a path")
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


def _deliver(context: Context, file: IncomingFile) -> Delivery:
    """Give a checked set its name, unpacking it first if it is a folder."""
    if not is_folder(next(file.pieces(), b""), file.set_id):
        return file.deliver()
    # The tar is unpacked beside a name that nothing has, so that no link there is followed.
    unused = os.path.join(file.folder, os.urandom(8).hex())
    output = FolderOutput(unused, Existing.COMPARE, untrusted=True)
    with closing(FolderTarget(file.set_id, output, context)) as target:
        for piece in file.pieces():
            target.write(target.position, memoryview(piece))
        restored = _publish_under_free_name(target, file)
    shortfall = None
    if restored.refused:
        member, reason = next(iter(restored.refused.items()))
        members = counted(len(restored.refused), "member")
        shortfall = f"{members} could not be written, such as {show(member)}: {reason}"
    return Delivery(restored.path, restored.already_there, shortfall)


def _publish_under_free_name(target: FolderTarget, file: IncomingFile) -> RestoredFolder:
    for name in file.names():
        path = os.path.join(file.folder, name)
        try:
            return target.publish(path=path)
        except OutputExistsError:
            continue
    raise AssertionError("the names do not end")
