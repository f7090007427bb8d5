"""Plain linear algebra on integers, to check the solver and its plans against."""

import random
from array import array

from fountain.codes.base import unpack_rows
from fountain.codes.planner import plan_for
from fountain.kernels.xor import Blocks


def masks_of(rows):
    return [sum(1 << member for member in row) for row in unpack_rows(rows)]


def independent(masks):
    """For each mask, whether it is independent of those before it."""
    basis, answers = {}, []
    for mask in masks:
        while mask and mask.bit_length() in basis:
            mask ^= basis[mask.bit_length()]
        if mask:
            basis[mask.bit_length()] = mask
        answers.append(bool(mask))
    return answers


def naive_rank(masks):
    return sum(independent(masks))


def run(plan, blocks, size):
    """The plan's outputs for these input blocks."""
    out = bytearray(b"\xaa" * (size * plan.outputs))
    inputs = Blocks(b"".join(blocks), size, range(len(blocks)))
    plan.run(size, inputs, Blocks(out, size, range(plan.outputs)))
    return [bytes(out[at : at + size]) for at in range(0, len(out), size)]


def random_blocks(count, size, seed=0):
    rng = random.Random(seed)
    return [rng.randbytes(size) for _ in range(count)]


def encoded(code, data, keys):
    """The payloads of the packets with these keys."""
    return run(plan_for(code, code.data_keys(), array("Q", keys)), data, len(data[0]))
