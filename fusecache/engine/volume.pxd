cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fusecache.devices.core cimport Buffer, Op, Waiter
from fusecache.devices.guard cimport Guard
from fusecache.engine.rangelock cimport RangeLock, Span
from fusecache.policy.shards cimport Sampler
from fusecache.policy.streams cimport Streams
from fusecache.store.index cimport Index
from fusecache.store.patch cimport Patch
from fusecache.store.transfer cimport Append, Fetch, Listener, Purpose, Transfer

cpdef enum Mode:  # in the order of tunables.MODES
    WRITETHROUGH
    WRITEBACK
    WRITEAROUND
    NONE

cpdef enum Route:
    CACHE    # a read fills what it misses; a write becomes dirty
    THROUGH  # a write goes to the backing device, and is then cached as clean
    BYPASS   # the cache only answers what it holds, and forgets what is overwritten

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
    MOST_PINS = 64
    MOST_BLOCKS = 257  # a request of 1 MiB at any offset

cdef struct Counters:
    uint64_t requests
    uint64_t cache_hits, cache_misses, cache_bypass_hits, cache_bypass_misses, cache_miss_collisions
    uint64_t hit_bytes, miss_bytes, bypass_bytes
    uint64_t written_bytes, bypass_write_bytes, discarded_bytes
    uint64_t block_accesses, block_misses
    uint64_t failed_requests
    uint64_t latency_ns[4]  # by Op
    uint64_t latency_bins[4][LATENCY_BINS]


cdef class Request(Listener):
    # The caller sets these, the last two only for a WRITE; after a READ they say where the data is.
    cdef public Op op
    cdef public uint64_t offset
    cdef public uint64_t length
    cdef public Buffer buffer
    cdef public size_t start

    cdef public Origin origin
    cdef readonly Volume volume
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


@cython.final
cdef class Volume:
    cdef readonly Guard backing
    cdef public Index index          # None while nothing is cached for it
    cdef public uint8_t device
    cdef public uint64_t size_bytes
    cdef public Mode mode
    cdef public uint64_t sequential_cutoff
    cdef public int free_run_percent  # above this share in use, a write is deferred to the throttle
    cdef public int cutoff_percent
    cdef public bint writes_freely    # a dirty write needs nothing else done first
    cdef public bint fills_barred
    cdef public uint32_t second
    cdef public uint64_t changed_at   # the tail's position after the last write
    cdef public object on_dirty       # called once, after the next dirty write
    cdef readonly RangeLock writers, backing_writers
    cdef dict fills
    cdef Streams streams
    cdef Sampler sampler
    cdef unsigned char[::1] counter_memory
    cdef Counters* counters
    cdef Span pins[MOST_PINS]
    cdef int pin_count

    cpdef start(self, Request request)
    cpdef Route route(self, Request request) noexcept
    cdef uint64_t word_for(self, uint64_t block) noexcept
    cdef bint holds_dirty(self, uint64_t first, uint64_t end) noexcept
    cdef int try_write(self, Request request) except -1
    cdef bint can_append(self, Request request) except -1
    cdef int patched(self, Request request) except -1
    cdef int append_blocks(self, Request request, Buffer buffer, size_t start, uint8_t head, uint8_t tail) except -1
    cdef Patch new_patch(self, uint64_t offset, size_t length, Buffer source, size_t start, Index index)
    cpdef Append prepare_write(
        self, Buffer buffer, size_t start, uint64_t first, uint32_t count, Purpose purpose,
        uint8_t first_sectors=*, uint8_t last_sectors=*,
    )
    cpdef wrote(self)
    cdef int read(self, Request request) except -1
    cdef uint64_t look_up(self, Request request) except? 0
    cdef int read_misses(self, Request request) except -1
    cdef int read_backing(self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start) except -1
    cdef int part_read(self, Request request) except -1
    cdef void count_read(self, Request request, uint64_t hit_bytes, bint bypassed) noexcept
    cpdef unwatch(self, Request request)
