"""send: put files, folders or a live feed on a one-way link."""

import os
import stat
import threading
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import PurePath
from typing import IO, TYPE_CHECKING, Any

import xxhash

from fountain.arguments import PathArg, check_binary_file, path_of, refuse, wrong_type
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.jobs.verb import collected
from fountain.links.address import Address, parse_address
from fountain.links.authentication import KeySource, load_key
from fountain.links.endpoints import Endpoint, is_address, key_name, link_name, refuse_loop, resolve
from fountain.links.feed_sender import DatagramMessages, FeedSender, LineMessages
from fountain.links.file_sender import FileSender, Outgoing
from fountain.links.inputs import DatagramInput
from fountain.links.ledger import Ledger, ledger_folder
from fountain.links.outputs import open_output
from fountain.links.reports import Sent, Stats, noting_alerts
from fountain.links.send_options import SendOptions
from fountain.links.transmitter import DEFAULT_RATE, Transmitter
from fountain.links.watcher import Watcher, version_of, walk
from fountain.messages import Message, Option
from fountain.sets.writing.options import checked_name
from fountain.storage import system
from fountain.storage.inputs import Input, open_input, own_name
from fountain.storage.pipes import Pipe
from fountain.storage.places import is_url
from fountain.storage.sources import reading
from fountain.text import show

if TYPE_CHECKING:
    from fountain.storage.exclusions import Selection

Source = PathArg | IO[bytes] | Pipe | DatagramInput
_Origin = str | IO[bytes] | Pipe

_REMEMBERED_FILES = 1 << 16


