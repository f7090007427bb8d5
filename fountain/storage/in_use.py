"""Tells whether some program has a file open for writing."""

import os
import signal
import sys


def is_open_for_writing(path: str) -> bool | None:
    """Return the answer, or None where there is none.

    Linux grants a read lease only if there is no writer, and only to the file's owner or a process
    with CAP_LEASE. NFS and SMB may refuse it when there is no writer, which errs to safety.
    """
    if sys.platform != "linux":
        return None
    import fcntl

    try:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    except OSError:
        return None
    try:
        # A writer that comes meanwhile is announced by a signal, and SIGIO would be fatal.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    finally:
        os.close(fd)
    return False
