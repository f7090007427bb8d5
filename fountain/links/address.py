"""Addresses of the form udp://HOST:PORT, and the sockets for them."""

import ipaddress
import re
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from fountain.arguments import whole_number
from fountain.errors import StorageError, UsageError
from fountain.messages import Option
from fountain.storage.platforms import sockets
from fountain.text import reason, show

_FORM = re.compile(
    r"udp://@?(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:/\[\]@\s]+)):(?P<port>[0-9]{1,5})/?",
    re.IGNORECASE,
)
_MAX_PORT = 65535
_MAX_TTL = 255
_IPV4_HEADERS, _IPV6_HEADERS = 28, 48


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
            sockets.allow_fragments(sock)  # a router's plea for smaller ones may never get back
        if index and address.is_multicast and address.is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        elif index and address.is_multicast:
            choice = sockets.ipv4_interface(index)
            request = choice if len(choice) == 4 else bytes(4) + choice
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
        elif interface is not None:
            sockets.bind_to_interface(sock, interface)
        if ttl is not None:
            sock.setsockopt(*_ttl_option(address), ttl)
    return sock


def listening_socket(address: Address, interface: str | None) -> socket.socket:
    """Return a socket that is bound to the address, and has joined it if it is a group."""
    index = _interface_index(interface) or address.zone
    host = address.host
    if address.is_multicast and not sockets.BINDS_TO_GROUPS:
        host = ""
    with _new_socket(address, "listen on") as sock:
        if address.is_multicast:
            # Several receivers on one machine each get every datagram of a group.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        is_chosen_by_joining = address.is_multicast and sockets.JOINING_CHOOSES_INTERFACE
        if interface is not None and not is_chosen_by_joining:
            sockets.bind_to_interface(sock, interface)
        sock.bind((host, address.port, 0, index) if address.is_ipv6 else (host, address.port))
        group = ipaddress.ip_address(address.host).packed
        if address.is_multicast and address.is_ipv6:
            request = group + struct.pack("I", index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        elif address.is_multicast:
            request = group + sockets.ipv4_interface(index)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sock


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
