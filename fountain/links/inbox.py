"""The folder that received sets go to: which name each gets there, and what it may replace."""

import os
import re
import stat
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import count, islice
from typing import NamedTuple, TypeVar

from fountain.context import Context
from fountain.errors import OutputExistsError, StorageError
from fountain.folders.detecting import is_folder
from fountain.format.status import Status
from fountain.links.incoming import IncomingFile
from fountain.storage import system
from fountain.storage.drafts import DRAFT_SUFFIX, draft_name
from fountain.storage.names import fit_name, refusal, unicode_key
from fountain.text import as_text, counted, show

Value = TypeVar("Value")

_LONGEST_EXTENSION = 16
_REMEMBERED_NAMES = 4096
_NUMBERED = re.compile(r"(.+)\.([1-9][0-9]{0,17})(\.[^.]*)?", re.DOTALL)


class Delivery(NamedTuple):
    """Where a set went. It has no path if a later version of it had come first."""

    path: str | None
    already_there: bool = False
    shortfall: str | None = None
    """What is missing there, if not all of a folder could be written."""


class _Listing(NamedTuple):
    """The highest version of the names in a folder: when it was listed, and given since."""

    found: dict[str, int]
    given: dict[str, int]


class Inbox:
    """Gives checked sets their names. One thread at a time may use it.

    The versions of `a.txt` are `a.txt`, `a.1.txt`, `a.2.txt` and so on. With `replace`, each takes
    the place of the one before. A file that its sender removes is the only copy, and may be one
    part of a whole: it is never dropped, and what gives way to it takes the next number.
    """

    def __init__(self, folder: str, replace: bool, context: Context) -> None:
        self.folder = folder
        self._replace = replace
        self._context = context
        self._listings: OrderedDict[str, _Listing] = OrderedDict()
        self._origins: OrderedDict[str, tuple[int | None, int, int]] = OrderedDict()
        """The sender, the id and the time of the set that last took the place of another."""

    def deliver(self, file: IncomingFile, origin: Status | None) -> Delivery:
        """Put a set in its place, unpacking it first if it is a folder.

        `origin` is the latest status of its sender. Without one, the sender may be removing.
        """
        assert file.record is not None
        name = file.record.label.name
        path = self._make_room(name, f"{file.set_id:016x}")
        # What has a name that had to be changed is no version of what is there.
        parts = as_text(name).split("/")
        replace = self._replace and path == os.path.join(self.folder, *parts)
        replace = replace and not _is_there_in_another_case(self.folder, parts)
        is_only_copy = origin is None or origin.removing
        if replace and self._is_outdated(path, origin.sender if origin else None, file):
            if not is_only_copy:
                return Delivery(None)
            replace = False
        if is_folder(next(file.pieces(), b""), file.set_id):
            return self._deliver_folder(file, path, replace)
        return self._deliver_file(file, path, replace, is_only_copy)

    def _make_room(self, name: bytes, fallback: str) -> str:
        """Return the path for a name, with its folders made. None leads out, or through a link."""
        os.makedirs(self.folder, exist_ok=True)  # a consumer may have moved it away
        parts = name.replace(b"\0", b"_").split(b"/")
        if not any(map(refusal, parts)):
            parent = self.folder
            for part in map(_storable, parts[:-1]):
                if not self._enter(parent, part):
                    break
                parent = os.path.join(parent, part)
            else:
                return os.path.join(parent, _storable(parts[-1]))
        flat = b"_".join(parts)
        return os.path.join(self.folder, fallback if refusal(flat) else _storable(flat))

    def _enter(self, parent: str, name: str) -> bool:
        """Return True if a name is a real folder, or has been made one."""
        path = os.path.join(parent, name)
        if not os.path.lexists(path):
            try:
                os.mkdir(path)
            except OSError:
                return False
            self._sync(path)
        return _kind(path) == stat.S_IFDIR

    def _sync(self, path: str) -> None:
        if self._context.sync:
            system.sync_folder(os.path.dirname(path))

    def _is_outdated(self, path: str, sender: int | None, file: IncomingFile) -> bool:
        """Return True if the name has had a version that was sent later, and is no older."""
        assert file.record is not None
        time = file.record.label.mtime_ns or 0
        last_sender, last_id, last_time = self._origins.get(path, (None, 0, 0))
        if (
            sender is not None
            and sender == last_sender
            and file.set_id < last_id
            and time <= last_time
        ):
            return True
        _remember(self._origins, path, (sender, file.set_id, time))
        return False

    # Versions

    def _place(self, path: str, take: Callable[[str], Delivery | None]) -> Delivery:
        """Offer the name of the last version and then those after it, until one is taken."""
        parent, name = os.path.split(path)
        for number in count(self._last_version(parent, name)):
            is_last = not os.path.lexists(_version(path, number + 1))
            if (is_last or not os.path.lexists(_version(path, number))) and (
                delivery := take(_version(path, number))
            ):
                if number and parent in self._listings:
                    self._listings[parent].given[name] = number
                return delivery
        raise AssertionError("the names do not end")

    def _last_version(self, parent: str, name: str) -> int:
        """Return the highest number that a name has. A folder is listed as seldom as can be."""
        path, listing = os.path.join(parent, name), self._listings.get(parent)
        if not (listing and name in listing.given) and not os.path.lexists(path):
            return 0  # whatever looks like a version of it is another file
        if listing and len(listing.given) < len(listing.found) + _REMEMBERED_NAMES:
            number = listing.given.get(name) or listing.found.get(name, 0)
            if os.path.lexists(_version(path, number)):  # or else a consumer has taken it
                return number
        found = dict(sorted(_numbered_names(parent)))
        given = (
            {other: found[other] for other in listing.given if other in found} if listing else {}
        )
        _remember(self._listings, parent, _Listing(found, given))
        return found.get(name, 0)

    # Files and folders

    def _deliver_file(
        self, file: IncomingFile, path: str, replace: bool, is_only_copy: bool
    ) -> Delivery:
        draft, record = file.draft, file.record
        assert draft is not None and record is not None
        with draft.descriptor() as fd:
            allowed = system.status(fd).st_mode  # what the umask left of the sender's mode
        draft.finish(record.label.mode & allowed, record.label.mtime_ns)

        def commit(name: str, replace: bool) -> Delivery:
            draft.path = name
            draft.commit(replace=replace)
            self._sync(name)
            return Delivery(name)

        def take(name: str) -> Delivery | None:
            if os.path.lexists(name):
                is_there = _is_identical(file, name, in_time=is_only_copy)
                return Delivery(name, already_there=True) if is_there else None
            try:
                return commit(name, replace=False)
            except OutputExistsError:
                return None
            except StorageError:  # such as a name that FAT cannot hold
                return commit(os.path.join(self.folder, f"{file.set_id:016x}"), replace=False)

        if not replace or _kind(path) != stat.S_IFREG:
            return self._place(path, take)
        if not is_only_copy:
            return commit(path, replace=True)
        delivery = take(path) or self._place(path, take)
        if delivery.path is None or delivery.path == path or delivery.already_there:
            return delivery
        _exchange(delivery.path, path)
        self._sync(path)
        return Delivery(path)

    def _deliver_folder(self, file: IncomingFile, path: str, replace: bool) -> Delivery:
        from fountain.folders.merge import Existing  # start-up time
        from fountain.folders.output import FolderOutput
        from fountain.folders.restoring import FolderTarget

        def take(name: str) -> Delivery | None:
            try:
                restored = target.publish(path=name)
            except OutputExistsError:
                return None
            shortfall = None
            for member, why in islice(restored.refused.items(), 1):
                members = counted(len(restored.refused), "member")
                shortfall = f"{members} could not be written, such as {show(member)}: {why}"
            return Delivery(restored.path, restored.already_there, shortfall)

        # The tar is unpacked beside a name that nothing has, so that no link there is followed.
        unused = os.path.join(os.path.dirname(path), draft_name())
        output = FolderOutput(unused, Existing.COMPARE, untrusted=True)
        with closing(FolderTarget(file.set_id, output, self._context)) as target:
            for piece in file.pieces():
                target.write(target.position, memoryview(piece))
            if not replace or _kind(path) != stat.S_IFDIR:
                return self._place(path, take)
            delivery = take(unused)
        assert delivery is not None
        try:
            if delivery.shortfall is not None:  # a whole version does not give way to a part
                return Delivery(None, shortfall=delivery.shortfall)
            _exchange(unused, path)
            self._sync(path)
            return Delivery(path)
        finally:
            if os.path.lexists(path) and os.path.lexists(unused):
                _remove_tree(unused)


