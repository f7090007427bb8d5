"""A seeded lossy link on loopback, and ways to run the commands at its ends."""

import io
import json
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from array import array

from fountain.format.packet import STREAM, Header, find_runs
from fountain.format.status import Status
from fountain.kernels.datagrams import Inbox, Outbox
from fountain.links.address import parse_address
from fountain.storage.platforms.sockets import enlarge_buffer
from support.command import FOUNTAIN, ROOT, environment
from support.systems import IS_WINDOWS

IP_AND_UDP = 28


class Channel:
    """Loses, repeats and reorders datagrams.

    Losses come in bursts whose lengths are geometric with mean `burst`. A datagram that is
    reordered comes up to 50 datagrams late.
    """

    def __init__(self, loss=0.0, burst=1, duplicate=0.0, reorder=0.0, seed=0):
        self._random = random.Random(seed)
        self._loss, self._duplicate, self._reorder = loss, duplicate, reorder
        self._stays_lost = loss if burst == 1 else 1 - 1 / burst
        self._gets_lost = loss if burst == 1 else loss / (burst * (1 - loss))
        self._is_losing = self._random.random() < loss
        self._late = {}
        self._clock = 0

    def loses(self):
        """Return True if the next datagram is lost."""
        chance = self._stays_lost if self._is_losing else self._gets_lost
        self._is_losing = self._random.random() < chance
        return self._is_losing

    def carry(self, datagram):
        """Return the datagrams that come out when this one goes in."""
        self._clock += 1
        out = self._late.pop(self._clock, [])
        if self.loses():
            return out
        if self._duplicate and self._random.random() < self._duplicate:
            out.append(datagram)
        if self._reorder and self._random.random() < self._reorder:
            self._late.setdefault(self._clock + self._random.randint(1, 50), []).append(datagram)
        else:
            out.append(datagram)
        return out

    def flush(self):
        """Return the datagrams that are still on their way."""
        late, self._late = self._late, {}
        return [datagram for _, datagrams in sorted(late.items()) for datagram in datagrams]


class LossyLink:
    """Forwards what is sent to `address` through a channel to `target`, from a thread.

    `drops(header)` loses chosen packets, and nothing passes while `is_cut`. `sockets` are a bound
    one and one to send with, in place of new ones on loopback.
    """

    def __init__(self, target, drops=None, sockets=None, keep=False, **channel):
        self.datagrams = self.bytes = self.largest = 0
        """What the sender put on the wire. `bytes` counts the headers of IP and UDP."""
        self.capture = []
        self.is_cut = False
        self._channel, self._drops, self._keep = Channel(**channel), drops, keep
        self._in, self._out = sockets or (_udp_socket(), _udp_socket())
        if sockets is None:
            self._in.bind(("127.0.0.1", 0))
        self.address = f"udp://127.0.0.1:{self._in.getsockname()[1]}"
        enlarge_buffer(self._in, 8 << 20)
        self._inbox = Inbox(self._in, 64 << 20)
        self._outbox = Outbox(self._out, parse_address(target).sockaddr)
        self._closing = False
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def _forward(self):
        buffer, sizes = memoryview(bytearray(1 << 18)), array("I", [0]) * 1024
        while True:
            count, _ = self._inbox.take(buffer, sizes, 0.02)
            out = [] if count else self._channel.flush()
            offset = 0
            for size in sizes[:count]:
                out += self._carry(bytes(buffer[offset : offset + size]))
                offset += size
            self._outbox.send(b"".join(out), array("I", map(len, out)), 0, 0)
            if self._closing and not count:
                return

    def _carry(self, datagram):
        self.datagrams += 1
        self.bytes += len(datagram) + IP_AND_UDP
        self.largest = max(self.largest, len(datagram))
        if self._keep:
            self.capture.append((time.monotonic(), datagram))
        if self.is_cut or (self._drops and self._drops(Header.read(datagram))):
            return []
        return self._channel.carry(datagram)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join()
        self._inbox.close()
        self._in.close()
        self._out.close()


class Sink:
    """Notes each datagram that comes to `address`, with its time."""

    def __init__(self):
        self.datagrams = []
        self._socket = _udp_socket()
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(0.05)
        enlarge_buffer(self._socket, 8 << 20)
        self.address = f"udp://127.0.0.1:{self._socket.getsockname()[1]}"
        self._closing = False
        self._thread = threading.Thread(target=self._listen)
        self._thread.start()

    def _listen(self):
        while True:
            try:
                datagram = self._socket.recv(1 << 16)
                self.datagrams.append((time.monotonic(), datagram))
            except TimeoutError:
                if self._closing:
                    return

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join()
        self._socket.close()


