"""Eight times the input takes at most about eight times the work."""

import io
import os
from pathlib import Path

import pytest

import fountain
from support.command import sample
from support.work import calls_made

pytestmark = pytest.mark.usefixtures("here")

QUICK = {"threads": 1, "sync": False}


def sources(top, count):
    folders = [f"{top}/{number}" for number in range(count)]
    for number, folder in enumerate(folders):
        made = fountain.encode(io.BytesIO(b"data"), folder, name=f"f{number}", k=1, m=1, **QUICK)
        os.unlink(made.paths[0])
    yield lambda: fountain.verify(folders, threads=1)
    yield lambda: fountain.decode(folders, f"{top}/out/", force=True, **QUICK)


def places(top, count):
    folders = [f"{top}/{number}" for number in range(count)]
    yield lambda: fountain.encode(io.BytesIO(b"data"), folders, name="f", k=1, m=count - 1, **QUICK)
    yield lambda: fountain.verify(folders, threads=1)
    next(Path(folders[0]).iterdir()).unlink()
    yield lambda: fountain.repair(folders, **QUICK)


def repair_files(top, count):
    for number in range(count):
        Path(top, str(number)).write_bytes(sample(50, number))
        fountain.protect(f"{top}/{number}", **QUICK)
    yield lambda: fountain.verify(top, threads=1)
    yield lambda: fountain.decode(top, f"{top}.out/", **QUICK)


def missing_files(top, count):
    for number in range(count + 1):
        Path(top, str(number)).write_bytes(sample(4096, number))
    fountain.protect(top, redundancy=110, **QUICK)
    for number in range(count):
        Path(top, str(number)).unlink()
    yield lambda: fountain.verify(f"{top}.repair", threads=1)
    yield lambda: fountain.repair(f"{top}.repair", **QUICK)


@pytest.mark.parametrize("jobs", [sources, places, repair_files, missing_files])
def test_work_grows_linearly_with(jobs):
    def work(count):
        os.mkdir(f"n{count}")
        return [calls_made(job) for job in jobs(f"n{count}", count)]

    work(2)
    for few, many in zip(work(5), work(40), strict=True):
        assert few < many < 8.8 * few
