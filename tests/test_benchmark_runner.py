"""The benchmark's runner, without measuring anything."""

import json
import subprocess
import sys

import pytest

from support.command import ROOT


def benchmarks(*arguments):
    command = [sys.executable, "-Xutf8", "-m", "benchmarks", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")


def test_the_manuals_table_states_speeds_and_no_targets(tmp_path):
    row = {"what": "encode", "ours": 2, "unit": "s", "peer_name": "cp", "peer": 1, "at_most": 1.1}
    (tmp_path / "run.json").write_text(json.dumps({"machine": "some", "rows": [row]}))
    done = benchmarks("--load", tmp_path / "run.json", "--table", tmp_path / "table.md")
    assert "2.00x the time" in done.stdout and "**no**" in done.stdout
    last = (tmp_path / "table.md").read_text().splitlines()[-1]
    assert last == "| encode | 2 s | cp: 1 s | 0.50x as fast |"


@pytest.mark.parametrize(
    ("rounds", "result"),
    [
        (5, "| 3.00x the time |"),
        (6, "| 3.50x the time (1.00 to 6.00) |"),
        (20, "| 10.50x the time (6.00 to 15.00) |"),  # as in the tables of the sign test
    ],
)
def test_paired_times_give_the_median_ratio_and_its_interval(tmp_path, rounds, result):
    row = {"what": "encode", "ours": 1, "unit": "s", "peer_name": "cp", "peer": 1, "at_most": 1.05}
    row["round_ratios"] = list(range(rounds, 0, -1))
    (tmp_path / "run.json").write_text(json.dumps({"machine": "some", "rows": [row]}))
    shown = benchmarks("--load", tmp_path / "run.json").stdout
    assert result in shown and "**no**" in shown


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["small_sets"], 1, "it needs --baseline"),
        (["--baseline", "nowhere"], 2, "is not a program"),
        (["--chart", "nowhere/chart.png"], 2, "is not a folder"),
    ],
)
def test_a_run_that_cannot_finish_says_why(arguments, code, cause):
    done = benchmarks(*arguments)
    assert (done.returncode, cause in done.stderr) == (code, True)
