from collections import Counter
from math import comb, exp, factorial

import pytest

from fountain.codes import degrees, registry
from fountain.errors import UsageError


def shares(text, k):
    return degrees.table(degrees.read(text), k).shares()


def test_binomial_and_poisson_follow_their_formulas():
    expected = {d: comb(8, d) * 0.3**d * 0.7 ** (8 - d) for d in range(9)}
    assert shares("binomial:30%", 8) == pytest.approx(expected, abs=1e-9)
    expected = {n + 1: exp(-2.5) * 2.5**n / factorial(n) for n in range(3)}
    assert shares("poisson:2.5", 4) == pytest.approx(expected | {4: 1 - sum(expected.values())})


def test_the_spike_is_never_negative():
    form = degrees.parse("robust:0.01,0.9")
    soliton = degrees.robust_soliton(10, *form.numbers)
    assert soliton.ripple / degrees.ONE < 0.9
    assert (soliton.spike, soliton.masses[10]) == (10, degrees.ONE // 90)


def test_packets_have_the_degrees_asked_for():
    code = registry.from_options("lt", 50, 1, degree="weights:2=0.75,9=0.25")
    counts = Counter(key >> 32 for key in code.keys(range(50, 20_050)))
    assert counts == pytest.approx({2: 15_000, 9: 5000}, abs=200)


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        (" Robust: .10 , 5e-1 ", "robust:0.1,0.5"),
        ("PARITY+fixed:08", "parity+fixed:8"),
        ("binomial:0,3", "binomial:0.3"),
        ("robust:0,1;0,5", "robust:0.1,0.5"),
        ("poisson:10", "poisson:10"),
        ("weights:9=1,2=3,5=0", "weights:2=3,9=1"),
        ("weights:2=0.5,9=25%", "weights:2=1000000000,9=500000000"),
    ],
)
def test_a_form_has_one_stored_spelling(text, stored):
    assert str(degrees.read(text)) == str(degrees.read(stored)) == stored


@pytest.mark.parametrize(
    "text",
    [
        "",
        "robust",
        "robust:0,0.5",
        "robust:0.1,1",
        "robust:nan,0.5",
        "ideal:3",
        "fixed:0",
        "fixed:2.5",
        "binomial:0",
        "binomial:1.1",
        "poisson:-1",
        "poisson:inf",
        "poisson:1,000",
        "weights:",
        "weights:0=1",
        "weights:1=-1",
        "weights:1=1,1=2",
        "weights:1=nan",
        "soliton",
        "parity+",
        ".",
    ],
)
def test_nonsense_is_refused(text):
    with pytest.raises(UsageError, match=r"^degree"):
        degrees.read(text)


@pytest.mark.parametrize(
    "saved",
    [
        b"1,0.125\n2,0.5\n10,0.375",
        b"\xef\xbb\xbfdegree,weight\r\n1,0.125\r\n2,0.5\r\n10,0.375\r\n",
        b"sep=;\nGrad;Gewicht\n1;0,125\n2;0,5\n10;0,375\n;\n",
        b"1;0,125\r2;0,5\r10;0,375\r",
        b"d\tp\n1\t12.5%\n2\t50 %\n10\t37.5%\n",
        b'"Weight","Degree"\n"0,125","1"\n"0,5","2"\n"0,375","10"\n',
        b"My table,,\n\n,degree,share\n,1.0,1\n,2.0,4\n,10.0,3\n,Total,8\n",
        b"# tuned\n 1e0 1.25e-1\n 2   5E-1\n10   .375\n",
        b"1, 0.125\n2, 0.5\n10, 0.375\n",
        b"row,degree,probability,note\n0,1,0.125,\n1,2,0.5,most\n2,10,0.375,\n",
        b"Table 3\n1 0.125\n2 0.5\n10 0.375\n",
        b"Tuned for k 100 and m 20\n1 1\n2 4\n10 3 # the heavy ones\n",
        b"k,100\ndegree,weight\n1,0.125\n2,0.5\n10,0.375\n\n# Source: run 7\n",
        b"degree\tweight\tnote\n-\t-\t\n1\t1250\tone\n2\t5000\ttwo of them\n10\t3750\t\n",
        b"| degree | weight |\n|---|--:|\n| 1 | 1 |\n| 2 | 4 |\n| 10 | 3 |\n",
        "degr\u00e9;poids\n1;12,5\u00a0%\n2;50\u00a0%\n10;37,5\u00a0%\n".encode(),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, saved):
    (tmp_path / "table.csv").write_bytes(saved)
    assert shares(str(tmp_path / "table.csv"), 10) == {1: 0.125, 2: 0.5, 10: 0.375}


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (b"", "no row of numbers"),
        (b"0.5\n0.5\n", "it has 1 column;"),
        (b"1,0.5\n2,half\n", "line 2: the weight 'half'"),
        (b"1,half\n2,0.5\n", "line 1: the weight 'half'"),
        (b"1,0.5\n2\n", "line 2: the weight ''"),
        (b"1,0.5\n2.5,0.5\n", "line 2: the degree '2.5'"),
        (b"1,0.5\n1,0.5\n", "line 2: it repeats degree 1"),
        (b"1,-0.5\n", "line 1: the weight '-0.5'"),
        (b"1;1,500\n2;3\n", "decimals or thousands"),
        (b"1;1.500\n2;3\n", "decimals or thousands"),
        (b"degree,weight\n#DIV/0!,1\n2,3\n", "line 2: the degree"),
        (b"degree,weight\n1,0,5\n2,0,5\n", "3 columns"),
        (b"degree\tweight\tnote\nabout 1\t1250\tone\n2\t5000\ttwo of them\n", "line 2: the deg"),
        (b"one 0.125\n2 0.5\n10 0.375\n", "line 1: the degree 'one'"),
        (b"1 half\n2 0.25\n10 0.25\n", "line 1: the weight 'half'"),
        (b"1,0.125\n2,0.5\n,0.375\n", "line 3: the degree ''"),
        ("1,1".encode("utf-16"), "line 1 is not UTF-8"),
        (b"1,0.5\n2,0.5\n,1\n", "line 3: the degree ''"),
        (b"1e999,1\n", "line 1: the degree '1e999'"),
        (b"1,0\n", "a weight above 0"),
        (b"1,1\n" * 300_000, "larger than 1 MiB"),
    ],
    ids=lambda value: str(value[:24]),
)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, saved, cause):
    (tmp_path / "table.csv").write_bytes(saved)
    with pytest.raises(UsageError, match=cause):
        degrees.read(str(tmp_path / "table.csv"))
