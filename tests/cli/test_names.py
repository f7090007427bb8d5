"""Names, links and permissions: what is stored comes back, and goes nowhere else."""

import io
import os
import stat
from pathlib import Path

import pytest

from fountain.context import Context
from fountain.jobs.encode import NamedInput, encode_one
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.writing.options import EncodeOptions
from fountain.sets.writing.request import EncodeRequest
from fountain.storage.places import Folder
from support.command import chunks, fountain, make_file, snapshot
from support.damage import make_set
from support.faults import run
from support.systems import IS_WINDOWS

pytestmark = pytest.mark.usefixtures("here")

NAMES = [
    b"two words",
    b" ",
    b"-",
    b"--force",
    b"...",
    b"line\nbreak\r",
    b"\x1b[2J\x07",
    b"back\\slash*?[a]$(true)'\"%s{0}",
    b"caf\xe9 \xff\xfe",
    "\u65e5\u672c\u8a9e \U0001f600".encode(),
    "\u202egpj.exe\u009b".encode(),
    b"f.0001.chunk",
    b"f.fountain-draft",
    b"x" * 255,
    b"x" * 254 + b"y",
    "\u65e5".encode() * 85,
]
LOCALES = {
    "ascii": {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
    "utf-8": {"LC_ALL": "C.UTF-8"},
}


@pytest.mark.parametrize(("writer", "reader"), [("ascii", "utf-8"), ("utf-8", "ascii")])
@pytest.mark.needs("any name")
def test_every_legal_name_round_trips_between_locales_and_is_printed_safely(writer, reader):
    os.mkdir("in")
    for number, name in enumerate(NAMES):
        make_file(os.fsdecode(b"in/" + name), 50, number)
    inputs = [b"in/" + name for name in NAMES]
    runs = [fountain("encode", *inputs, "-k", 1, "-m", 1, "-v", "--no-sync", env=LOCALES[writer])]
    before = snapshot("chunks")
    for path in Path("chunks").glob("*.0000.chunk"):
        path.unlink()
    for words in ("repair -v --no-sync", "info", "decode -o out/ --no-sync"):
        runs.append(fountain(*words.split(), "chunks", env=LOCALES[reader]))
    runs.append(fountain("decode", "chunks", "-o", "one", env=LOCALES[reader], code=2))
    assert snapshot("out") == snapshot("in") and snapshot("chunks") == before
    for done in runs:
        assert (done.stdout.decode() + done.err).replace("\n", "").isprintable()
        assert "line\nbreak" not in done.out + done.err
    sets = fountain("verify", "chunks", "--json", env=LOCALES[reader]).sets
    assert {found["name"].encode("utf-8", "surrogateescape") for found in sets} == set(NAMES)


def test_set_takes_a_name_in_either_unicode_form():
    data, _ = make_set("cafe\u0301")
    assert run("decode", "chunks", "--set", "caf\u00e9", "-o", "-").stdout == data


@pytest.mark.parametrize(
    "name",
    ["../escaped", "{here}/escaped", "..", "a/b", "a\0b"]
    + [r"..\escaped", "C:escaped", "a:b", "NUL", "dot."] * IS_WINDOWS,
)
def test_a_stored_name_never_leads_outside_the_output_folder(name, here):
    unchecked = NamedInput(io.BytesIO(b"data"), name.format(here=here), 1)
    request = EncodeRequest(EncodeOptions(k=2, m=1), 1)
    encode_one(unchecked, [FolderListing(Folder("chunks"))], request, Context(sync=False))
    before = snapshot()
    for options in ([], ["--partial"]):
        assert "-o" in run("decode", "chunks", "-o", "out/", "--force", *options, code=4).err
    next(Path("chunks").iterdir()).unlink()
    run("repair", "chunks")
    assert snapshot() == before
    assert run("decode", "chunks", "-o", "-").out == "data"


@pytest.mark.parametrize("target", ["victim", "absent", "chunks", os.devnull])
@pytest.mark.needs("links")
def test_decode_writes_nothing_through_a_link(target):
    data, _ = make_set()
    Path("victim").write_text("mine")
    os.symlink(target, "f")
    run("decode", "chunks", code=4)
    run("decode", "chunks", "--force")
    assert not os.path.islink("f") and Path("f").read_bytes() == data
    assert Path("victim").read_text() == "mine" and not Path("absent").exists()


@pytest.mark.needs("links")
def test_encode_writes_nothing_through_a_link():
    make_file("f", 100)
    os.mkdir("chunks")
    os.symlink("../absent", "chunks/f.0000.chunk")
    run("encode", "f", code=4)
    run("encode", "f", "--force")
    assert not Path("absent").exists()


@pytest.mark.parametrize(
    ("mode", "chunk", "restored"),
    [(0o600, 0o600, 0o600), (0o440, 0o640, 0o440), (0o6755, 0o644, 0o755)],
    ids=oct,
)
@pytest.mark.needs("modes")
def test_chunks_are_no_more_readable_than_their_source_and_set_id_bits_go(mode, chunk, restored):
    make_file("f", 100)
    os.chmod("f", mode)
    run("encode", "f", faults=[lambda: os.umask(0)])
    run("extend", "chunks", "-m", 1, faults=[lambda: os.umask(0)])
    assert {stat.S_IMODE(path.stat().st_mode) for path in chunks()} == {chunk}
    run("decode", "chunks", "-o", "g")
    assert stat.S_IMODE(os.stat("g").st_mode) == restored
