"""A watched folder of 10,000 files, with both ends killed and restarted, and three outages."""

import json
import os
import random
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

from ..harness import Bench, Failed
from ..rows import Row, figure
from .link_loss import link_tools

_FILES, _FILES_AT_ONCE, _TURN = 10_000, 50, 0.2
_OUTAGES = (range(1000, 1500), range(4000, 4500), range(7000, 7500))
"""The files during whose writing the link is down."""
_SENDER_KILLED, _RECEIVER_KILLED, _RECEIVER_BACK = 2000, 2500, 3000
_SETTLED = 6000
"""The file at which both ends have been through a restart and an outage, and are measured."""


def run(bench: Bench) -> Iterator[Row]:
    links, draw = link_tools(), random.Random(0)
    box, inbox = bench.folder / "outbox", bench.folder / "inbox"
    box.mkdir()
    address = f"udp://127.0.0.1:{import_module('support.examples').free_port()}"
    state = ["env", f"XDG_STATE_HOME={bench.folder / 'state'}"]
    with ExitStack() as stack:
        link = stack.enter_context(links.LossyLink(address, loss=0.1))

        def start(verb: str, *arguments: object) -> Any:
            log = stack.enter_context(open(bench.folder / f"{verb}.json", "ab"))
            streams = {"stdout": log, "stderr": subprocess.DEVNULL}
            command = links.Running(verb, *arguments, "--json", prefix=state, **streams)
            return stack.enter_context(command).process

        send = ("send", link.address, "--watch", box, "--remove", "--loss", "10%")
        receive = ("receive", address, "-o", inbox, "--give-up", 2)
        receiver, sender = start(*receive), start(*send)
        for number in range(_FILES):
            if number % _FILES_AT_ONCE == 0:
                time.sleep(_TURN)
            (box / str(number)).write_bytes(_content(number, draw.randrange(5000)))
            link.is_cut = any(number in outage for outage in _OUTAGES)
            if number == _SENDER_KILLED:
                sender.kill()
                sender = start(*send)
            elif number == _RECEIVER_KILLED:
                receiver.kill()
            elif number == _RECEIVER_BACK:
                receiver = start(*receive)
            elif number == _SETTLED:
                before = _usage(sender.pid), _usage(receiver.pid)
        links.wait_until(lambda: not os.listdir(box), 120)
        time.sleep(1)
        after = _usage(sender.pid), _usage(receiver.pid)
        for process in sender, receiver:
            process.terminate()
            process.wait()

    arrived = {path.name for path in inbox.iterdir()}
    if any((inbox / name).read_bytes().split()[0].decode() != name for name in arrived):
        raise Failed("a file arrived with the bytes of another")
    sent = {report["number"]: report["name"] for report in _reports(bench.folder / "send.json")}
    reported = {
        sent.get(number)
        for report in _reports(bench.folder / "receive.json")
        if report["status"] == "lost" and report["number"]
        for number in range(report["number"], report["number"] + report["count"])
    }
    unaccounted = {str(number) for number in range(_FILES)} - arrived - reported
    yield figure(f"of {_FILES:,} watched files: arrived", len(arrived), "files")
    yield figure("neither arrived nor reported", len(unaccounted), "files", at_most=0)
    for end, first, last in zip(("sender", "receiver"), before, after, strict=True):
        what = f"the {end} over the last {_FILES - _SETTLED:,} files"
        memory, descriptors = (max(0, new - old) for old, new in zip(first, last, strict=True))
        yield figure(f"{what}: growth of memory", memory, "MiB", at_most=10)
        yield figure(f"{what}: growth of descriptors", descriptors, "", at_most=2)


def _content(number: int, size: int) -> bytes:
    return b"%d\n" % number + bytes(size)


def _usage(pid: int) -> tuple[float, int]:
    """Return the MiB that a process has in memory, and its descriptors."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / (1 << 20), len(os.listdir(f"/proc/{pid}/fd"))


def _reports(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines() if line.endswith("}")]