def _is_there_in_another_case(folder: str, parts: list[str]) -> bool:
    """Return True if a file system that ignores case takes a path for one of another spelling.

    A folder is listed only if it ignores case and has the name.
    """
    for part in parts:
        spellings = {os.path.join(folder, each) for each in (part, part.swapcase())}
        may_be_folded = len(spellings) > 1 and all(map(os.path.lexists, spellings))
        if may_be_folded and unicode_key(part) not in map(unicode_key, os.listdir(folder)):
            return True
        folder = os.path.join(folder, part)
    return False


def _exchange(first: str, second: str) -> None:
    """Swap two names: at once where the system can, and elsewhere with a moment between."""
    if not system.exchange(first, second):
        aside = os.path.join(os.path.dirname(second), draft_name())
        system.rename_new(second, aside)
        try:
            system.rename_new(first, second)
        except OSError:
            system.rename_new(aside, second)
            raise
        system.rename_new(aside, first)


def _remove_tree(path: str) -> None:
    from fountain.storage.cursor import empty_folder  # start-up time

    with suppress(OSError):
        system.set_mode(path, stat.S_IRWXU)
        empty_folder(path)
        os.rmdir(path)


def _storable(stored: bytes) -> str:
    name = as_text(stored)
    return fit_name(name + "_" if name.endswith(DRAFT_SUFFIX) else name)


