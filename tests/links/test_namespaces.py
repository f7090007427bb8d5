"""Multicast and real interfaces, between network namespaces. `.ci/links` runs these.

The tests' own namespace is a hub, with a wire to the `eth0` of each of four machines. Machine 0
sends. The hub passes a group's datagrams on to each other machine through a lossy link of its own.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from fountain.links.address import listening_socket, parse_address, sending_socket
from support.command import environment, make_file, snapshot
from support.examples import examples, run
from support.lossy_link import Listening, LossyLink, Running, shown_examples, wait_until

pytestmark = [
    pytest.mark.skipif("FOUNTAIN_TEST_NAMESPACES" not in os.environ, reason=".ci/links runs it"),
    pytest.mark.usefixtures("here", "machines"),
]

RECEIVERS = (1, 2, 3)


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def on(machine):
    """Return the words that run a command on a machine."""
    return ["ip", "netns", "exec", f"machine{machine}"]


@pytest.fixture(scope="module")
def machines():
    routes = subprocess.check_output(["ip", "route"])
    assert not routes, "these tests need a network namespace of their own"
    for n in (0, *RECEIVERS):
        ip(f"netns add machine{n}")
        ip(f"link add hub{n} type veth peer name eth0 netns machine{n}")
        for prefix, device, host in ("", f"hub{n}", 1), (f"-n machine{n}", "eth0", 2):
            ip(f"{prefix} address add 10.0.{n}.{host}/24 broadcast + dev {device}")
            ip(f"{prefix} address add fd00:{n}::{host}/64 dev {device} nodad")
            ip(f"{prefix} link set {device} up")


def pass_on(stack, group, machine, **channel):
    """Pass what machine 0 sends to a group on to another machine."""
    address = parse_address(group)
    out = sending_socket(address, f"hub{machine}", None)
    if address.is_ipv6:
        out.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    else:
        out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
    sockets = listening_socket(address, "hub0"), out
    return stack.enter_context(LossyLink(group, sockets=sockets, seed=machine, **channel))


def fragments(machine):
    lines = subprocess.check_output([*on(machine), "cat", "/proc/net/snmp"], text=True).splitlines()
    return int(dict(zip(lines[0].split(), lines[1].split(), strict=True))["FragCreates"])


@pytest.mark.parametrize("group", ["udp://239.1.1.1:9000", "udp://[ff15::1]:9000"])
def test_three_receivers_join_an_endless_sender_at_different_times(group):
    sizes = {"large": 20_000_000, "medium": 500_000, "small": 10}
    files = {name: make_file(name, size, seed=size) for name, size in sizes.items()}
    data_packets = sum(-(-size // 1396) for size in sizes.values())
    with ExitStack() as stack:
        links = [pass_on(stack, group, machine, loss=0.2) for machine in RECEIVERS]
        send = ("send", group, *files, "--endless", "--interface", "eth0", "--rate", "100Mbit")
        sender = stack.enter_context(Running(*send, prefix=on(0)))
        receivers = []
        for machine in RECEIVERS:
            options = ("-o", f"out{machine}", "--count", 3, "--interface", "eth0", "--json")
            listening = Listening(*options, address=group, prefix=on(machine))
            receivers.append(stack.enter_context(listening))
            time.sleep(0.9)
        for machine, receiver in zip(RECEIVERS, receivers, strict=True):
            reports = {report["name"]: report for report in receiver.finish().reports}
            assert snapshot(f"out{machine}") == files
            assert sum(report["packets"] for report in reports.values()) <= 2 * data_packets
            assert 0.18 < reports["large"]["loss"] < 0.3
        sender.stop(code=128 + signal.SIGTERM)
    assert max(link.largest for link in links) == 1452 and fragments(0) == 0


def test_the_manuals_multicast_recipe(here):
    run(examples("docs/links.md", "Examples"), here)
    send, receive = shown_examples("docs/links.md", "Multicast to many machines")

    def start(machine, script, folder):
        command = [*on(machine), "bash", "-c", script.replace("fountain ", "exec fountain ")]
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=environment()))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        start(0, send, ".")
        for machine in RECEIVERS:
            pass_on(stack, "udp://239.1.1.1:9000", machine, loss=0.2)
            os.mkdir(str(machine))
            assert start(machine, receive, str(machine)).wait(30) == 0
            assert snapshot(f"{machine}/spool/photos") == snapshot("photos")


def test_two_receivers_on_one_machine_share_a_group_and_hear_no_other():
    group, other = "udp://239.1.1.2:9000", "udp://239.1.1.3:9000"
    data = make_file("f", 10_000)
    options = ("--count", 1, "--interface", "eth0")
    with ExitStack() as stack:
        pass_on(stack, group, 1)
        first, second, third = (
            stack.enter_context(Listening("-o", folder, *options, address=address, prefix=on(1)))
            for folder, address in (("a", group), ("b", group), ("c", other))
        )
        Running("send", group, "f", "--interface", "eth0", prefix=on(0)).finish()
        first.finish()
        second.finish()
        third.stop(code=3)
    assert snapshot("a") == snapshot("b") == {"f": data} and not snapshot("c")


def test_multicast_without_a_route_or_an_interface_says_so():
    make_file("f", 1)
    for command in (
        ("send", "udp://239.1.1.1:9000", "f"),
        ("receive", "udp://239.1.1.1:9000", "-o", "d"),
    ):
        assert "--interface" in Running(*command, prefix=on(0)).finish(code=4).err


@pytest.mark.parametrize(("options", "ttl"), [((), 1), (("--ttl", 7), 7)])
def test_the_ttl(options, ttl):
    group, receive_ttl = "udp://239.1.1.4:9000", 12  # IP_RECVTTL
    make_file("f", 1)
    with listening_socket(parse_address(group), "hub0") as sock:
        sock.setsockopt(socket.IPPROTO_IP, receive_ttl, 1)
        sock.settimeout(10)
        Running("send", group, "f", "--interface", "eth0", *options, prefix=on(0)).finish()
        _, ((_, _, value),), _, _ = sock.recvmsg(2000, 64)
    assert int.from_bytes(value, sys.byteorder) == ttl


@pytest.mark.parametrize(
    ("target", "options"), [("10.0.1.255", ()), ("10.0.1.1", ("--packet-size", 4000))]
)
def test_broadcast_and_datagrams_past_the_mtu(target, options):
    data = make_file("f", 500_000)
    with Listening("-o", "out", "--count", 1, address="udp://0.0.0.0:9001") as receiver:
        Running("send", f"udp://{target}:9001", "f", *options, prefix=on(1)).finish()
        receiver.finish()
    assert Path("out/f").read_bytes() == data


def test_a_live_sender_outlasts_its_interface_going_down():
    address = "udp://10.0.3.1:9002"
    with (
        Listening("--live", "--count", 1, address=address) as receiver,
        Running("send", address, "--live", stdin=subprocess.PIPE, prefix=on(3)) as sender,
    ):
        sender.process.stdin.write(b"before\n")
        assert receiver.process.stdout.readline() == b"before\n"
        ip("-n machine3 link set eth0 down")
        assert b"still trying" in sender.process.stderr.readline()
        ip("-n machine3 link set eth0 up")
        time.sleep(1.5)
        sender.process.stdin.write(b"after\n")
        sender.finish()
        assert receiver.finish().stdout == b"after\n"


def test_a_sender_says_when_arp_gets_no_answer_and_a_watcher_keeps_its_files():
    nobody = "udp://10.0.2.99:9000"
    os.mkdir("box")
    make_file("box/f", 10)
    assert "ip neigh" in Running("send", nobody, "box/f", prefix=on(2)).finish(code=4).err
    with Running("send", nobody, "--watch", "box", "--remove", prefix=on(2)) as sender:
        assert b"ip neigh" in sender.process.stderr.readline()
        time.sleep(5)
        assert os.listdir("box") == ["f"]
        ip("-n machine2 neigh replace 10.0.2.99 lladdr 02:00:00:00:00:01 dev eth0")
        wait_until(lambda: not os.listdir("box"))


def test_routers_may_fragment_the_datagrams():
    make_file("f", 1)
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as tap:
        tap.settimeout(10)
        Running("send", "udp://10.0.1.1:9003", "f", prefix=on(1)).finish()
        assert not tap.recv(2000)[6] & 0x40  # the flag "don't fragment"
