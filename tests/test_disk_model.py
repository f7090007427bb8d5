"""The benchmarks' model of a hard disk gives the times that its description implies."""

import shutil
import sys

import pytest

from support.command import ROOT

MIB = 1 << 20
SEEK = 0.008 * 200e6
"""The bytes that could be read in the time of one seek."""


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT)])
    from benchmarks import disk_model

    return disk_model


@pytest.mark.parametrize(
    ("reads", "cache", "cost"),
    [
        ([(0, 0, 4 * MIB), (1, 0, 4 * MIB)], 0, 8 * MIB),
        ([(1, 0, 4 * MIB), (0, 0, 4 * MIB)], 0, 8 * MIB + 2 * SEEK),
        ([(0, 0, MIB), (0, 2 * MIB, MIB)], 0, 3 * MIB),
        ([(0, 0, MIB), (0, 3 * MIB, 1)], 0, MIB + (64 << 10) + SEEK),
        ([(0, 0, 4 * MIB)] * 2, 4 * MIB, 4 * MIB),
        ([(0, 0, 4 * MIB)] * 2, 3 * MIB, 8 * MIB + SEEK),
    ],
)
def test_reads_cost_their_bytes_gaps_and_seeks(model, reads, cache, cost):
    assert model.in_passes([4 * MIB] * 2, reads, cache) == pytest.approx(cost / (8 * MIB))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("strace"), reason="it needs strace")
def test_every_kind_of_read_is_traced(model, tmp_path):
    path = tmp_path / "odd <name>, é"
    path.write_bytes(bytes(1000))
    script = (
        "import os, sys; fd = os.open(sys.argv[1], 0); os.pread(fd, 5, 7); os.read(fd, 3);"
        "os.preadv(fd, [bytearray(4), bytearray(5)], 995); os.lseek(fd, 50, 1); os.read(fd, 2);"
        "os.close(fd); os.read(os.open(sys.argv[1], 0), 6)"
    )
    bench = model.Bench(tmp_path, tmp_path, size=1, rounds=1)
    reads, _ = model.traced(bench, [path], sys.executable, "-c", script, path)
    assert [read[1:] for read in reads] == [(7, 5), (0, 3), (995, 5), (53, 2), (0, 6)]
