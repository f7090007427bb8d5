"""The options of UDP sockets that differ between systems.

They are not methods of `System`, since only links should pay for importing `socket`.
"""

import errno
import socket
import struct
import sys
from contextlib import suppress

_IS_LINUX = sys.platform == "linux"
# Options that Python's socket module does not name.
_LINUX_MTU_DISCOVER, _LINUX_NEVER_DISCOVER, _LINUX_FORCE_BUFFER = 10, 0, 33
_MACOS_BOUND_IF, _MACOS_IPV6_BOUND_IF = 25, 125

BINDS_TO_GROUPS = sys.platform != "win32"
"""Whether a socket can be bound to a multicast address, and not only to one of its machine."""
JOINING_CHOOSES_INTERFACE = not _IS_LINUX
"""Whether a socket that joined a group on one interface hears nothing from the others."""


def allow_fragments(sock: socket.socket) -> None:
    """Let routers fragment what an IPv4 socket sends."""
    if _IS_LINUX:
        sock.setsockopt(socket.IPPROTO_IP, _LINUX_MTU_DISCOVER, _LINUX_NEVER_DISCOVER)


def enlarge_buffer(sock: socket.socket, size: int) -> int:
    """Ask for a receive buffer of `size` bytes, and return the size that the system allowed."""
    # Linux lowers a size that is too large, unless a privileged process forces it. Others refuse.
    attempts = [(_LINUX_FORCE_BUFFER, size)] if _IS_LINUX else []
    for option, value in [*attempts, *((socket.SO_RCVBUF, size >> step) for step in range(8))]:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, value)
            break
    allowed = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    return allowed // 2 if _IS_LINUX else allowed  # Linux counts its bookkeeping too


def ipv4_interface(index: int) -> bytes:
    """Return what names an interface after a group: as in `ip_mreqn`, or as RFC 1724 does."""
    has_mreqn = sys.platform.startswith(("linux", "freebsd", "openbsd"))
    return struct.pack("4xi" if has_mreqn else "!I", index)


def bind_to_interface(sock: socket.socket, name: str) -> None:
    """Make a socket use only one interface. Raises OSError where the system cannot."""
    if sys.platform == "linux":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    elif sys.platform == "darwin" and sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, _MACOS_IPV6_BOUND_IF, socket.if_nametoindex(name))
    elif sys.platform == "darwin":
        sock.setsockopt(socket.IPPROTO_IP, _MACOS_BOUND_IF, socket.if_nametoindex(name))
    else:
        raise OSError(errno.ENOPROTOOPT, "this system chooses an interface only for multicast")