def _kind(path: str) -> int | None:
    """Return the type of what has a name, without following a link."""
    try:
        return stat.S_IFMT(system.status(path, follow=False).st_mode)
    except OSError:
        return None


def _version(path: str, number: int) -> str:
    if not number:
        return path
    parent, name = os.path.split(path)
    stem, extension = os.path.splitext(name)
    if len(extension) > _LONGEST_EXTENSION:
        stem, extension = name, ""
    return os.path.join(parent, fit_name(stem, f".{number}{extension}"))


def _numbered_names(folder: str) -> Iterator[tuple[str, int]]:
    """Yield the name and the number of each version in a folder but the first ones."""
    for name in os.listdir(folder):
        if match := _NUMBERED.fullmatch(name):
            yield match[1] + (match[3] or ""), int(match[2])


def _remember(recent: "OrderedDict[str, Value]", key: str, value: Value) -> None:
    recent[key] = value
    recent.move_to_end(key)
    if len(recent) > _REMEMBERED_NAMES:
        recent.popitem(last=False)


def _is_identical(file: IncomingFile, path: str, in_time: bool) -> bool:
    """Return True if a path is an ordinary file with the same bytes and, if asked, time."""
    assert file.record is not None
    try:
        if _kind(path) != stat.S_IFREG or os.path.getsize(path) != file.record.end:
            return False
        if in_time and system.status(path).st_mtime_ns != file.record.label.mtime_ns:
            return False
        with open(path, "rb") as there:
            return all(there.read(len(piece)) == piece for piece in file.pieces())
    except OSError:
        return False
