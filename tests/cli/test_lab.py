"""`simulate` and `optimize`, and `encode` where it takes their advice."""

import csv
import errno
import io
import json
import os
import shlex
from itertools import combinations
from pathlib import Path

import pytest
from pytest import approx

import fountain as library
from fountain.cli import lists
from fountain.cli.main import _run
from fountain.codes import NAMES, registry
from fountain.errors import NotEnoughDataError
from fountain.lab import papers
from fountain.lab.kernels.trials import Source, Trials
from support.command import chunks, fountain, make_file
from support.systems import IS_WINDOWS

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def run(capsys):
    """The command in this process, which is quicker. Gives what it printed."""

    def call(line, code=0):
        assert _run(shlex.split(line)) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return call


def results(run, line):
    return json.loads(run(f"simulate {line} --json"))["results"]


def test_an_exhaustive_run_counts_the_patterns():
    done = fountain(
        *[
            "simulate",
            "--code",
            "bardis",
            "-k",
            "8",
            "-m",
            "4",
            "--lose",
            "2:4",
            "--exhaustive",
            "--json",
        ]
    )
    found = json.loads(done.out)["results"]
    assert [(r["recovered"], r["patterns"]) for r in found] == [(66, 66), (203, 220), (304, 495)]
    assert found[2]["success_rate"] == 304 / 495


@pytest.mark.parametrize(
    ("code", "options", "flags"),
    [
        ("bardis", {}, ""),
        ("equal-weight", {"seed": 3}, "--seed 3"),
        ("hybrid", {}, ""),
        ("lt", {"seed": 8}, "--seed 8"),
        ("lt", {"systematic": False}, "--no-systematic"),
    ],
)
def test_the_simulator_and_a_real_decode_agree(run, code, options, flags):
    data = make_file("file", 3000)
    library.encode("file", "chunks", k=5, m=3, code=code, sync=False, **options)
    paths, decoded = chunks(), []
    for lost in combinations(range(8), 3):
        try:
            kept = [path for index, path in enumerate(paths) if index not in lost]
            library.decode(kept, output := io.BytesIO())
            decoded.append(output.getvalue() == data)
        except NotEnoughDataError:
            decoded.append(False)
    missing, _ = Trials(Source(registry.from_options(code, 5, 3, **options))).patterns(range(3), 56)
    assert decoded == [count == 0 for count in missing]
    (result,) = results(run, f"--code {code} -k 5 -m 3 --lose 3 --exhaustive {flags}")
    assert 0 < result["recovered"] == sum(decoded) < 56


def test_a_sweep_gives_the_same_points_as_text_csv_and_json(run):
    sweep = "--code lt,bardis --degree dense,fixed:5 --loss 0.1:0.3:0.1 --trials 300"
    found = results(run, sweep)
    assert [(r["code"], r["degree"], r["loss"]) for r in found] == [
        (code, degree, loss)
        for code, degree in (("lt", "dense"), ("lt", "fixed:5"), ("bardis", None))
        for loss in (0.1, 0.2, 0.3)
    ]
    assert all(r["success_rate_low"] < r["success_rate"] < r["success_rate_high"] for r in found)
    table = list(csv.DictReader(io.StringIO(run(f"simulate {sweep} --csv"))))
    assert [float(row["residual_loss"]) for row in table] == [r["residual_loss"] for r in found]
    lines = run(f"simulate {sweep}").splitlines()[1:]
    assert all(f"{r['success_rate']:.2%}" in line for r, line in zip(found, lines, strict=True))


def test_a_random_code_is_drawn_afresh_unless_it_is_fixed(run):
    classic = "--no-systematic --degree robust:0.1,0.5 --lose 0 --trials 3000"
    assert results(run, classic)[0]["success_rate"] == approx(5 / 6, abs=0.05)
    assert results(run, f"{classic} --fixed-code")[0]["success_rate"] == 1


def test_bursts_hurt_more_than_scattered_loss(run):
    short, long = results(run, "--code bardis --loss 5% --burst 1,6 --trials 4000")
    assert long["success_rate_high"] < short["success_rate_low"]


