"""Exclusions take the files that git takes, and say so when they match nothing."""

import os
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fountain as library
from fountain.cli.exclusions import read_list
from fountain.format.repair_file.manifest import Rules
from fountain.storage.exclusions import Selection, exclusion_patterns, patterns_in_file
from fountain.storage.patterns import Pattern
from fountain.text import decode_text
from support.archives import fountain
from support.systems import need

pytestmark = pytest.mark.usefixtures("here")

NAMES = [
    "a.jpg",
    "b",
    "7",
    "-",
    "]",
    "[a",
    "#x",
    "!b",
    "a ",
    "*",
    "Icon\r",
    "x\ny",
    "a\\b",
    "\udce9",
]
FOLDERS = ["", "a/", "a/a/", "a/a/ab/", "ab/", "cache/", "cache/b.jpg/"]
FILES = [folder + name for folder in FOLDERS for name in NAMES]
VERBS = pytest.mark.parametrize("verb", ["encode", "protect"])


def make_files(top, paths):
    for path in paths:
        Path(top, path).parent.mkdir(parents=True, exist_ok=True)
        Path(top, path).write_text("content")


@pytest.fixture(scope="module")
def git_takes(tmp_path_factory):
    need("any name")
    folder = tmp_path_factory.mktemp("git")
    make_files(folder / "top", FILES)
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder), "GIT_CONFIG_NOSYSTEM": "1"}

    def git(*words):
        return subprocess.check_output(["git", *words], cwd=folder / "top", env=environment)

    def takes(data):
        (folder / "rules").write_bytes(data)
        listed = git("ls-files", "-z", "--others", "--exclude-from=../rules")
        return set(os.fsdecode(listed).split("\0")[:-1])

    git("init", "-q")
    return takes


def taken(patterns, paths=FILES):
    selection = Selection(Rules(tuple(patterns)))

    def is_reached(path, is_folder):
        above = path.rpartition("/")[0]
        return selection.takes(path, is_folder) and (not above or is_reached(above, True))

    return {path for path in paths if is_reached(path, False)}


def taken_by_file(data):
    return taken(exclusion_patterns(patterns_in_file(decode_text(data), "rules")))


def stored(verb, *options):
    """Store the folder `top`. Return the files that were taken, and the warnings."""
    said = fountain(verb, "top", "-o", "made/", *options).err
    fountain("decode", *(["made/top.repair"] if verb == "protect" else ["made"]), "-o", "out/")
    files = (path for path in Path("out/top").rglob("*") if path.is_file())
    return {path.relative_to("out/top").as_posix() for path in files}, said


@pytest.mark.parametrize(
    "text",
    [
        "*\n!*/\n!*.jpg",
        "cache/**\n!cache/b",
        "cache/\n!cache/b",
        "a/**/",
        "**/",
        "/*\n!/a\n/a/*\n!/a/a",
        "a/**/b\n**/ab/7",
        "*.jpg/",
        "[[:digit:]]\n[[:alpha:]][[:space:]]",
        "[[:punct:]]\n[[:nothing:]]",
        "[]-]\n[[]a",
        "a[!x]b\n[z-a]\n[b-a]",
        "[a",
        "#x\n\\!b",
        "\\#x\na\\ \nb  \n\\*\na\\\\b",
        "Icon\r\r\nb\r\n",
        "Icon[\r]\nx?y",
        "b\r7",
        " b\n7\t\n/\n!\na//",
        "\ufeffb",
    ],
)
def test_a_file_of_patterns_takes_what_git_takes(git_takes, text):
    assert taken_by_file(text.encode()) == git_takes(text.encode())


def pattern_files():
    pieces = ["a", "b", "ab", "cache", ".jpg", "7", "*", "?", "\\*", " ", "\\ ", "#", "!", "-"]
    pieces += [
        "[ab]",
        "[!a]",
        "[^7-b]",
        "[[:alnum:]]",
        "[a\\-]",
        "[!]-]",
        "[\\]]",
        "[",
        "]",
        "[:",
        ":]",
    ]
    # Versions of git differ on two stars that are not a whole name.
    name = st.lists(st.sampled_from(pieces), min_size=1, max_size=4).map("".join)
    name = st.sampled_from(["*", "**", "a", "cache"]) | name.filter(lambda text: "**" not in text)
    line = st.tuples(
        st.sampled_from(["", "!", "/", "!/"]),
        st.lists(name, min_size=1, max_size=4).map("/".join),
        st.sampled_from(["", "/"]),
    )
    return st.lists(line.map("".join), min_size=1, max_size=4).map("\n".join).map(str.encode)


