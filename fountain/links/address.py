"""Addresses of the form udp://HOST:PORT, and the sockets for them."""

import errno
import ipaddress
import re
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from fountain.arguments import whole_number
from fountain.errors import StorageError, UsageError
from fountain.messages import Option
from fountain.text import reason, show

_FORM = re.compile(
    r"udp://@?(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:/\[\]@\s]+)):(?P<port>[0-9]{1,5})/?",
    re.IGNORECASE,
)
_MAX_PORT = 65535
_MAX_TTL = 255
_IPV4_HEADERS, _IPV6_HEADERS = 28, 48
_IS_LINUX = sys.platform == "linux"
# Options that Python's socket module does not name.
_LINUX_MTU_DISCOVER, _LINUX_NEVER_DISCOVER, _LINUX_FORCE_BUFFER = 10, 0, 33
_MACOS_BOUND_IF, _MACOS_IPV6_BOUND_IF = 25, 125


class Address(NamedTuple):
    """A host and a port, resolved. `text` is how the user wrote it."""

    text: str
    family: socket.AddressFamily
    sockaddr: tuple[Any, ...]

    @property
    def host(self) -> str:
        """The numeric address, without an IPv6 zone."""
        return str(self.sockaddr[0]).partition("%")[0]

    @property
    def port(self) -> int:
        return int(self.sockaddr[1])

    @property
    def zone(self) -> int:
        """The index of the interface that an IPv6 address names after `%`, or 0."""
        return int(self.sockaddr[3]) if self.is_ipv6 else 0

    @property
    def is_ipv6(self) -> bool:
        return self.family == socket.AF_INET6

    @property
    def is_multicast(self) -> bool:
        return ipaddress.ip_address(self.host).is_multicast

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    @property
    def is_wildcard(self) -> bool:
        return ipaddress.ip_address(self.host).is_unspecified

    @property
    def header_size(self) -> int:
        """The bytes that IP and UDP add to each datagram."""
        return _IPV6_HEADERS if self.is_ipv6 else _IPV4_HEADERS

    def hears(self, target: "Address") -> bool:
        """Return True if a socket that is bound here would plainly get what is sent there."""
        is_same_host = self.host == target.host or (self.is_wildcard and target.is_loopback)
        return self.port == target.port and is_same_host

    def with_port(self, port: int) -> str:
        """Return the address as text, with another port."""
        return f"udp://[{self.host}]:{port}" if self.is_ipv6 else f"udp://{self.host}:{port}"


def parse_address(text: str) -> Address:
    """Return the address that `text` names. Raises UsageError if it names none.

    A name with addresses of both kinds gives the IPv4 one, so that both ends agree.
    """
    match = _FORM.fullmatch(text.strip())
    if match is None:
        raise UsageError(
            "'{text}' is not an address; write it like udp://10.0.0.2:9000 or udp://[fd00::2]:9000",
            text=show(text),
        )
    host = match["ipv6"] or match["host"]
    port = int(match["port"])
    if port > _MAX_PORT:
        raise UsageError("a port is at most {most}, not {port}", most=_MAX_PORT, port=port)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, ValueError) as error:
        raise UsageError(
            "cannot find the host {host}: {reason}", host=show(host), reason=reason(error)
        ) from error
    family, _, _, _, sockaddr = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return Address(text, family, sockaddr)


def sending_socket(address: Address, interface: str | None, ttl: int | None) -> socket.socket:
    """Return a socket that is set up to send to the address.

    It is not connected, so an error that comes back from the network has no effect on it.
    """
    if address.port == 0 or address.is_wildcard:
        raise UsageError(
            "{address} can be listened on, but not sent to; give the receiver's host and port",
            address=show(address.text),
        )
    if ttl is not None:
        whole_number(ttl, "ttl", 0 if address.is_multicast else 1, _MAX_TTL)
    index = _interface_index(interface) or address.zone
    with _new_socket(address, "send to") as sock:
        if not address.is_ipv6:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if _IS_LINUX:
                # A router must fragment, since its plea for smaller datagrams may never get back.
                sock.setsockopt(socket.IPPROTO_IP, _LINUX_MTU_DISCOVER, _LINUX_NEVER_DISCOVER)
        if index and address.is_multicast and address.is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        elif index and address.is_multicast:
            choice = _ipv4_interface(index)
            request = choice if len(choice) == 4 else bytes(4) + choice
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        elif interface is not None:
            _bind_to_interface(sock, address, interface)
        if ttl is not None:
            sock.setsockopt(*_ttl_option(address), ttl)
    return sock


