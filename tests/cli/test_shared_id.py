"""Two files that were given one `--set-id`. Neither is the other's damage."""

import shutil
from pathlib import Path

import pytest

from support.command import chunks, flip, make_file, snapshot
from support.faults import run

pytestmark = pytest.mark.usefixtures("here")


def encode_both(second_name):
    contents = []
    for seed, (folder, name) in enumerate([("all/one", "a"), ("all/two", second_name)]):
        contents.append(make_file(name, 50_000, seed))
        run("encode", name, "--set-id", "1", "-o", folder)
    return contents


@pytest.mark.parametrize("name", ["a", "b"])
@pytest.mark.parametrize("verb", ["decode -o -", "verify", "repair", "extend -m 1", "info"])
def test_two_whole_files_are_refused_and_each_decodes_alone(name, verb):
    first, second = encode_both(name)
    before = snapshot()
    error = run(*verb.split(), "all", code=2).err
    assert "all/one/" in error and "all/two/" in error
    assert snapshot() == before
    assert run("decode", "all/one", "-o", "-").stdout == first
    assert run("decode", "all/two", "-o", "-").stdout == second


@pytest.mark.parametrize("name", ["a", "b"])
def test_what_is_left_of_one_neither_hinders_the_other_nor_is_replaced(name):
    _, second = encode_both(name)
    for path in [*chunks("all/one")[:5], chunks("all/two")[7]]:
        path.unlink()
    flip(chunks("all/one")[0], -1)
    before = snapshot("all/one")
    assert run("decode", "all", "-o", "-").stdout == second
    run("repair", "all")
    assert before.items() <= snapshot("all/one").items()


def test_a_lone_chunk_of_another_file_is_replaced_only_under_the_sets_own_name():
    encode_both("b")
    sound = snapshot("all/one")
    shutil.copy("all/two/b.0003.chunk", "all/one/a.0003.chunk")
    run("repair", "all/one")
    assert snapshot("all/one") == sound
    Path("all/one/a.0003.chunk").unlink()
    shutil.copy("all/two/b.0003.chunk", "all/one")
    run("repair", "all/one")
    assert snapshot("all/one") == sound | {"b.0003.chunk": snapshot("all/two")["b.0003.chunk"]}
