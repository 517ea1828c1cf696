from libc.stdint cimport int16_t, uint32_t, uint64_t

from fusecache.devices.core cimport Buffer, Op, Waiter
from fusecache.store.index cimport Index

cdef struct Block:
    uint64_t word
    uint32_t slot      # NO_SLOT leaves this block of the buffer out
    uint32_t checksum
    uint32_t source    # the slot that a copy comes from
    int16_t lane       # where an Append puts it, or DECLINE
    int16_t verdict    # what the policy said of it
    int error

cdef struct Twin:
    uint32_t slot
    int first_error    # in a Fetch: why the twin was read

cpdef enum Purpose:
    DIRTY_WRITE  # replaces whatever is cached
    CLEAN_WRITE  # the same, and a block that is not stored drops the cached one
    FILL         # yields to whatever is cached by then
    COPY         # counts only if its source is still there


cdef class Listener:
    cdef int transferred(self, Transfer transfer) except -1


cdef class Transfer:
    cdef Index index
    cdef readonly Buffer buffer
    cdef readonly size_t start
    cdef Block* blocks
    cdef Twin* twins  # one for each block, or NULL if none has a twin
    cdef readonly uint32_t count
    cdef int pieces
    cdef bint may_land_late  # a read has failed, and may only have been given up
    cdef bint is_buffered  # somebody waits for its writes, so they may end early
    cdef readonly int error
    cdef readonly bint ended
    cdef Listener listener
    cdef Waiter waiter

    cdef int prepare(self, Index index, Buffer buffer, size_t start, uint32_t count) except -1
    cdef bint make_twins(self) noexcept
    cdef int send(self, Op op) except -1
    cdef int send_runs(self, Op op, bint to_twins) except -1
    cdef int piece_ended(self) except -1
    cdef int review(self) except -1
    cdef void conclude(self) noexcept


cdef class Fetch(Transfer):
    cdef bint spurns_twins, has_tried_twins

    cdef void want(self, uint32_t at, uint32_t slot) noexcept
    cdef int try_twins(self) except -1


cdef class Append(Transfer):
    cdef Purpose purpose
    cdef public bint cancelled
    cdef readonly uint32_t buckets_needed, pairs_needed

    cpdef bint begin(self) except -1
    cdef void land(self, Block* block, uint32_t twin) noexcept