def test_overhead_counts_extra_packets(run):
    ideal, hybrid = results(run, "--code derivative,hybrid -k 80 --overhead --trials 60")
    assert (ideal["mean_extra"], ideal["max_extra"]) == (0, 0)
    assert 0.8 < hybrid["mean_extra"] < 3 < hybrid["max_extra"]


def test_listed_derivatives_bring_their_own_k_and_m(run):
    (found,) = results(run, "--derivatives 11,73,140,167,198,292,323 --lose 7 --exhaustive")
    assert (found["k"], found["m"], found["recovered"]) == (2, 7, 36)


def test_plots_are_drawn_and_replace_nothing_unasked(run):
    pytest.importorskip("matplotlib")
    run("simulate --code lt,bardis --loss 0.1,0.2 --trials 200 --plot curves.svg")
    drawn = Path("curves.svg").read_text()
    assert all(f">{label}<" in drawn for label in ("lt", "bardis", "ideal (MDS) bound"))
    assert "--force" in run("simulate --plot curves.svg", code=4)
    assert Path("curves.svg").read_text() == drawn
    Path("old.PNG").touch()
    run("simulate --code hybrid -k 5,9 --overhead --trials 50 --plot old.PNG --force")
    assert Path("old.PNG").read_bytes().startswith(b"\x89PNG")


def test_a_plot_that_cannot_be_drawn_is_refused_before_the_trials(run):
    pytest.importorskip("matplotlib")
    endless = "simulate --trials 1e12 --plot curves.pdf"
    assert "no such setting" in run(f"{endless} --x-axis burst", code=2)
    assert "can show 60" in run(f"{endless} -k 1:9 -m 1:9 --loss 0:0.2", code=2)
    assert not Path("curves.pdf").exists()


@pytest.mark.needs("any name")
def test_a_files_name_stays_text_in_every_report(run):
    pytest.importorskip("matplotlib")
    name = "=$x^$\x1b[2J"
    Path(name).write_text("1 1 0\n0 1 1\n")
    line = f"simulate --matrix {shlex.quote(name)} --trials 20"
    assert "\x1b" not in run(f"{line} --plot own.svg")
    assert ">=$x^$" in Path("own.svg").read_text().replace("k = 3, m = 2, ", "")
    assert ",./=$x^$\\x1b[2J," in run(f"{line} --csv")


def test_the_rows_shown_can_be_simulated(run):
    Path("rows").write_text(run("simulate --code bardis -k 8 -m 4 --show-rows"))
    given, named = results(run, "--matrix rows --code bardis --lose 3 --exhaustive")
    assert (given["code"], given["recovered"], named["recovered"]) == ("matrix", 203, 203)


def test_degrees_take_ranges(run):
    found = results(
        run, "--degree fixed:2:4,binomial:20%:40%:20%,robust:0.1,0.5 --lose 1 --trials 1"
    )
    forms = "fixed:2 fixed:3 fixed:4 binomial:0.2 binomial:0.4 robust:0.1,0.5"
    assert [r["degree"] for r in found] == forms.split()


def test_the_cascade_says_what_it_assumed(run):
    printed = run("simulate --cascade --trials 10")
    assert all(word in printed for word in ("packet size", "weight", "Assumed: "))


def test_every_derivative_and_code_can_be_listed(run):
    rows = results(run, "--paper derivative --full")
    thirds = {r["item"]: r["computed"] for r in rows if r["table"] == "All reversible derivatives"}
    assert (len(thirds), thirds["derivative 73"]) == (168, "(y,z,x^y)")
    assert len({tuple(r["computed"]) for r in rows if r["table"] == "All (9,2) codes"}) == 192


@pytest.mark.slow
@pytest.mark.parametrize("paper", papers.NAMES)
def test_a_paper_is_printed_with_its_errata_and_drawn(run, paper):
    pytest.importorskip("matplotlib")
    printed = run(f"simulate --paper {paper} --trials 20 --plot paper.pdf")
    assert Path("paper.pdf").read_bytes().startswith(b"%PDF")
    assert all(word in printed for word in ("published", "erratum 1", "Erratum 1: "))


