"""The verbs as functions: paths and file objects, typed results, named errors, callbacks."""

import io
import itertools
import json
import os
from pathlib import Path

import pytest

import fountain
from support.command import make_file, sample
from support.damage import make_set
from support.work import calls_made

pytestmark = pytest.mark.usefixtures("here")


def test_every_verb_returns_a_typed_result_and_prints_nothing(capfd):
    data = make_file("f", 5000)
    encoded = fountain.encode(Path("f"), Path("chunks"), k=3, m=2, code="derivative")
    os.unlink(encoded.paths[0])
    results = {
        fountain.Encoded: encoded,
        fountain.SetInfo: fountain.info("chunks")[0],
        fountain.Decoded: fountain.decode([Path("chunks")], Path("g"))[0],
        fountain.Verified: fountain.repair("chunks")[0],
        fountain.Added: fountain.extend("chunks", 1)[0],
    }
    for kind, result in results.items():
        assert type(result) is kind
        assert json.loads(json.dumps(result.as_json()))["id"] == encoded.id
    assert Path("g").read_bytes() == data and fountain.verify("chunks")[0].margin == 3
    assert capfd.readouterr() == ("", "")


def test_file_objects_serve_as_input_sources_and_output():
    data = sample(50_000)
    paths = fountain.encode(io.BytesIO(data), "chunks", k=2, m=1, name="f").paths
    with open(paths[1], "rb") as one, open("out", "wb") as output:
        fountain.decode([one, io.BytesIO(Path(paths[2]).read_bytes())], output)
    assert Path("out").read_bytes() == data


def test_progress_rises_to_the_size():
    make_file("f", 50_000)
    for verb, arguments in ((fountain.encode, ["f"]), (fountain.decode, ["chunks", "g"])):
        calls, options = [], {"packet_size": 1024} if verb is fountain.encode else {}
        verb(*arguments, progress=lambda *call, calls=calls: calls.append(call), **options)
        assert len(calls) > 3 and calls == sorted(calls) and calls[-1] == (50_000, 50_000)


def test_an_error_in_a_callback_stops_the_job_and_leaves_nothing():
    make_set()
    with pytest.raises(ZeroDivisionError):
        fountain.decode("chunks", progress=lambda done, total: 1 / 0)
    assert os.listdir() == ["chunks"]


def test_errors_are_named_and_carry_what_was_done():
    make_set("whole")
    for path in make_set("short")[1][:3]:
        path.unlink()
    with pytest.raises(fountain.NotEnoughDataError) as raised:
        fountain.decode("chunks")
    assert raised.value.holes == [(0, 20_000)]
    assert {r.name: r.output for r in raised.value.results} == {"short": None, "whole": "whole"}
    with pytest.raises(fountain.OutputExistsError):
        fountain.encode("whole")
    with pytest.raises(fountain.StorageError):
        fountain.verify("absent")
    with pytest.raises(fountain.UsageError):
        fountain.encode(io.StringIO("text"), name="f")


@pytest.mark.needs("quick files")
def test_every_subset_of_ten_of_fourteen_chunks_decodes():
    data, paths = make_set(size=900, k=10, m=4)
    for subset in itertools.combinations(paths, 10):
        fountain.decode(subset, output := io.BytesIO(), threads=1)
        assert output.getvalue() == data


def test_work_grows_linearly_with_the_sets_in_a_folder_or_a_file():
    def work(sets):
        folder = f"{sets}"
        for number in range(sets):
            paths = make_set(f"f{number}", 10, folder, k=1, m=2)[1]
            paths[0].unlink()
            with open(f"{folder}/many", "ab") as many:
                many.write(paths[1].read_bytes()[:-1])
            paths[1].unlink()
        options = {"threads": 1, "sync": False}
        return (
            calls_made(lambda: fountain.decode(folder, f"out{sets}/", **options)),
            calls_made(lambda: fountain.repair(folder, **options)),
        )

    work(1)
    for few, many in zip(work(10), work(80), strict=True):
        assert many < 8.8 * few


def test_data_in_place_of_a_file_gets_advice():
    with pytest.raises(fountain.UsageError, match="BytesIO"):
        fountain.encode(b"data", name="a")
