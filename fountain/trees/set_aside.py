"""Keeps a file that is about to be replaced, under a name like NAME.damaged."""

import itertools
import os
import re
from collections.abc import Callable
from contextlib import suppress

from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.storage.names import fit_name

_KEPT_NAME = re.compile(rb"\.damaged(\.\d+)?\Z")


def is_kept_name(name: bytes) -> bool:
    """Return True for a name like those under which a repair keeps old files."""
    return _KEPT_NAME.search(name) is not None


def keep_aside(
    path: str,
    reserved: Callable[[bytes], bool] = lambda name: False,
    *,
    stay: bool,
    word: str = "damaged",
    source: str | None = None,
) -> tuple[str, bool]:
    """Rename to NAME.WORD, or NAME.WORD.1 and up. Return that name, and whether the old one stays.

    With `stay`, a file keeps its old name too where hard links work, so that it can be replaced in
    one step. Names for which `reserved` returns True are not used. `source` is where the file is,
    if it is not at `path`.
    """
    folder, stem = os.path.split(path)
    source = source or path
    numbers = itertools.count()
    while True:
        number = next(numbers)
        name = fit_name(stem, f".{word}.{number}" if number else f".{word}")
        if reserved(os.fsencode(name)):
            continue
        kept = os.path.join(folder, name)
        with writing(path), suppress(FileExistsError):
            stays = stay and _try_link(source, kept)
            if not stays:
                system.rename_new(source, kept)
            return name, stays


def _try_link(path: str, other: str) -> bool:
    """Return False if the file cannot have a second name. Raise if that name is taken."""
    try:
        system.link(path, other)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True