def test_a_paper_is_also_data(run):
    rows = {row["item"]: row for row in results(run, "--paper bardis")}
    assert (rows["address"]["published"], rows["address"]["computed"]) == ("1131", 2112)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.01:0.05:0.01", [0.01, 0.02, 0.03, 0.04, 0.05]),
        ("1%:2.2%:0.5%, 10%", [0.01, 0.015, 0.02, 0.1]),
        ("0,0.5,0.5", [0, 0.5]),
    ],
)
def test_rates_are_read_as_people_type_them(text, values):
    assert lists.parse_shares(text) == values


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate -k 0", "k must be 1"),
        ("simulate -m 1,000", "not a whole number"),
        ("simulate --loss 5", "did you mean 5%"),
        ("simulate --loss 0,5%", "ambiguous"),
        ("simulate --loss 0,05", "ambiguous"),
        ("simulate --loss 0.2:0.1", "going up"),
        ("simulate --loss 0:1:0", "going up"),
        ("simulate --loss 0:1:1e-9", "more than 10,000"),
        ("simulate -k 1:200 -m 1:200", "40,000 points"),
        ("simulate --lose 15", "0 to 14"),
        ("simulate --lose 1 --loss 0.1", "leave out --loss"),
        ("simulate --burst 3", "needs a --loss"),
        ("simulate --burst 2 --loss 0.9", "at least 9"),
        ("simulate --exhaustive", "needs --lose"),
        ("simulate -k 40 -m 20 --lose 20 --exhaustive", "4,191,844,505,805,495 ways"),
        ("simulate --trials 0", "--trials"),
        ("simulate --decoder memoryless", "whole data blocks"),
        ("simulate --code bardis --degree ideal", "--code lt"),
        ("simulate --code hybrid -m 2000000", "at most 262,144"),
        ("simulate --csv --json", "choose one"),
        ("simulate --plot curves.gif", ".png or .svg"),
        ("simulate --paper lt -k 5", "leave out -k"),
        ("simulate --paper cascade --seed -1", "seed takes"),
        ("simulate --paper cascade -k 7", "--cascade both runs yours"),
        ("simulate --paper lt --full", "leave out --full"),
        ("simulate --full", "needs --paper"),
        ("simulate --inner 2", "--inner needs a --symbol-loss"),
        ("simulate --inner 200 --symbol-loss 1%", "--inner takes 0 to 128"),
        ("simulate --recode", "needs --hops"),
        ("simulate --hops 0", "--hops takes 1"),
        ("simulate --hops 2 --recode stream --inner 1 --symbol-loss 1%", "no inner code"),
        ("simulate --hops 2 --recode --decoder peeling", "another --decoder"),
        ("simulate --hops 2 --lose 1 --exhaustive", "neither --hops"),
        ("simulate --loss 5% --bad-loss 50%", "need --burst"),
        ("simulate --loss 5% --burst 3 --good-loss 10%", "from 10%, the good state's"),
        ("simulate -m 4 --received 15", "--received takes 0 to 14"),
        ("simulate --trace nowhere", "--trace nowhere: No such file"),
        (
            "simulate --matrix .",
            f"--matrix .: {os.strerror(errno.EACCES if IS_WINDOWS else errno.EISDIR)}",
        ),
        ("simulate --degree fixed:9:1", "going up"),
        ("simulate --damaged 2", "needs --cascade"),
        ("simulate --cascade --code lt", "leave out --code"),
        ("simulate --cascade --weight 4", "even weight"),
        ("simulate --cascade -k 20", "at most 62"),
        ("simulate --cascade --lose 5 --damaged 11 --lose-symbols 1", "0 to 10"),
        ("simulate --show-rows --loss 5%", "leave out --loss"),
        ("simulate --show-rows -k 5,6", "one code"),
        ("simulate --show-rows --code hybrid -k 5000 -m 1000", "at most 4,194,304"),
        ("simulate --x-axis m", "needs --plot"),
        ("optimize --loss 10% -m 1 --symbol-loss 1% --target 1e-9", "use a larger -m"),
        ("optimize", "--loss"),
        ("optimize --loss 0.1 -m 3 --target 1e-3", "leave out -m"),
        ("optimize --loss 0.1 --code bardis", "--target"),
        ("optimize --loss 0.1 -m 0", "no repairs"),
        ("optimize --loss 0.1 --code lt --target 1e-9", "too small to measure"),
        ("optimize --loss 0.1 --no-systematic --decoder memoryless", "whole data blocks"),
    ],
)
def test_nonsense_gets_exit_2_and_its_cause(run, line, cause):
    assert cause in run(line, code=2)


