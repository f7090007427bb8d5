"""A typed path means the same member to every option that takes one."""

import os
from pathlib import Path

import pytest

from support.command import fountain, make_file


@pytest.fixture
def tree(here):
    os.makedirs("p/2024")
    os.makedirs("p/p")
    for seed, name in enumerate(["cover.jpg", "2024/cover.jpg", "2024/a.jpg", "p/cover.jpg"]):
        make_file(f"p/{name}", 1000 + seed, seed)
    fountain("protect", "p")
    fountain("encode", "p")
    return here


def listed(source, path, **options):
    (report,) = fountain("ls", source, "--only", path, "--json", **options).sets
    return [entry["size"] for entry in report["entries"] if entry["kind"] == "file"]


@pytest.mark.parametrize("source", ["p.repair", "chunks"])
def test_each_spelling_finds_the_member(tree, source):
    for path in ("2024/a.jpg", "p/2024/a.jpg", "./p//2024/a.jpg", "2024/../2024/a.jpg"):
        assert listed(source, path) == [1002]


@pytest.mark.parametrize("source", ["p.repair", "chunks"])
def test_a_path_with_two_meanings_is_refused_and_the_advice_works(tree, source):
    refusal = fountain("ls", source, "--only", "p/cover.jpg", code=2).err
    meanings = refusal.strip().partition("is ambiguous; give ")[2].split(" or ")
    assert [listed(source, path) for path in meanings] == [[1000], [1003]]


@pytest.mark.parametrize(
    "words",
    [
        ["verify", "../../p.repair", "--only", "cover.jpg"],
        ["protect", "..", "--update", "--accept", "cover.jpg"],
        ["protect", "..", "--update", "--files-from", "-"],
    ],
)
def test_no_option_chooses_between_the_top_and_the_current_folder(tree, words):
    before = Path("p.repair").read_bytes()
    assert "ambiguous" in fountain(*words, cwd="p/2024", input=b"cover.jpg\n", code=2).err
    assert Path("p.repair").read_bytes() == before
