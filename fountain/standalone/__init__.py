"""Puts the standalone reader, `read_fountain.py`, beside stored data. It is never imported here."""

import os
import re
from contextlib import closing, suppress

from fountain.context import Context
from fountain.errors import OutputExistsError, StorageError
from fountain.storage.places import Folder, Place
from fountain.storage.sources import reading
from fountain.text import show

READER_NAME = "read-fountain.py"
_REVISION = re.compile(rb"^READ_FOUNTAIN_REVISION = ([0-9]{1,9})\r?$", re.MULTILINE)
_MOST_READ = 1 << 20


def put_reader(place: Place, context: Context) -> None:
    """Write the reader into a place. Of a file with its name, only an older reader is replaced."""
    program = _program()
    path = place.join(READER_NAME)
    try:
        source = place.source(READER_NAME)
    except FileNotFoundError:
        source = None
    except OSError:
        context.warn(f"{show(path)} is there and cannot be read; left as it is")
        return
    if source is not None:
        with reading(path):
            present = bytes(source.read(0, _MOST_READ))
        source.close()
        theirs, ours = _revision(present), _revision(program)
        if present == program or theirs > ours:
            return
        if theirs in (-1, ours):
            context.warn(f"{show(path)} is not this release's reader; delete it to get a new one")
            return
    place.prepare(context.sync)
    with place.create(READER_NAME, 0o755, context.sync, len(program)) as draft:
        draft.write([program])
        draft.finish()
        # Another job may have written the same reader meanwhile.
        with suppress(OutputExistsError):
            draft.commit(replace=source is not None)
    if context.sync:
        place.sync()


def renew_reader(folder: str, context: Context) -> None:
    """Replace an older reader in a folder, since it cannot read what this release writes."""
    place = Folder(folder or ".")
    try:
        with closing(place.source(READER_NAME)) as source:
            revision = _revision(bytes(source.read(0, _MOST_READ)))
    except OSError:
        return
    if 0 <= revision < _revision(_program()):
        try:
            put_reader(place, context)
        except StorageError as error:
            context.alert(f"{show(place.join(READER_NAME))} is too old, and stays: {error}")


def _program() -> bytes:
    with open(os.path.join(os.path.dirname(__file__), "read_fountain.py"), "rb") as file:
        return file.read()


def _revision(program: bytes) -> int:
    """Return a reader's revision, or -1 for any other file."""
    match = _REVISION.search(program)
    return int(match[1]) if match else -1