def test_the_optimum_beats_the_papers_and_can_be_simulated(run):
    setting = "-k 20 -m 2 --loss 0.03 --decoder memoryless"
    found = json.loads(fountain("optimize", *setting.split(), "--json").out)
    assert found["residual_loss"] == approx(0.010770, abs=5e-6)
    (measured,) = results(run, f"{setting} --degree {found['degree']} --trials 100000")
    assert measured["residual_loss"] == approx(found["residual_loss"], rel=0.04)


def test_a_target_gives_the_smallest_m(run):
    found = json.loads(run("optimize -k 10 --loss 5% --target 1e-9 --json"))
    assert (found["code"], found["m"], found["trials"]) == ("derivative", 10, 0)
    assert found["failure_rate"] == approx(5.3796e-10, rel=1e-4)


def test_encode_takes_m_from_a_target_and_degrees_from_a_file(run):
    data = make_file("file", 5000)
    run("encode file --loss 5% --target 1e-9 --no-sync")
    assert len(chunks()) == 20
    Path("table.csv").write_bytes(b"\xef\xbb\xbfdegree;weight\r\n3;0,5\r\n4;0,5\r\n")
    run("encode file -o own -k 4 -m 12 --degree table.csv --no-sync")
    for path in chunks("own")[:2]:
        path.unlink()
    run("decode own -o restored --no-sync")
    assert Path("restored").read_bytes() == data


def test_a_repeated_option_adds_to_its_list():
    words = [
        "simulate",
        "--code",
        "lt",
        "--code",
        "bardis,lt",
        "--loss",
        "5%",
        "--trials",
        "1e2",
        "--json",
    ]
    results = json.loads(fountain(*words).out)["results"]
    assert [(r["code"], r["trials"]) for r in results] == [("lt", 100), ("bardis", 100)]


def test_an_impossible_point_is_named_and_the_others_are_run():
    words = "simulate -q --code derivative,bardis -k 10,20 --lose 2,15 --trials 10 --csv"
    done = fountain(*words.split(), code=1)
    assert [line.split(",")[:2] for line in done.out.split()[1:]] == [
        *(["derivative", "10"], ["derivative", "20"], ["derivative", "20"], ["bardis", "10"]),
    ]
    assert "left out, for bardis at 20+4: " in done.err
    assert "left out, for derivative at 10+4: --lose takes 0 to 14" in done.err


def test_all_codes_run_at_each_redundancy(run):
    found = results(run, "--code all -k 10,15 -r 40%:60%:20 --loss 10% --trials 10")
    assert {each["code"] for each in found} == set(NAMES)
    sizes = {(each["k"], each["redundancy"], each["m"]) for each in found}
    assert sizes == {(10, 40, 4), (10, 60, 6), (15, 40, 6), (15, 60, 9)}


def test_the_points_of_a_curve_err_on_both_sides_of_the_truth(run):
    found = results(run, "--loss 20%:21%:0.05% --trials 2000")
    above = sum(1 - each["success_rate"] < each["mds_failure_rate"] for each in found)
    assert 4 <= above <= len(found) - 4
    assert results(run, "--loss 21% --trials 2000") == found[-1:]
