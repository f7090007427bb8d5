"""A key file gives the key that the format describes, whatever bytes it holds."""

import hmac
from array import array

import pytest

from fountain.links.authentication import load_key

MARK = b"\xef\xbb\xbf"


@pytest.mark.parametrize(
    "secret",
    [bytes(range(256)), "sixteen letters.".encode("utf-16"), b"\xc2\xa0\xed\xa0\x80" + MARK * 5],
)
@pytest.mark.parametrize(("before", "after"), [(b"", b""), (MARK, b"\r\n"), (b" ", b"\n")])
def test_the_key_is_the_content_less_a_mark_and_white_space(tmp_path, secret, before, after):
    (tmp_path / "key").write_bytes(before + secret + after)
    assert (
        load_key(tmp_path / "key").sign(b"x", array("I", [len(b"x")]))[-16:]
        == hmac.digest(secret, b"x", "sha256")[:16]
    )
