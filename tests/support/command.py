"""Runs the installed `fountain` command, and makes and damages its files."""

import json
import os
import random
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path

from fountain.cli import main
from fountain.storage import system
from support.systems import IS_WINDOWS, need

BIN = Path(sysconfig.get_path("scripts"))
FOUNTAIN = str(BIN / "fountain")
ROOT = Path(__file__).parents[2]
IS_MEASURED = "COVERAGE_PROCESS_START" in os.environ
_STARTS_SLOWLY = IS_WINDOWS or (IS_MEASURED and "FOUNTAIN_TEST_SERVERS" not in os.environ)
"""A new Python takes a second under Wine, and writes half a megabyte when it is measured. The
tests of servers need one all the same, since a process keeps its connections and certificates."""


class Finished:
    def __init__(self, process):
        self.code, self.stdout = process.returncode, process.stdout
        self.out = (process.stdout or b"").decode(errors="replace")
        self.err = process.stderr.decode(errors="replace")

    @property
    def sets(self):
        return json.loads(self.stdout)["sets"]


def environment(**changes):
    return {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **changes}


def run_program(argv, code, input, env, **options):
    options.setdefault("stdout", subprocess.PIPE)
    if "stdin" not in options:
        options["input"] = input
    process = subprocess.run(
        argv, stderr=subprocess.PIPE, env=environment(**env or {}), timeout=120, **options
    )
    return checked(process, code)


def checked(process, code):
    done = Finished(process)
    assert "Traceback" not in done.err and "internal error" not in done.err, done.err
    assert code is None or done.code == code, (
        f"exit {done.code}, not {code}: {done.err}{done.out[:2000]!r}"
    )
    return done


def fountain(*arguments, code=0, input=b"", env=None, **options):
    """Run the command, and require the exit code unless `code` is None."""
    words = [a if isinstance(a, bytes) else str(a) for a in arguments]
    is_plain = not (env or options) and threading.current_thread() is threading.main_thread()
    if _STARTS_SLOWLY and is_plain:
        return checked(in_this_process(words, input), code)
    return run_program([FOUNTAIN, *words], code, input, env, **options)


def in_this_process(words, input=b"", faults=()):
    """Run the entry point on standard streams of its own. Then undo it and the `faults`."""
    with ExitStack() as undo:
        out, err = (undo.enter_context(tempfile.TemporaryFile()) for _ in range(2))
        with ExitStack() as redirected:
            given = _pipe_of(input, redirected)
            for number, fd in enumerate((given, out.fileno(), err.fileno())):
                redirected.callback(os.close, saved := os.dup(number))
                redirected.callback(os.dup2, saved, number)
                os.dup2(fd, number)
            for number in system.stopping_signals:
                redirected.callback(signal.signal, number, signal.getsignal(number))
            for changed in (os, system, sys, threading.Thread):
                redirected.callback(_put_back, changed, dict(vars(changed)))
            status = enter_command(words, faults)
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(words, status, out.read(), err.read())


def _put_back(owner, before):
    for name, value in list(vars(owner).items()):
        if name not in before:
            delattr(owner, name)
        elif value is not before[name]:
            setattr(owner, name, before[name])


def _pipe_of(data, undo):
    def feed():
        with suppress(OSError), open(write, "wb") as file:
            file.write(data)

    read, write = os.pipe()
    feeder = threading.Thread(target=feed)
    feeder.start()
    undo.callback(feeder.join)
    undo.callback(os.close, read)
    return read


def enter_command(words, faults):
    """Call each of the faults and then the entry point, and return its exit code."""
    try:
        for fault in faults:
            fault()
        with open(1, "w", 1, closefd=False) as out, open(2, "w", 1, closefd=False) as err:
            sys.stdout, sys.stderr = out, err
            sys.argv = ["fountain", *(os.fsdecode(word) for word in words)]
            main.main()
    except SystemExit as done:
        return done.code
    except Exception:
        os.write(2, traceback.format_exc().encode())
    return 99


def shell(script, code=0, input=b"", env=None, **options):
    """Run a bash script, with errexit and pipefail, that has `fountain` on its PATH."""
    need("bash")
    return run_program(["bash", "-e", "-o", "pipefail", "-c", script], code, input, env, **options)


def sample(size, seed=0):
    return random.Random(seed).randbytes(size)


def make_file(name, size, seed=0):
    """Write a file of seeded noise, and return its bytes."""
    data = sample(size, seed)
    Path(name).write_bytes(data)
    return data


def chunks(folder="chunks"):
    return sorted(Path(folder).glob("*.chunk"))


def snapshot(folder="."):
    """Every file below a folder, with its bytes."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset, os.SEEK_END if offset < 0 else os.SEEK_SET)
        file.write(data)


def flip(path, offset):
    overwrite(path, offset, bytes([Path(path).read_bytes()[offset] ^ 1]))