def listening_socket(address: Address, interface: str | None) -> socket.socket:
    """Return a socket that is bound to the address, and has joined it if it is a group."""
    index = _interface_index(interface) or address.zone
    host = address.host
    if address.is_multicast and sys.platform == "win32":
        host = ""  # Windows binds only to an address of its own
    with _new_socket(address, "listen on") as sock:
        if address.is_multicast:
            # Several receivers on one machine each get every datagram of a group.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Elsewhere, joining a group on an interface is enough.
        if interface is not None and (_IS_LINUX or not address.is_multicast):
            _bind_to_interface(sock, address, interface)
        sock.bind((host, address.port, 0, index) if address.is_ipv6 else (host, address.port))
        group = ipaddress.ip_address(address.host).packed
        if address.is_multicast and address.is_ipv6:
            request = group + struct.pack("I", index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        elif address.is_multicast:
            request = group + _ipv4_interface(index)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sock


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


def _ipv4_interface(index: int) -> bytes:
    """Return what names an interface after a group: as in `ip_mreqn`, or as RFC 1724 does."""
    has_mreqn = sys.platform.startswith(("linux", "freebsd", "openbsd"))
    return struct.pack("4xi" if has_mreqn else "!I", index)


def _bind_to_interface(sock: socket.socket, address: Address, name: str) -> None:
    if sys.platform == "linux":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    elif sys.platform == "darwin" and address.is_ipv6:
        sock.setsockopt(socket.IPPROTO_IPV6, _MACOS_IPV6_BOUND_IF, _interface_index(name))
    elif sys.platform == "darwin":
        sock.setsockopt(socket.IPPROTO_IP, _MACOS_BOUND_IF, _interface_index(name))
    else:
        raise OSError(errno.ENOPROTOOPT, "this system chooses an interface only for multicast")


@contextmanager
def _new_socket(address: Address, purpose: str) -> Iterator[socket.socket]:
    """Yield a socket to set up. If that fails, close it and name the address in the error."""
    sock = None
    try:
        sock = socket.socket(address.family, socket.SOCK_DGRAM)
        yield sock
    except OSError as error:
        if sock is not None:
            sock.close()
        raise network_error(address, purpose, error) from error


def network_error(address: Address, purpose: str, error: OSError) -> StorageError:
    """Return the error for a failed socket call, with advice where the cause is a usual one."""
    template = "cannot {purpose} {address}: {reason}"
    if address.is_multicast:
        template = "cannot {purpose} {address}: {reason}; multicast needs a route, or {interface}"
    return StorageError(
        template,
        purpose=purpose,
        address=show(address.text),
        reason=reason(error),
        interface=Option("interface"),
    )


def _ttl_option(address: Address) -> tuple[int, int]:
    if address.is_ipv6 and address.is_multicast:
        return socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS
    if address.is_ipv6:
        return socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS
    return socket.IPPROTO_IP, socket.IP_MULTICAST_TTL if address.is_multicast else socket.IP_TTL


def _interface_index(name: str | None) -> int:
    if name is None:
        return 0
    try:
        return socket.if_nametoindex(name)
    except (OSError, ValueError):
        raise UsageError(
            "there is no network interface '{name}'; this machine has {names}",
            name=show(name),
            names=", ".join(show(known) for _, known in socket.if_nameindex()),
        ) from None
