"""Runs the command's entry point in a forked child, whose system calls can be made to fail.

That takes a tenth of the time of starting Python, so a test can try every moment of a run.
Windows cannot fork, and there it runs in the test's own process.
"""

import errno
import os
import signal
import stat
import sys
import tempfile
import warnings
from importlib import import_module
from subprocess import CompletedProcess

from fountain.storage import system
from support.command import IS_MEASURED, checked, enter_command, in_this_process
from support.systems import IS_WINDOWS, need

for _verb in ("encode", "decode", "verify", "repair", "extend", "info"):
    import_module(f"fountain.cli.{_verb}")
for _module in ("sets.repair", "trees.verify", "trees.listing", "trees.repair", "trees.decode"):
    import_module(f"fountain.{_module}")  # the verbs load these late, and each child would again

CHANGING_CALLS = ("writev", "fsync", "link", "rename", "replace", "unlink", "mkdir")
KILLED = -9
_ON_WINDOWS = {
    "open": "open",
    "preadv": "read_into",
    "pwrite": "write_some_at",
    "writev": "write_some",
    "link": "rename_new",
}


def run(*arguments, code=0, faults=(), input=b""):
    """As `support.command.fountain`. Each of `faults` is called in the child first."""
    words = list(map(str, arguments))
    return checked((in_this_process if IS_WINDOWS else _in_a_child)(words, input, faults), code)


def _in_a_child(words, input, faults):
    with (
        tempfile.TemporaryFile() as given,
        tempfile.TemporaryFile() as out,
        tempfile.TemporaryFile() as err,
    ):
        given.write(input)
        given.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # the test runner may have threads
            child = os.fork()
        if child == 0:
            status = 99
            try:
                # Coverage's own `_exit` would write the parent's megabyte of data once more.
                os._exit = sys.modules["posix"]._exit
                for number, file in enumerate((given, out, err)):
                    os.dup2(file.fileno(), number)
                status = enter_command(words, faults)
                if IS_MEASURED:
                    _save_coverage()
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        out.seek(0)
        err.seek(0)
        return CompletedProcess(words, status, out.read(), err.read())


def _save_coverage():
    import coverage

    coverage.Coverage.current().save()


def home_of(call):
    """Return the object and the attribute by which fountain makes a POSIX call on this system."""
    if call == "drop_cache":  # which no two systems do by the same call
        return system, call
    return (system, _ON_WINDOWS[call]) if IS_WINDOWS and call in _ON_WINDOWS else (os, call)


def around(names, wrapper):
    """A fault that sends these POSIX calls through `wrapper(name, call, *args)`."""

    def wrap(name, real):
        return lambda *args, **keywords: wrapper(name, lambda: real(*args, **keywords), *args)

    def install():
        for name in names:
            setattr(*home_of(name), wrap(name, getattr(*home_of(name))))

    return install


def kill():
    """End the command with the status `KILLED`. In this process, it can change nothing more."""
    if not IS_WINDOWS:
        signal.raise_signal(signal.SIGKILL)

    def end(*_):
        sys.exit(KILLED)

    around([*CHANGING_CALLS, "pwrite", "ftruncate", "rmdir"], end)()
    end()


def at_moment(moment, action):
    """Calls `action` at one moment: just before, or just after, a call that changes the disk."""
    left = [moment]

    def tick():
        left[0] -= 1
        if left[0] == -1:
            os.write(2, b"the moment came\n")
            action()

    def wrapper(name, call, *args):
        tick()
        result = call()
        tick()
        return result

    return around(CHANGING_CALLS, wrapper)


def failing_call(number, error=errno.ENOSPC):
    """Makes one call that needs room on the disk fail, and all that follow."""
    left = [number]

    def wrapper(name, call, *args):
        left[0] -= 1
        if left[0] < 0:
            os.write(2, b"the moment came\n" * (left[0] == -1))
            raise OSError(error, os.strerror(error))
        return call()

    return around(("writev", "fsync", "link", "mkdir"), wrapper)


def failing_close(after=0, error=errno.EIO):
    """As on NFS and FUSE: from the given one on, each written file fails at its first close."""
    left, reported = [after], set()

    def wrapper(name, call, fd):
        status = os.fstat(fd)
        written = stat.S_ISREG(status.st_mode) and _is_writable(fd)
        call()
        if written and status.st_ino not in reported:
            reported.add(status.st_ino)
            left[0] -= 1
            if left[0] < 0:
                raise OSError(error, os.strerror(error))

    return around(["close"], wrapper)


def _is_writable(fd):
    try:
        os.fsync(fd) if IS_WINDOWS else os.write(fd, b"")
    except OSError:
        return False
    return True


def bad_sectors(path, start, end, error=errno.EIO):
    """As on a disk: a read that starts in the region fails, and one that reaches it is short."""

    def install():
        real, status = system.read_into, os.stat(path)

        def read_into(fd, buffers, offset):
            count = real(fd, buffers, offset)
            if not os.path.samestat(os.fstat(fd), status) or offset >= end:
                return count
            if offset >= start:
                raise OSError(error, os.strerror(error))
            return min(count, start - offset)

        system.read_into = read_into

    return install


def limit(kind, value):
    """Lowers a limit such as "NOFILE"."""
    need("fork")
    import resource

    return lambda: resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (value, value))


def without_nameless_files():
    """As on NFS, FAT and macOS."""
    system.open_nameless = lambda folder, mode: None


def without_links():
    """As on FAT."""

    def refuse(*args, **keywords):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    without_nameless_files()
    os.link = refuse


def read_only():
    """Every attempt to change the disk fails, even for root."""

    def wrapper(name, call, *args):
        if name == "open" and not args[1] & (os.O_WRONLY | os.O_RDWR):
            return call()
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    around([*CHANGING_CALLS, "open", "utime"], wrapper)()
    os.access = lambda path, mode: not mode & os.W_OK
