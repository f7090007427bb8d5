"""Runs the command's entry point in a forked child, whose system calls can be made to fail.

That takes a tenth of the time of starting Python, so a test can try every moment of a run.
"""

import errno
import fcntl
import os
import resource
import stat
import sys
import tempfile
import traceback
import warnings
from importlib import import_module
from subprocess import CompletedProcess

from fountain.cli import main
from fountain.storage import system
from support.command import Finished

for _verb in ("encode", "decode", "verify", "repair", "extend", "info"):
    import_module(f"fountain.cli.{_verb}")
for _module in ("sets.repair", "trees.verify", "trees.listing", "trees.repair", "trees.decode"):
    import_module(f"fountain.{_module}")  # the verbs load these late, and each child would again

CHANGING_CALLS = ("writev", "fsync", "link", "rename", "replace", "unlink", "mkdir")


def run(*arguments, code=0, faults=(), input=b""):
    """As `support.command.fountain`. Each of `faults` is called in the child first."""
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
            _become_the_command(arguments, faults, (given, out, err))
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        out.seek(0)
        err.seek(0)
        done = Finished(CompletedProcess(arguments, status, out.read(), err.read()))
    assert "Traceback" not in done.err and "internal error" not in done.err, done.err
    assert code is None or done.code == code, f"exit {done.code}, not {code}: {done.err}"
    return done


def _become_the_command(arguments, faults, files):
    status = 99
    try:
        for number, file in enumerate(files):
            os.dup2(file.fileno(), number)
        for fault in faults:
            fault()
        with open(1, "w", 1, closefd=False) as out, open(2, "w", 1, closefd=False) as err:
            sys.stdout, sys.stderr = out, err
            sys.argv = ["fountain", *map(str, arguments)]
            main.main()
    except SystemExit as done:
        status = done.code
    except BaseException:
        os.write(2, traceback.format_exc().encode())
    finally:
        os._exit(status)


def around(names, wrapper):
    """A fault that sends calls of these `os` functions through `wrapper(name, call, *args)`."""

    def wrap(name, real):
        return lambda *args, **keywords: wrapper(name, lambda: real(*args, **keywords), *args)

    def install():
        for name in names:
            setattr(os, name, wrap(name, getattr(os, name)))

    return install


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
        written = fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY
        call()
        if written and stat.S_ISREG(status.st_mode) and status.st_ino not in reported:
            reported.add(status.st_ino)
            left[0] -= 1
            if left[0] < 0:
                raise OSError(error, os.strerror(error))

    return around(["close"], wrapper)


def bad_sectors(path, start, end, error=errno.EIO):
    """As on a disk: a read that starts in the region fails, and one that reaches it is short."""

    def install():
        real, status = os.preadv, os.stat(path)

        def preadv(fd, buffers, offset):
            count = real(fd, buffers, offset)
            if not os.path.samestat(os.fstat(fd), status) or offset >= end:
                return count
            if offset >= start:
                raise OSError(error, os.strerror(error))
            return min(count, start - offset)

        os.preadv = preadv

    return install


def limit(kind, value):
    return lambda: resource.setrlimit(kind, (value, value))


def without_nameless_files():
    """As on NFS, FAT and macOS."""
    system.open_nameless = lambda folder, mode: None


def without_links():
    """As on FAT."""

    def refuse(*args):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    without_nameless_files()
    around(["link"], refuse)()


def read_only():
    """Every attempt to change the disk fails, even for root."""

    def wrapper(name, call, *args):
        if name == "open" and not args[1] & (os.O_WRONLY | os.O_RDWR):
            return call()
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    around([*CHANGING_CALLS, "open", "utime"], wrapper)()
    os.access = lambda path, mode: not mode & os.W_OK
