"""What not every system has. A test that cannot do without says `@pytest.mark.needs("links")`."""

import ctypes
import os
import shlex
import shutil
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from fountain.storage import system

IS_WINDOWS = sys.platform == "win32"
_IS_LINUX = sys.platform == "linux" and hasattr(os, "O_TMPFILE")  # .ci/as-macos hides that
IS_WINE = IS_WINDOWS and hasattr(ctypes.cdll.ntdll, "wine_get_version")


def _can_make_links():
    with tempfile.TemporaryDirectory() as folder:
        try:
            system.make_link(b"nowhere", os.path.join(folder, "link"))
        except PermissionError:
            return False
    return True


HAS_LINKS = _can_make_links()

_NEEDS = {
    "links": (HAS_LINKS, "symbolic links cannot be made here"),
    "holes": (not IS_WINE, "Wine fills every hole"),
    "quick files": (not IS_WINE, "it takes minutes under Wine, where each call on a file is slow"),
    "modes": (not IS_WINDOWS, "Windows has no owners by number, and one bit for a mode"),
    "any name": (not IS_WINDOWS, "Windows does not allow these names, or takes them for one"),
    "special files": (not IS_WINDOWS, "Windows has no FIFOs, terminals or devices in folders"),
    "signals": (not IS_WINDOWS, "Windows cannot send these signals to a process"),
    "fork": (not IS_WINDOWS, "Windows has no fork, and no limits that a process can lower"),
    "bash": (not IS_WINDOWS, "it takes bash and the tools of Unix"),
    "mounts": (not IS_WINDOWS, "Windows has drive letters, and no empty mount points"),
    "open folders": (not IS_WINDOWS, "Windows reaches a folder only by its path"),
    "known writers": (IS_WINDOWS or _IS_LINUX, "this system does not tell who has a file open"),
    "Linux": (_IS_LINUX, "it uses Linux's own calls"),
    "Windows": (IS_WINDOWS, "it tests what only Windows does"),
}


def need(*features):
    """Skip the rest of a test unless the system has these."""
    for is_there, reason in map(_NEEDS.__getitem__, features):
        if not is_there:
            pytest.skip(reason)


def native(text):
    """Return a text with the system's separator in its paths."""
    return text.replace("/", os.sep)


def quoted(command):
    """Return a command with the quotes of the system's shell in place of `'`."""
    return command.replace("'", '"') if IS_WINDOWS else command


def words_of(command):
    """Return the words of a command that fountain has advised."""
    return shlex.split(command.replace("\\", "\\\\") if IS_WINDOWS else command)


def remove_tree(top):
    """As `shutil.rmtree`, which on Windows stops at a read-only file."""
    for path in Path(top).rglob("*") if IS_WINDOWS else ():
        if path.is_file():
            system.remove(str(path))
    shutil.rmtree(top)


def room_taken(path):
    """Return the bytes that a file takes on its medium."""
    with open(path, "rb") as file:
        return system.allocated(file.fileno())


def kept_time(time_ns):
    """Return the time that a file has once it is given this one."""
    return time_ns - time_ns % 100 if IS_WINDOWS else time_ns


def kept_mode(mode):
    """Return the permissions that `os.stat` shows for a file that was given these."""
    return mode if not IS_WINDOWS else 0o666 if mode & stat.S_IWUSR else 0o444