def send_each(
    address: Endpoint,
    sources: Source | Iterable[Source] = (),
    *,
    watch: PathArg | None = None,
    remove: bool = False,
    rate: float | None = None,
    redundancy: float | None = None,
    loss: float | None = None,
    burst: int | None = None,
    packet_size: int | None = None,
    repeat: int | None = None,
    endless: bool = False,
    live: bool = False,
    delay: float | None = None,
    key: KeySource | None = None,
    name: str | None = None,
    exclude: str | Sequence[str] | None = None,
    keep_going: bool = False,
    interface: str | None = None,
    ttl: int | None = None,
    stats: Stats | None = None,
    stop: threading.Event | None = None,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Generator[Sent | FountainError, None, None]:
    """Send each file, folder or binary file object as a set, and return when all have left.

    `address` is `udp://HOST:PORT` or a binary file object. Nothing is sent unless every source
    exists. `name` is the one source's name at the receiver. Of a folder, what matches `exclude` is
    left out, and with `keep_going` what cannot be read. Each file is sent `repeat` times, or with
    `endless` for ever.

    In place of sources, `watch` is a folder whose files are sent as they come, and with `remove`
    deleted. With `live`, the lines of the one source are sent as they come, and a source such as
    `udp://HOST:PORT` is listened on for datagrams. Their repair follows within `delay` seconds. All
    three return when the event `stop` is set.

    `rate` is in bytes a second. The repair is `redundancy` percent, or suits a `loss` from 0 to 1,
    in runs of `burst` packets. A datagram has at most `packet_size` bytes, leaves through
    `interface`, reaches `ttl` routers, and is signed with `key`, a path or bytes. `stats` is kept
    up to date.
    """
    context = Context(progress=progress, warn=warn)
    stats, stop = stats or Stats(), stop or threading.Event()
    context.warn = noting_alerts(context.warn, stats)
    target = resolve(address, interface=interface, ttl=ttl)
    origins, listened = _origins(sources)
    if rate is None and isinstance(target, Address) and listened is None:
        rate = DEFAULT_RATE
    live = live or listened is not None
    options = SendOptions(
        rate, redundancy, loss, burst, packet_size, endless, live, delay, load_key(key), repeat
    )
    selection = _selection(exclude)
    if watch is not None:
        watch = path_of(watch, "watch")
        refuse("a watched folder", sources=bool(origins), live=live, endless=endless, name=name)
        with reading(watch):
            os.listdir(watch)
    else:
        refuse("anything but a watched folder", remove=remove)
        _check(origins, listened, name, options)
    if live:
        refuse("a live feed", name=name, exclude=exclude, keep_going=keep_going)
    if key is not None and not isinstance(key, bytes):
        _refuse_to_send("the key", os.fspath(key), [watch, *origins], selection)
    _refuse_to_send("the link's own state", ledger_folder(), [watch], selection)
    link = link_name(target, interface, options.key)
    purpose = link and ["feeds" if live else "files", link, watch and os.path.realpath(watch)]

    with ExitStack() as stack:
        if isinstance(listened, Address):
            listened = stack.enter_context(closing(DatagramInput(listened, None, stats, context)))
        refuse_loop(listened and listened.listened, target)
        ledger = stack.enter_context(closing(Ledger(purpose, context, is_only=watch is not None)))
        stays_up = live or endless or watch is not None
        output = open_output(target, interface, ttl, context.alert if stays_up else None)
        transmitter = stack.enter_context(Transmitter(output, options.rate, options.key, stats))
        if listened is not None:
            yield FeedSender(options, transmitter, ledger).run(DatagramMessages(listened), stop)
        elif live:
            pipe = stack.enter_context(open_input(origins[0], None)).pipe
            lines = LineMessages(pipe, options.first_status(0).delay)
            yield FeedSender(options, transmitter, ledger).run(lines, stop)
        else:
            sender = FileSender(options, transmitter, ledger, context)
            if watch is None:
                ledger.forget(below=sender.status.sets - _REMEMBERED_FILES)
                yield from sender.send(list(_files(origins, name, selection, keep_going, context)))
            else:
                ledger.change_key(key_name(options.key))
                watcher = Watcher(watch, selection, remove, sender, transmitter, ledger, context)
                yield from watcher.run(stop)
            sender.end()
            transmitter.confirm()


send = collected(send_each)


def _origins(sources: object) -> tuple[list[_Origin], Address | DatagramInput | None]:
    """Return the inputs, and apart from them where datagrams come in."""
    is_one = isinstance(sources, str | bytes) or hasattr(sources, "read")
    origins: list[_Origin] = []
    listened = None
    items: Iterable[Any] = sources if isinstance(sources, Iterable) and not is_one else [sources]
    for item in items:
        if isinstance(item, DatagramInput) or is_address(item):
            if listened is not None:
                raise UsageError("a sender listens on one address")
            listened = item if isinstance(item, DatagramInput) else parse_address(item)
        elif isinstance(item, str | os.PathLike):
            origins.append(path_of(item, "sources"))
        else:
            if not isinstance(item, Pipe):
                check_binary_file(item, "sources")
            origins.append(item)
    return origins, listened


def _selection(exclude: str | Sequence[str] | None) -> "Selection | None":
    if exclude is None:
        return None
    from fountain.format.repair_file.manifest import Rules  # start-up time
    from fountain.storage.exclusions import Selection, exclusion_patterns

    if not isinstance(exclude, Iterable):
        raise wrong_type("exclude", "patterns", type(exclude).__name__)
    return Selection(Rules(exclusion_patterns(exclude)))


def _check(
    origins: Sequence[_Origin], listened: object, name: str | None, options: SendOptions
) -> None:
    if not origins and listened is None:
        raise UsageError("there is nothing to send; give a file, or {watch}", watch=Option("watch"))
    if len(origins) + (listened is not None) > 1:
        refuse("several inputs", live=options.live, name=name)
    if name is not None:
        checked_name(name)
    for origin in origins:
        can_be_read_again = isinstance(origin, str)
        if isinstance(origin, str) and not is_url(origin):
            with reading(origin):
                mode = system.status(origin).st_mode
            can_be_read_again = stat.S_ISREG(mode) or stat.S_ISDIR(mode)
        if (options.endless or (options.repeat or 1) > 1) and not can_be_read_again:
            raise UsageError(
                "{option} reads each input again for every round, which {what} does not allow",
                option=Option("endless", True) if options.endless else Option("repeat"),
                what=show(origin) if isinstance(origin, str) else "a pipe or an open file",
            )


def _refuse_to_send(
    what: str, path: str, origins: Iterable[object], selection: "Selection | None"
) -> None:
    """Raise UsageError if a path is one of the inputs, or would be taken from one."""
    own = PurePath(os.path.realpath(path))
    for origin in origins:
        if isinstance(origin, str) and own.is_relative_to(top := os.path.realpath(origin)):
            inner = own.relative_to(top)
            if selection is None or all(
                selection.takes(step.as_posix(), step != inner or os.path.isdir(own))
                for step in (inner, *inner.parents)[:-1]
            ):
                raise UsageError(
                    "{path} is {what}, and would be sent for anyone to read; "
                    "keep it elsewhere, or give {option}",
                    path=show(path),
                    what=what,
                    option=Option("exclude"),
                )


def _files(
    origins: Sequence[_Origin],
    name: str | None,
    selection: "Selection | None",
    keep_going: bool,
    context: Context,
) -> Iterator[Outgoing]:
    """Yield the inputs, and warn if the receiver will not be able to tell two of them apart."""
    names: Counter[str | None] = Counter()
    for origin in origins:
        if isinstance(origin, str) and os.path.isdir(origin):
            from fountain.folders.packing import (  # start-up time
                FolderInput,
                PackOptions,
                folder_name,
            )

            own: str | None = name or folder_name(origin)
            packing, once = PackOptions(selection, keep_going), Context(warn=context.warn_once)
            opener = partial(FolderInput, origin, own or "", options=packing, context=once)
            yield Outgoing(os.fsencode(own or ""), _version(origin, selection), opener)
        else:
            own = name or own_name(origin)
            yield Outgoing(
                os.fsencode(own or ""), _version(origin, None), partial(_open, origin, own)
            )
        names[own] += 1
    if shared := [own for own, count in names.items() if own and count > 1]:
        context.alert(
            Message(
                "several inputs are named {name}, and arrive as versions of one file; "
                "to keep their paths, send the folder that holds them",
                name=show(shared[0]),
            )
        )


def _open(origin: _Origin, name: str | None, set_id: int) -> Input:
    return open_input(origin, name)


def _version(origin: _Origin, selection: "Selection | None") -> bytes | None:
    """Return a value that changes whenever a local file or folder does. Nothing else has one."""
    if not isinstance(origin, str) or is_url(origin):
        return None
    with reading(origin):
        status = system.status(origin)
    if not stat.S_ISDIR(status.st_mode):
        return version_of(status) if stat.S_ISREG(status.st_mode) else None
    hasher = xxhash.xxh3_128(version_of(status))
    for path, member in walk(origin, selection, []):
        hasher.update(os.fsencode(path) + version_of(member))
    return hasher.digest()