@settings(max_examples=200)
@given(data=pattern_files())
def test_any_patterns_take_what_git_takes(git_takes, data):
    assert taken_by_file(data) == git_takes(data)


def test_many_wildcards_cause_no_backtracking():
    assert not Pattern("*a" * 60 + "*b").matches([], "a" * 255, False)
    assert not Pattern("**/a/" * 60 + "b/a").matches(["a"] * 1000, "a", False)


@pytest.mark.parametrize(
    ("pattern", "path"),
    [
        ("*.tmp\n", "a/b.tmp"),
        ("*.tmp\r\n", "b.tmp"),
        ("\\#recycle", "#recycle/a"),
        ("/Private", "Private/a"),
        ("caf?", "cafe\u0301"),
        ("[e\u0301\u00e8]", "\u00e9"),
        ("\udce9*", "\udce9t\udce9"),
    ],
)
def test_patterns_that_repair_files_remember_match_as_before(pattern, path):
    assert taken([pattern], [path, "other"]) == {"other"}


@VERBS
@pytest.mark.needs("any name")
def test_the_recipe_for_only_photos_reaches_into_subfolders(verb):
    make_files("top", ["a.jpg", "a.tmp", "2024/b.tmp", "2024/trip/\udce9.jpg"])
    Path("rules").write_text("# only photos\n*\n!*/\n!*.jpg\n!*.png\n")
    assert stored(verb, "--exclude-from", "rules") == ({"a.jpg", "2024/trip/\udce9.jpg"}, "")


@VERBS
def test_an_argument_is_never_a_comment(verb):
    make_files("top", ["a", "#recycle/b", "Private/c", "d/Private"])
    options = ["--exclude", "#recycle", "--exclude", "./Private"]
    assert stored(verb, *options) == ({"a", "d/Private"}, "")


@VERBS
def test_each_argument_and_each_file_that_matches_nothing_is_named(verb):
    make_files("top", ["a", "b/c", "d"])
    Path("rules").write_text("a\rb\r")
    patterns = ["top/b", os.path.abspath("top/b"), "b\\c", "d", "d*"]
    files, said = stored(verb, "--exclude-from=rules", *(f"--exclude={each}" for each in patterns))
    assert files == {"a", "b/c"}
    assert said.count("matches nothing in") == 4
    assert said.count("starts inside that folder") == 3
    assert "--exclude-from rules matches nothing" in said


def test_a_remembered_pattern_that_matches_nothing_is_not_named_again():
    make_files("top", ["a"])
    warnings = []
    library.protect("top", exclude="*.tmp", warn=warnings.append)
    library.protect("top", update=True, warn=warnings.append)
    assert len(warnings) == 1
    assert warnings[0].startswith("exclude='*.tmp' matches nothing")


def test_a_folder_named_like_a_damaged_file_is_protected():
    paths = {"car/a.jpg", "car.damaged/b.jpg"}
    make_files("top", paths)
    assert stored("protect") == (paths, "")


@VERBS
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("*.tmp".encode("utf-16-le"), "rules: a pattern cannot hold a zero byte"),
        ("*.tmp\n".encode("utf-16"), "rules: line 1 is not UTF-8"),
        (b"\xef\xbb\xbfa\n\xe9\n", "rules: line 2 is not UTF-8"),
        (b"a\nb\0c\0", "zero byte"),
        (b"cache\\\r\n", "ends in a backslash"),
    ],
)
def test_a_file_that_is_not_patterns_is_refused(verb, data, cause):
    make_files("top", ["a"])
    Path("rules").write_bytes(data)
    assert cause in fountain(verb, "top", "-o", "made/", "--exclude-from", "rules", code=2).err
    assert not os.path.exists("made")


@pytest.mark.parametrize(
    ("data", "paths"),
    [
        (b"\xef\xbb\xbfa b\r\n\r\nc/\xc3\xa9", ["a b", "c/\u00e9"]),
        (b"a\rb\n\xe9\n", ["a\rb", "\udce9"]),
        (b"a\n\0b\r\0 \0", ["a\n", "b\r", " "]),
    ],
)
def test_a_list_of_files_can_hold_any_name(data, paths):
    Path("list").write_bytes(data)
    assert read_list("list") == paths


def test_a_list_of_files_in_utf_16_is_refused():
    make_files("top", ["a"])
    Path("list").write_text("a\n", encoding="utf-16")
    assert "--files-from" in fountain("protect", "top", "--files-from", "list", code=4).err
