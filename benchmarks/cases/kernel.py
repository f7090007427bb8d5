"""The XOR kernel against ISA-L on the same instruction set, one thread.

Both work through the same amount of data: blocks of the default size, one stripe, again and
again. Each is tried with several gaps between its blocks, and is credited with its best.
Times are the thread's CPU time.
"""

import os
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from unittest.mock import patch

from fountain.codes import registry
from fountain.codes.planner import plan_for
from fountain.kernels.memory import allocate
from fountain.kernels.xor import Blocks, kernel_names

from ..harness import Bench, Usage, timed
from ..isal import Isal
from ..machine import cpu_has
from ..rows import Row, ratio

BLOCK = (256 << 10) + 512
GAPS = (0, 64, 320, 1024)
CALLS = 4


def run(bench: Bench) -> Iterator[Row]:
    isal = Isal()
    for kernel in kernel_names()[1:]:
        variants = [kernel]
        if cpu_has("gfni") and kernel == kernel_names()[-1] and isal.has(f"{kernel}_gfni"):
            variants.append(f"{kernel}_gfni")
        with patch.dict(os.environ, FOUNTAIN_KERNEL=kernel):
            for k, m in ((10, 4), (20, 10)):
                jobs = {
                    f"encode {k}+{m}": (range(k), range(k, k + m)),
                    f"decode {k}+{m}, {m} lost": (range(m, k + m), range(m)),
                }
                for job, (have, want) in jobs.items():
                    rates = _rates(bench, isal, variants, have, want)
                    for variant in variants:
                        yield ratio(
                            f"kernel, {kernel}, {job}",
                            rates["fountain"],
                            f"ISA-L {variant}",
                            rates[variant],
                            unit="GB/s",
                            at_least=1.0 if variant == kernel else None,
                        )


def _rates(
    bench: Bench, isal: Isal, variants: list[str], have: range, want: range
) -> dict[str, float]:
    """Gigabytes of data a second for us and for each variant, each on its best layout."""
    k, m = len(have), len(want)
    code = registry.design("derivative", k, m)
    plan = plan_for(code, code.keys(have), code.keys(want))
    factors = isal.rows(k, m, have, want)
    memory = allocate((k + m) * (BLOCK + max(GAPS)))
    memory[:] = random.Random(0).randbytes(len(memory))
    calls: dict[str, Callable[[], object]] = {}
    for gap in GAPS:
        stride = BLOCK + gap
        blocks = Blocks(memory, stride, range(k)), Blocks(memory, stride, range(k, k + m))
        calls[f"fountain {gap}"] = partial(plan.run, BLOCK, *blocks)
        for variant in variants:
            calls[f"{variant} {gap}"] = isal.coder(variant, factors, k, memory, BLOCK, stride)
    usage = bench.alternate({name: partial(_warm, call) for name, call in calls.items()}, repeat=15)
    return {
        name: CALLS * k * BLOCK / min(usage[f"{name} {gap}"].seconds for gap in GAPS) / 1e9
        for name in ("fountain", *variants)
    }


def _warm(call: Callable[[], object]) -> Usage:
    call()
    return timed(lambda: [call() for _ in range(CALLS)], time.thread_time)
