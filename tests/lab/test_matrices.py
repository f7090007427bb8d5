"""A code of one's own, and the rows of any code."""

from pathlib import Path

import pytest

import fountain
from fountain.codes import registry
from fountain.lab.matrices import matrix_lines
from fountain.lab.matrix_file import read_matrix

pytestmark = pytest.mark.usefixtures("here")

BARDIS = ["11100010", "10011011", "01010111", "00101101"]


def saved_as(row, head="", between=","):
    lines = (row.format(n=n, i=n - 1, bits=between.join(bits)) for n, bits in enumerate(BARDIS, 1))
    return (head + "".join(lines)).encode()


@pytest.mark.parametrize(
    "saved",
    [
        saved_as("{bits}\n", between=""),
        saved_as("R{n}: {bits}\n", "Table 1\n", between=""),
        saved_as("{bits}\r\n", "\ufeff# Bardis, k = 8\r\n"),
        saved_as("R{n};{bits};\r", "sep=;\r;P1;P2;P3;P4;P5;P6;P7;P8;\r", between=";"),
        saved_as("{i},{bits}\n", ",0,1,2,3,4,5,6,7\n"),
        saved_as("{bits}\n", "1\t2\t3\t4\t5\t6\t7\t8\n", between="\t"),
        saved_as("{bits}.000e+00\n", between=".000e+00 "),
        saved_as("{bits}e+00,checked\n", between="e+00,"),
        saved_as(" [{bits}]\n", between=" "),
        saved_as("[{bits}], ", between=", "),
        saved_as("| R{n} | {bits} |\n", "| | a | b | c | d | e | f | g | h |\n|---|\n", " | "),
        saved_as(',"{bits}"\n', "My code,,\n\n", between='","') + b"Total,2,2,2,2,2,2,3,3\n",
    ],
    ids=lambda saved: str(saved[:20]),
)
def test_a_matrix_is_read_as_people_save_it(saved):
    Path("matrix").write_bytes(saved)
    code = read_matrix("matrix", None, True)
    assert [f"{mask:08b}"[::-1] for mask in code.masks] == BARDIS
    assert (code.k, code.m) == (8, 4)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ("", "no row of numbers"),
        ("1 1 0\n1 0\n", "line 2 has 2 entries, and line 1 has 3"),
        ("1,3,0\n1,0,1\n", "line 1: '3' is not 0 or 1"),
        ("1,1,0\n2,2,0\n", "line 2: '2'"),
        ("1,1,\n1,,1\n", "line 1: ''"),
        ("a,b,c\n1,1,\n1,0,\n", "column 3 has a title and no entries"),
        ("components = 2\n1 1 0\n1 0 1\n", "do not divide into 2 components"),
        ("systematic = no\n1 1 0\n1 0 1\n", "at least as many rows"),
        ("systematic = maybe\n1 1\n", "systematic = yes"),
    ],
)
def test_a_faulty_matrix_is_refused_with_its_cause(saved, cause):
    Path("matrix").write_text(saved)
    with pytest.raises(fountain.UsageError, match=cause):
        fountain.simulate(matrix="matrix")


def test_bardis_example_survives_what_the_paper_says():
    rows = [[int(bit) for bit in row] for row in BARDIS]
    found = fountain.simulate(matrix=rows, lose=[2, 3, 4], exhaustive=True)
    assert [each["recovered"] for each in found] == [66, 203, 304]
    assert found[0]["xors_per_block"] == (18 - 4) / 8


@pytest.mark.parametrize(
    ("name", "k", "options"),
    [
        ("derivative", 4, {}),
        ("bardis", 6, {}),
        ("equal-weight", 6, {}),
        ("lt", 5, {"systematic": False}),
        ("hybrid", 70, {}),
    ],
)
def test_the_rows_shown_for_a_code_behave_as_that_code(name, k, options):
    Path("rows").write_text("\n".join(matrix_lines(registry.from_options(name, k, 3, **options))))
    channel = {"loss": 2 / k, "fixed_code": True, "trials": 500}
    (own,) = fountain.simulate(code=name, k=k, m=3, **options, **channel)
    (shown,) = fountain.simulate(matrix="rows", **channel)
    for key in ("k", "m", "systematic", "success_rate", "residual_loss"):
        assert shown[key] == own[key]
    assert 0 < own["success_rate"] < 1


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([[1, 0], [0, 1], [1, 1]], "sent twice"),
        ([[1, 1, 1, 0], [0, 1, 0, 1]], "parity-check"),
    ],
)
def test_a_generator_or_parity_check_matrix_gets_a_warning(rows, warning):
    warnings = []
    fountain.simulate(matrix=rows, trials=1, warn=warnings.append)
    assert warning in warnings[0]
