"""Runs the installed `fountain` command, and makes and damages its files."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
FOUNTAIN = str(BIN / "fountain")
ROOT = Path(__file__).parents[2]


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


def _run(argv, code, input, env, **options):
    options.setdefault("stdout", subprocess.PIPE)
    if "stdin" not in options:
        options["input"] = input
    process = subprocess.run(
        argv, stderr=subprocess.PIPE, env=environment(**env or {}), timeout=120, **options
    )
    done = Finished(process)
    assert "Traceback" not in done.err and "internal error" not in done.err, done.err
    assert code is None or done.code == code, f"exit {done.code}, not {code}: {done.err}"
    return done


def fountain(*arguments, code=0, input=b"", env=None, **options):
    """Run the command, and require the exit code unless `code` is None."""
    words = [a if isinstance(a, bytes) else str(a) for a in arguments]
    return _run([FOUNTAIN, *words], code, input, env, **options)


def shell(script, code=0, input=b"", env=None, **options):
    """Run a bash script, with errexit and pipefail, that has `fountain` on its PATH."""
    return _run(["bash", "-e", "-o", "pipefail", "-c", script], code, input, env, **options)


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
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset, os.SEEK_END if offset < 0 else os.SEEK_SET)
        file.write(data)


def flip(path, offset):
    overwrite(path, offset, bytes([Path(path).read_bytes()[offset] ^ 1]))
