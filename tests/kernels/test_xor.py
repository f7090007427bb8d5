import random
from array import array
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountain.codes.field import field
from fountain.errors import LimitError, UsageError
from fountain.kernels.xor import Blocks, Plan, kernel_name, kernel_names

LANE = 64
# Of one component: either side of a vector, a lane and a tile, for every kernel.
LENGTHS = [1, 7, 8, 15, 16, 17, 31, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 831]


@pytest.fixture(params=kernel_names())
def kernel(request, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_KERNEL", request.param)
    assert kernel_name() == request.param


def lanes(size, w, component):
    """The slices of a block that make up one component, by the format's definition."""
    for start in range(0, size, LANE * w):
        width = min(LANE, (size - start) // w)
        yield slice(start + component * width, start + (component + 1) * width)


def naive(steps, blocks, outputs, w):
    """What the steps make of `outputs`, with a symbol as one big integer."""
    size = len(outputs[0])
    symbols = {
        i * w + c: int.from_bytes(b"".join(block[lane] for lane in lanes(size, w, c)), "big")
        for i, block in enumerate(blocks + outputs)
        for c in range(w)
    }
    for target, sources in steps:
        total = 0
        for source in sources:
            total ^= symbols[source]
        symbols[target] = total
    made = [bytearray(size) for _ in outputs]
    for i, block in enumerate(made, len(blocks)):
        for c in range(w):
            data = symbols[i * w + c].to_bytes(size // w, "big")
            for n, lane in enumerate(lanes(size, w, c)):
                block[lane] = data[n * LANE : (n + 1) * LANE]
    return made


def flat(steps):
    return array("I", [n for target, sources in steps for n in (target, len(sources), *sources)])


def check(rng, steps, inputs, outputs, temporaries, w, size):
    """Runs the steps on shuffled, misaligned blocks, and compares every byte of the buffer."""
    stride, offset = size + rng.randrange(3), rng.randrange(LANE)
    slots = array("I", rng.sample(range(inputs + outputs), inputs + outputs))
    memory = bytearray(rng.randbytes(offset + (len(slots) - 1) * stride + size))
    places = [slice(offset + slot * stride, offset + slot * stride + size) for slot in slots]
    blocks = [memory[place] for place in places]
    expected = memory.copy()
    made = naive(steps, blocks[:inputs], blocks[inputs:], w)
    for place, block in zip(places[inputs:], made, strict=True):
        expected[place] = block
    Plan(inputs, outputs, temporaries, flat(steps), w).run(
        size,
        Blocks(memory, stride, slots[:inputs], offset),
        Blocks(memory, stride, slots[inputs:], offset),
    )
    assert memory == expected


def tangled_steps(rng, inputs, writable, count, most):
    """Steps that repeat sources, read their own targets, and leave some symbols unwritten."""
    known, steps = list(range(inputs)), []
    for _ in range(count):
        target = inputs + rng.randrange(writable)
        sources = rng.choices(known, k=rng.randrange(most + 1))
        if target in known:
            sources += [target] * rng.randrange(4)
        rng.shuffle(sources)
        steps.append((target, sources))
        known.append(target)
    return steps


def product_steps(factors):
    """Each output block is the sum, over GF(256), of the input blocks times a row of factors."""
    inputs, steps = len(factors[0]), []
    for output, row in enumerate(factors, inputs):
        for i in range(8):
            masks = [field(8).matrix(factor)[i] for factor in row]
            sources = [n for n in range(8 * inputs) if masks[n // 8] >> n % 8 & 1]
            steps.append((8 * output + i, sources))
    return steps


@pytest.mark.usefixtures("kernel")
class TestEveryKernelEqualsTheDefinition:
    def test_sparse_plans(self):
        rng = random.Random(1)
        for size in [*LENGTHS, 4096, 4097, 8193, 12_289]:
            check(rng, tangled_steps(rng, 150, 30, 30, 20), 150, 20, 10, 1, size)

    @pytest.mark.parametrize("size", [513, 704, 1409])
    def test_sparse_plans_large_enough_to_prefetch(self, size):
        rng = random.Random(size)
        check(rng, tangled_steps(rng, 3000, 9000, 300, 20), 3000, 3000, 6000, 1, size)

    @pytest.mark.parametrize("w", [*range(1, 9), 11, 16])
    def test_dense_plans(self, w):
        rng = random.Random(w)
        for length in LENGTHS:
            inputs, outputs = rng.randint(1, 12), rng.randint(1, 5)
            steps = tangled_steps(rng, inputs * w, outputs * w + 4, 12 * w, 30)
            check(rng, steps, inputs, outputs, 4, w, length * w)

    def test_a_matrix_wide_enough_for_the_tallest_bands(self):
        rng = random.Random(2)
        steps = [(1900 + i, rng.sample(range(1900), 950)) for i in range(19)]
        check(rng, steps, 1900, 19, 0, 1, 300)

    def test_a_matrix_of_thousands_of_inputs(self):
        rng = random.Random(3)
        steps = [(5000 + i, rng.sample(range(5000), 2500)) for i in range(11)]
        check(rng, steps, 5000, 11, 0, 1, 270)

    @pytest.mark.parametrize("starts_with_sum", [False, True])
    @pytest.mark.parametrize("outputs", range(1, 10))
    def test_whole_blocks_of_eight_components(self, outputs, starts_with_sum):
        """Each of these takes another path through the GFNI kernel.

        Zen 4 runs products in field form, so each matrix is also tried with one bit changed.
        """
        rng = random.Random(outputs)
        for inputs in (1, 2, 5):
            factors = [[rng.randrange(1, 256) for _ in range(inputs)] for _ in range(outputs)]
            if starts_with_sum:
                factors[0] = [1] * inputs
            steps = product_steps(factors)
            check(rng, steps, inputs, outputs, 0, 8, 8 * 130)
            target, sources = steps[-1]
            steps[-1] = (target, sorted(set(sources) ^ {0}))
            check(rng, steps, inputs, outputs, 0, 8, 8 * 130)

    @pytest.mark.parametrize("length", [1, 63, 64, 65, 200])
    def test_products_by_every_element_of_the_field(self, length):
        rng = random.Random(length)
        elements = rng.sample(range(256), 256)
        steps = product_steps([elements[i : i + 32] for i in range(0, 256, 32)])
        check(rng, steps, 32, 8, 0, 8, 8 * length)

    def test_matrices_that_are_nearly_products(self):
        rng = random.Random(3)
        steps = product_steps([[1, 2, 3], [200, 0, 77]])
        check(rng, [*steps[:-1], (39, [*steps[-1][1], 23])], 3, 2, 0, 8, 1000)
        check(rng, steps[:4] + steps[12:], 3, 2, 0, 8, 1000)
        check(rng, steps[8:], 3, 2, 0, 8, 1000)

    @pytest.mark.parametrize("w", [1, 8])
    def test_zeros_from_no_inputs(self, w):
        check(random.Random(4), [(c, []) for c in range(w)], 0, 1, 0, w, 1000)


def test_temporaries_too_many_for_the_scratch_are_run_in_slices():
    count = 131_072
    chain = [(3000 + i, [2999 + i, i % 3000]) for i in range(1, count)]
    check(random.Random(6), [(3000, []), *chain, (3000, [2998 + count])], 3000, 1, count, 1, 700)


def test_threads_share_a_plan():
    rng = random.Random(7)
    steps = [(151, [*range(9)]), (152, [151, 9]), (150, [151, 152, 10])]
    plan, size = Plan(150, 1, 2, flat(steps)), 20_000
    stripes = [rng.randbytes(150 * size) for _ in range(4)]

    def run(stripe):
        made = bytearray(size)
        plan.run(size, Blocks(stripe, size, range(150)), Blocks(made, size, range(1)))
        return made

    expected = [run(stripe) for stripe in stripes]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, stripes * 25)) == expected * 25


def test_slots_may_be_a_falling_range():
    made = bytearray(3)
    copy = Plan(3, 3, 0, flat([(3, [0]), (4, [1]), (5, [2])]))
    copy.run(1, Blocks(b"abcde", 1, range(4, -1, -2)), Blocks(made, 1, range(3)))
    assert made == b"eca"


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([2], "cut short"),
        ([2, 2, 0], "cut short"),
        ([2, 0xFFFFFFFF, 0], "cut short"),
        ([1, 1, 0], "writes"),
        ([4, 1, 0], "writes"),
        ([2, 1, 4], "reads"),
        ([2, 1, 3], "reads"),
        ([2, 1, 2], "reads"),
    ],
)
def test_malformed_steps_are_refused(steps, message):
    with pytest.raises(ValueError, match=message):
        Plan(2, 1, 1, array("I", steps))


def test_a_plan_with_too_many_symbols_is_refused():
    with pytest.raises(LimitError):
        Plan(2**30, 2**30, 0, array("I"), 8)


@pytest.mark.parametrize(
    ("size", "inputs", "outputs", "message"),
    [
        (4, (bytes(7), 4, range(2)), (bytearray(4), 4, range(1)), "outside"),
        (4, (bytes(8), 4, array("I", [2, 0])), (bytearray(4), 4, range(1)), "outside"),
        (4, (bytes(8), 2**63, range(0, 3, 2)), (bytearray(4), 4, range(1)), "outside"),
        (4, (bytes(8), 4, range(2)), (bytearray(4), 4, range(1), 1), "outside"),
        (4, (bytes(8), 4, range(1)), (bytearray(4), 4, range(1)), "takes 2 blocks"),
        (4, (bytes(8), 4, range(2)), (bytes(4), 4, range(1)), "read-only"),
        (3, (bytes(8), 4, range(2)), (bytearray(4), 4, range(1)), "components"),
    ],
)
def test_blocks_that_do_not_fit_are_refused(size, inputs, outputs, message):
    plan = Plan(2, 1, 0, flat([(4, [0, 2]), (5, [1, 3])]), 2)
    with pytest.raises(ValueError, match=message):
        plan.run(size, Blocks(*inputs), Blocks(*outputs))


@pytest.mark.parametrize("value", ["", kernel_names()[-1].upper()])
def test_the_fastest_kernel_is_the_default(value, monkeypatch):
    monkeypatch.setenv("FOUNTAIN_KERNEL", value)
    assert kernel_name() == kernel_names()[-1]


def test_an_unknown_kernel_is_refused_with_the_choices(monkeypatch):
    monkeypatch.setenv("FOUNTAIN_KERNEL", "mmx\x1b[2J")
    with pytest.raises(UsageError, match=r"'mmx\\x1b\[2J'.*choose from portable"):
        kernel_name()
    nothing = Blocks(b"", 0, range(0))
    with pytest.raises(UsageError):
        Plan(0, 0, 0, array("I")).run(0, nothing, nothing)


def test_selected_blocks_stay_inside_their_buffer():
    made = bytearray(2)
    blocks = Blocks(b"abcdefghi", 3, range(3))
    copy = Plan(1, 1, 0, flat([(1, [0])]))
    copy.run(2, blocks.select([2], 1), Blocks(made, 2, range(1)))
    assert made == b"hi"
    with pytest.raises(ValueError, match="outside"):
        copy.run(2, blocks.select([2], 2), Blocks(made, 2, range(1)))
    with pytest.raises(IndexError):
        blocks.select([3])
