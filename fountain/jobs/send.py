"""send: put files, folders or a live feed on a one-way link."""

import os
import stat
from collections.abc import Generator, Iterable, Sequence
from functools import partial
from typing import IO, Any

from fountain.arguments import refuse
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.format.status import MAX_SETS
from fountain.jobs.verb import collected
from fountain.links.authentication import KeySource, load_key
from fountain.links.endpoints import Endpoint, resolve
from fountain.links.file_sender import FileSender
from fountain.links.live_sender import send_live
from fountain.links.outputs import open_output
from fountain.links.reports import Sent
from fountain.links.send_options import SendOptions
from fountain.links.transmitter import DEFAULT_RATE, Transmitter
from fountain.messages import Option
from fountain.sets.writing.options import checked_name
from fountain.storage.inputs import Input, open_input, own_name
from fountain.storage.pipes import Pipe
from fountain.storage.places import is_url
from fountain.storage.sources import reading
from fountain.text import show

Source = str | os.PathLike[str] | IO[bytes] | Pipe


def send_each(
    address: Endpoint,
    sources: Source | Iterable[Source],
    *,
    rate: float | None = None,
    redundancy: float | None = None,
    loss: float | None = None,
    burst: int | None = None,
    packet_size: int | None = None,
    endless: bool = False,
    live: bool = False,
    delay: float | None = None,
    key: KeySource | None = None,
    name: str | None = None,
    interface: str | None = None,
    ttl: int | None = None,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Generator[Sent | FountainError, None, None]:
    """Send each file, folder or binary file object as a set, and return when all have left.

    `address` is `udp://HOST:PORT` or a binary file object, and `rate` is in bytes a second. With
    `live`, the one source is sent as its bytes come. With `endless`, this never returns. Nothing
    is sent unless every source exists.
    """
    context = Context(progress=progress, warn=warn)
    target = resolve(address, interface=interface, ttl=ttl)
    if rate is None and not isinstance(target, Pipe):
        rate = DEFAULT_RATE
    options = SendOptions(
        rate, redundancy, loss, burst, packet_size, endless, live, delay, load_key(key)
    )
    origins = _origins(sources)
    _check(origins, name, options)
    outlasts_outages = options.live or options.endless
    output = open_output(target, interface, ttl, context.warn if outlasts_outages else None)
    with Transmitter(output, options.rate, options.key) as transmitter:
        if options.live:
            with open_input(origins[0], None) as feed:
                yield send_live(feed.pipe, options, transmitter)
        else:
            openers = [partial(_open, origin, name, context) for origin in origins]
            yield from FileSender(openers, options, transmitter, context).run()


send = collected(send_each)


def _origins(sources: Source | Iterable[Source]) -> list[str | Pipe | IO[bytes]]:
    is_one = isinstance(sources, str | bytes | os.PathLike | Pipe) or hasattr(sources, "read")
    listed: Iterable[Any] = [sources] if is_one else sources  # type: ignore[assignment]
    return [os.fspath(item) if isinstance(item, os.PathLike) else item for item in listed]


def _check(origins: Sequence[object], name: str | None, options: SendOptions) -> None:
    if not 1 <= len(origins) <= MAX_SETS:
        raise UsageError(
            "give 1 to {most:,} files to send; a folder counts as one, whatever it holds",
            most=MAX_SETS,
        )
    if options.live:
        refuse("a live feed", name=name)
    if len(origins) > 1:
        refuse("several inputs", live=options.live, name=name)
    if name is not None:
        checked_name(name)
    for origin in origins:
        can_be_read_again = isinstance(origin, str)
        if isinstance(origin, str) and not is_url(origin):
            with reading(origin):
                mode = os.stat(origin).st_mode
            can_be_read_again = stat.S_ISREG(mode) or stat.S_ISDIR(mode)
        if options.endless and not can_be_read_again:
            raise UsageError(
                "{option} reads each input again for every round, which {what} does not allow",
                option=Option("endless", True),
                what=show(origin) if isinstance(origin, str) else "a pipe or an open file",
            )


def _open(origin: str | Pipe | IO[bytes], name: str | None, context: Context, set_id: int) -> Input:
    if isinstance(origin, str) and os.path.isdir(origin):
        from fountain.folders.packing import FolderInput, PackOptions, folder_name  # start-up time

        once = Context(warn=context.warn_once)
        return FolderInput(origin, name or folder_name(origin), set_id, PackOptions(), once)
    return open_input(origin, name or own_name(origin))
