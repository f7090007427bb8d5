"""`simulate`: trials a second on one core, and the time that each paper's tables take."""

from collections.abc import Iterator
from functools import partial

from fountain.lab.papers import NAMES

from ..harness import Bench
from ..rows import Row, figure

TRIALS = 500_000
SETTING = ("--code", "lt", "-k60", "-m12", "--degree", "fixed:18", "--loss", "5%", "--threads", "1")


def run(bench: Bench) -> Iterator[Row]:
    simulate = partial(bench.fountain, "simulate", *SETTING, "--trials", str(TRIALS), "--decoder")
    usage = bench.alternate({name: partial(simulate, name) for name in ("peeling", "gaussian")})
    for decoder, target in (("peeling", 100_000), ("gaussian", None)):
        what = f"simulate lt (72,60), {decoder}, one thread"
        yield figure(what, TRIALS / usage[decoder].seconds, "trials/s", at_least=target)
    for paper in NAMES:
        seconds = bench.fountain("simulate", "--paper", paper).seconds
        yield figure(f"simulate --paper {paper}", seconds, "s", at_most=60)
