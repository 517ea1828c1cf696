from libc.stdint cimport uint64_t

from fusecache.devices.core cimport Buffer, Op, Waiter
from fusecache.store.transfer cimport Append, Fetch, Listener, Transfer

cpdef enum Origin:
    USER
    PEEK  # the engine's own read: not counted, and fills nothing
    WARM  # not counted, and fills all that it misses

cpdef enum Obstacle:  # why a request was deferred
    ORDINARY    # nothing is wrong: this kind of request takes a task
    TOO_LONG
    BAD_BLOCK   # see `fetch`
    BAD_BACKING
    NO_ROOM     # the data has been read, and `append` has yet to begin

cdef enum:
    LATENCY_BINS = 27  # bin i is up to 2^i microseconds; the last has no bound

cdef struct Counters:
    uint64_t requests
    uint64_t cache_hits, cache_misses, cache_bypass_hits, cache_bypass_misses, cache_miss_collisions
    uint64_t hit_bytes, miss_bytes, bypass_bytes
    uint64_t written_bytes, bypass_write_bytes, discarded_bytes
    uint64_t block_accesses, block_misses
    uint64_t failed_requests
    uint64_t backing_reads, backing_read_seeks
    uint64_t cache_readaheads, readahead_bytes, readahead_used_bytes
    uint64_t latency_ns[4]  # by Op
    uint64_t latency_bins[4][LATENCY_BINS]


cdef class Request(Listener)


cdef class Handler:
    cdef Counters* counters

    cdef int transferred(self, Request request, Transfer transfer) except -1
    cdef int part_read(self, Request request) except -1


cdef class Request(Listener):
    # The caller sets these, the last two only for a WRITE; after a READ they say where the data is.
    cdef public Op op
    cdef public uint64_t offset
    cdef public uint64_t length
    cdef public Buffer buffer
    cdef public size_t start

    cdef public Origin origin
    cdef Handler handler
    cdef readonly Obstacle obstacle
    cdef readonly Fetch fetch
    cdef readonly Append append
    cdef readonly int backing_error
    cdef readonly uint64_t first, end_block
    cdef bint streaming
    cdef int parts
    cdef list underlays
    cdef uint64_t began_ns

    cpdef finish(self, int error)
    cpdef defer(self)
    cpdef end(self, int error)
    cdef int stall(self, Obstacle obstacle) except -1


cdef class AwaitedRequest(Request):
    cdef Waiter waiter
    cdef readonly int error
    cdef readonly bint deferred
