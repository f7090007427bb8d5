"""`split` and `join`."""

import random
from itertools import combinations
from pathlib import Path

import pytest

import fountain
from support.command import sample
from support.damage import blocks


@pytest.mark.parametrize("size", [0, 1, 1000, 100_000])
def test_any_k_shares_in_any_order_give_the_data(size):
    data = sample(size)
    shares = fountain.split(data, 3, 2)
    assert [type(share) for share in shares] == [bytes] * 5
    for chosen in combinations(shares, 3):
        assert fountain.join(reversed(chosen)) == data
    with pytest.raises(fountain.NotEnoughDataError, match="1 more share"):
        fountain.join([*shares[:2], shares[0], None])


def test_the_shares_are_the_chunks_that_encode_makes(here):
    data = sample(12_000_000)  # several stripes
    shares = fountain.split(data, 10, 4, set_id=1)
    assert len(blocks(shares[0])) > 1
    for number, share in enumerate(shares):
        Path(f"share{number}").write_bytes(share)
    assert fountain.verify(".", deep=True)[0].status == "intact"
    assert fountain.join(shares[4:]) == data


def test_damaged_and_wrong_shares_are_passed_over():
    data = sample(50_000)
    shares = fountain.split(data, 4, 4)
    shares[0] = shares[0][:5000] + b"!" + shares[0][5001:]
    shares[1] = blocks(shares[1])[0].wrong()
    shares[2] = random.Random(1).randbytes(len(shares[2]))
    assert fountain.join(shares) == data
    with pytest.raises(fountain.NotEnoughDataError, match="wrong under valid CRCs"):
        fountain.join(shares[:6])


def test_shares_of_two_sets_are_never_mixed():
    one, other = fountain.split(b"one", 2, 1), fountain.split(b"other", 2, 1)
    assert fountain.join([other[0], *one[1:]]) == b"one"
    with pytest.raises(fountain.UsageError, match="2 different sets"):
        fountain.join(one + other)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: fountain.split("text", 2, 1), "data"),
        (lambda: fountain.split(b"data", "2", 1), "k"),
        (lambda: fountain.join(b"one share"), "shares"),
        (lambda: fountain.join(["text"]), "shares"),
    ],
)
def test_a_wrong_type_is_named(call, argument):
    with pytest.raises(TypeError, match=f"^{argument} "):
        call()


def test_any_k_shares_join_past_256_or_the_size_is_refused():
    data = sample(20_000)
    shares = fountain.split(data, 200, 57)
    for seed in range(12):
        assert fountain.join(random.Random(seed).sample(shares, 200)) == data
    with pytest.raises(fountain.UsageError, match="any 20,000 of 40,000 shares"):
        fountain.split(data, 20_000, 20_000)


@pytest.mark.parametrize("left", [slice(500, None), slice(-500), slice(500, -500)])
def test_shares_inside_the_data_are_never_taken_for_the_data(left):
    data = b"".join(fountain.split(b"inner", 2, 1)) * 40
    shares = fountain.split(data, 10, 4)
    shares[3], shares[4] = shares[3][left], shares[4][left]
    assert fountain.join(shares) == data
    with pytest.raises(fountain.NotEnoughDataError):
        fountain.join(shares[:11])
