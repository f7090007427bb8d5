"""Asks a file system which names it takes for one, as where case or Unicode form is ignored."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from fountain.storage.drafts import draft_name
from fountain.storage.names import refusal


def first_spellings(folder: str, names: Iterable[bytes]) -> dict[bytes, bytes]:
    """Return, for each name that could be tried, the first that is the same file in a folder.

    The names are created in a hidden subfolder, which is then removed. If the folder does not
    exist yet, the nearest one above it stands in.
    """
    folder = os.path.realpath(folder)
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    probe = os.fsencode(os.path.join(folder, draft_name()))
    first: dict[bytes, bytes] = {}
    with suppress(OSError), ExitStack() as cleanup:
        os.mkdir(probe, 0o700)
        cleanup.callback(os.rmdir, probe)
        for name in names:
            if name not in first and not refusal(name):
                with suppress(OSError):
                    first[name] = _create(os.path.join(probe, name), name, cleanup)
    return first


def _create(path: bytes, name: bytes, cleanup: ExitStack) -> bytes:
    """Write a name into a new file, or return the name in the file that is already there."""
    try:
        with open(path, "xb") as file:
            cleanup.callback(os.unlink, path)
            file.write(name)
        return name
    except FileExistsError:
        with open(path, "rb") as existing:
            return existing.read() or name
