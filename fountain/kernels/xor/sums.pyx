"""XORs blocks into the checks of their columns, without the GIL."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock
)
from libc.stdint cimport uint8_t, uint32_t

from fountain.kernels.vector cimport NONE, Vector, fill, release
from fountain.kernels.xor.plan cimport chosen_kernel, scatter

cdef enum:
    MAX_WEIGHT = 31


cdef class Sums:
    """For each of some stripes, m blocks in `memory`: the sum of what was added to each check.

    `columns` has `weight` checks for each packet of a stripe, and is filled up with numbers of m or
    more. It must not change. Threads may add at the same time.
    """

    cdef Py_buffer memory
    cdef const uint32_t[::1] columns
    cdef size_t block, stripes, m, weight, packets
    cdef PyThread_type_lock *locks

    def __cinit__(
        self, memory, size_t block, size_t stripes, uint32_t m,
        const uint32_t[::1] columns not None, size_t weight,
    ):
        cdef size_t stripe
        PyObject_GetBuffer(memory, &self.memory, PyBUF_WRITABLE)
        if not block or not 1 <= weight <= MAX_WEIGHT:
            raise ValueError(f"a block needs a size, and a column 1 to {MAX_WEIGHT} checks")
        if <object>stripes * m * block != self.memory.len:
            raise ValueError(f"the memory is not {stripes} times {m} blocks")
        self.block, self.m, self.columns, self.weight = block, m, columns, weight
        self.packets = columns.shape[0] // weight
        if not 0 < <object>stripes * self.packets < NONE:
            raise ValueError(f"cannot number {stripes} stripes of {self.packets} packets")
        self.locks = <PyThread_type_lock *>PyMem_Calloc(stripes, sizeof(PyThread_type_lock))
        if not self.locks:
            raise MemoryError
        for stripe in range(stripes):
            self.locks[stripe] = PyThread_allocate_lock()
            if not self.locks[stripe]:
                raise MemoryError
            self.stripes += 1

    def __dealloc__(self):
        cdef size_t stripe
        for stripe in range(self.stripes):
            PyThread_free_lock(self.locks[stripe])
        PyMem_Free(self.locks)
        PyBuffer_Release(&self.memory)

    def add(self, data, const uint32_t[::1] places not None):
        """Add the blocks of `data`. A place is stripe * packets + index, or 0xFFFFFFFF for none."""
        cdef int kernel = chosen_kernel()
        cdef size_t i, count = places.shape[0]
        cdef uint32_t stripe
        cdef Py_buffer view
        # The blocks of one stripe are a linked list, so that they are added under one lock.
        cdef Vector firsts = Vector(NULL, 0, 0), nexts = Vector(NULL, 0, 0)
        PyObject_GetBuffer(data, &view, PyBUF_SIMPLE)
        try:
            if <object>count * self.block != view.len or count >= NONE:
                raise ValueError(f"{view.len} bytes are not {count} blocks of {self.block}")
            fill(&firsts, self.stripes, 0xFF)
            fill(&nexts, count, 0xFF)
            for i in reversed(range(count)):
                if places[i] == NONE:
                    continue
                stripe = places[i] // self.packets
                if stripe >= self.stripes:
                    raise ValueError(f"there is no stripe {stripe}")
                nexts.at[i], firsts.at[stripe] = firsts.at[stripe], i
            with nogil:
                # A stripe that another thread is adding to is left for the second round.
                self.add_lists(kernel, <uint8_t *>view.buf, &places[0], firsts, nexts, NOWAIT_LOCK)
                self.add_lists(kernel, <uint8_t *>view.buf, &places[0], firsts, nexts, WAIT_LOCK)
        finally:
            release(&firsts)
            release(&nexts)
            PyBuffer_Release(&view)

    def substitute(self, size_t stripe, const uint32_t[::1] order not None):
        """Add each sum, in this order, to the other checks of its repair's column.

        The repairs are the last m packets, and their columns start with their own checks.
        """
        cdef int kernel = chosen_kernel()
        cdef uint8_t *targets[MAX_WEIGHT]
        cdef size_t i, count
        if stripe >= self.stripes or self.m > self.packets:
            raise ValueError(f"there is no stripe {stripe}")
        if order.shape[0] and max(order) >= self.m:
            raise ValueError(f"there are only {self.m} repairs")
        with nogil:
            PyThread_acquire_lock(self.locks[stripe], WAIT_LOCK)
            for i in range(<size_t>order.shape[0]):
                count = self.locate(stripe, self.packets - self.m + order[i], targets)
                if count > 1:
                    scatter(kernel, self.block, targets[0], targets + 1, targets + 1, count - 1)
            PyThread_release_lock(self.locks[stripe])

    cdef void add_lists(
        self, int kernel, const uint8_t *data, const uint32_t *places, Vector firsts, Vector nexts,
        int waits,
    ) noexcept nogil:
        """Add and empty the list of each stripe whose lock can be had."""
        cdef uint8_t *targets[MAX_WEIGHT]
        cdef uint8_t *later[MAX_WEIGHT]
        cdef size_t stripe, count
        cdef uint32_t i, following
        for stripe in range(self.stripes):
            i = firsts.at[stripe]
            if i == NONE or not PyThread_acquire_lock(self.locks[stripe], waits):
                continue
            while i != NONE:
                following = i if nexts.at[i] == NONE else nexts.at[i]
                count = self.locate(stripe, places[i] % self.packets, targets)
                self.locate(stripe, places[following] % self.packets, later)
                scatter(kernel, self.block, data + i * self.block, targets, later, count)
                i = nexts.at[i]
            PyThread_release_lock(self.locks[stripe])
            firsts.at[stripe] = NONE

    cdef size_t locate(self, size_t stripe, size_t index, uint8_t **sums) noexcept nogil:
        """Write `weight` addresses, those of a packet's sums first. Return how many sums it has."""
        cdef uint8_t *first = <uint8_t *>self.memory.buf + stripe * self.m * self.block
        cdef size_t i, check, count = 0
        for i in range(self.weight):
            sums[i] = first
            check = self.columns[index * self.weight + i]
            if check < self.m:
                sums[count] = first + check * self.block
                count += 1
        return count