def wait_until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


def _udp_socket():
    return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)


def port_of(address):
    return int(address.rpartition(":")[2])


def send_datagrams(address, datagrams):
    """Send raw datagrams to a loopback address."""
    with _udp_socket() as sock:
        for datagram in datagrams:
            sock.sendto(datagram, ("127.0.0.1", port_of(address)))


def packets_of(capture):
    """Return each intact packet in some bytes."""
    runs, _, _ = find_runs(memoryview(capture))
    return [bytes(packet.data) for run in runs if run.intact for packet in run.each()]


STOP = signal.SIGINT if IS_WINDOWS else signal.SIGTERM
"""How `stop` asks a command to end. Windows has only Ctrl-C."""
_CTRL_C = """
import ctypes, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
kernel.AttachConsole(int(sys.argv[1]))
kernel.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, 0)
"""


class Running:
    """A `fountain` command in the background. Leaving the context kills it, if it still runs."""

    def __init__(self, *arguments, prefix=(), program=(FOUNTAIN,), **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        if IS_WINDOWS:  # a console of its own, for `stop`
            options["creationflags"] = subprocess.CREATE_NO_WINDOW
        self.process = subprocess.Popen(
            [*prefix, *program, *map(str, arguments)],
            env=environment(),
            bufsize=0,
            **pipes | options,
        )

    def finish(self, code=0, timeout=60):
        """Wait for the end, and require the exit code unless it is None."""
        stdout, stderr = self.process.communicate(timeout=timeout)
        self.stdout, self.err = stdout or b"", stderr.decode(errors="replace")
        assert "Traceback" not in self.err and "internal error" not in self.err, self.err
        assert code in (None, self.process.returncode), (self.process.returncode, self.err, stdout)
        return self

    def stop(self, code=0, number=STOP):
        if IS_WINDOWS:
            subprocess.run([sys.executable, "-ISc", _CTRL_C, str(self.process.pid)], timeout=60)
        else:
            self.process.send_signal(number)
        return self.finish(code)

    @property
    def reports(self):
        return [json.loads(line) for line in self.stdout.splitlines()]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.__exit__(None, None, None)


class Listening(Running):
    """`fountain receive` or `recode` on a free port. It is ready, at `address`, on return."""

    def __init__(self, *arguments, verb="receive", address="udp://127.0.0.1:0", **options):
        super().__init__(verb, address, "-v", *arguments, **options)
        line = self.process.stderr.readline().decode()
        assert line.startswith("listening on "), line
        self.address = line.split()[-1]


class LineReader:
    """Notes when each line comes out of a pipe."""

    def __init__(self, pipe):
        self.lines = []
        self._thread = threading.Thread(target=self._read, args=(pipe,), daemon=True)
        self._thread.start()

    def _read(self, pipe):
        with pipe:
            for line in pipe:
                self.lines.append((time.monotonic(), line))

    def wait_for(self, line, timeout=20):
        """Return the time at which the line came."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            for moment, seen in self.lines:
                if seen == line:
                    return moment
            time.sleep(0.005)
        raise AssertionError(f"{line!r} did not come")

    def join(self):
        self._thread.join()
        return [line for _, line in self.lines]


def output_of(command):
    """Return a reader of the lines that a running command prints."""
    pipe, command.process.stdout = command.process.stdout, None
    return LineReader(io.BufferedReader(pipe))


def junk(seed=0):
    """Yield datagrams without end: noise, and valid packets of ever new sets and senders."""
    draw = random.Random(seed)
    noise = draw.randbytes(1400)
    while True:
        set_id, kind = draw.getrandbits(64), draw.randrange(8)
        if kind == 0:
            yield noise[draw.randrange(1400) :]
        elif kind == 1:
            yield Status(set_id >> 16 << 16, draw.randint(1, 65_536), interval=0.2).pack()
        else:
            k = draw.choice([2, 200, draw.randint(2, 131_071)])
            header = Header(flags=STREAM, code=4, set_id=set_id, k=k, m=k // 5, record=71)
            yield header._replace(stripe=draw.randrange(100)).pack(noise[: draw.choice([80, 1396])])


def shown_examples(page, heading):
    """Return the `bash` blocks under a heading. They need more than the other examples have."""
    section = (ROOT / page).read_text().partition(f"### {heading}\n")[2].partition("\n##")[0]
    return re.findall(r"^```bash\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
