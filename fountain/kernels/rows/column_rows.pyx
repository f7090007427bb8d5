"""Draws the columns of the column code, as docs/format-codes.md specifies them."""

cimport cpython.array as array
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fountain.kernels.rows.prng cimport below, draw_subset, start
from fountain.kernels.vector cimport NONE, items_of, new_array

cdef enum:
    DATA_COLUMNS = 48  # the generator's purposes
    REPAIR_ORDER = 49
    REPAIR_COLUMNS = 50

    REACH = 64  # how many of the repairs after it, in their order, a repair may be added to


def repair_order(uint32_t seed, uint32_t m):
    """Return the repairs, shuffled. Each one's column has its own check and only later ones."""
    cdef array.array order = array.array("I", range(m))
    cdef uint32_t *at = order.data.as_uints
    cdef uint64_t state = start(seed, REPAIR_ORDER, 0)
    cdef uint32_t i, j
    for i in range(m):
        j = i + below(&state, m - i)
        at[i], at[j] = at[j], at[i]
    return order


def draw_columns(uint32_t seed, uint32_t k, uint32_t m, uint32_t weight):
    """Return `weight` checks for each of the k + m packets. A repair's own check comes first.

    A column with fewer checks is filled up with 0xFFFFFFFF.
    """
    if not 1 <= weight <= max(m, 1):
        raise ValueError(f"cannot draw {weight} of {m}")
    cdef array.array columns = array.array("I", [NONE]) * ((<size_t>k + m) * weight)
    cdef array.array shuffled = repair_order(seed, m)
    cdef const uint32_t *order = shuffled.data.as_uints
    cdef bytearray scratch = bytearray(m)
    cdef uint8_t *marks = scratch
    cdef uint32_t *column
    cdef uint32_t i, place, reach, count
    cdef uint64_t state
    with nogil:
        for i in range(k if m else 0):
            state = start(seed, DATA_COLUMNS, i)
            draw_subset(&state, m, weight, columns.data.as_uints + <size_t>i * weight, marks)
        for place in range(m):
            column = columns.data.as_uints + (<size_t>k + order[place]) * weight
            reach = min(<uint32_t>REACH, m - 1 - place)
            count = min(weight - 1, reach)
            state = start(seed, REPAIR_COLUMNS, place)
            draw_subset(&state, reach, count, column + 1, marks)
            column[0] = order[place]
            for i in range(1, count + 1):
                column[i] = order[place + 1 + column[i]]
    return columns


def check_rows(const uint32_t[::1] columns, uint32_t weight, uint32_t m, array.array packets):
    """Return a row for each of the m checks: the positions in `packets` of those that are in it."""
    cdef const uint32_t *chosen = <uint32_t *>items_of(packets, "I")
    cdef array.array starts = array.array("I", bytes(4 * (<size_t>m + 2)))
    cdef array.array members = new_array("I", len(packets) * weight)
    cdef uint32_t *ends = starts.data.as_uints + 1
    cdef size_t i, j, count = len(packets)
    cdef uint32_t check
    # A counting sort by check, after which ends[i] has moved from its row's start to its end.
    for i in range(count):
        if (<size_t>chosen[i] + 1) * weight > <size_t>columns.shape[0]:
            raise ValueError(f"there is no packet {chosen[i]}")
        for j in range(weight):
            check = columns[<size_t>chosen[i] * weight + j]
            if check < m:
                ends[check + 1] += 1
    for i in range(m):
        ends[i + 1] += ends[i]
    for i in range(count):
        for j in range(weight):
            check = columns[<size_t>chosen[i] * weight + j]
            if check < m:
                members.data.as_uints[ends[check]] = i
                ends[check] += 1
    del members[starts.pop() :]
    return starts, members
