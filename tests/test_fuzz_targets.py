"""The fuzzer's targets hold on its seeds and on seeded changes to them, without atheris."""

import random
import sys

import pytest

from support.command import ROOT


@pytest.fixture
def fuzz(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "fuzz")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import seeds
    import targets

    return seeds.seeds(), targets.run


def test_the_seeds_and_their_near_neighbours_find_nothing(fuzz):
    inputs, run = fuzz
    rng = random.Random(0)
    for data in map(bytearray, inputs):
        for _ in range(4):
            run(bytes(data))
            for _ in range(3):
                data[rng.randrange(1, len(data))] = rng.choice([0, 1, 2, 3, 0x80, 0xFF])
