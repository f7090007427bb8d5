"""The examples in docs/pipelines.md and docs/cascade.md, as they are printed."""

import shutil

import pytest

from support.command import make_file
from support.examples import examples, free_port, run
from support.links import UdpRelay

PIPELINES, UDP = "docs/pipelines.md", "One-way UDP"


@pytest.mark.parametrize("page", [PIPELINES, "docs/cascade.md"])
def test_the_examples_run_in_order(page, here):
    blocks = [example for example in examples(page) if example.heading != UDP]
    assert len(blocks) >= 5
    run(blocks, here)


@pytest.mark.skipif(not shutil.which("socat"), reason="socat is not installed")
def test_the_udp_recipe_crosses_a_link_that_drops_datagrams(here):
    data = make_file("photos.tar", 1_000_000)
    (recipe,) = examples(PIPELINES, UDP)
    port = free_port()
    with UdpRelay(port, loss=0.15) as relay:
        code = recipe.code.replace("SENDTO:127.0.0.1:$PORT", f"SENDTO:127.0.0.1:{relay.port}")
        run([recipe._replace(code=code)], here, {"PORT": str(port)})
    assert (here / "received.tar").read_bytes() == data
    assert relay.sizes == {1400} and relay.dropped > 100


def test_a_failing_example_is_named_by_its_line(here):
    page = here / "page.md"
    page.write_text("# A\n\n```text\nfalse\n```\n\n```sh\n# not a heading\nfalse | true\n```\n")
    (example,) = examples(page, "A")
    with pytest.raises(AssertionError, match=r"page\.md:8 exits 1"):
        run([example], here)
