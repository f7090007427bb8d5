"""The product against docs/format-codes.md. A failure here means old sets no longer decode."""

from pathlib import Path

import pytest

import fountain
from fountain.codes import degrees, registry
from fountain.codes.base import unpack_rows
from fountain.kernels.rows.prng import Generator
from fountain.kernels.rows.random_rows import distinct_subsets
from fountain.standalone import read_fountain
from support import specified_degrees as spec

FORMS = ["ideal", "dense", "fixed:3", "binomial:0.3", "binomial:1", "poisson:2.5", "poisson:0"]
FORMS += ["robust:0.1,0.5", "robust:0.001,0.9", "robust:50,0.01", "parity+weights:1=3,4=5"]
DESIGNS = [
    *(("derivative", k, 2**w + 1 - k, {"components": w}) for w in (2, 3, 4) for k in (1, 2, 4)),
    *(("derivative", 5, 6, {"components": w}) for w in (5, 6, 7)),
    ("derivative", 10, 247, {"components": 8}),
    ("derivative", 2, 7, {"derivatives": (12, 80, 146, 149, 217, 267, 333)}),
    *(("bardis", k, m, {}) for k, m in [(1, 1), (8, 4), (15, 4), (25, 6), (40, 7)]),
    *(("bardis", k, m, {}) for k, m in [(2, 7), (10, 6), (10, 8), (10, 14), (30, 20), (200, 11)]),
    *(("derivative", 5, 3, {"components": w}) for w in range(9, 17)),
    ("derivative", 255, 2, {}),
    *(("equal-weight", k, m, {"seed": 7}) for k, m in [(1, 3), (4, 9), (16, 2), (64, 8)]),
    ("equal-weight", 20, 4, {"weight": 3}),
    *(("column", k, m, {"seed": 3}) for k, m in [(1, 0), (1, 1), (9, 4), (5, 70), (900, 200)]),
    *(("lt", k, m, {"seed": 5}) for k, m in [(1, 2), (10, 4), (40, 8), (900, 90), (1500, 300)]),
    *(("lt", 30, 20, {"degree": form}) for form in FORMS),
    ("lt", 30, 20, {"systematic": False, "seed": 2**32 - 1}),
]


@pytest.mark.parametrize(("name", "k", "m", "options"), DESIGNS, ids=str)
def test_rows_and_tags_are_as_specified(name, k, m, options):
    code = registry.from_options(name, k, m, **options)
    keys = code.keys(range(k + m))
    header = (code.number, k, m, code.seed, code.parameter)
    specified = read_fountain.Code(*header)
    expected = [sorted(row) for key in keys for row in specified.rows(key % 2**32, key >> 32)]
    assert [
        sorted(row) for row in unpack_rows(registry.from_header(*header).rows(keys))
    ] == expected
    assert unpack_rows(code.constraints()) == [sorted(check) for check in specified.checks()]
    if name == "lt":
        assert [key >> 32 for key in keys] == spec.lt_tags(*header[1:], code.table.decode(), k + m)


@pytest.mark.parametrize(("k", "m"), [(2, 6), (16, 6), (30, 20)])
def test_bardis_sets_of_parameter_0_keep_their_rows(k, m):
    specified = read_fountain.Code(2, k, m, 0, 0)
    expected = [row for index in range(k + m) for row in specified.rows(index)]
    assert unpack_rows(registry.from_header(2, k, m, 0, 0).rows(range(k + m))) == expected


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("k", [1, 2, 100])
def test_degree_weights_are_as_specified(form, k):
    expected = spec.degree_weights(spec.masses_of(form.removeprefix("parity+"), k), k)
    assert dict(zip(*degrees.table(degrees.parse(form), k), strict=True)) == expected


def check_values():
    def words(items):
        return " ".join(map(str, items))

    def sets(rows):
        return "; ".join(words(sorted(row)) for row in rows)

    def repairs(code):
        return sets(unpack_rows(code.rows(code.keys(range(code.k, code.k + code.m)))))

    generator, drawn = Generator(1, 2, 3), distinct_subsets(1, 7, 3, 4)
    elements = registry.from_options("derivative", 10, 4).elements
    wide = registry.from_options("derivative", 5, 3, components=10)
    robust = degrees.table(degrees.parse("robust:0.1,0.5"), 100)
    return {
        "two words after `start(1, 2, 3)`": f"0x{generator.word():016X} 0x{generator.word():016X}",
        "`subset(100, 5)` after `start(1, 2, 3)`": sets([Generator(1, 2, 3).subset(100, 5)]),
        "`distinct(1, 7, 3, 4)`": sets(drawn[i : i + 3] for i in range(0, 12, 3)),
        **{f"derivative, w = 8, k = 10: repair {t}": words(elements(t)) for t in (1, 2, 3)},
        "`Codec(2, 3)` of `0123456789` and `abcdefghij`: repairs 1 and 2": words(
            block.hex() for block in fountain.Codec(2, 3).encode([b"0123456789", b"abcdefghij"])[1:]
        ),
        "bardis 8+4: the repairs": repairs(registry.from_header(2, 8, 4, 0, 0)),
        "derivative, w = 10, k = 5: repair 2": words(wide.elements(2)),
        "bardis 9+6, b = 5, g = 3: the repairs": repairs(registry.from_header(2, 9, 6, 0, 0x503)),
        "bardis 7+9, b = 8, g = 4: the repairs": repairs(registry.from_header(2, 7, 9, 0, 0x804)),
        "bardis 6+8, parameter 0: the repairs": repairs(registry.from_header(2, 6, 8, 0, 0)),
        "equal-weight 8+3, seed 1, weight 5: the repairs": repairs(
            registry.from_header(5, 8, 3, 1, 5)
        ),
        "column 5+6, seed 1, weight 3: the packets of each check": sets(
            unpack_rows(registry.from_header(6, 5, 6, 1, 3).constraints())
        ),
        "lt 10+4, seed 1, no table: the repairs": repairs(registry.from_header(3, 10, 4, 1, 0)),
        "`robust:0.1,0.5`, k = 100: weights of 1, 2, 3": words(robust.weights[:3]),
    }


def test_the_pages_check_values_hold():
    page = (Path(__file__).parents[2] / "docs" / "format-codes.md").read_text()
    for what, value in check_values().items():
        assert f"| {what} | {value} |" in page
