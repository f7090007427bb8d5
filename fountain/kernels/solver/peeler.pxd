from libc.stdint cimport uint32_t

from fountain.kernels.prefetch cimport prefetch
from fountain.kernels.vector cimport Vector

cdef extern from *:
    const uint32_t ACTIVE "0xFFFFFFFFu"
    const uint32_t INACTIVE "0xFFFFFFFEu"
    const uint32_t USED "0xFFFFFFFFu"


cdef struct Tally:
    uint32_t count  # active members of a row, or USED once it is a pivot
    uint32_t total  # their XOR, which names the last one


cdef enum:
    BUCKET_ROWS = 14


cdef struct Bucket:  # one cache line, which for most unknowns is the whole list
    uint32_t count
    uint32_t next  # a full bucket in `overflow`, or NONE
    uint32_t rows[BUCKET_ROWS]


cdef struct RowView:
    const uint32_t *starts
    const uint32_t *members
    size_t count


cdef RowView view_rows(tuple rows, uint32_t unknowns) except *
cdef int refuse(const char *reason) except -1 nogil


cdef class Peeler:
    cdef readonly uint32_t unknowns
    cdef readonly uint32_t rows
    cdef Vector starts, members
    cdef Vector pivots  # by unknown: the row that gives it, ACTIVE or INACTIVE
    cdef Vector order  # the unknowns that have a pivot; a pivot's other members come earlier
    cdef Vector inactive
    cdef Vector tallies  # a Tally for each linked row
    cdef Bucket *buckets  # by unknown: the rows that held it while it was active
    cdef Vector bucket_memory, overflow
    cdef Vector ripple  # rows with one active member
    cdef Vector stalled  # rows with few active members, where to inactivate
    cdef uint32_t linked  # rows that have a tally

    cdef int reset(self, uint32_t unknowns) except -1 nogil
    cdef int add_row(self, const uint32_t *members, uint32_t count) except -1 nogil
    cdef int peel(self) except -1 nogil
    cdef int restart(self) except -1 nogil
    cdef int advance(self) except -1 nogil
    cdef int triangulate(self) except -1 nogil
    cdef size_t memory(self) noexcept nogil


cdef inline bint is_peeled(Peeler peeler, uint32_t unknown) noexcept nogil:
    """Return True if peeling alone gave this unknown. Call `peel` first."""
    return peeler.pivots.at[unknown] != ACTIVE


cdef inline Tally *tallies_of(Peeler peeler) noexcept nogil:
    return <Tally *>peeler.tallies.at


cdef inline void look_ahead(Peeler peeler, size_t place, size_t direction) noexcept nogil:
    """Fetch the pivots that come next in a pass over `order`, which goes by 1 or by -1."""
    cdef const uint32_t *order = peeler.order.at
    cdef const uint32_t *pivots = peeler.pivots.at
    if 16 <= place and place + 16 < peeler.order.size:
        prefetch(pivots + order[place + 16 * direction])
        prefetch(peeler.starts.at + pivots[order[place + 10 * direction]])
        prefetch(peeler.members.at + peeler.starts.at[pivots[order[place + 5 * direction]]])
