"""Two machines on one wire, as network namespaces, and commands that run in the background."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .harness import MIB, Argument, Bench, Failed, Unavailable, Usage, program

DEVICE = "wire"
_LAUNCHER = Path(__file__).with_name("launcher.py")


class Host(NamedTuple):
    namespace: str
    address: str

    @property
    def prefix(self) -> list[str]:
        """The words that run a command on this host."""
        return [program("ip"), "netns", "exec", self.namespace]

    def wait_for_listener(self) -> None:
        """Return once the host has a UDP socket."""
        for _ in range(500):
            sockets = subprocess.check_output([*self.prefix, "cat", "/proc/net/udp"])
            if sockets.count(b"\n") > 1:
                return
            time.sleep(0.01)
        raise Failed("the receiver did not start")


def _ip(line: str) -> None:
    done = subprocess.run([program("ip"), *line.split()], capture_output=True, text=True)
    if done.returncode:
        raise Unavailable(f"it needs root, for network namespaces: {done.stderr.strip()}")


@contextmanager
def two_hosts() -> Iterator[tuple[Host, Host]]:
    """Yield two new namespaces, joined by a veth pair with an MTU of 1,500 and by nothing else."""
    first, second = (Host(f"fountain-{os.getpid()}-{n}", f"10.77.0.{n}") for n in (1, 2))
    try:
        for host in first, second:
            _ip(f"netns add {host.namespace}")
        peer = f"peer name {DEVICE} netns {second.namespace}"
        _ip(f"link add {DEVICE} netns {first.namespace} type veth {peer}")
        for host in first, second:
            _ip(f"-n {host.namespace} address add {host.address}/24 broadcast + dev {DEVICE}")
            _ip(f"-n {host.namespace} link set {DEVICE} up")
            _ip(f"-n {host.namespace} route add 224.0.0.0/4 dev {DEVICE}")
        yield first, second
    finally:
        for host in first, second:
            with suppress(Unavailable):
                _ip(f"netns delete {host.namespace}")


class Background:
    """A measured command in a process group of its own, which is killed on leaving the context."""

    def __init__(self, bench: Bench, *command: Argument, host: Host | None = None) -> None:
        self._report = tempfile.TemporaryFile()  # noqa: SIM115
        name, *rest = map(str, command)
        launcher = [sys.executable, "-IS", str(_LAUNCHER), str(self._report.fileno())]
        self._process = subprocess.Popen(
            [*(host.prefix if host else []), *launcher, program(name), *rest],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._report.fileno()],
            cwd=bench.folder,
            start_new_session=True,
        )

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def wait(self, timeout: float | None = None) -> Usage | None:
        """Return the usage of a command that exits 0 in time, and otherwise None."""
        with suppress(subprocess.TimeoutExpired):
            if self._process.wait(timeout) == 0:
                seconds, _, peak = os.pread(self._report.fileno(), 100, 0).split()
                return Usage(float(seconds), int(peak) / MIB)
        return None

    def __enter__(self) -> "Background":
        return self

    def __exit__(self, *_: object) -> None:
        if not self.has_ended:
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._report.close()
