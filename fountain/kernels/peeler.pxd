from libc.stdint cimport uint32_t

from .vector cimport Vector

cdef extern from *:
    const uint32_t ACTIVE "0xFFFFFFFFu"
    const uint32_t INACTIVE "0xFFFFFFFEu"
    const uint32_t USED "0xFFFFFFFFu"


cdef struct Tally:
    uint32_t count  # active members of a row, or USED once it is a pivot
    uint32_t total  # their XOR, which names the last one


cdef struct Link:
    uint32_t row
    uint32_t next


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
    cdef Vector heads, links  # for each active unknown, a list of the rows that hold it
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
    """After `peel`: whether peeling alone gave this unknown."""
    return peeler.pivots.at[unknown] != ACTIVE


cdef inline Tally *tallies_of(Peeler peeler) noexcept nogil:
    return <Tally *>peeler.tallies.at
