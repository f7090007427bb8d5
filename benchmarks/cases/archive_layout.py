"""The rows of `archive` at 20 GiB, 200 GiB and 4 TiB, computed from the layout without any data.

The groups, lanes and stripes are those that `protect` chooses at -r 10. The disk has no cache here.
A loss is repaired if no stripe loses more than its code survives 99.9% of the time. Each random
loss is drawn once for each of --rounds, and the worst counts.
"""

import random
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib import import_module
from itertools import accumulate, chain, pairwise

from fountain.format.repair_file.layout import DEFAULT_BLOCK as BLOCK
from fountain.format.repair_file.layout import PERCENT
from fountain.format.repair_file.runs import BlockRuns
from fountain.trees.protecting.lanes import Groups, spans_lanes
from fountain.trees.protecting.segment_plan import is_worn
from fountain.trees.stored.stripe_passes import memory_for_stripes

from ..disk_model import Read, in_passes
from ..harness import GIB, Bench
from ..rows import Row, figure
from .archive import photo_sizes

SIZES = {"20 GiB": 20 * GIB, "200 GiB": 200 * GIB, "4 TiB": 4096 * GIB}


class Plan:
    """Where the blocks of some files would be encoded."""

    def __init__(self, sizes: list[int]) -> None:
        counts = [-(-size // BLOCK) for size in sizes]
        self.files = [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        self.blocks = sum(counts)
        self.groups = Groups(counts, BLOCK, 10 * PERCENT, memory_for_stripes(len(sizes)))
        self.layouts = [self.groups.layout(group) for group in range(self.groups.count)]

    def passes(self) -> float:
        """Return the time of a first run: the files that are read for a digest, then each group."""
        count = self.groups.count
        twice = (file for file in self.files if spans_lanes(len(file), self.blocks, count))
        runs = chain(twice, *map(self.groups.slices, range(count)))
        reads = (Read(0, run.start * BLOCK, len(run) * BLOCK) for run in runs if run)
        return in_passes([self.blocks * BLOCK], reads, cache=0)

    def some_files(self, share: float, seed: int) -> list[range]:
        return random.Random(seed).sample(self.files, round(share * len(self.files)))

    def worst_stripes(self, lost: Iterable[range]) -> list[int]:
        """Return for each group the most of these blocks that one of its stripes has."""
        coded = defaultdict(list)
        for group, numbers in chain.from_iterable(map(self.groups.locate, lost)):
            coded[group].append(numbers)
        return [max(one.counts(BlockRuns(coded[group]))) for group, one in enumerate(self.layouts)]

    def worst_of_scattered(self, share: float, seed: int) -> list[int]:
        """Return the same if each block is lost with this chance, wherever it lies."""
        binomial = import_module("numpy.random").default_rng(seed).binomial
        return [int(binomial(one.code.k, share, one.stripes).max()) for one in self.layouts]

    def margin(self, worst: list[int]) -> int:
        """Return how many more blocks the worst stripe of all could lose."""
        pairs = zip(self.layouts, worst, strict=True)
        return min((layout.code.reliable_loss() or 0) - lost for layout, lost in pairs)

    def worn_share(self, dead: list[range]) -> float:
        """Return the percentage that an update reads again, and by which the repair file grows."""
        pairs = zip(self.layouts, self.worst_stripes(dead), strict=True)
        worn = (one.blocks for one, lost in pairs if is_worn(one, one.code.m - lost))
        return 100 * sum(worn) / self.blocks


def run(bench: Bench) -> Iterator[Row]:
    seeds = range(bench.rounds)
    for name, size in SIZES.items():
        plan, what = Plan(photo_sizes(size)), f"{name} of photos, computed"
        yield figure(f"{what}: protect, on a hard disk", plan.passes(), "passes", at_most=1.6)
        burst = range(plan.blocks // 3, plan.blocks // 3 + round(0.08 * plan.blocks))
        losses = {
            "7% of the files": [plan.worst_stripes(plan.some_files(0.07, seed)) for seed in seeds],
            "a burst of 8%": [plan.worst_stripes([burst])],
            "8% of the sectors": [plan.worst_of_scattered(0.08, seed) for seed in seeds],
        }
        for harm, draws in losses.items():
            margin = min(map(plan.margin, draws))
            yield figure(f"{what}: margin with {harm} lost", margin, "blocks", at_least=1)
        worn = max(plan.worn_share(plan.some_files(0.01, seed)) for seed in seeds)
        yield figure(f"{what}: encoded again after deleting 1%", worn, "%", at_most=5)
        what = f"one file of {name}, computed: protect, on a hard disk"
        yield figure(what, Plan([size]).passes(), "passes", at_most=2.6)
